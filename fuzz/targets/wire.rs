//! Every parser of bytes from the network. What one reads must come back the same when it is written and read again.

#![no_main]

use std::time::Instant;

use linkzone::internals::config::TsigKey;
use linkzone::internals::delegation::parent::{Inbox, SignedRequest, request};
use linkzone::internals::dnssec::{digest_of, verify};
use linkzone::internals::wire::*;

fn message(bytes: &[u8]) {
    let Ok(message) = Message::parse(bytes) else { return };
    for compresses_all in [false, true] {
        let writer = Writer::new(message.header, MAX_MESSAGE).with_edns(message.edns.clone());
        let mut writer = if compresses_all { writer.compressing_all() } else { writer };
        let questions: Vec<_> = message.questions.iter().filter(|it| writer.question(&it.question, it.class)).collect();
        let records: Vec<_> =
            message.records().filter(|it| writer.record(Section::Answer, &it.record, it.ttl)).collect();
        let again = Message::parse(&writer.finish()).unwrap();
        assert_eq!((again.header, again.damaged), (message.header, 0));
        assert!(again.questions.iter().eq(questions));
        assert!(again.answers.iter().map(|it| (&it.record, it.ttl)).eq(records.iter().map(|it| (&it.record, it.ttl))));
        // Padding grows when it is written.
        assert!(again.edns == message.edns || message.edns.as_ref().is_some_and(|it| it.has(Edns::PADDING)));
    }
    for option in message.edns.iter().flat_map(Llq::all_in).flatten() {
        assert!(Llq::all_in(&Llq::edns([option])).eq([Ok(option)]));
    }
    for Resource { record, .. } in message.records() {
        assert!(!record.to_string().contains(char::is_control));
        assert_eq!(record.name.readable().parse::<Name>().unwrap().as_wire(), record.name.as_wire());
        std::hint::black_box((Shape::of_local(&record.name), address_of_reverse(&record.name)));
    }
}

fn dso(bytes: &[u8]) {
    let Ok(dso) = Dso::parse(bytes) else { return };
    for tlv in dso.tlvs {
        match tlv {
            Tlv::Push(notifications) => {
                let singles: Vec<_> =
                    notifications.into_iter().filter(|it| !matches!(it, Notification::RemoveAll(_))).collect();
                let changes = singles.iter().map(|it| match it {
                    Notification::Add(record, ttl) => (record, *ttl),
                    Notification::Remove(record) => (record, TTL_REMOVE),
                    Notification::RemoveAll(_) => unreachable!(),
                });
                let again =
                    push_messages(changes, MAX_MESSAGE).into_iter().flat_map(|it| Dso::parse(&it).unwrap().tlvs);
                assert!(again.flat_map(|it| if let Tlv::Push(all) = it { all } else { panic!("{it:?}") }).eq(singles));
            }
            // These are read in more forms than they are written in.
            Tlv::Reconfirm(_) | Tlv::Broken(_) => {}
            tlv => assert_eq!(Dso::parse(&Dso::new(1, tlv.clone()).to_wire()).unwrap().tlvs, [tlv]),
        }
    }
}

fn secure(bytes: &[u8]) {
    let data = Data::Bytes(bytes.into());
    Dnskey::read(&data).inspect(|it| assert_eq!(it.data(), data)).map(|it| it.tag());
    Ds::read(&data).inspect(|it| assert_eq!(it.data(), data));
    Rrsig::read(&data).inspect(|it| assert_eq!(Rrsig::read(&it.data()).as_ref(), Some(it)));
    Csync::read(&data).inspect(|it| assert_eq!(Csync::read(&it.data()).as_ref(), Some(it)));
    Dsync::read(&data).inspect(|it| assert_eq!(Dsync::read(&it.data()).as_ref(), Some(it)));
    Dsync::read(&data).inspect(|it| assert_eq!(it.to_string().parse().as_ref(), Ok(it)));
    let types = nsec_types(&data);
    assert_eq!(nsec_types(&nsec_data(Name::local(), types.clone())), types);
}

fn parent(bytes: &[u8]) {
    let (mut inbox, now) = (Inbox::new(vec!["a".parse().unwrap()]), Instant::now());
    if let Some(response) = inbox.receive(now, [192, 0, 2, 1].into(), bytes) {
        assert!(response.len() <= 512 && Message::parse(&response).unwrap().damaged == 0);
    }
    while let Some((subject, _)) = inbox.poll(now) {
        assert!(inbox.parent_of(&subject.name).is_some() && matches!(subject.rtype, Type::CDS | Type::CSYNC));
    }
    let signed = SignedRequest::new(&tsig_key(), request::query(&Name::root(), Type::DS), 0).unwrap();
    assert!(signed.verify(bytes, 0).is_err(), "a response passed without the secret");
}

/// What a child's name server says goes to hickory, to be validated and to be put into an update.
fn evidence(bytes: &[u8]) {
    let Ok(message) = Message::parse(bytes) else { return };
    let records: Vec<_> = message.records().map(|it| &it.record).collect();
    let Some(first) = records.first() else { return };
    for key in records.iter().filter_map(|record| Dnskey::read(&record.data)).take(4) {
        std::hint::black_box(digest_of(&first.name, &key, 2));
        for signature in records.iter().filter_map(|record| Rrsig::read(&record.data)).take(4) {
            // The fuzzer would seldom find the fields that get a signature tried.
            let (zone, now) = (signature.signer.clone(), signature.inception.into());
            let labels = first.name.labels().count() as u8;
            let signature =
                Rrsig { covered: first.rtype, algorithm: key.algorithm, tag: key.tag(), labels, ..signature };
            std::hint::black_box(verify(&zone, &records, &[signature], &[&key], now));
        }
    }
    let new = records.iter().copied().cloned().collect();
    let update = request::update(&first.name, &first.question(), &Default::default(), &new, 1);
    std::hint::black_box(SignedRequest::new(&tsig_key(), update, 0).is_ok());
}

fn tsig_key() -> TsigKey {
    TsigKey { name: Name::root(), bits: 256, secret: vec![1; 32] }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    [message, dso, secure, parent, evidence].iter().for_each(|check| check(bytes));
});
