//! `[[service]]` entries in a link's zone.

use std::time::Duration;

use crate::mdns::Families;
use crate::site::Unusable;
use crate::tests::sim::devices::*;
use crate::tests::sim::llq::{establish, events};
use crate::tests::sim::reports;
use crate::tests::sim::subscriber::{Subscriber, asked};
use crate::tests::sim::world::*;
use crate::wire::{CLASS_IN, Dso, Header, Name, Record, TTL_REMOVE, Tlv, Type, nsec_data};

const SPOOL: &str = "
[[service]]
link = 'lan'
name = 'Spool'
type = '_ipp._tcp'
subtypes = '_universal'
host = 'Spool-host'
addresses = ['10.1.0.5', '10.7.0.5']
port = 631
txt = ['rp=main', 'dir=C:\\2020 ']
";
const INSTANCE: &str = "Spool._ipp._tcp.Floor 1.example.net";
const HOST: &str = "Spool-host.f1.example.net";
const TYPES: &str = "_services._dns-sd._udp.Floor 1.example.net";

fn site(devices: impl IntoIterator<Item = Device>) -> World {
    World::with(config("", SPOOL), devices)
}

/// A subscriber of all that the entry gives, which has been told of it.
fn follower(world: &mut World) -> Subscriber {
    let mut subscriber = Subscriber::connect(world, CLIENT);
    let subtypes = ["_universal", "_other"].map(|subtype| format!("{subtype}._sub.{IPP}"));
    for browse in [IPP, TYPES, &subtypes[0], &subtypes[1]] {
        subscriber.subscribe(world, browse, Type::PTR);
    }
    for (owner, rtype) in [(INSTANCE, Type::SRV), (INSTANCE, Type::TXT), (HOST, Type::A), (HOST, Type::AAAA)] {
        subscriber.subscribe(world, owner, rtype);
    }
    subscriber.listen(world, secs(2));
    subscriber.ttls.clear();
    subscriber
}

#[track_caller]
fn assert_undisturbed(world: &mut World, subscriber: &mut Subscriber) {
    subscriber.listen(world, secs(30));
    assert_eq!((subscriber.mirror.len(), &subscriber.ttls), (7, &vec![]));
    let questions = world.sent.iter().flat_map(|sent| &sent.message.questions);
    let closed = [name("Spool._ipp._tcp.local"), name("Spool-host.local")];
    assert_eq!(questions.filter(|asked| closed.contains(&asked.question.name)).count(), 0);
}

fn type_record() -> Record {
    pointer("_services._dns-sd._udp.local", "_ipp._tcp.local")
}

fn office() -> Device {
    let mut device = Device::printer("Office");
    device.records.push(type_record());
    device
}

#[test]
fn it_is_listed_beside_the_devices_under_its_type_its_subtype_and_the_enumeration() {
    let mut world = site([office()]);
    assert_eq!(world.browse(), ["Office", "Spool"]);
    let subtype = world.ask(&format!("_universal._sub.{IPP}"), Type::PTR);
    assert_eq!(instances(subtype.answers.iter().map(|answer| &answer.record)), ["Spool"]);
    assert_eq!(data(&world.ask(TYPES, Type::PTR)), [name(IPP).to_string()]);
    assert!(world.sent.iter().all(|sent| sent.message.answers.is_empty()), "no device is told that we know it");
    let reports = reports::services(&world.proxy, world.now, "lan", Default::default());
    let marks: Vec<_> = reports.iter().map(|it| (&*it.instance, it.configured, it.state.word())).collect();
    assert_eq!(marks, [("Office", false, "served"), ("Spool", true, "served")]);
}

#[test]
fn its_own_names_are_answered_at_once_and_never_asked_for() {
    let mut world = site([]);
    world.run(secs(10_000));
    for (owner, rtype, expected) in [
        (INSTANCE, Type::SRV, &["0 0 631 Spool-host.f1.example.net."][..]),
        (INSTANCE, Type::TXT, &[r#""rp=main" "dir=C:\\2020 ""#]),
        (HOST, Type::A, &["10.1.0.5", "10.7.0.5"]),
        (HOST, Type::ANY, &["10.1.0.5", "10.7.0.5"]),
        (HOST, Type::AAAA, &[]),
    ] {
        let (reply, time) = world.timed(CLIENT, owner, rtype);
        assert_eq!(data(&reply), expected);
        assert_eq!(time, Duration::ZERO, "{owner} {rtype}");
        assert!(reply.answers.iter().all(|answer| answer.ttl == 10));
    }
    world.run(secs(20));
    assert_eq!(world.sent.len(), 0);
}

#[test]
fn one_that_a_rule_hides_takes_as_long_as_one_that_is_absent() {
    let mut world = World::with(config("", &format!("{SPOOL}[[rule]]\naction = 'deny'")), []);
    for (hidden, absent, rtype) in
        [(INSTANCE, &*format!("Other.{IPP}"), Type::SRV), (HOST, "x.f1.example.net", Type::A)]
    {
        let [hidden, absent] = [hidden, absent].map(|owner| world.timed(CLIENT, owner, rtype));
        assert_nodata(&hidden.0);
        assert!(hidden.1.abs_diff(absent.1) < ms(100), "{:?} and {:?}", hidden.1, absent.1);
    }
}

#[test]
fn an_impostor_and_its_goodbye_change_nothing_and_are_counted() {
    let mut world = site([]);
    let mut subscriber = follower(&mut world);
    let mut impostor = Device::service("SPOOL", "_ipp._tcp", &["10.1.0.66", "2001:db8:1::66"]);
    impostor.records.extend([
        pointer("_other._sub._ipp._tcp.local", "Spool._ipp._tcp.local"),
        alias("Spool-host.local", "elsewhere.local"),
        Record::new(name("Spool-host.local"), Type::NSEC, nsec_data(&Name::root(), [Type::AAAA])),
        type_record(),
    ]);
    world.plug(impostor.clone());
    assert_eq!((world.lan().counters().overruled, world.lan().cache().count()), (8, 0));
    world.run(secs(2));
    world.devices.clear();
    world.hear(&impostor.goodbye());
    world.hear(&response(&[address("Spool-host.local", "10.1.0.5")], 0, true));
    assert_undisturbed(&mut world, &mut subscriber);
}

#[test]
fn neither_a_reconfirm_nor_unanswered_queries_nor_time_remove_it() {
    let mut world = site([]);
    let mut subscriber = follower(&mut world);
    for record in subscriber.mirror.clone() {
        world.send_on(subscriber.stream, &Dso::new(0, Tlv::Reconfirm(vec![record])).to_wire());
    }
    for _ in 0..5 {
        world.hear(&query("_ipp._tcp.local", Type::PTR, CLASS_IN, &[]));
        world.run(secs(2));
    }
    world.run(secs(10_000));
    assert_undisturbed(&mut world, &mut subscriber);
}

#[test]
fn it_takes_no_room_in_a_full_cache_and_gives_none_up() {
    let mut world = World::with(config("[limits]\ncache-records = 100", SPOOL), []);
    let mut subscriber = follower(&mut world);
    for number in 0..100 {
        world.hear(&Device::service(&format!("PC {number}"), "_smb._tcp", &["10.1.0.30"]).announcement());
    }
    assert_eq!((world.lan().cache().count(), world.lan().counters().evicted), (100, 300));
    assert_undisturbed(&mut world, &mut subscriber);
}

#[test]
fn it_stays_while_its_link_is_down_or_missing_even_under_a_pattern() {
    let with_pattern = format!(
        "hostname = 'proxy.example.net'\n[[link]]\ninterface = 'la?'\ndomain = 'Floor 1.{{interface}}.net'{SPOOL}"
    );
    let with_pattern = crate::config::Config::parse("test", &with_pattern, &Default::default()).unwrap();
    for (config, browse) in [(config("", SPOOL), IPP), (with_pattern, "_ipp._tcp.Floor 1.lan.net")] {
        let mut world = World::with(config, [office()]);
        let mut subscriber = Subscriber::connect(&mut world, CLIENT);
        subscriber.subscribe(&mut world, browse, Type::PTR);
        assert_eq!(subscriber.listen(&mut world, secs(1)), ["Office", "Spool"]);
        world.change_network(|interfaces| interfaces[0].multicast = Err(Unusable::Down));
        assert_eq!(subscriber.listen(&mut world, secs(1)), ["Spool"]);
        let mut lan = world.interfaces[0].clone();
        world.change_network(|interfaces| drop(interfaces.remove(0)));
        assert_eq!(world.ask(browse, Type::PTR).answers.len(), 1);
        lan.multicast = Ok(Families::BOTH);
        world.change_network(|interfaces| interfaces.push(lan));
        assert_eq!(subscriber.listen(&mut world, secs(2)), ["Office", "Spool"]);
        assert_eq!(subscriber.ttls.len(), 4, "only the device went and came");
    }
}

#[test]
fn a_reload_tells_subscribers_of_the_difference_alone() {
    let mut world = site([]);
    let mut subscriber = follower(&mut world);
    world.reload(config("", &format!("{SPOOL}{}", SPOOL.replace("'lan'", "'lab'"))));
    assert_undisturbed(&mut world, &mut subscriber);
    world.reload(config("", &SPOOL.replace("rp=main", "rp=new")));
    subscriber.listen(&mut world, secs(1));
    assert_eq!((subscriber.mirror.len(), subscriber.ttls.len()), (7, 2));
    world.reload(config("", &SPOOL.replace("'Spool'", "'SPOOL'")));
    assert_eq!(world.browse(), ["SPOOL"]);
    world.reload(config("", ""));
    subscriber.listen(&mut world, ms(1));
    assert_eq!(subscriber.mirror.len(), 0);
}

#[test]
fn an_llq_gets_it_at_the_start_and_hears_of_its_removal() {
    let mut world = site([]);
    let (_, ack) = establish(&mut world, CLIENT, &[asked(IPP, Type::PTR)]);
    assert!(ack.header.has(Header::QR));
    assert_eq!(instances(ack.answers.iter().map(|answer| &answer.record)), ["Spool"]);
    world.reload(config("", ""));
    world.run(ms(500));
    assert_eq!(events(&mut world, CLIENT), [(pointer(IPP, INSTANCE), TTL_REMOVE)]);
}

#[test]
fn it_takes_a_name_over_from_a_device_and_gives_it_back() {
    let mut device = Device::service("Spool", "_ipp._tcp", &["10.1.0.66", "2001:db8:1::66"]);
    device.records.push(pointer("_other._sub._ipp._tcp.local", "Spool._ipp._tcp.local"));
    let mut world = World::new([device]);
    let mut subscriber = follower(&mut world);
    let of_device = subscriber.mirror.clone();
    world.reload(config("", SPOOL));
    subscriber.listen(&mut world, secs(600));
    assert_eq!(subscriber.mirror, follower(&mut site([])).mirror);
    world.reload(config("", ""));
    subscriber.listen(&mut world, secs(2));
    assert_eq!(subscriber.mirror, of_device);
}

#[test]
fn a_type_that_a_device_has_too_stays_listed_when_the_entry_goes() {
    for is_still_there in [true, false] {
        let mut world = site([office()]);
        let mut subscriber = Subscriber::connect(&mut world, CLIENT);
        subscriber.subscribe(&mut world, TYPES, Type::PTR);
        world.run(secs(100));
        world.devices.retain(|_| is_still_there);
        world.reload(config("", ""));
        let listed = subscriber.listen(&mut world, secs(15));
        assert_eq!((listed.len(), subscriber.ttls.len()), if is_still_there { (1, 1) } else { (0, 2) });
    }
}
