//! Signed answers and denials.

use crate::dnssec::{Key, Keyring, own_nsec, verify};
use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Data, Edns, Header, Message, Name, Reader, Record, Rrsig, Type, nsec_types};

const NOW: u64 = 1_800_000_000;

fn signed(devices: impl IntoIterator<Item = Device>) -> (World, Keyring) {
    let (mut world, keyring) = (World::new(devices), Keyring::new(Key::generate().unwrap()));
    world.proxy.set_keys(world.now, NOW, Some(keyring.clone()));
    (world, keyring)
}

fn ask_from(world: &mut World, peer: &str, owner: &str, rtype: Type) -> Message {
    world.send(path(peer, 53), &request(1, owner, rtype, Some(Edns { dnssec_ok: true, ..Edns::default() })));
    world.run_until(secs(2), |world| !world.outputs.is_empty());
    Message::parse(&world.datagrams(peer)[0].1).unwrap()
}

fn ask(world: &mut World, owner: &str, rtype: Type) -> Message {
    ask_from(world, CLIENT, owner, rtype)
}

/// The type of each set in `reply`, which `key` must have signed.
fn verified(world: &World, reply: &Message, key: &Key, now: u64) -> Vec<Type> {
    let records: Vec<_> =
        reply.records().map(|it| &it.record).filter(|it| it.name != name("proxy.example.net")).collect();
    let sets = records.chunk_by(|a, b| a.question() == b.question()).filter(|set| set[0].rtype != Type::RRSIG);
    sets.map(|set| {
        let zone = &world.proxy.site().zones.layout.zone_of(&set[0].name).unwrap().apex;
        let own = records.iter().filter(|it| it.rtype == Type::RRSIG && it.name == set[0].name);
        let signatures: Vec<_> = own.map(|it| Rrsig::read(&it.data).unwrap()).collect();
        assert!(verify(zone, set, &signatures, &[key.public()], now).is_some(), "{}", set[0]);
        set[0].rtype
    })
    .collect()
}

#[test]
fn every_set_is_signed_by_its_own_zone_but_only_when_asked() {
    let mut device = Device::printer("Office");
    device.records.push(alias("www.local", "Office-host.local"));
    let (mut world, keyring) = signed([device]);
    for (owner, rtype, sets) in [
        (IPP, Type::PTR, &[Type::PTR, Type::SRV, Type::TXT, Type::A][..]),
        ("WWW.Floor 1.example.net", Type::AAAA, &[Type::CNAME, Type::SOA, Type::NSEC]),
        ("nobody.f1.example.net", Type::NSEC, &[Type::NSEC]),
        ("f1.example.net", Type::ANY, &[Type::SOA, Type::NS, Type::DNSKEY, Type::CDS, Type::CDNSKEY, Type::CSYNC]),
    ] {
        let reply = ask(&mut world, owner, rtype);
        assert_eq!(verified(&world, &reply, &keyring.key, NOW), sets);
        assert!(
            world
                .ask(owner, rtype)
                .records()
                .all(|it| it.record.rtype == rtype || !matches!(it.record.rtype, Type::RRSIG | Type::NSEC))
        );
    }
    assert!(ask(&mut World::new([]), "f1.example.net", Type::DNSKEY).records().all(|it| it.record.rtype == Type::SOA));
}

#[test]
fn a_denial_rules_out_only_the_type_asked() {
    let odd = Record::new(name("host.local"), Type(65280), Data::from_strings(["x"]));
    let (mut world, _) = signed([]);
    world.hear(&response(&[odd], 120, true));
    let mut listed = |owner, rtype| nsec_types(&ask(&mut world, owner, rtype).authority[2].record.data);
    let types = listed("host.f1.example.net", Type::AAAA);
    assert!([Type::A, Type::TXT, Type::SRV, Type::PTR, Type::HTTPS, Type(65280)].iter().all(|it| types.contains(it)));
    assert!([Type::AAAA, Type::CNAME, Type::NS, Type::SOA, Type::DNAME].iter().all(|it| !types.contains(it)));
    let apex = [Type::NS, Type::SOA, Type::RRSIG, Type::NSEC, Type::DNSKEY, Type::CDS, Type::CDNSKEY, Type::CSYNC];
    assert_eq!(listed("f1.example.net", Type::A), apex);
}

#[test]
fn an_nsec_covers_no_other_name_even_at_the_length_limit() {
    let below = |first: &[u8]| name(&format!("{0}.{0}.{0}.net", "x".repeat(63))).prepend(&[first]).unwrap();
    let long = |length: usize, end: &[u8]| [&vec![b'a'; length - end.len()], end].concat();
    for (owner, next) in [
        (below(b"A"), below(b"a").prepend(&[[0]]).unwrap()),
        (below(&long(56, b"")), below(&long(57, b"\0"))),
        (below(&long(57, b"@")), below(&long(57, b"["))),
        (below(&long(57, b"b\xFF")), below(&long(56, b"c"))),
    ] {
        let data = own_nsec(&owner, []).data;
        assert_eq!(Reader::new(&data.to_wire()).name(), Ok::<Name, _>(next));
    }
}

#[test]
fn signatures_are_kept_and_follow_the_clock_even_when_it_jumps() {
    let (mut world, keyring) = signed([]);
    let first = ask(&mut world, "f1.example.net", Type::SOA).answers;
    for (now, is_same) in [(NOW + 3000, true), (NOW + 200_000, false), (NOW - 200_000, false)] {
        world.run(secs(2));
        world.proxy.set_time(now);
        let reply = ask(&mut world, "f1.example.net", Type::SOA);
        assert_eq!((verified(&world, &reply, &keyring.key, now), reply.answers == first), (vec![Type::SOA], is_same));
    }
}

#[test]
fn in_a_rollover_either_key_validates() {
    let (mut world, mut keyring) = signed([Device::printer("Office")]);
    ask(&mut world, IPP, Type::PTR);
    keyring.roll(Key::generate().unwrap());
    world.proxy.set_keys(world.now, NOW, Some(keyring.clone()));
    let replies = [ask(&mut world, IPP, Type::PTR), ask(&mut world, "f1.example.net", Type::DNSKEY)];
    assert!(keyring.keys().all(|key| replies.iter().all(|reply| !verified(&world, reply, key, NOW).is_empty())));
}

#[test]
fn a_flood_of_new_names_is_sent_to_tcp_and_others_are_still_signed_for() {
    let (mut world, keyring) = signed([]);
    let replies = (0..1100).map(|n| ask_from(&mut world, "10.9.0.66:1", &format!("n{n}.{IPP}"), Type::A));
    assert_eq!(replies.filter(|reply| reply.header.has(Header::TC)).count(), 100);
    let reply = ask(&mut world, &format!("other.{IPP}"), Type::A);
    assert_eq!(verified(&world, &reply, &keyring.key, NOW), [Type::SOA, Type::NSEC]);
}
