//! DSYNC records, endpoint discovery and reminders.

use std::time::{Duration, Instant};

use crate::delegation::child::{EndpointSearch, Reminders, SearchStep};
use crate::tests::delegation::name;
use crate::wire::{Data, Dsync, Message, Question, Record, Resource, Type};

const ENDPOINT: &str = "CDS NOTIFY 5359 ns.example.";

#[test]
fn dsync_has_a_wire_form_and_a_text_form() {
    let dsync: Dsync = "cds  notify 5359 ns.example".parse().unwrap();
    assert_eq!(&*dsync.data().to_wire(), b"\x00\x3B\x01\x14\xEF\x02ns\x07example\x00");
    assert_eq!(Record::new(name("x"), Type::DSYNC, dsync.data()).data_text(), ENDPOINT);
    assert_eq!("TYPE999 200 1 .".parse::<Dsync>().unwrap().to_string(), "TYPE999 200 1 .");
    assert!(["CDS NOTIFY 1", "CDS 256 1 a", "CDS NOTIFY 65536 a"].iter().all(|text| text.parse::<Dsync>().is_err()));
    assert_eq!(Dsync::read(&Data::Bytes(b"\x00\x3B\x01\x14\xEF\x02n"[..].into())), None);
}

/// The names that a search for `child` looks up in the zone `example`, which has `records` at `owner`, and its result.
fn search(child: &str, owner: &str, records: &[&str]) -> (Vec<String>, Vec<String>) {
    let resource = |owner, rtype, data| Resource { record: Record::new(name(owner), rtype, data), class: 1, ttl: 1 };
    let (mut search, mut asked) = (EndpointSearch::new(&name(child)).unwrap(), Vec::new());
    loop {
        let mut reply = Message::default();
        if search.name() == name(owner) {
            reply
                .answers
                .extend(records.iter().map(|it| resource(owner, Type::DSYNC, it.parse::<Dsync>().unwrap().data())));
        } else {
            reply.authority.push(resource("example", Type::SOA, Data::Bytes([].into())));
        }
        asked.push(search.name().readable());
        if let SearchStep::Done(found) = search.take(&reply) {
            return (asked, found.iter().map(Dsync::to_string).collect());
        }
    }
}

#[test]
fn discovery_takes_each_branch_in_order() {
    let near = ["child._dsync.example", "_dsync.example"];
    let far = ["a._dsync.b.child.example", "a.b.child._dsync.example", "_dsync.example"];
    for (child, names) in [("child.example", &near[..]), ("a.b.child.example", &far)] {
        for found_at in 0..names.len() {
            let (asked, found) = search(child, names[found_at], &[ENDPOINT]);
            assert!(asked == names[..=found_at] && found == [ENDPOINT], "{asked:?}");
        }
        let (asked, found) = search(child, "elsewhere", &[]);
        assert!(asked == names && found.is_empty());
    }
}

#[test]
fn scheme_zero_and_port_zero_are_ignored_and_end_the_search() {
    let unusable = ["CDS 0 5359 ns.example.", "CSYNC NOTIFY 0 ns.example.", "CDS 200 53 ns.example."];
    assert_eq!(
        search("child.example", "child._dsync.example", &unusable),
        (vec!["child._dsync.example".into()], vec![])
    );
    assert_eq!(search("child.example", "child._dsync.example", &[unusable[0], ENDPOINT]).1, [ENDPOINT]);
}

#[test]
fn a_parent_that_stays_out_of_date_is_reminded_ever_more_rarely() {
    let (mut reminders, start, subject) =
        (Reminders::default(), Instant::now(), Question::new(name("a.example"), Type::CDS));
    let mut due = |second, differs| reminders.is_due(start + Duration::from_secs(second), &subject, differs);
    assert_eq!((0..1000).filter(|&second| due(second, true)).collect::<Vec<_>>(), [0, 90, 270, 630]);
    assert!(!due(1000, false) && due(1001, true));
}
