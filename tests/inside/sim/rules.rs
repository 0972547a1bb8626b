//! Who may see what.

use std::collections::BTreeSet;

use proptest::prelude::*;

use crate::tests::sim::devices::*;
use crate::tests::sim::llq;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Dso, Message, Record, Tlv, Type};

const GUEST: &str = "10.20.0.5:1";
const TYPES: &str = "_services._dns-sd._udp.f1.example.net";
const GROUP: &str = "[[group]]\ndomain = 'campus.example.net'\n";

/// Rules for guests: each item's keys, then whether it allows.
fn guests(rules: &[(&str, bool)]) -> String {
    let rule = |&(keys, allows): &(&str, bool)| {
        format!("[[rule]]\nclients = '10.20.0.0/16'\n{keys}\naction = '{}'\n", if allows { "Allow" } else { "deny" })
    };
    rules.iter().map(rule).collect::<String>() + GROUP
}

/// A device with a subtype, a type listing and a reverse record, all of which name the `n`th address.
fn device(instance: &str, kind: &str, n: u8) -> Device {
    let mut device = Device::service(instance, kind, &[&format!("10.1.0.{n}")]);
    device.records.extend([
        pointer(&format!("_u._sub.{kind}.local"), &format!("{instance}.{kind}.local")),
        pointer("_services._dns-sd._udp.local", &format!("{kind}.local")),
        pointer(&format!("{n}.0.1.10.in-addr.arpa"), &format!("{instance}-host.local")),
    ]);
    Device { sends_additionals: false, ..device }
}

fn questions(instance: &str, kind: &str, n: u8) -> Vec<(String, Type)> {
    let (full, host) = (format!("{instance}.{kind}.f1.example.net"), format!("{instance}-host.f1.example.net"));
    let browses = ["f1", "campus"]
        .map(|zone| [format!("{kind}.{zone}.example.net"), format!("_u._sub.{kind}.{zone}.example.net")]);
    (browses.into_iter().flatten().chain([format!("{n}.0.1.10.in-addr.arpa"), TYPES.into()]).map(|it| (it, Type::PTR)))
        .chain([Type::SRV, Type::TXT, Type::ANY, Type::NSEC].map(|rtype| (full.clone(), rtype)))
        .chain([Type::A, Type::AAAA, Type::ANY, Type::NSEC].map(|rtype| (host.clone(), rtype)))
        .collect()
}

#[test]
fn a_hidden_device_gives_the_same_replies_at_the_same_times_as_none() {
    let rules = guests(&[("services = '_IPP._tcp.'", true), ("", false)]);
    for (owner, rtype) in questions("Shell", "_ssh._tcp", 30) {
        let replies = [true, false].map(|is_there| {
            let mut world = World::with(config("", &rules), []);
            if is_there {
                world.plug(device("Shell", "_ssh._tcp", 30));
            }
            [0, 0, 1600, 6000, 2000, 15_000, 0, 40_000, 70_000, 200_000].map(|pause| {
                world.run(ms(pause));
                let (reply, took) = world.timed(GUEST, &owner, rtype);
                format!("{reply:?} after {} tenths", (took.as_millis() + 40) / 100)
            })
        });
        assert_eq!(replies[0], replies[1], "{owner} {rtype}");
    }
}

#[test]
fn no_earlier_question_of_a_guest_makes_a_hidden_name_quicker_or_slower() {
    let rules = guests(&[("instances = 'Library *'", true), ("", false)]);
    let host = "Shell-host.f1.example.net";
    for questions in
        [[(host, Type::A), (host, Type::AAAA)], [(TYPES, Type::PTR), ("_ssh._tcp.f1.example.net", Type::PTR)]]
    {
        let times = [true, false].map(|is_there| {
            let mut world = World::with(config("", &rules), []);
            if is_there {
                let mut shell = device("Shell", "_ssh._tcp", 30);
                shell.records.push(address("Shell-host.local", "2001:db8:1::30"));
                world.plug(shell);
            }
            world.timed(GUEST, questions[0].0, questions[0].1);
            world.run(secs(2));
            (world.timed(GUEST, questions[1].0, questions[1].1).1.as_millis() + 40) / 100
        });
        assert_eq!(times[0], times[1], "{questions:?}");
    }
}

#[test]
fn the_host_of_a_visible_service_is_visible_even_from_a_cold_cache() {
    let rules = guests(&[("services = '_ipp._tcp'", true), ("", false)]);
    for (owner, rtype) in [("Office-host.f1.example.net", Type::A), ("20.0.1.10.in-addr.arpa", Type::PTR)] {
        let mut world = World::with(config("", &rules), [device("Office", "_ipp._tcp", 20)]);
        assert_eq!(world.timed(GUEST, owner, rtype).0.answers.len(), 1, "{owner}");
        world.run(secs(1000));
        assert_eq!(world.timed(GUEST, owner, rtype).0.answers.len(), 1, "{owner}, its SRV having lapsed");
    }
}

#[test]
fn an_address_comes_and_goes_with_the_service_that_makes_it_visible() {
    let rules = guests(&[("instances = 'Library *'", true), ("", false)]);
    let mut world = World::with(config("", &rules), [Device::new(vec![address("h.local", "10.1.0.9")])]);
    let mut guest = Subscriber::connect(&mut world, GUEST);
    guest.subscribe(&mut world, "h.f1.example.net", Type::A);
    for (instance, ttl, seen) in [("Office", 120, 0), ("LIBRARY 2", 120, 1), ("LIBRARY 2", 0, 0)] {
        world.hear(&response(&[srv(&format!("{instance}._ipp._tcp.local"), "h.local")], ttl, true));
        guest.listen(&mut world, secs(2));
        assert_eq!(guest.mirror.len(), seen);
    }
}

#[test]
fn what_a_client_cannot_see_it_cannot_reconfirm() {
    let mut world = World::with(config("", &guests(&[("links = 'lan'", false)])), []);
    world.plug(Device::printer("Office"));
    let mut guest = Subscriber::connect(&mut world, GUEST);
    guest.request(&mut world, Tlv::Keepalive { inactivity: secs(60), interval: secs(60) });
    let record = srv(&format!("Office.{IPP}"), "Office-host.f1.example.net");
    world.send_on(guest.stream, &Dso::new(0, Tlv::Reconfirm(vec![record])).to_wire());
    world.run(secs(20));
    assert!(world.sent.is_empty());
}

const DEVICES: [(&str, &str); 4] =
    [("Lib1", "_ipp._tcp"), ("Den2", "_ipp._tcp"), ("Lib3", "_ssh._tcp"), ("Den4", "_afp._tcp")];

/// A rule as the model has it: link, service, first letters of the instance, and whether it allows.
type Model = (Option<&'static str>, Option<&'static str>, Option<&'static str>, bool);

fn rules() -> impl Strategy<Value = Vec<Model>> {
    let maybe = |values: &'static [&'static str]| prop::option::of(prop::sample::select(values));
    prop::collection::vec(
        (maybe(&["lan", "lab"]), maybe(&["_ipp._tcp", "_ssh._tcp"]), maybe(&["Lib", "Den"]), any::<bool>()),
        1..4,
    )
}

fn allows(rules: &[Model], service: Option<(&str, &str)>) -> bool {
    let matches = |(link, kind, start, _): &&Model| {
        link.is_none_or(|link| link == "lan")
            && kind.is_none_or(|kind| service.is_some_and(|it| it.1 == kind))
            && start.is_none_or(|start| service.is_some_and(|it| it.0.starts_with(start)))
    };
    rules.iter().find(matches).is_none_or(|rule| rule.3)
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn all_that_is_allowed_and_nothing_hidden_leaves_by_any_path(rules in rules(), staff_first: bool) {
        let keys = |&(link, kind, start, allows): &Model| {
            let keys = [("links", link, ""), ("services", kind, ""), ("instances", start, "*")];
            (keys.iter().filter_map(|(key, value, end)| value.map(|it| format!("{key} = '{it}{end}'\n"))).collect(), allows)
        };
        let text: Vec<(String, bool)> = rules.iter().map(keys).collect();
        let text = guests(&text.iter().map(|(keys, allows)| (&**keys, *allows)).collect::<Vec<_>>());
        let numbered = || DEVICES.into_iter().zip(20..);
        let mut world = World::with(config("", &text), numbered().map(|((instance, kind), n)| device(instance, kind, n)));

        let mut told = BTreeSet::<Record>::new();
        let all: BTreeSet<_> = numbered().flat_map(|((instance, kind), n)| questions(instance, kind, n)).collect();
        for ((owner, rtype), port) in all.into_iter().zip(2..) {
            if staff_first {
                world.ask(&owner, rtype);
            }
            told.extend(world.timed(GUEST, &owner, rtype).0.records().map(|it| it.record.clone()));
            let mut subscriber = Subscriber::connect(&mut world, GUEST);
            subscriber.subscribe(&mut world, &owner, rtype);
            if rtype != Type::ANY {
                let peer = format!("10.20.0.5:{port}");
                told.extend(llq::establish(&mut world, &peer, &[asked(&owner, rtype)]).1.records().map(|it| it.record.clone()));
                told.extend(llq::events(&mut world, &peer).into_iter().map(|(record, _)| record));
            }
            subscriber.listen(&mut world, secs(1));
            told.extend(subscriber.mirror);
        }

        let told: String = told.iter().map(|record| format!("{record}\n")).collect();
        for ((instance, kind), n) in numbered() {
            let is_visible = allows(&rules, Some((instance, kind)));
            prop_assert_eq!(told.contains(&format!("{instance}.{kind}")), is_visible, "{}\n{}", instance, told);
            for trace in [format!("{instance}-host"), format!("10.1.0.{n}"), format!("{n}.0.1.10")] {
                prop_assert_eq!(told.contains(&trace), is_visible || allows(&rules, None), "{}\n{}", trace, told);
            }
            let has_visible = DEVICES.iter().any(|&other| other.1 == kind && allows(&rules, Some(other)));
            prop_assert_eq!(told.contains(kind), has_visible, "{}\n{}", kind, told);
        }
    }
}

#[test]
fn a_hidden_record_that_is_repeated_before_its_question_has_gone_out_is_denied_like_an_absent_one() {
    for (owner, rtype) in [("Office-host.f1.example.net", Type::A), (&format!("Office.{IPP}"), Type::SRV)] {
        let replies = [true, false].map(|is_announced| {
            let mut world = World::with(config("", "[[rule]]\naction = 'deny'"), []);
            let announce = |world: &mut World| {
                if is_announced {
                    world.hear(&Device::printer("Office").announcement());
                }
            };
            announce(&mut world);
            world.proxy.receive_datagram(world.now, path(CLIENT, 53), &request(7, owner, rtype, None));
            world.now += ms(5);
            announce(&mut world);
            world.run(secs(3));
            world.datagrams(CLIENT)
        });
        assert_nodata(&Message::parse(&replies[0][0].1).unwrap());
        assert_eq!(replies[0], replies[1]);
    }
}
