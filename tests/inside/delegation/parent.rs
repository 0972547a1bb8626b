//! What the parent's agent heeds and believes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::delegation::parent::{Bootstrap, Delegation, Ending, Evidence, Inbox, check_cds, check_csync};
use crate::dnssec::{Key, Keyring, digest_of};
use crate::tests::delegation::{NOW, name};
use crate::wire::{Csync, Data, Ds, Header, Opcode, Question, Rcode, Record, Section, Soa, Type, Writer};

const CHILD: &str = "child.example";

fn at_apex(rtype: Type, data: Data) -> Record {
    Record::new(name(CHILD), rtype, data)
}

fn ns(server: &str) -> Record {
    at_apex(Type::NS, Data::Name(name(server)))
}

fn delegation(anchors: &[&Key]) -> Delegation {
    Delegation {
        child: name(CHILD),
        servers: [ns("a.example")].into(),
        ds: anchors.iter().map(|key| key.ds(&name(CHILD))).collect(),
    }
}

/// A server that has `records`, each set signed by each of `signers`.
fn server(mut records: Vec<Record>, signers: &[&Key]) -> Evidence {
    records.sort();
    let sets = records.chunk_by(|a, b| a.question() == b.question()).map(|set| set.iter().collect::<Vec<_>>());
    let validity = (NOW as u32 - 10, NOW as u32 + 10);
    let signatures: Vec<_> = sets
        .flat_map(|set| signers.iter().map(move |key| key.sign(&name(CHILD), &set, 10, validity).unwrap()))
        .collect();
    Evidence { server: "ns".into(), records: [records, signatures].concat() }
}

/// The key set of `keys`, and a request for the DS of `wanted`.
fn asking(keys: &[&Key], wanted: &Key) -> Vec<Record> {
    let signals = Keyring::new(wanted.clone())
        .records(&name(CHILD))
        .into_iter()
        .filter(|it| matches!(it.rtype, Type::CDS | Type::CDNSKEY));
    signals.chain(keys.iter().map(|key| at_apex(Type::DNSKEY, key.public().data()))).collect()
}

#[test]
fn a_ds_is_taken_only_from_a_child_that_agrees_validates_and_stays_valid() {
    let [old, new, rogue] = &[(); 3].map(|()| Key::generate().unwrap());
    let good = server(asking(&[old, new], new), &[old, new]);
    let without =
        |rtype| server(asking(&[old, new], new).into_iter().filter(|it| it.rtype != rtype).collect(), &[old, new]);
    for evidence in [good.clone(), without(Type::CDS), without(Type::CDNSKEY)] {
        let accepted =
            check_cds(&delegation(&[old]), &[good.clone(), evidence], Bootstrap::Refused, NOW).unwrap().unwrap();
        assert_eq!(
            (accepted.records, accepted.signed_at),
            ([at_apex(Type::DS, new.ds(&name(CHILD)).data())].into(), NOW as u32 - 10)
        );
    }
    let silent = server(vec![at_apex(Type::DNSKEY, old.public().data())], &[old]);
    assert_eq!(check_cds(&delegation(&[old]), std::slice::from_ref(&silent), Bootstrap::Refused, NOW), Ok(None));

    let delete = at_apex(Type::CDS, Ds { tag: 0, algorithm: 0, digest_type: 0, digest: vec![0] }.data());
    let mixed = [asking(&[old, new], new), vec![at_apex(Type::CDNSKEY, old.public().data())]].concat();
    let strongest = at_apex(Type::CDS, digest_of(&name(CHILD), rogue.public(), 4).unwrap().data());
    let mut shadowed = [asking(&[old, new], new), vec![strongest]].concat();
    shadowed.retain(|it| it.rtype != Type::CDNSKEY);
    let mut forged = good.clone();
    forged.records.push(at_apex(Type::DNSKEY, rogue.public().data()));
    for (evidence, now, why) in [
        (vec![good.clone(), server(asking(&[old, new], old), &[old, new])], NOW, "disagree"),
        (vec![good.clone(), silent], NOW, "disagree"),
        (vec![server(asking(&[old, rogue], rogue), &[rogue])], NOW, "no valid signature"),
        (vec![forged], NOW, "no valid signature"),
        (vec![good.clone()], NOW + 11, "no valid signature"),
        (vec![server(asking(&[old], new), &[old])], NOW, "break the chain"),
        (vec![server(asking(&[old, new], new), &[old])], NOW, "break the chain"),
        (vec![server(shadowed, &[old, new])], NOW, "break the chain"),
        (vec![server(mixed, &[old, new])], NOW, "different keys"),
        (vec![server(vec![delete], &[old])], NOW, "left to a person"),
        (vec![], NOW, "no name server"),
    ] {
        let error = check_cds(&delegation(&[old]), &evidence, Bootstrap::Allowed, now).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn a_first_ds_needs_leave_and_a_working_key() {
    let key = &Key::generate().unwrap();
    let check =
        |signers: &[&Key], leave| check_cds(&delegation(&[]), &[server(asking(&[key], key), signers)], leave, NOW);
    assert!(check(&[key], Bootstrap::Allowed).unwrap().is_some());
    assert!(
        check(&[key], Bootstrap::Refused).unwrap_err().contains("bootstrap") && check(&[], Bootstrap::Allowed).is_err()
    );
}

#[test]
fn name_servers_and_glue_are_copied_only_as_a_valid_csync_says() {
    let key = &Key::generate().unwrap();
    let glue = Record::address(name("ns.child.example"), [192, 0, 2, 1].into());
    let check = |anchors: &[&Key], serial, flags, types: &[Type]| {
        let soa = Soa { primary: name("a.example"), contact: name("a.example"), numbers: [5; 5] };
        let csync = Csync { serial, flags, types: types.to_vec() };
        let own = [
            at_apex(Type::SOA, soa.into()),
            at_apex(Type::CSYNC, csync.data()),
            at_apex(Type::DNSKEY, key.public().data()),
        ];
        let records = own.into_iter().chain([ns("b.example"), ns("ns.child.example"), glue.clone()]).collect();
        check_csync(&delegation(anchors), &[server(records, &[key])], NOW).map(|it| it.unwrap().records)
    };
    assert_eq!(
        check(&[key], 5, 3, &[Type::NS, Type::A]),
        Ok(BTreeSet::from([ns("b.example"), ns("ns.child.example"), glue.clone()]))
    );
    assert_eq!(check(&[key], 0, 1, &[Type::A]), Ok([ns("a.example")].into()));
    for (result, why) in [
        (check(&[key], 0, 1, &[Type::NS]), "no glue"),
        (check(&[key], 6, 3, &[Type::NS]), "serial"),
        (check(&[key], 0, 0, &[Type::NS]), "approval"),
        (check(&[key], 0, 5, &[Type::NS]), "unknown flags"),
        (check(&[key], 0, 1, &[Type::NS, Type::MX]), "cannot be copied"),
        (check(&[], 0, 1, &[Type::NS]), "no DS"),
        (check(&[&Key::generate().unwrap()], 0, 1, &[Type::NS]), "no valid signature"),
    ] {
        assert!(result.as_ref().unwrap_err().contains(why), "{result:?}");
    }
}

fn notify(questions: &[(&str, Type)], answer: Option<Record>) -> Vec<u8> {
    let mut writer = Writer::new(Header::new(9, Opcode::NOTIFY), 512);
    questions.iter().for_each(|&(zone, rtype)| assert!(writer.question(&Question::new(name(zone), rtype), 1)));
    writer.records(Section::Answer, answer.iter().map(|record| (record, 1)));
    writer.finish()
}

#[test]
fn a_notify_is_acknowledged_and_one_for_several_zones_is_discarded() {
    for (packet, rcode) in [
        (notify(&[(CHILD, Type::CDS)], Some(ns("a.example"))), Some(Rcode::NOERROR)),
        (notify(&[(CHILD, Type::CDS), ("other.example", Type::CDS)], None), None),
        (notify(&[("other.example", Type::CSYNC)], Some(ns("a.example"))), None),
        (notify(&[(CHILD, Type::SOA)], None), Some(Rcode::NOTIMP)),
        (notify(&[("example", Type::CDS)], None), Some(Rcode::NOTAUTH)),
        (notify(&[], None), Some(Rcode::FORMERR)),
    ] {
        let (mut inbox, now) = (Inbox::new(vec![name("example")]), Instant::now());
        let response = inbox.receive(now, [192, 0, 2, 1].into(), &packet).map(|it| Header::of(&it).unwrap());
        assert_eq!(response, rcode.map(|rcode| Header::new(9, Opcode::NOTIFY).reply(rcode).with(Header::AA)));
        assert_eq!(inbox.poll(now).is_some(), rcode == Some(Rcode::NOERROR));
    }
}

#[test]
fn checks_are_limited_by_source_and_by_zone_and_a_failed_one_is_retried() {
    let (mut inbox, start) = (Inbox::new(vec![name("example")]), Instant::now());
    for n in 0..200 {
        assert!(
            inbox
                .receive(start, [192, 0, 2, 1].into(), &notify(&[(&format!("z{n}.example"), Type::CDS)], None))
                .is_some()
        );
    }
    assert_eq!(std::iter::from_fn(|| inbox.poll(start)).count(), 50);

    for (notified_until, ending, expected) in
        [(7, Ending::Settled, &[0, 5, 10][..]), (1, Ending::Failed, &[0, 10, 70, 670])]
    {
        let (mut inbox, mut checks) = (Inbox::new(vec![name("example")]), Vec::new());
        for second in 0..2000 {
            let now = start + Duration::from_secs(second);
            if second < notified_until {
                inbox.receive(now, [192, 0, 2, second as u8].into(), &notify(&[(CHILD, Type::CDS)], None));
            }
            if let Some((subject, _)) = inbox.poll(now) {
                checks.push(second);
                inbox.finish(now, subject, ending);
            }
        }
        assert_eq!((&checks[..], inbox.poll_timeout()), (expected, None));
    }
}
