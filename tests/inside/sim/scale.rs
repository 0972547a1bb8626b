//! Many links, many views and long lists, at the default limits.

use std::collections::BTreeSet;

use proptest::prelude::*;

use crate::config::Config;
use crate::exchange::Output;
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Header, Message, Rcode, Record, Type};

const CAMPUS: &str = "_ipp._tcp.campus.example.net";
const FIRST_INDEX: u32 = 100;

fn campus_config(top: &str, rules: &str) -> Config {
    let links = "[[link]]\ninterface = 'v*'\ndomain = '{interface}.example.net'\n";
    config(top, &format!("{links}[[group]]\ndomain = 'campus.example.net'\nlinks = 'v*'\n{rules}"))
}

/// A group of `links` links, on each of which `printers` have announced themselves.
fn campus(config: Config, links: u32, printers: u32) -> World {
    let mut world = World::with(config, []);
    world.change_network(|all| all.extend((0..links).map(|n| interface(&format!("v{n}"), FIRST_INDEX + n, &[]))));
    for link in 0..links {
        for n in 0..printers {
            announce(&mut world, link, &format!("Printer-{n:04}-in-the-copy-room"), 4500);
        }
    }
    world
}

fn announce(world: &mut World, link: u32, instance: &str, ttl: u32) {
    world.hear_from(FIRST_INDEX + link, "10.1.0.99:5353", &response(&Device::printer(instance).records, ttl, false));
}

fn class(n: u32) -> String {
    format!("10.20.{n}.5:1")
}

fn deny(n: u32, keys: &str) -> String {
    format!("[[rule]]\nclients = '10.20.{n}.0/24'\n{keys}\naction = 'deny'\n")
}

fn reached(world: &World) -> Vec<(&'static str, u64)> {
    world.proxy.limit_hits().iter().map(|(overflow, count)| (overflow.limit.word(), count)).collect()
}

#[test]
fn classes_of_clients_share_one_question_on_each_link() {
    let rules: String = (0..10).map(|n| deny(n, &format!("links = 'v{n}'"))).collect();
    // One client's share of this holds four types on twenty links.
    let mut world = campus(campus_config("[limits]\nwatched-questions = 220", &rules), 20, 1);
    for n in 0..10 {
        let mut mac = Subscriber::connect(&mut world, &class(n));
        for kind in ["_ipp", "_ipps", "_ssh", "_smb"] {
            mac.subscribe(&mut world, &format!("{kind}._tcp.campus.example.net"), Type::PTR);
        }
        assert_eq!(mac.listen(&mut world, ms(100)).len(), 19);
    }
    assert_eq!(reached(&world), []);
}

#[test]
fn a_long_list_goes_as_fast_as_its_client_reads_and_changes_meanwhile_are_not_lost() {
    let mut world = campus(campus_config("", ""), 30, 100);
    let mut slow = Subscriber::connect(&mut world, CLIENT);
    world.stalled.push(slow.stream);
    slow.subscribe(&mut world, CAMPUS, Type::PTR);
    let first = slow.listen(&mut world, secs(5)).len();
    assert!((1..1500).contains(&first), "{first} records before the client has read");
    for link in [0, 9] {
        announce(&mut world, link, "Printer-0000-in-the-copy-room", 0);
        announce(&mut world, link, "New", 4500);
    }
    world.run(secs(2));
    world.stalled.clear();
    world.proxy.resume_stream(world.now, slow.stream);
    slow.listen(&mut world, secs(1));

    let mut quick = Subscriber::connect(&mut world, CLIENT);
    quick.subscribe(&mut world, CAMPUS, Type::PTR);
    assert_eq!((quick.mirror.len(), world.proxy.watches().count()), (3000, 1));
    assert_eq!(slow.mirror, quick.mirror);
}

#[test]
fn many_subscriptions_at_once_wait_for_their_client_to_read() {
    let mut world = campus(campus_config("", ""), 40, 100);
    let mut client = Subscriber::connect(&mut world, CLIENT);
    world.stalled.push(client.stream);
    for link in 0..40 {
        client.subscribe(&mut world, &format!("_ipp._tcp.v{link}.example.net"), Type::PTR);
    }
    let first = client.listen(&mut world, secs(1)).len();
    assert!((1..2000).contains(&first), "{first} records before the client has read");
    world.stalled.clear();
    world.proxy.resume_stream(world.now, client.stream);
    assert_eq!(client.listen(&mut world, secs(1)).len(), 4000);
}

#[test]
fn a_link_that_is_recreated_while_topics_are_busy_is_still_asked() {
    let mut world = campus(campus_config("", ""), 200, 0);
    let mut client = Subscriber::connect(&mut world, CLIENT);
    client.subscribe(&mut world, CAMPUS, Type::PTR);
    world.run(secs(5));
    let all = world.interfaces.clone();
    world.change_network(|interfaces| interfaces.retain(|interface| interface.index < FIRST_INDEX));
    world.change_network(|interfaces| *interfaces = all);
    world.run(secs(5));
    let holds = |world: &World| world.proxy.sources().links().flat_map(|link| link.engine.holds()).map(|it| it.1).sum();
    assert_eq!((holds(&world), client.mirror.len()), (200usize, 0));
    world.proxy.remove_stream(world.now, client.stream);
    world.run(secs(1));
    assert_eq!(holds(&world), 0);
}

#[test]
fn a_rule_that_needs_a_new_topic_causes_no_flicker() {
    let mut world = campus(campus_config("", ""), 100, 1);
    let types = [pointer("_services._dns-sd._udp.local", "_ipp._tcp.local")];
    world.hear_from(FIRST_INDEX + 99, "10.1.0.99:5353", &response(&types, 4500, false));
    let mut client = Subscriber::connect(&mut world, &class(0));
    client.subscribe(&mut world, "_services._dns-sd._udp.campus.example.net", Type::PTR);
    world.run(secs(1));
    world.reload(campus_config("", &deny(0, "instances = 'Payroll'")));
    assert_eq!((client.listen(&mut world, secs(1)), client.ttls.len()), (vec!["_ipp".to_owned()], 1));
}

#[test]
fn a_browse_beyond_64_kib_is_cut_as_late_as_can_be_and_that_is_made_known() {
    let mut world = campus(campus_config("", ""), 20, 100);
    let stream = world.connect(CLIENT).unwrap();
    world.send_on(stream, &request(1, CAMPUS, Type::PTR, None));
    world.run(secs(2));
    let Some((_, Output::Stream(_, reply))) = world.outputs.pop() else { panic!("no reply") };
    assert!(reply.len() > 64_000 && Message::parse(&reply).unwrap().answers.len() < 2000);
    assert_eq!(reached(&world), [("browse-cut", 1)]);
}

#[test]
fn a_device_with_endless_names_leaves_the_others_their_place_in_a_cut_reply() {
    let mut world = campus(campus_config("", ""), 3, 2);
    let mut crowd = Device::service("Loop", "_ipp._tcp", &["10.1.0.9"]);
    for instance in (0..2000).map(|n| format!("{n:060}._ipp._tcp.local")) {
        crowd.records.extend([pointer("_ipp._tcp.local", &instance), srv(&instance, "Loop-host.local")]);
    }
    let parts = crowd.records[4..].chunks(100).map(|part| Device::new([&crowd.records[..4], part].concat()));
    world.devices.extend(parts.map(|part| Device { interface: FIRST_INDEX, ..part }));
    let stream = world.connect(CLIENT).unwrap();
    world.send_on(stream, &request(1, CAMPUS, Type::PTR, None));
    world.run(secs(2));
    let Some((_, Output::Stream(_, reply))) = world.outputs.pop() else { panic!("no reply") };
    let listed: Vec<_> = Message::parse(&reply).unwrap().answers.iter().map(|it| it.record.data_text()).collect();
    let others = listed.iter().filter(|name| !name.starts_with('0') && !name.starts_with("Loop"));
    assert_eq!((others.count(), listed.len() < 2000), (6, true));
}

#[test]
fn forty_browses_of_a_large_group_at_once_are_all_answered() {
    let mut world = campus(campus_config("", ""), 1000, 0);
    world.devices.push(Device { interface: FIRST_INDEX + 999, ..Device::service("Last", "_t39._tcp", &["10.1.0.9"]) });
    for n in 0..40 {
        world.send(path(CLIENT, 53), &request(n, &format!("_t{n}._tcp.campus.example.net"), Type::PTR, None));
    }
    world.run(ms(1500));
    let replies: Vec<_> = world.datagrams(CLIENT).iter().map(|(_, reply)| Message::parse(reply).unwrap()).collect();
    assert_eq!(replies.iter().filter(|reply| reply.header.rcode() == Rcode::NOERROR).count(), 40);
    assert_eq!(replies.iter().map(|reply| reply.answers.len()).sum::<usize>(), 1);
    let asked = world.sent.iter().filter(|sent| sent.interface == FIRST_INDEX + 500 && sent.at < ms(900));
    assert!(asked.count() <= 4, "the questions share their packets");
}

#[test]
fn a_resolver_that_has_asked_a_group_for_many_absent_types_still_gets_the_printers() {
    let mut world = campus(campus_config("[limits]\nwatched-questions = 100", ""), 10, 1);
    for n in 0..20 {
        world.send(path(CLIENT, 53), &request(n, &format!("_t{n}._tcp.campus.example.net"), Type::PTR, None));
    }
    world.run(secs(4));
    assert_eq!(world.ask(CAMPUS, Type::PTR).answers.len(), 10);
    world.run(secs(20));
    assert_eq!(world.proxy.watches().count(), 0, "a plain query's watch ends by itself");
}

#[test]
fn misses_through_a_resolver_do_not_keep_live_hosts_from_it() {
    let mut world = World::new(printers(10));
    for n in 0..3000 {
        world.send(path(CLIENT, 53), &request(n, &format!("laptop-{n}.f1.example.net"), Type::A, None));
        world.run(ms(3));
        if n >= 2000 && n % 100 == 0 {
            let reply = world.ask(&format!("printer-{:04}-host.f1.example.net", n / 100 - 20), Type::A);
            assert_eq!(data(&reply), ["10.1.0.20"]);
        }
    }
    let replies = world.datagrams(CLIENT);
    assert!(replies.iter().all(|(_, reply)| Header::of(reply).unwrap().rcode() == Rcode::NOERROR));
}

#[test]
fn a_kept_answer_goes_with_any_record_that_it_rests_on() {
    let mut world = campus(campus_config("", ""), 2, 1);
    let count = |world: &mut World, owner| world.ask(owner, Type::PTR).records().count();
    for browse in [CAMPUS, "_ipp._tcp.v0.example.net"] {
        let before = count(&mut world, browse);
        let host = "Printer-0000-in-the-copy-room-host.local";
        let new = address(host, &format!("10.1.1.{before}"));
        world.hear_from(FIRST_INDEX, "10.1.0.99:5353", &response(&[new], 120, false));
        assert_eq!(count(&mut world, browse), before + 1, "an additional record of {browse}");
        announce(&mut world, 0, &format!("New-{before}"), 4500);
        assert_eq!(count(&mut world, browse), before + 5, "an answer of {browse}");
    }
}

#[test]
fn after_the_kernel_has_dropped_packets_the_link_is_asked_again_less_and_less_often() {
    let mut world = World::new([]);
    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
    subscriber.subscribe(&mut world, IPP, Type::PTR);
    subscriber.listen(&mut world, secs(5000));
    world.devices.push(Device::printer("Unheard"));
    world.sent.clear();
    world.proxy.note_dropped_mdns(world.now, LAN, 7);
    assert_eq!(subscriber.listen(&mut world, secs(2)), ["Unheard"]);
    assert_eq!(reached(&world), [("kernel-mdns", 7)]);
    for _ in 0..600 {
        world.proxy.note_dropped_mdns(world.now, LAN, 1);
        world.run(ms(100));
    }
    assert!((3..=6).contains(&world.asked_at("_ipp._tcp.local", Type::PTR).len()));
}

#[test]
fn a_crowd_of_subscribers_gets_a_first_change_at_once_and_a_burst_in_one_push() {
    let mut world = World::new([]);
    let mut crowd: Vec<_> = (0..200).map(|n| Subscriber::connect(&mut world, &class(n))).collect();
    for subscriber in &mut crowd {
        subscriber.subscribe(&mut world, IPP, Type::PTR);
    }
    for printer in printers(10) {
        world.plug(printer);
        world.run(ms(1));
    }
    assert_eq!(crowd[0].listen(&mut world, ms(0)).len(), 1);
    assert_eq!((crowd[0].listen(&mut world, ms(40)).len(), crowd[0].pushes), (10, 2));
}

#[derive(Clone, Debug)]
enum Step {
    Announce(u32, u32, u32),
    /// A PTR that two links share, or that leads to another type.
    Stray(u32, usize, u32),
    Subscribe(u32, usize),
    Read(usize),
    Reload(usize),
    Wait(u64),
}

const QUESTIONS: [&str; 2] = [CAMPUS, "_services._dns-sd._udp.campus.example.net"];

fn rules(variant: usize) -> String {
    let keys =
        ["links = 'v1'", "instances = 'p1*'", "services = '_ipps._tcp'", "links = ['v0', 'v2']\nservices = 'printing'"];
    (1..3).map(|n| deny(n, keys[(variant + n as usize) % keys.len()])).collect()
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let ttl = || prop::sample::select(&[0, 4500, 4500][..]);
    let step = prop_oneof![
        8 => (0..3u32, 0..4u32, ttl()).prop_map(|(link, n, ttl)| Step::Announce(link, n, ttl)),
        4 => (0..3u32, 0..4usize, ttl()).prop_map(|(link, n, ttl)| Step::Stray(link, n, ttl)),
        3 => (0..3u32, 0..2usize).prop_map(|(class, question)| Step::Subscribe(class, question)),
        4 => any::<usize>().prop_map(Step::Read),
        1 => (0..4usize).prop_map(Step::Reload),
        2 => (0..1500u64).prop_map(Step::Wait),
    ];
    prop::collection::vec(step, 20..70)
}

proptest! {
    #![proptest_config(seeded(100))]

    /// Each part is one record here, so that every subscriber is caught between parts.
    #[test]
    fn every_view_of_a_group_ends_as_its_links_are_judged_for_it_alone(steps in steps()) {
        let config = |variant| campus_config("[limits]\nsend-buffer-bytes = 2", &rules(variant));
        let mut world = campus(config(0), 3, 0);
        let mut subscribers: Vec<(Subscriber, u32, usize)> = Vec::new();
        for step in steps {
            match step {
                Step::Announce(link, n, ttl) => announce(&mut world, link, &format!("p{n}"), ttl),
                Step::Stray(link, n, ttl) => {
                    let strays = [
                        pointer("_ipp._tcp.local", "p1._ipp._tcp.example.org"),
                        pointer("_ipp._tcp.local", "far._ipps._tcp.example.org"),
                        pointer("_services._dns-sd._udp.local", "_ipp._tcp.local"),
                        pointer("_services._dns-sd._udp.local", "_ipps._tcp.local"),
                    ];
                    world.hear_from(FIRST_INDEX + link, "10.1.0.99:5353", &response(&strays[n..=n], ttl, false));
                }
                Step::Subscribe(n, question) => {
                    let mut subscriber = Subscriber::connect(&mut world, &class(n));
                    world.stalled.push(subscriber.stream);
                    subscriber.subscribe(&mut world, QUESTIONS[question], Type::PTR);
                    subscribers.push((subscriber, n, question));
                }
                Step::Read(n) if !subscribers.is_empty() => {
                    world.proxy.resume_stream(world.now, subscribers[n % subscribers.len()].0.stream);
                    world.flush();
                }
                Step::Read(_) => {}
                Step::Reload(variant) => world.reload(config(variant)),
                Step::Wait(time) => world.run(ms(time)),
            }
        }
        for stream in std::mem::take(&mut world.stalled) {
            world.proxy.resume_stream(world.now, stream);
        }
        world.run(secs(8));
        for (subscriber, n, question) in &mut subscribers {
            subscriber.read(&mut world);
            let site = world.proxy.site();
            let viewer = site.viewer(crate::exchange::Route { path: path(&class(*n), 853), stream: None, secure: true });
            let fresh = world.proxy.answers().resolve(world.now, &asked(QUESTIONS[*question], Type::PTR).question, &viewer).unwrap();
            let fresh: BTreeSet<Record> = fresh.records.into_iter().map(|(record, _)| record).collect();
            prop_assert_eq!(&subscriber.mirror, &fresh);
        }
    }
}
