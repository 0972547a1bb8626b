//! What the agent sends to the primary, and which responses it believes.

use std::collections::BTreeSet;

use hickory_proto::op::Message as Theirs;
use ring::hmac;

use crate::config::TsigKey;
use crate::delegation::parent::{SignedRequest, request};
use crate::tests::delegation::{NOW, name};
use crate::wire::{CLASS_IN, Data, Header, Message, Opcode, Question, Record, Resource, Section, Type, Writer};

const CLASS_NONE: u16 = 254;
const HASHES: [(u16, &hmac::Algorithm); 3] =
    [(256, &hmac::HMAC_SHA256), (384, &hmac::HMAC_SHA384), (512, &hmac::HMAC_SHA512)];

fn key(bits: u16) -> TsigKey {
    TsigKey { name: name("the agent"), bits, secret: vec![7; 32] }
}

fn query(bits: u16) -> SignedRequest {
    SignedRequest::new(&key(bits), request::query(&name("example"), Type::AXFR), NOW).unwrap()
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// A response to `request`, signed as RFC 8945 §4.3 says. It has records that hickory cannot parse.
fn response(request: &SignedRequest, bits: u16, time: u64, error: u16) -> Vec<u8> {
    let mut writer = Writer::new(Header::new(1, Opcode::QUERY).with(Header::QR), 512);
    for (rtype, data) in [(Type::NULL, &[][..]), (Type::HTTPS, &[1])] {
        assert!(writer.record(Section::Answer, &Record::new(name("example"), rtype, Data::Bytes(data.into())), 1));
    }
    let mut message = writer.finish();
    let request_mac = Theirs::from_vec(request.as_wire()).unwrap().signature.unwrap().data.mac;
    let (key, algorithm) = (key(bits), name(&format!("hmac-sha{bits}")));
    let head = [algorithm.as_wire(), &time.to_be_bytes()[2..], &300_u16.to_be_bytes()].concat();
    let (class_and_ttl, tail) = ([0, 255, 0, 0, 0, 0], [error.to_be_bytes(), [0, 0]].concat());
    let covered = [&sized(&request_mac), &message, key.name.as_wire(), &class_and_ttl, &head, &tail].concat();
    let (_, hash) = HASHES.into_iter().find(|(size, _)| *size == bits).unwrap();
    let mac = hmac::sign(&hmac::Key::new(*hash, &key.secret), &covered);
    let data = [head, sized(mac.as_ref()), vec![0, 1], tail].concat();
    message[Header::LENGTH - 1] = 1;
    [&message, key.name.as_wire(), &Type::TSIG.0.to_be_bytes(), &class_and_ttl, &sized(&data)].concat()
}

#[test]
fn a_signed_response_is_believed_with_each_hash_and_whatever_records_it_has() {
    for (bits, _) in HASHES {
        let request = query(bits);
        assert_eq!(request.verify(&response(&request, bits, NOW - 300, 0), NOW), Ok(()));
    }
}

#[test]
fn a_response_that_is_not_believed_has_its_cause_named() {
    let request = query(256);
    let good = response(&request, 256, NOW, 0);
    let other = SignedRequest::new(&key(256), request::query(&name("other"), Type::DS), NOW).unwrap();
    let mut changed = good.clone();
    changed[3] ^= 1;
    for (response, why) in [
        (response(&request, 256, NOW, 16), "another secret"),
        (response(&request, 256, NOW, 17), "does not know the TSIG key"),
        (response(&request, 256, NOW, 18), "clock"),
        (response(&request, 256, NOW + 301, 0), "clock"),
        (response(&request, 256, 0, 0), "clock"),
        (response(&request, 256, NOW, 22), "wrong TSIG signature"),
        (response(&request, 512, NOW, 0), "wrong TSIG signature"),
        (response(&other, 256, NOW, 0), "wrong TSIG signature"),
        (changed, "wrong TSIG signature"),
        ([&good[..], &[0]].concat(), "not signed"),
        (vec![0, 0, 0, 0, 0, 0, 255, 255, 255, 255, 0, 1], "not signed"),
    ] {
        let error = request.verify(&response, NOW).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
    for length in 0..good.len() {
        assert!(request.verify(&good[..length], NOW).unwrap_err().contains("not signed"));
    }
}

fn ds(number: u16) -> Record {
    Record::new(name("Büro 2.example"), Type::DS, Data::Bytes(number.to_be_bytes().repeat(18).into()))
}

fn update(old: &BTreeSet<Record>, new: &BTreeSet<Record>) -> Result<Message, &'static str> {
    let update = request::update(&name("example"), &ds(0).question(), old, new, 60);
    SignedRequest::new(&key(256), update, NOW).map(|signed| Message::parse(signed.as_wire()).unwrap())
}

#[test]
fn an_update_holds_the_difference_and_is_guarded_by_the_old_set_or_its_absence() {
    let resource = |record, class, ttl| Resource { record, class, ttl };
    let change = update(&[ds(1), ds(2)].into(), &[ds(2), ds(3)].into()).unwrap();
    assert_eq!(change.header.opcode(), Opcode(5));
    assert_eq!(change.questions[0].question, Question::new(name("example"), Type::SOA));
    assert_eq!(change.answers, [resource(ds(1), CLASS_IN, 0), resource(ds(2), CLASS_IN, 0)]);
    assert_eq!(change.authority, [resource(ds(3), CLASS_IN, 60), resource(ds(1), CLASS_NONE, 0)]);
    assert_eq!(change.answers[0].record.name.as_wire(), ds(1).name.as_wire());

    let first = update(&[].into(), &[ds(1)].into()).unwrap();
    assert_eq!(first.answers, [resource(Record { data: Data::Bytes([].into()), ..ds(0) }, CLASS_NONE, 0)]);
}

#[test]
fn an_update_is_sent_whole_or_not_at_all() {
    let mut refused = 0;
    // About here it stops fitting, first with its signature and then without.
    for count in 1020..1110 {
        match update(&[].into(), &(0..count).map(ds).collect()) {
            Ok(update) => assert_eq!((update.authority.len(), update.additional.len()), (count.into(), 1)),
            Err(why) => {
                assert_eq!(why, "the change is too large");
                refused += 1;
            }
        }
    }
    assert!((1..90).contains(&refused), "{refused}");
}
