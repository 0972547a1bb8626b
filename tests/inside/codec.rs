//! The codec against itself and against hickory.

use hickory_proto::op::Message as Theirs;

use crate::wire::{
    Data, Edns, Header, MAX_MESSAGE, Message, Name, NameError, Question, Record, Section, Srv, Type, Writer,
    address_of_reverse, nsec_data, nsec_types, reverse_name,
};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

fn names() -> impl Strategy<Value = Name> {
    let common = prop::sample::select(&["_ipp", "_IPP", "_tcp", "local", "a.b\\"][..]).prop_map(Vec::from);
    vec(prop_oneof![4 => common, 1 => vec(any::<u8>(), 1..=50)], 0..5).prop_map(|it| Name::from_labels(it).unwrap())
}

fn records() -> impl Strategy<Value = Record> {
    let srv = |(port, target)| (Type::SRV, Data::Srv(Srv { priority: 1, weight: 2, port, target }));
    let data = prop_oneof![
        any::<[u8; 4]>().prop_map(|it| (Type::A, Data::Address(it.into()))),
        any::<[u8; 16]>().prop_map(|it| (Type::AAAA, Data::Address(it.into()))),
        names().prop_map(|it| (Type::PTR, Data::Name(it))),
        (any::<u16>(), names()).prop_map(srv),
        names().prop_map(|it| (Type::MX, Data::Bytes([&[0, 9], it.as_wire()].concat().into()))),
        vec(vec(any::<u8>(), 0..40), 1..4).prop_map(|it| (Type::TXT, Data::from_strings(it))),
        vec(any::<u8>(), 1..20).prop_map(|it| (Type(65280), Data::Bytes(it.into()))),
    ];
    (names(), data).prop_map(|(name, (rtype, data))| Record::new(name, rtype, data))
}

fn exact(record: &Record) -> (Vec<u8>, Type, Vec<u8>) {
    (record.name.as_wire().to_vec(), record.rtype, record.data.to_wire().to_vec())
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1035), failure_persistence: None, ..Config::default() })]

    #[test]
    fn what_fits_is_read_back_byte_for_byte(records in vec(records(), 0..30), limit in 23..1500usize, all: bool) {
        let writer = Writer::new(Header::default(), limit).with_edns(Some(Edns::default()));
        let mut writer = if all { writer.compressing_all() } else { writer };
        let kept: Vec<_> = records.iter().filter(|record| writer.record(Section::Answer, record, 9)).collect();
        let packet = writer.finish();
        prop_assert!(packet.len() <= limit);

        let ours = Message::parse(&packet).unwrap();
        prop_assert_eq!((ours.damaged, ours.edns), (0, Some(Edns::default())));
        prop_assert!(ours.answers.iter().map(|it| exact(&it.record)).eq(kept.iter().map(|it| exact(it))));
        let theirs = Theirs::from_vec(&packet).unwrap();
        prop_assert_eq!(theirs.answers.len(), kept.len());
        prop_assert!(theirs.answers.iter().zip(&kept).all(|(a, b)| a.name.iter().eq(b.name.labels())));
        let again = Message::parse(&theirs.to_vec().unwrap()).unwrap();
        prop_assert!(again.answers.iter().map(|it| &it.record).eq(kept));
    }

    #[test]
    fn whatever_is_read_from_a_damaged_message_can_be_written_whole(
        records in vec(records(), 1..8),
        damage in vec(any::<(usize, u8)>(), 1..5),
    ) {
        let write = |records: Vec<&Record>| {
            let mut writer = Writer::new(Header::default(), MAX_MESSAGE).compressing_all();
            writer.records(Section::Answer, records.into_iter().map(|record| (record, 9)));
            writer.finish()
        };
        let mut packet = write(records.iter().collect());
        let length = packet.len();
        damage.into_iter().for_each(|(at, byte)| packet[at % length] = byte);
        let read = Message::parse(&packet).unwrap();
        let again = Message::parse(&write(read.records().map(|it| &it.record).collect())).unwrap();
        prop_assert!(again.records().map(|it| exact(&it.record)).eq(read.records().map(|it| exact(&it.record))));
    }

    #[test]
    fn both_text_forms_of_a_name_parse_back_and_are_printable(name in names()) {
        for text in [name.to_string(), name.readable()] {
            prop_assert!(!text.contains(char::is_control));
            let parsed: Name = text.parse().unwrap();
            prop_assert_eq!(parsed.as_wire(), name.as_wire());
        }
    }

    #[test]
    fn order_and_equality_agree(a in names(), b in names()) {
        prop_assert_eq!(a.cmp(&b).is_eq(), a.to_lowercase().as_wire() == b.to_lowercase().as_wire());
        prop_assert_eq!((a == b, a.cmp(&b)), (a.cmp(&b).is_eq(), b.cmp(&a).reverse()));
    }

    #[test]
    fn type_bitmaps_and_reverse_names_read_back(types in btree_set(any::<u16>(), 0..9), address: std::net::IpAddr) {
        let types: Vec<_> = types.into_iter().map(Type).collect();
        prop_assert_eq!(nsec_types(&nsec_data(&Name::root(), types.clone())), types);
        prop_assert_eq!(address_of_reverse(&reverse_name(address, 128)), Some(address));
    }
}

#[test]
fn compression_goes_on_for_hundreds_of_names_and_spares_srv_targets() {
    let service: Name = "_ipp._tcp.example.net".parse().unwrap();
    let mut writer = Writer::new(Header::default(), MAX_MESSAGE);
    writer.question(&Question::new(service.clone(), Type::PTR), 1);
    for n in 0..500 {
        let instance = service.prepend(&[format!("{n:03}")]).unwrap();
        writer.record(Section::Answer, &Record::new(service.clone(), Type::PTR, Data::Name(instance)), 10);
    }
    let srv = Data::Srv(Srv { priority: 0, weight: 0, port: 1, target: service.clone() });
    writer.record(Section::Additional, &Record::new(service.clone(), Type::SRV, srv), 10);
    let packet = writer.finish();
    assert_eq!(packet.len(), 12 + (23 + 4) + 500 * (2 + 10 + 4 + 2) + (2 + 10 + 6 + 23));
    assert!(packet.ends_with(service.as_wire()));
}

#[test]
fn a_suffix_must_start_at_a_label() {
    let name = Name::from_labels([b"x\x05local"]).unwrap();
    assert!(name.as_wire().ends_with(Name::local().as_wire()) && !name.is_within(Name::local()));
}

#[test]
fn bad_text_is_no_name() {
    let long = ["x".repeat(63).as_str(); 4].join(".");
    for (text, error) in [
        ("", NameError::EmptyLabel),
        ("a..b", NameError::EmptyLabel),
        (&"é".repeat(32), NameError::LongLabel),
        (&long, NameError::TooLong),
        (r"a\256", NameError::BadEscape),
        (r"a\3", NameError::BadEscape),
    ] {
        assert_eq!(text.parse::<Name>(), Err(error));
    }
}
