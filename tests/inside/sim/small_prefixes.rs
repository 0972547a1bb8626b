//! Prefixes longer than /24 and /124, and their classless zones.

use crate::tests::sim::devices::*;
use crate::tests::sim::llq::{establish, events};
use crate::tests::sim::subscriber::{Subscriber, asked};
use crate::tests::sim::world::*;
use crate::wire::{Rcode, Record, TTL_REMOVE, Type};

const PLAIN: &str = "70.2.0.192.in-addr.arpa";
const CLASSLESS: &str = "70.64-26.2.0.192.in-addr.arpa";
const HOST: &str = "host.b.example.net";

/// Two links in one /24, and a host on the second.
fn two_links() -> World {
    let tail = "[[link]]\ninterface = 'a'\ndomain = 'a.example.net'\nreverse = ['192.0.2.0/26', '2001:db8::1c/126']\n\
                [[link]]\ninterface = 'b'\ndomain = 'b.example.net'\nreverse = '192.0.2.64/26'";
    let device = Device { interface: 11, ..Device::new(vec![pointer(PLAIN, "host.local")]) };
    let mut world = World::with(config("", tail), [device]);
    world.change_network(|interfaces| {
        interfaces.extend([interface("a", 10, &["192.0.2.1/26"]), interface("b", 11, &["192.0.2.65/26"])])
    });
    world
}

fn unplug(world: &mut World) {
    let goodbye = world.devices.remove(0).goodbye();
    world.hear_from(11, "192.0.2.70:5353", &goodbye);
}

#[test]
fn an_address_is_answered_under_both_its_names_each_in_its_own_zone() {
    let mut world = two_links();
    for owner in [PLAIN, CLASSLESS] {
        let answers: Vec<_> = world.ask(owner, Type::PTR).answers.into_iter().map(|answer| answer.record).collect();
        assert_eq!(answers, [pointer(owner, HOST)]);
    }
    for (absent, zone) in [
        ("71.2.0.192.in-addr.arpa", "2.0.192.in-addr.arpa"),
        ("71.64-26.2.0.192.in-addr.arpa", "64-26.2.0.192.in-addr.arpa"),
        ("70.0-26.2.0.192.in-addr.arpa", "0-26.2.0.192.in-addr.arpa"),
    ] {
        let reply = world.ask(absent, Type::PTR);
        assert_nodata(&reply);
        assert_eq!(reply.authority[0].record.name, name(zone));
    }
    assert_eq!(world.ask("200.2.0.192.in-addr.arpa", Type::PTR).header.rcode(), Rcode::REFUSED);
}

#[test]
fn a_classless_zone_has_an_alias_for_each_address_and_each_list_of_domains() {
    let mut world = two_links();
    let zones: Vec<_> = world.proxy.site().zones.layout.zones().cloned().collect();
    let aliases: Vec<Record> = zones.iter().flat_map(|zone| zone.aliases()).collect();
    assert_eq!(aliases.len(), (64 + 3) + (4 + 3) + (64 + 3));
    assert!(aliases.contains(&alias(PLAIN, CLASSLESS)));
    assert!(aliases.iter().any(|alias| alias.data_text().starts_with("f.c-126.1.0.")));

    let list = aliases.iter().find(|alias| alias.name == name("lb._dns-sd._udp.64.2.0.192.in-addr.arpa")).unwrap();
    assert_eq!(data(&world.ask(&list.data_text(), Type::PTR)), ["b.example.net."]);
}

#[test]
fn push_follows_an_address_under_either_name() {
    for owner in [PLAIN, CLASSLESS] {
        let mut world = two_links();
        let mut subscriber = Subscriber::connect(&mut world, CLIENT);
        subscriber.subscribe(&mut world, owner, Type::PTR);
        assert_eq!(subscriber.listen(&mut world, secs(2)), ["host"]);
        assert!(subscriber.mirror.iter().eq([&pointer(owner, HOST)]));
        unplug(&mut world);
        assert!(subscriber.listen(&mut world, secs(2)).is_empty());
    }
}

#[test]
fn an_llq_follows_an_address_under_either_name() {
    for owner in [PLAIN, CLASSLESS] {
        let mut world = two_links();
        world.ask(owner, Type::PTR);
        let (_, ack) = establish(&mut world, CLIENT, &[asked(owner, Type::PTR)]);
        assert_eq!(ack.answers[0].record, pointer(owner, HOST));
        unplug(&mut world);
        world.run(ms(1500));
        assert_eq!(events(&mut world, CLIENT), [(pointer(owner, HOST), TTL_REMOVE)]);
    }
}
