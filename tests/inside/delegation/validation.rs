//! Signatures and digests, against those that BIND made.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};

use crate::dnssec::{Key, digest_of, verify};
use crate::tests::delegation::{NOW, name};
use crate::wire::{Data, Dnskey, Name, Record, Rrsig, Type};

/// The first of January and of February 2027, between which BIND's signatures hold.
const VALIDITY: (u32, u32) = (1_798_761_600, 1_801_440_000);

/// The fields of the data of each `rtype` record in BIND's zone.
fn from_bind(rtype: &str) -> impl Iterator<Item = Vec<&'static str>> {
    let lines = include_str!("signed-by-bind.zone").lines().map(|line| line.split(' ').collect::<Vec<_>>());
    lines.filter(move |fields| fields[3] == rtype).map(|fields| fields[4..].to_vec())
}

fn key(algorithm: u8) -> Dnskey {
    let fields = from_bind("DNSKEY").find(|fields| fields[2] == algorithm.to_string()).unwrap();
    Dnskey { flags: 257, algorithm, key: BASE64_STANDARD.decode(fields[3..].concat()).unwrap() }
}

fn signature(algorithm: u8) -> Rrsig {
    let fields = from_bind("RRSIG").find(|fields| fields[1] == algorithm.to_string()).unwrap();
    Rrsig {
        covered: Type::NS,
        algorithm,
        labels: 2,
        ttl: 60,
        inception: VALIDITY.0,
        expiration: VALIDITY.1,
        tag: fields[6].parse().unwrap(),
        signer: name("CHILD.example"),
        signature: BASE64_STANDARD.decode(fields[8..].concat()).unwrap(),
    }
}

fn is_valid(servers: &[&str], signature: Rrsig, key: &Dnskey) -> bool {
    let ns = |server| Record::new(name("Child.Example"), Type::NS, Data::Name(name(server)));
    let records: Vec<_> = servers.iter().copied().map(ns).collect();
    verify(&name("child.example"), &Vec::from_iter(&records), &[signature], &[key], NOW).is_some()
}

#[test]
fn each_algorithm_validates_a_set_in_any_case_and_order_and_with_duplicates() {
    for algorithm in [8, 10, 13, 14, 15] {
        let is_valid = |servers| is_valid(servers, signature(algorithm), &key(algorithm));
        assert!(is_valid(&["a.example", "B.example"]), "{algorithm}");
        assert!(is_valid(&["B.example", "a.example", "b.EXAMPLE", "a.example"]), "{algorithm}");
        assert!(!is_valid(&["a.example"]) && !is_valid(&["a.example", "c.example"]), "{algorithm}");
    }
}

#[test]
fn sha_1_and_ed448_validate_nothing() {
    for algorithm in [5, 16] {
        assert!(!is_valid(&["a.example", "b.example"], signature(algorithm), &key(algorithm)), "{algorithm}");
    }
}

#[test]
fn digests_are_those_of_bind() {
    let zone = name("Child.Example");
    assert_eq!(from_bind("DS").count(), 14);
    for fields in from_bind("DS") {
        let ds = digest_of(&zone, &key(fields[1].parse().unwrap()), fields[2].parse().unwrap()).unwrap();
        assert_eq!(Record::new(zone.clone(), Type::DS, ds.data()).data_text(), fields.join(" "));
    }
    assert_eq!(digest_of(&zone, &key(13), 1), None);
}

#[test]
fn a_broken_key_of_any_algorithm_has_a_digest_and_validates_nothing() {
    let zone = name("child.example");
    for algorithm in 0..=u8::MAX {
        for bytes in [&[][..], &[0], &[0, 255, 255], &[200, 1]] {
            let key = Dnskey { flags: 257, algorithm, key: bytes.to_vec() };
            let expected = digest(&SHA256, &[zone.as_wire(), &key.data().to_wire()].concat());
            assert_eq!(digest_of(&zone, &key, 2).unwrap().digest, expected.as_ref());
            assert!(!is_valid(&["a.example"], Rrsig { algorithm, tag: key.tag(), ..signature(13) }, &key));
        }
    }
}

#[test]
fn odd_names_and_empty_data_validate() {
    let key = Key::generate().unwrap();
    let longest = Name::from_labels([&[b'A'; 63][..], &[0xFF; 63], &[b'.'; 63], &[b' '; 61]]).unwrap();
    let most_labels = Name::from_labels([b"a"; 127]).unwrap();
    for zone in [longest, most_labels, name("*.Büro 2.example"), name("xn--0.example"), Name::root()] {
        let record = |data: &[u8]| Record::new(zone.clone(), Type::CDS, Data::Bytes(data.into()));
        let set = [&record(&[1, 0]), &record(&[]), &record(&[0, 0, 0, 0, 0]), &record(&[1])];
        let signature = Rrsig::read(&key.sign(&zone, &set, 60, VALIDITY).unwrap().data).unwrap();
        assert_eq!(verify(&zone, &set, &[signature], &[key.public()], NOW), Some(VALIDITY.0), "{zone}");
        assert!(key.has_ds(&zone, &key.ds(&zone)));
    }
}
