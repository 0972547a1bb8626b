//! Whatever happens, a subscriber's mirror is what a fresh subscriber would get, and never loses a living device.

use std::collections::BTreeSet;

use proptest::prelude::*;

use crate::exchange::Route;
use crate::mdns::Families;
use crate::site::{Unusable, Verdict};
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Dso, Record, Tlv, Type};

const QUESTIONS: [(&str, Type); 6] = [
    (IPP, Type::PTR),
    ("_u._sub._ipp._tcp.f1.example.net", Type::ANY),
    ("i0._ipp._tcp.Floor 1.example.net", Type::SRV),
    ("i1._ipp._tcp.Floor 1.example.net", Type::ANY),
    ("h0.f1.example.net", Type::A),
    ("h1.f1.example.net", Type::ANY),
];

const RULES: [&str; 3] = [
    "",
    "[[rule]]\ninstances = 'i0'\naction = 'allow'\n[[rule]]\naction = 'deny'",
    "[[rule]]\nservices = '_ipp._tcp'\ninstances = ['i1', 'i2']\naction = 'allow'\n[[rule]]\naction = 'deny'",
];

#[derive(Clone, Debug)]
pub enum Step {
    Hear(Record, u32, bool),
    Wait(u64),
    Stall(u64),
    /// Another host asks for this record, and no device hears it.
    Neighbour(Record),
    Subscribe(usize),
    Leave(usize),
    Dispute(usize),
    Link(bool),
    Reload(usize),
}

/// Records of a few instances and hosts, which refer to each other in every way.
pub fn records() -> impl Strategy<Value = Record> {
    (0..8u8, 0..3u8, 0..3u8).prop_map(|(kind, a, b)| {
        let (instance, host) = (format!("i{a}._ipp._tcp.local"), format!("h{b}.local"));
        match kind {
            0 => pointer("_ipp._tcp.local", &instance),
            1 => pointer("_u._sub._ipp._tcp.local", &instance),
            2 | 3 => srv(&instance, &host),
            4 => text(&instance, &host),
            5 => alias(&format!("h{a}.local"), &host),
            6 => address(&host, ["10.1.0.5", "169.254.0.5", "10.1.0.6"][usize::from(a)]),
            _ => address(&host, ["2001:db8:1::5", "fe80::5", "fe80::6"][usize::from(a)]),
        }
    })
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let ttl = prop::sample::select(&[0, 15, 120, 120, 4500][..]);
    let step = prop_oneof![
        24 => (records(), ttl, any::<bool>()).prop_map(|(record, ttl, flush)| Step::Hear(record, ttl, flush)),
        6 => prop_oneof![0..2000u64, 0..40_000u64].prop_map(Step::Wait),
        1 => (0..200_000u64).prop_map(Step::Stall),
        4 => records().prop_map(Step::Neighbour),
        5 => (0..QUESTIONS.len()).prop_map(Step::Subscribe),
        2 => any::<usize>().prop_map(Step::Leave),
        2 => any::<usize>().prop_map(Step::Dispute),
        1 => (0..RULES.len()).prop_map(Step::Reload),
        1 => prop::bool::weighted(0.7).prop_map(Step::Link),
    ];
    prop::collection::vec(step, 20..120)
}

/// The set for a question, worked out from nothing.
fn fresh(world: &World, (owner, rtype): (&str, Type)) -> BTreeSet<Record> {
    let site = world.proxy.site();
    let viewer = site.viewer(Route { path: path(CLIENT, 853), stream: None, secure: true });
    let location = site.locate(&asked(owner, rtype).question, &viewer).unwrap();
    let feed = &location.source.feeds()[0];
    let cache = world.lan().cache();
    let candidates = cache.answers(&feed.question).chain(cache.at(&feed.question.name, Type::CNAME));
    let judgements = candidates.map(|(record, _)| world.proxy.answers().judge(world.now, feed, &viewer.view, record));
    judgements.filter(|it| it.verdict == Verdict::Usable).filter_map(|it| it.record).collect()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_mirror_equals_a_fresh_reading_and_nothing_outlives_the_subscribers(steps in steps(), rules in 0..RULES.len()) {
        let mut world = World::with(config("", RULES[rules]), []);
        let mut subscribers: Vec<(Subscriber, usize)> = Vec::new();
        for step in steps {
            match step {
                Step::Hear(record, ttl, flush) => world.hear(&response(&[record], ttl, flush)),
                Step::Wait(time) => world.run(ms(time)),
                Step::Stall(time) => world.stall(ms(time)),
                Step::Neighbour(record) => world.hear(&query(&record.name.to_string(), record.rtype, 1, &[])),
                Step::Subscribe(question) => {
                    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
                    subscriber.subscribe(&mut world, QUESTIONS[question].0, QUESTIONS[question].1);
                    subscribers.push((subscriber, question));
                }
                Step::Leave(n) if !subscribers.is_empty() => {
                    world.proxy.remove_stream(world.now, subscribers.remove(n % subscribers.len()).0.stream);
                }
                Step::Dispute(n) if !subscribers.is_empty() => {
                    let subscriber = &subscribers[n % subscribers.len()].0;
                    if let Some(record) = subscriber.mirror.first() {
                        world.send_on(subscriber.stream, &Dso::new(0, Tlv::Reconfirm(vec![record.clone()])).to_wire());
                    }
                }
                Step::Link(up) => world.change_network(|interfaces| {
                    interfaces[0].multicast = if up { Ok(Families::BOTH) } else { Err(Unusable::Down) };
                }),
                Step::Reload(rules) => world.reload(config("", RULES[rules])),
                _ => {}
            }
            for (subscriber, question) in &mut subscribers {
                subscriber.read(&mut world);
                prop_assert_eq!(&subscriber.mirror, &fresh(&world, QUESTIONS[*question]));
            }
        }
        subscribers.iter().for_each(|(subscriber, _)| world.proxy.remove_stream(world.now, subscriber.stream));
        world.run(secs(20));
        let sent = world.sent.len();
        world.run(secs(5000));
        prop_assert_eq!((world.sent.len(), world.proxy.watches().count(), world.proxy.poll_timeout()), (sent, 0, None));
    }
}

/// What befalls a link whose devices all stay alive.
#[derive(Clone, Debug)]
enum Trouble {
    Wait(u64),
    Stall(u64),
    /// From now on each question is lost this often before it gets through.
    Loss(u8),
    /// Another host asks for the nth record of the link, and no device hears it.
    Neighbour(usize),
    /// A service on the nth host comes, and later names the host's address and its type in its goodbye.
    Visit(usize),
    Dispute(usize),
}

fn troubles() -> impl Strategy<Value = Vec<Trouble>> {
    let trouble = prop_oneof![
        8 => prop_oneof![0..3000u64, 0..150_000u64].prop_map(Trouble::Wait),
        1 => prop_oneof![0..20_000u64, 0..6_000_000u64].prop_map(Trouble::Stall),
        2 => (0..3u8).prop_map(Trouble::Loss),
        8 => (0..6usize).prop_map(Trouble::Neighbour),
        3 => (0..3usize).prop_map(Trouble::Visit),
        2 => any::<usize>().prop_map(Trouble::Dispute),
    ];
    prop::collection::vec(trouble, 10..50)
}

/// A printer on the host `h<n>`, which also lists its type.
fn resident(instance: &str, n: usize) -> Device {
    let (full, host) = (format!("{instance}._ipp._tcp.local"), format!("h{n}.local"));
    let listing = pointer("_services._dns-sd._udp.local", "_ipp._tcp.local");
    Device::new(vec![pointer("_ipp._tcp.local", &full), srv(&full, &host), address(&host, "10.1.0.5"), listing])
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn no_mirror_loses_a_living_device(troubles in troubles(), host_ttl in prop::sample::select(&[15, 120][..])) {
        let devices: Vec<_> = (0..3).map(|n| Device { host_ttl, ..resident(&format!("i{n}"), n) }).collect();
        let records: Vec<_> = devices.iter().flat_map(|device| device.records.clone()).collect();
        let mut world = World::new(devices);
        let mut subscriber = Subscriber::connect(&mut world, CLIENT);
        subscriber.subscribe(&mut world, IPP, Type::PTR);
        subscriber.subscribe(&mut world, "_services._dns-sd._udp.f1.example.net", Type::PTR);
        subscriber.subscribe(&mut world, "h0.f1.example.net", Type::A);
        subscriber.listen(&mut world, secs(1));
        let living = Vec::from_iter(subscriber.mirror.clone());
        prop_assert_eq!(living.len(), 5);

        let mut visits = 0;
        for trouble in troubles {
            match trouble {
                Trouble::Wait(time) => world.run(ms(time)),
                Trouble::Stall(time) => world.stall(ms(time)),
                Trouble::Loss(losses) => world.losses = losses,
                Trouble::Neighbour(n) => world.hear(&query(&records[n].name.to_string(), records[n].rtype, 1, &[])),
                Trouble::Visit(host) => {
                    visits += 1;
                    let visitor = resident(&format!("visitor{visits}"), host);
                    world.hear(&visitor.announcement());
                    world.run(ms(300));
                    world.hear(&visitor.goodbye());
                }
                Trouble::Dispute(n) => {
                    let disputed = Tlv::Reconfirm(vec![living[n % living.len()].clone()]);
                    world.send_on(subscriber.stream, &Dso::new(0, disputed).to_wire());
                }
            }
        }
        subscriber.listen(&mut world, secs(30));
        prop_assert_eq!(Vec::from_iter(subscriber.mirror), living);
        prop_assert_eq!(subscriber.ttls.iter().filter(|ttl| ttl.is_none()).count(), visits);
    }
}
