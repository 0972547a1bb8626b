//! A wanted record leaves only by its own device's word, or after we have asked for it.

use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Dso, Tlv, Type};

const TYPES: &str = "_services._dns-sd._udp.f1.example.net";

fn watching(world: &mut World, owner: &str, rtype: Type) -> Subscriber {
    let mut subscriber = Subscriber::connect(world, CLIENT);
    subscriber.subscribe(world, owner, rtype);
    subscriber.listen(world, secs(40));
    subscriber
}

fn neighbour_asks_twice(world: &mut World) {
    for _ in 0..2 {
        world.run(secs(2));
        world.hear(&query("_ipp._tcp.local", Type::PTR, 1, &[]));
    }
}

#[test]
fn a_neighbours_unanswered_queries_make_us_ask_and_remove_only_the_dead() {
    let mut world = World::new(printers(50));
    let mut subscriber = watching(&mut world, IPP, Type::PTR);
    world.devices.pop();
    world.losses = 7;
    neighbour_asks_twice(&mut world);
    assert_eq!(subscriber.listen(&mut world, secs(20)).len(), 49);
    assert_eq!(subscriber.ttls.len(), 51);
}

#[test]
fn a_neighbours_query_never_stands_for_one_that_a_record_depends_on() {
    let mut world = World::new([Device::printer("Office")]);
    let mut subscriber = watching(&mut world, IPP, Type::PTR);
    for _ in 0..1000 {
        for source in ["10.1.0.77:5353", "[fe80::77]:5353"] {
            world.hear_from(LAN, source, &query("Office._ipp._tcp.local", Type::SRV, 1, &[]));
        }
        world.run(ms(300));
    }
    assert_eq!((subscriber.listen(&mut world, secs(1)), subscriber.ttls.len()), (vec!["Office".into()], 1));
}

#[test]
fn after_a_stall_the_link_is_asked_before_anything_is_removed() {
    let mut world = World::new(printers(50));
    let mut subscriber = watching(&mut world, IPP, Type::PTR);
    world.devices.pop();
    world.stall(secs(5000));
    assert_eq!(subscriber.listen(&mut world, ms(2900)).len(), 50);
    assert_eq!((subscriber.listen(&mut world, secs(3)).len(), subscriber.ttls.len()), (49, 51));
}

#[test]
fn an_address_that_one_services_goodbye_names_stays_for_the_other() {
    let mut second = Device::printer("Second");
    second.records[1] = srv("Second._ipp._tcp.local", "Office-host.local");
    second.records[3] = address("Office-host.local", "10.1.0.20");
    let mut world = World::new([Device::printer("Office"), second]);
    let mut subscriber = watching(&mut world, IPP, Type::PTR);
    let goodbye = world.devices.pop().unwrap().goodbye();
    world.losses = 2;
    world.hear(&goodbye);
    assert_eq!(subscriber.listen(&mut world, secs(1)), ["Office"]);
    assert_eq!((subscriber.listen(&mut world, secs(20)).len(), subscriber.ttls.len()), (1, 3));
}

#[test]
fn an_address_that_is_really_gone_leaves_a_second_after_its_goodbye() {
    let mut world = World::new([Device::printer("Office")]);
    let mut subscriber = watching(&mut world, "Office-host.f1.example.net", Type::A);
    let goodbye = world.devices.pop().unwrap().goodbye();
    world.hear(&goodbye);
    subscriber.listen(&mut world, secs(1));
    assert!(subscriber.mirror.is_empty());
}

#[test]
fn a_type_stays_listed_until_its_last_host_has_said_goodbye() {
    let lister = Device::new(vec![pointer("_services._dns-sd._udp.local", "_ipp._tcp.local")]);
    let mut world = World::new([lister.clone(), lister.clone()]);
    let mut subscriber = watching(&mut world, TYPES, Type::PTR);
    for changes in [1, 2] {
        world.devices.pop();
        world.hear(&lister.goodbye());
        subscriber.listen(&mut world, secs(5));
        assert_eq!(subscriber.ttls.len(), changes);
    }

    let mut world = World::new([lister.clone()]);
    world.ask(TYPES, Type::PTR);
    world.run(secs(7));
    world.hear(&lister.goodbye());
    world.run(ms(1500));
    assert_eq!(world.ask(TYPES, Type::PTR).answers.len(), 1, "with nobody subscribed, the next query asks");
}

#[test]
fn a_disputed_device_that_is_dead_goes_with_all_its_services_and_a_live_one_keeps_them() {
    for (is_dead, left) in [(true, 0), (false, 1)] {
        let secure = Device::service("Office", "_ipps._tcp", &["10.1.0.20"]);
        let mut world = World::new([secure, Device::printer("Office")]);
        let mut bystander = watching(&mut world, "_ipps._tcp.f1.example.net", Type::PTR);
        let reporter = watching(&mut world, IPP, Type::PTR);
        world.devices.truncate(if is_dead { 0 } else { 1 });
        let disputed = pointer(IPP, &format!("Office.{IPP}"));
        world.send_on(reporter.stream, &Dso::new(0, Tlv::Reconfirm(vec![disputed])).to_wire());
        assert_eq!(bystander.listen(&mut world, secs(11)).len(), left);
        assert_eq!(world.holds(&pointer("_ipps._tcp.local", "Office._ipps._tcp.local")), !is_dead);
    }
}
