//! What the cache takes in, and when it lets go.

use crate::site::Unusable;
use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Data, Record, Type, nsec_data};

fn host() -> Record {
    address("host.local", "10.1.0.20")
}

fn denial(types: &[Type]) -> Record {
    Record::new(name("host.local"), Type::NSEC, nsec_data(&name("host.local"), types.iter().copied()))
}

/// How long `record` stays from now on, in milliseconds.
fn lifetime(world: &mut World, record: &Record) -> u128 {
    let start = world.now;
    world.run_until(secs(5000), |world| !world.holds(record));
    (world.now - start).as_millis()
}

#[test]
fn a_record_lives_for_its_ttl_but_at_least_15_seconds() {
    for (ttl, life) in [(4500, 4_500_000), (120, 120_000), (2, 15_000)] {
        let mut world = World::new([]);
        world.hear(&response(&[host()], ttl, true));
        assert_eq!(lifetime(&mut world, &host()), life);
        assert!(world.sent.is_empty(), "nobody asked, so nothing is refreshed");
    }
}

#[test]
fn a_goodbye_takes_a_second_in_which_the_record_can_be_rescued() {
    let mut world = World::new([]);
    world.hear(&response(&[host()], 120, true));
    world.hear(&response(&[address("HOST.local", "10.1.0.20")], 0, false));
    world.run(ms(900));
    world.hear(&response(&[host()], 120, true));
    world.run(secs(5));
    world.hear(&response(&[host()], 0, false));
    assert_eq!(lifetime(&mut world, &host()), 1000);
}

#[test]
fn a_cache_flush_spares_the_last_second_and_takes_a_second() {
    let mut world = World::new([]);
    let [old, recent, new] = ["10.1.0.1", "10.1.0.2", "10.1.0.3"].map(|it| address("host.local", it));
    let other_type = address("host.local", "2001:db8:1::5");
    world.hear(&response(&[old.clone(), other_type.clone()], 120, true));
    world.run(ms(600));
    world.hear(&response(std::slice::from_ref(&recent), 120, true));
    world.run(ms(600));
    world.hear(&response(std::slice::from_ref(&new), 120, true));
    assert_eq!(lifetime(&mut world, &old), 1000);
    assert!([recent, new, other_type].iter().all(|record| world.holds(record)));
}

#[test]
fn the_flush_bit_evicts_no_shared_pointer_but_does_a_reverse_one() {
    for (owner, survives) in [
        ("_ipp._tcp.local", true),
        ("_universal._sub._ipp._tcp.local", true),
        ("_services._dns-sd._udp.local", true),
        ("20.0.1.10.in-addr.arpa", false),
    ] {
        let mut world = World::new([]);
        world.hear(&response(&[pointer(owner, "a.local")], 120, true));
        world.run(secs(2));
        world.hear(&response(&[pointer(owner, "b.local")], 120, true));
        world.run(secs(2));
        assert_eq!(world.holds(&pointer(owner, "a.local")), survives, "{owner}");
    }
}

#[test]
fn only_sound_responses_from_port_5353_are_believed() {
    let mut world = World::new([]);
    world.hear(&query("host.local", Type::A, 1, &[host()]));
    world.hear_from(LAN, "10.1.0.99:5354", &response(&[host()], 120, true));
    for (byte, bits) in [(2, 0x28), (3, 0x03)] {
        let mut packet = response(&[host()], 120, true);
        packet[byte] |= bits;
        world.hear(&packet);
    }
    world.hear(&response(&[address("www.example.org", "10.1.0.20")], 120, true));
    assert_eq!((world.lan().cache().count(), world.lan().counters().wrong_port), (0, 1));
}

#[test]
fn a_broken_record_is_counted_and_costs_only_itself() {
    let broken = |rtype, bytes: &[u8]| Record::new(name("host.local"), rtype, Data::Bytes(bytes.into()));
    let mut world = World::new([]);
    let records = [
        broken(Type::NSEC, b"\xC0\xFF\x00\x01\x40"),
        broken(Type::NSEC, b"\x00\x00\x40\x00"),
        broken(Type::AAAA, b"short"),
        broken(Type::TXT, b"\x09cut"),
        broken(Type::SRV, b""),
        host(),
    ];
    world.hear(&response(&records, 120, true));
    assert!(world.holds(&host()));
    assert_eq!((world.lan().cache().count(), world.lan().counters().malformed), (1, 5));
}

#[test]
fn an_nsec_is_an_immediate_negative_answer() {
    let mut world = World::new([]);
    world.hear(&response(&[host(), denial(&[Type::A])], 120, true));
    let (reply, took) = world.timed(CLIENT, "host.f1.example.net", Type::AAAA);
    assert_nodata(&reply);
    assert!(took.is_zero() && world.sent.is_empty());
}

#[test]
fn an_nsec_that_denies_a_held_record_is_not_believed() {
    let inverted = denial(&[Type::AAAA]);
    for packets in [vec![vec![host(), inverted.clone()]], vec![vec![inverted], vec![host()]]] {
        let mut world = World::new([Device::new(vec![text("host.local", "x")])]);
        packets.iter().for_each(|records| world.hear(&response(records, 120, true)));
        assert_eq!(data(&world.ask("host.f1.example.net", Type::A)), ["10.1.0.20"]);
        assert_eq!(data(&world.ask("host.f1.example.net", Type::TXT)), ["\"x\""]);
    }
}

#[test]
fn two_unanswered_queries_of_other_hosts_flush_a_record_in_ten_seconds() {
    let mut world = World::new([]);
    world.hear(&response(&[host()], 120, true));
    for _ in 0..2 {
        world.run(secs(2));
        world.hear(&query("host.local", Type::A, 1, &[]));
    }
    assert_eq!(lifetime(&mut world, &host()), 10_000);
    assert!(world.sent.is_empty());
}

#[test]
fn queries_that_expect_no_multicast_answer_flush_nothing() {
    let plain = query("host.local", Type::A, 1, &[]);
    let mut truncated = plain.clone();
    truncated[2] |= 0x02;
    for (why, source, packet) in [
        ("a known answer", "10.1.0.99:5353", query("host.local", Type::A, 1, &[host()])),
        ("a QU question", "10.1.0.99:5353", query("host.local", Type::A, 0x8001, &[])),
        ("more known answers to come", "10.1.0.99:5353", truncated),
        ("a one-shot query", "10.1.0.99:40000", plain.clone()),
        ("a family that the device does not speak", "[fe80::99]:5353", plain.clone()),
        ("our own query", "10.1.0.1:5353", plain.clone()),
    ] {
        let mut world = World::new([]);
        world.hear(&response(&[host()], 120, true));
        for _ in 0..3 {
            world.run(secs(2));
            world.hear_from(LAN, source, &packet);
        }
        assert_eq!(lifetime(&mut world, &host()), 114_000, "{why}");
    }
}

#[test]
fn a_full_cache_gives_up_what_nobody_asked_for() {
    for limit in ["cache-records = 40", "cache-bytes = 15000"] {
        let mut world = World::with(config(&format!("[limits]\n{limit}"), ""), [Device::printer("Office")]);
        assert_eq!(world.browse(), ["Office"]);
        for n in 0..300 {
            world.hear(&Device::service(&format!("PC-{n}"), "_smb._tcp", &["10.1.0.7"]).announcement());
            world.run(ms(50));
        }
        assert!(
            world.lan().cache().count() <= 43
                && world.lan().cache().bytes() <= 15_000
                && world.lan().counters().evicted > 1000
        );
        assert!(Device::printer("Office").records.iter().all(|record| world.holds(record)), "{limit}");
        assert!(world.holds(&address("PC-299-host.local", "10.1.0.7")));
    }
}

#[test]
fn a_cache_full_of_wanted_records_still_takes_a_new_answer() {
    let hosts = (0..5).map(|n| Device::new(vec![address(&format!("h{n}.local"), "10.1.0.7")]));
    let mut world = World::with(config("[limits]\ncache-records = 3", ""), hosts);
    for n in 0..5 {
        assert_eq!(data(&world.ask(&format!("h{n}.f1.example.net"), Type::A)), ["10.1.0.7"]);
    }
}

#[test]
fn a_link_that_flaps_or_is_recreated_forgets_and_asks_again() {
    let mut world = World::new([Device::printer("Office")]);
    assert_eq!(world.browse(), ["Office"]);
    let up = world.interfaces.clone();
    world.change_network(|interfaces| interfaces[0].multicast = Err(Unusable::Down));
    let (reply, took) = world.timed(CLIENT, IPP, Type::PTR);
    assert_nodata(&reply);
    assert!(took.is_zero());
    world.change_network(|interfaces| *interfaces = up);
    assert_eq!(world.browse(), ["Office"]);
    world.change_network(|interfaces| interfaces[0].index = 77);
    assert_eq!(world.lan().cache().count(), 0);
}

#[test]
fn a_printer_that_says_goodbye_leaves_the_browse() {
    let mut world = World::new([Device::printer("Stays"), Device::printer("Goes")]);
    assert_eq!(world.browse(), ["Goes", "Stays"]);
    let goodbye = world.devices.pop().unwrap().goodbye();
    world.hear(&goodbye);
    world.run(secs(1));
    assert_eq!(world.browse(), ["Stays"]);
}

#[test]
fn an_nsec_that_no_record_bears_out_only_shortens_the_wait() {
    let mut world = World::new([Device::new(vec![host()])]);
    world.hear(&response(&[denial(&[Type::AAAA])], 120, true));
    assert_eq!(world.timed(CLIENT, "host.f1.example.net", Type::TXT).1, ms(250));
    assert_eq!(data(&world.ask("host.f1.example.net", Type::A)), ["10.1.0.20"]);
}

#[test]
fn one_name_holds_only_so_many_records() {
    let mut world = World::new([]);
    for n in 1..=250 {
        let records = [address("many.local", &format!("10.1.0.{n}")), srv("a._ipp._tcp.local", &format!("h{n}.local"))];
        world.hear(&response(&records, 120, false));
        world.hear(&response(&[denial(&[Type(n)])], 120, false));
    }
    assert_eq!(world.lan().cache().count(), 128 + 8 + 1);
}
