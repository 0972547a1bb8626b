//! Telling a link's own clients which domains to browse.

use crate::exchange::Output;
use crate::mdns::{Destination, Family};
use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Header, Message, Record, Type};

const LIST: &str = "lb._dns-sd._udp.local";

fn record() -> Record {
    pointer(LIST, "campus.example.net")
}

/// A world whose announcements are over.
fn world() -> World {
    let mut world = World::with(config("", "browse-domains = 'campus.example.net'"), []);
    world.run(secs(10));
    world.sent.clear();
    world
}

/// When `record` is multicast over IPv4 in the next two seconds, in milliseconds from now.
fn answers(world: &mut World) -> Vec<u128> {
    let start = world.elapsed();
    world.run(secs(2));
    let sent = world.sent.drain(..).filter(|it| it.family == Family::V4);
    sent.filter(|it| it.message.answers.iter().any(|it| it.record == record()))
        .map(|it| (it.at - start).as_millis())
        .collect()
}

#[test]
fn the_domains_are_announced_served_by_unicast_and_withdrawn() {
    let mut world = World::with(config("", "browse-domains = ['campus.example.net', 'lab.example.net']"), []);
    let first = &world.sent[0].message;
    assert_eq!((first.header.flags, first.answers.len()), (Header::QR | Header::AA, 5));
    assert!(first.answers.iter().all(|it| it.class == 1 && it.ttl == 4500), "shared records have no flush bit");
    assert_eq!(answers(&mut world), [0, 1000]);
    assert_eq!(
        data(&world.ask("b._dns-sd._udp.0.0.1.10.in-addr.arpa", Type::PTR)),
        ["campus.example.net.", "lab.example.net."]
    );
    assert_eq!(data(&world.ask("db._dns-sd._udp.0.0.1.10.in-addr.arpa", Type::PTR)), ["campus.example.net."]);
    world.run(secs(9000));
    assert_eq!(world.sent.drain(..).map(|it| it.at.as_secs()).collect::<Vec<_>>(), [3, 3, 7, 7]);

    world.reload(config("", "browse-domains = 'campus.example.net'"));
    world.proxy.shut_down(world.now);
    world.flush();
    let goodbyes: Vec<_> =
        world.sent.iter().map(|it| it.message.answers.iter().filter(|it| it.ttl == 0).count()).collect();
    assert_eq!(goodbyes, [2, 2, 3, 3]);
}

#[test]
fn an_answer_is_delayed_and_not_repeated_within_a_second() {
    let mut world = world();
    world.hear(&query(LIST, Type::PTR, 1, &[]));
    world.run_until(secs(1), |world| !world.sent.is_empty());
    assert!((ms(10_020)..=ms(10_120)).contains(&world.elapsed()));
    (0..50).for_each(|_| world.hear(&query(LIST, Type::ANY, 1, &[])));
    assert_eq!(answers(&mut world), [0, 1000]);
}

#[test]
fn an_answer_does_not_wait_for_the_next_announcement() {
    let mut world = World::with(config("", "browse-domains = 'campus.example.net'"), []);
    world.run(ms(4500));
    world.sent.clear();
    world.hear(&query(LIST, Type::PTR, 1, &[]));
    assert!(matches!(answers(&mut world)[..], [20..=120]));
    assert_eq!(answers(&mut world), [500], "the last announcement keeps its time");
}

#[test]
fn known_answers_and_another_proxys_answer_keep_us_silent() {
    let mut truncated = query(LIST, Type::PTR, 1, &[]);
    truncated[2] |= 0x02;
    let more = query("other.local", Type::A, 1, &[record()]);
    let mut world = world();
    for packets in [
        vec![query(LIST, Type::PTR, 1, &[record()])],
        vec![truncated.clone(), more.clone()],
        vec![query(LIST, Type::PTR, 1, &[]), response(&[record()], 4500, false)],
    ] {
        packets.iter().for_each(|packet| world.hear(packet));
        assert_eq!(answers(&mut world), []);
    }
    world.hear(&truncated);
    world.hear_from(LAN, "10.1.0.98:5353", &more);
    assert!(matches!(answers(&mut world)[..], [400..=500]), "only the querier's own list counts");
    world.hear(&response(&[record()], 0, false));
    assert_eq!(answers(&mut world), [0], "another proxy's goodbye is rescued");
}

#[test]
fn an_answer_goes_by_unicast_only_where_it_cannot_leave_the_link() {
    for (source, class, expected) in [
        ("10.1.0.99:40000", 1, Some((1, 10))),
        ("10.1.0.99:5353", 0x8001, Some((0, 4500))),
        ("203.0.113.9:40000", 1, Some((1, 10))),
        ("[2001:db8:9::9]:40000", 1, None),
        ("203.0.113.9:5353", 0x8001, None),
    ] {
        let mut world = world();
        world.hear_from(LAN, source, &query(LIST, Type::PTR, class, &[]));
        let reply = world.outputs.pop().map(|(_, output)| {
            let Output::Mdns { to: Destination::Host(host), packet, .. } = output else { panic!("{output:?}") };
            let reply = Message::parse(&packet).unwrap();
            assert_eq!(host, source.parse().unwrap());
            (reply.questions.len(), reply.answers[0].ttl)
        });
        assert_eq!(reply, expected, "{source}");
    }
}

#[test]
fn a_link_that_a_reload_removes_says_goodbye() {
    let (mut world, mut without) = (world(), config("", ""));
    without.links.pop();
    world.reload(without);
    assert_eq!(world.sent.iter().flat_map(|it| &it.message.answers).map(|it| it.ttl).collect::<Vec<_>>(), [0; 6]);
}
