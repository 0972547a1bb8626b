//! Long-Lived Queries: the handshake, events, leases and errors.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::*;

use crate::exchange::{Output, Path, Protocol};
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::asked;
use crate::tests::sim::world::*;
use crate::wire::{Asked, Edns, Header, Llq, MAX_MESSAGE, Message, Rcode, Record, TTL_REMOVE, Type, Writer};

const SETUP: Llq = Llq { version: 1, opcode: Llq::SETUP, error: 0, id: 0, lease: 3600 };

fn browse() -> [Asked; 1] {
    [asked(IPP, Type::PTR)]
}

fn packet(header: Header, questions: &[Asked], edns: Edns) -> Vec<u8> {
    let mut writer = Writer::new(header, MAX_MESSAGE).with_edns(Some(Edns { payload: 0, ..edns }));
    questions.iter().for_each(|it| assert!(writer.question(&it.question, it.class)));
    writer.finish()
}

/// Every request has the same message ID, as those of Apple's client do.
fn llq_request(questions: &[Asked], options: &[Llq]) -> Vec<u8> {
    packet(Header { id: 7, flags: 0 }, questions, Llq::edns(options.iter().copied()))
}

fn acknowledgment(event: &Message) -> Vec<u8> {
    packet(event.header.with_only(Header::QR), &event.questions, event.edns.clone().unwrap())
}

fn options(message: &Message) -> Vec<Llq> {
    Llq::all_in(message.edns.as_ref().unwrap()).map(Result::unwrap).collect()
}

fn received(world: &mut World, peer: &str) -> Vec<(Duration, Message)> {
    world.datagrams(peer).into_iter().map(|(at, packet)| (at, Message::parse(&packet).unwrap())).collect()
}

/// The next message for `peer`, after `packet` is sent.
fn exchange(world: &mut World, peer: &str, packet: &[u8]) -> Message {
    exchange_by(world, path(peer, 5352), packet)
}

fn exchange_by(world: &mut World, path: Path, packet: &[u8]) -> Message {
    world.send(path, packet);
    let is_mine = |(_, output): &(_, Output)| matches!(output, Output::Datagram(to, _) if to.peer == path.peer);
    world.run_until(secs(2), |world| world.outputs.iter().any(is_mine));
    let first = world.outputs.iter().position(is_mine).unwrap();
    let (_, Output::Datagram(_, reply)) = world.outputs.remove(first) else { unreachable!() };
    assert!(reply.len() <= 1232);
    Message::parse(&reply).unwrap()
}

fn result(world: &mut World, peer: &str, questions: &[Asked], option: Llq) -> Llq {
    options(&exchange(world, peer, &llq_request(questions, &[option])))[0]
}

pub fn establish(world: &mut World, peer: &str, questions: &[Asked]) -> (Llq, Message) {
    establish_by(world, path(peer, 5352), questions)
}

pub fn establish_by(world: &mut World, path: Path, questions: &[Asked]) -> (Llq, Message) {
    let granted = options(&exchange_by(world, path, &llq_request(questions, &[SETUP])))[0];
    (granted, exchange_by(world, path, &llq_request(questions, &[granted])))
}

/// The records of all events that come at once, each acknowledged.
pub fn events(world: &mut World, peer: &str) -> Vec<(Record, u32)> {
    let mut records = Vec::new();
    while let Some((_, event)) = received(world, peer).pop() {
        world.send(path(peer, 5352), &acknowledgment(&event));
        records.extend(event.answers.into_iter().map(|it| (it.record, it.ttl)));
    }
    records
}

fn refresh(granted: Llq, lease: u32) -> Llq {
    Llq { opcode: Llq::REFRESH, lease, ..granted }
}

#[test]
fn the_srv_names_tell_what_is_served() {
    let mut world = World::new([]);
    for service in ["_dns-llq._udp", "_dns-llq._tcp"] {
        let reply = world.ask(&format!("{service}.f1.example.net"), Type::SRV);
        assert_eq!((data(&reply), reply.additional.len()), (vec!["0 0 5352 proxy.example.net.".into()], 2));
    }
    assert_nodata(&world.ask("_dns-llq-tls._tcp.f1.example.net", Type::SRV));
}

#[test]
fn nothing_happens_until_the_client_itself_meets_the_challenge() {
    let mut world = World::new([Device::printer("Office")]);
    let request = llq_request(&browse(), &[SETUP]);
    world.send(path(CLIENT, 5352), &request);
    assert_eq!(world.datagrams(CLIENT)[0].1.len(), request.len());
    let granted = result(&mut world, CLIENT, &browse(), SETUP);
    assert_eq!(result(&mut world, CLIENT, &browse(), SETUP), granted);
    for (peer, questions, option) in [
        ("10.9.0.10:40001", browse(), granted),
        ("10.9.0.11:40000", browse(), granted),
        (CLIENT, browse(), Llq { id: granted.id ^ 1, ..granted }),
        (CLIENT, [asked("_http._tcp.f1.example.net", Type::PTR)], granted),
        (CLIENT, browse(), refresh(granted, 60)),
    ] {
        assert_eq!(result(&mut world, peer, &questions, option).error, Llq::NO_SUCH_LLQ);
    }
    world.plug(Device::printer("New"));
    world.run(secs(3000));
    assert!(world.sent.is_empty() && world.outputs.is_empty());
    assert_eq!(result(&mut world, CLIENT, &browse(), granted), granted, "a challenge lasts for its lease");
}

#[test]
fn the_ack_waits_for_a_first_answer_but_not_beyond_negative_wait() {
    for (count, took) in [(0, 1500), (3, 250)] {
        let mut world = World::new(printers(count));
        let (granted, ack) = establish(&mut world, CLIENT, &browse());
        assert_eq!((world.elapsed(), options(&ack)), (ms(took), vec![granted]));
        assert_eq!(ack.answers.iter().map(|it| it.ttl).collect::<Vec<_>>(), vec![4500; count as usize]);
        assert!(ack.additional.is_empty(), "no event would correct them");
        assert_eq!(exchange(&mut world, CLIENT, &llq_request(&browse(), &[granted])).answers, ack.answers);
        assert_eq!(world.elapsed(), ms(took));
    }
}

#[test]
fn what_does_not_fit_in_the_ack_follows_as_events() {
    let mut world = World::new(printers(200));
    let (_, ack) = establish(&mut world, CLIENT, &browse());
    let rest = events(&mut world, CLIENT);
    let all: BTreeSet<_> = ack.answers.iter().map(|it| &it.record).chain(rest.iter().map(|it| &it.0)).collect();
    assert!(!ack.header.has(Header::TC) && ack.additional.is_empty());
    assert_eq!((all.len(), ack.answers.len() + rest.len()), (200, 200));
}

#[test]
fn an_alias_comes_in_the_ack_and_goes_in_an_event_without_its_target() {
    let mut world = World::new([]);
    world.plug(Device::printer("Office"));
    world.plug(Device::new(vec![alias("www.local", "Office-host.local")]));
    let served = alias("www.f1.example.net", "Office-host.f1.example.net");
    let (_, ack) = establish(&mut world, CLIENT, &[asked("www.f1.example.net", Type::A)]);
    assert_eq!(ack.records().map(|resource| &resource.record).collect::<Vec<_>>(), [&served]);

    world.run(secs(5));
    let goodbye = world.devices.remove(1).goodbye();
    world.hear(&goodbye);
    world.run(secs(2));
    assert_eq!(events(&mut world, CLIENT), [(served, TTL_REMOVE)]);
}

#[test]
fn an_event_is_sent_three_times_and_then_the_llq_is_dropped() {
    let mut world = World::new([]);
    let (granted, _) = establish(&mut world, CLIENT, &browse());
    let start = world.elapsed();
    world.plug(Device::printer("New"));
    let (_, event) = received(&mut world, CLIENT).remove(0);
    assert_eq!(options(&event), [Llq::new(Llq::EVENT, granted.id, 0)]);
    world.send(path("10.9.0.10:40001", 5352), &acknowledgment(&event));
    world.run(ms(13_999));
    let repeats: Vec<_> = received(&mut world, CLIENT).into_iter().map(|(at, it)| (at - start, it.header.id)).collect();
    assert_eq!(
        (repeats, world.proxy.llqs().count()),
        (vec![(secs(2), event.header.id), (secs(6), event.header.id)], 1)
    );
    world.run(ms(1));
    assert_eq!((world.proxy.llqs().count(), world.proxy.watches().count()), (0, 0));
}

#[test]
fn leases_are_clamped_refreshed_together_cancelled_and_expire() {
    let mut world = World::new([Device::printer("Office")]);
    let questions = [asked(IPP, Type::PTR), asked("Office-host.f1.example.net", Type::A)];
    let wishes = [Llq { lease: 1, ..SETUP }, Llq { lease: u32::MAX, ..SETUP }];
    let granted = options(&exchange(&mut world, CLIENT, &llq_request(&questions, &wishes)));
    assert_eq!([granted[0].lease, granted[1].lease], [15, 7200]);
    assert_eq!(exchange(&mut world, CLIENT, &llq_request(&questions, &granted)).answers.len(), 2);
    let changes = [refresh(granted[0], 100), refresh(granted[1], 0)];
    let reply = exchange(&mut world, CLIENT, &llq_request(&questions, &changes));
    assert_eq!((options(&reply), reply.answers.len()), (changes.to_vec(), 0));
    world.run(secs(99));
    assert_eq!(world.proxy.llqs().count(), 1);
    world.run(secs(1));
    assert_eq!(
        result(&mut world, CLIENT, &browse(), changes[0]),
        Llq { error: Llq::NO_SUCH_LLQ, lease: 0, ..changes[0] }
    );
}

#[test]
fn each_question_gets_its_own_error_inside_its_option() {
    let mut world = World::new([]);
    let cases = [
        (asked(IPP, Type::PTR), SETUP, Llq::NO_ERROR),
        (asked(IPP, Type::ANY), SETUP, Llq::FORMAT_ERR),
        (Asked { class: 255, ..asked(IPP, Type::PTR) }, SETUP, Llq::FORMAT_ERR),
        (Asked { class: 0, ..asked(IPP, Type::PTR) }, SETUP, Llq::FORMAT_ERR),
        (asked(IPP, Type::PTR), Llq { opcode: 9, ..SETUP }, Llq::FORMAT_ERR),
        (asked(IPP, Type::PTR), Llq { error: 5353, ..SETUP }, Llq::FORMAT_ERR),
        (asked(IPP, Type::PTR), Llq { version: 2, ..SETUP }, Llq::BAD_VERS),
        (asked("f1.example.net", Type::SOA), SETUP, Llq::STATIC),
        (asked("lb._dns-sd._udp.f1.example.net", Type::PTR), SETUP, Llq::STATIC),
        (asked("example.org", Type::PTR), SETUP, Llq::UNKNOWN_ERR),
    ];
    let (questions, wishes): (Vec<_>, Vec<_>) = cases.iter().map(|it| (it.0.clone(), it.1)).unzip();
    let reply = exchange(&mut world, CLIENT, &llq_request(&questions, &wishes));
    assert_eq!((reply.header.rcode(), &reply.questions), (Rcode::NOERROR, &questions));
    for (result, (_, _, error)) in options(&reply).into_iter().zip(cases) {
        assert_eq!((result.error, result.id == 0, result.lease == 0), (error, error != 0, error != 0));
    }

    let cut = Edns { options: vec![(Llq::OPTION, vec![0, 1, 0])], ..Edns::default() };
    for request in [packet(Header::default(), &browse(), cut), llq_request(&vec![browse()[0].clone(); 100], &[SETUP])] {
        let reply = exchange(&mut world, CLIENT, &request);
        assert!(reply.header.rcode() == Rcode::NOERROR && options(&reply).len() <= 2);
        assert!(options(&reply).iter().all(|it| it.error == Llq::FORMAT_ERR));
    }
    let stranger = exchange(&mut world, "203.0.113.1:1", &llq_request(&browse(), &[SETUP]));
    assert_eq!((stranger.header.rcode(), options(&stranger)[0].id), (Rcode::REFUSED, 0));
}

#[test]
fn a_full_server_gives_a_retry_time() {
    for (limit, peer) in [("llqs = 1", "10.9.0.11:1"), ("llqs-per-address = 1", "10.9.0.10:1")] {
        let mut world = World::with(config(&format!("[limits]\n{limit}"), ""), []);
        let (granted, _) = establish(&mut world, CLIENT, &browse());
        assert_eq!(result(&mut world, peer, &browse(), SETUP), Llq { error: Llq::SERV_FULL, lease: 60, ..SETUP });
        result(&mut world, CLIENT, &browse(), refresh(granted, 0));
        assert_eq!(result(&mut world, peer, &browse(), SETUP).error, Llq::NO_ERROR);
    }
}

#[test]
fn half_open_llqs_crowd_out_neither_established_ones_nor_a_prompt_client() {
    let mut world = World::with(config("[limits]\nllqs = 2\nllqs-per-address = 5\nhalf-open-llqs = 20", ""), []);
    let (granted, _) = establish(&mut world, CLIENT, &browse());
    let mut flood = |peer: String| result(&mut world, &peer, &browse(), SETUP).error == Llq::NO_ERROR;
    assert_eq!((1..100).filter(|port| flood(format!("10.9.0.66:{port}"))).count(), 5);
    assert!((1..200).all(|host| flood(format!("10.8.0.{host}:1"))));
    assert_eq!(options(&establish(&mut world, "10.9.0.66:999", &browse()).1)[0].error, Llq::NO_ERROR);
    assert_eq!(result(&mut world, CLIENT, &browse(), refresh(granted, 60)).error, Llq::NO_ERROR);
}

#[test]
fn a_half_open_llq_that_makes_room_for_another_is_counted() {
    let mut world = World::with(config("[limits]\nhalf-open-llqs = 20", ""), []);
    for host in 0..23 {
        result(&mut world, &format!("10.8.0.{host}:1"), &browse(), SETUP);
    }
    assert_eq!(world.proxy.llqs().counters().dropped, 3);
}

#[test]
fn large_backlogs_first_keep_new_llqs_out_and_then_cost_their_own() {
    let mut world = World::with(config("[limits]\nllq-backlog = 80", ""), printers(200));
    establish(&mut world, CLIENT, &browse());
    assert_eq!(options(&establish(&mut world, "10.9.0.11:1", &browse()).1)[0].error, Llq::SERV_FULL);
    printers(300).for_each(|printer| world.hear(&printer.announcement()));
    assert_eq!((world.proxy.llqs().count(), world.proxy.llqs().counters().dropped), (0, 1));
}

#[test]
fn over_tcp_events_go_to_the_named_udp_port_or_else_over_the_connection() {
    for port in [0, 6000] {
        let mut world = World::new([]);
        let stream = world.connect(CLIENT).unwrap();
        let mut exchange = |option| {
            world.send_on(stream, &llq_request(&browse(), &[option]));
            world.run(secs(2));
            let (_, Output::Stream(_, reply)) = world.outputs.remove(0) else { panic!("no reply") };
            options(&Message::parse(&reply).unwrap())[0]
        };
        let granted = exchange(Llq { error: port, ..SETUP });
        assert_eq!(exchange(granted), granted);
        world.run(secs(60));
        world.plug(Device::printer("New"));
        match &world.outputs[..] {
            [(_, Output::Stream(id, _))] => assert_eq!((*id, port), (stream, 0)),
            [(_, Output::Close(_)), (_, Output::Datagram(to, _))] => assert_eq!(*to, path("10.9.0.10:6000", 53)),
            other => panic!("{other:?}"),
        }
        world.proxy.remove_stream(world.now, stream);
        assert_eq!(world.proxy.llqs().count(), usize::from(port != 0));
    }
}

#[test]
fn an_absent_name_does_not_hold_up_the_answers_to_other_questions() {
    let mut world = World::new([Device::printer("Office")]);
    let questions = [asked("nobody.f1.example.net", Type::TXT), asked(IPP, Type::PTR)];
    let granted = options(&exchange(&mut world, CLIENT, &llq_request(&questions, &[SETUP, SETUP])));
    assert_eq!(exchange(&mut world, CLIENT, &llq_request(&questions, &granted)).answers.len(), 1);
    assert_eq!(world.elapsed(), ms(250));
}

#[test]
fn naming_a_udp_port_over_tcp_does_not_reveal_its_llq() {
    let mut world = World::new([]);
    let (granted, _) = establish(&mut world, CLIENT, &browse());
    let stream = world.proxy.open_stream(world.now, path("10.9.0.10:5", 5352), Protocol::Tcp).unwrap();
    world.send_on(stream, &llq_request(&browse(), &[Llq { error: 40000, ..SETUP }]));
    let (_, Output::Stream(_, reply)) = world.outputs.remove(0) else { panic!("no reply") };
    assert_ne!(options(&Message::parse(&reply).unwrap())[0].id, granted.id);
}

/// What the link does to one datagram: the delay of each copy that arrives.
fn fates() -> impl Strategy<Value = Vec<Vec<u64>>> {
    let copies = prop_oneof![1 => Just(0), 6 => Just(1), 2 => Just(2)];
    prop::collection::vec(copies.prop_flat_map(|n| prop::collection::vec(prop_oneof![0..50u64, 0..5000u64], n)), 64)
}

proptest! {
    #![proptest_config(seeded(120))]

    /// A client that remembers message IDs is right whatever the link does. One that does not is right as long as its
    /// acknowledgments arrive.
    #[test]
    fn loss_and_reordering_never_leave_a_wrong_set(
        toggles in prop::collection::vec((0..3usize, 1..30u64), 1..12),
        fates in fates(),
        remembers_ids: bool,
    ) {
        let mut world = World::new([]);
        let devices: Vec<_> = printers(3).collect();
        establish(&mut world, CLIENT, &browse());
        let (mut fates, mut toggles) = (fates.into_iter().cycle(), toggles.into_iter());
        let (mut mirror, mut seen, mut flying) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        let mut next_toggle = 0;
        for tick in 0..1150 {
            if let Some((index, pause)) = (tick == next_toggle).then(|| toggles.next()).flatten() {
                let device = &devices[index];
                world.hear(&if world.holds(&device.records[0]) { device.goodbye() } else { device.announcement() });
                next_toggle += pause;
            }
            world.run(ms(100));
            for (at, event) in received(&mut world, CLIENT) {
                flying.extend(fates.next().unwrap().into_iter().map(|delay| (at + ms(delay), event.clone(), true)));
            }
            let now = world.elapsed();
            for (_, event, is_outbound) in flying.extract_if(.., |it| it.0 <= now).collect::<Vec<_>>() {
                if !is_outbound {
                    world.send(path(CLIENT, 5352), &acknowledgment(&event));
                    continue;
                }
                for it in event.answers.iter().filter(|_| !remembers_ids || !seen.contains(&event.header.id)) {
                    if it.ttl == TTL_REMOVE { mirror.remove(&it.record) } else { mirror.insert(it.record.clone()) };
                }
                seen.insert(event.header.id);
                let delays = if remembers_ids { fates.next().unwrap() } else { vec![0] };
                flying.extend(delays.into_iter().map(|delay| (now + ms(delay), event.clone(), false)));
            }
        }
        // With three transmissions lost, the LLQ is gone, and its client learns that when it refreshes.
        prop_assume!(world.proxy.llqs().count() == 1);
        prop_assert_eq!(instances(&mirror), world.browse());
    }
}
