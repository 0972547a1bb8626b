//! What a remote cannot do to us.

use super::groups::{BOTH, pair, pair_with};
use super::routers::*;
use super::shares::share;
use crate::tests::sim::devices::{address, alias, name, pointer};
use crate::wire::{Notification, Question, Type};

const THERE: &str = "_ipp._tcp.r1.example.net";

#[test]
fn a_remote_places_nothing_but_pointers_to_instances_elsewhere() {
    let mut campus = pair();
    let mut listener = campus.listen(0);
    campus.run(secs(1));
    let strays = [
        pointer("_ipp._tcp.g0.example.net", "Evil._ipp._tcp.r1.example.net"),
        pointer("_ipp._tcp.local", "Evil._ipp._tcp.r1.example.net"),
        pointer(THERE, "Evil._ipp._tcp.local"),
        pointer(THERE, "www.example.org"),
        alias(THERE, "_ipp._tcp.example.org"),
        address("Office-host.r0.example.net", "203.0.113.66"),
    ];
    let others = [pointer(THERE, "Evil._ipp._tcp.r0.example.net"), pointer(THERE, "Far._ipp._tcp.far.example.org")];
    campus.forge(0, THERE, strays.into_iter().chain(others).map(|record| Notification::Add(record, 120)).collect());
    assert_eq!(campus.list(&mut listener, secs(1)), ["Far@far", "Office@r0", "Plotter@r1"]);
    assert_eq!(campus.remote(0, "r1").counters().strays, 6);
    let addresses = campus.ask(0, "Office-host.r0.example.net", Type::A).0;
    assert_eq!(addresses, [address("Office-host.r0.example.net", "10.0.0.20")]);
}

#[test]
fn a_removal_of_a_whole_set_takes_only_what_it_names() {
    let mut campus = pair();
    let mut listener = campus.listen(0);
    campus.run(secs(1));
    let remove_all = |owner| vec![Notification::RemoveAll(Question::new(name(owner), Type::ANY))];
    campus.forge(0, THERE, remove_all("_ipp._tcp.r0.example.net"));
    assert_eq!(campus.list(&mut listener, ms(10)), BOTH);
    campus.forge(0, THERE, remove_all(THERE));
    assert_eq!(campus.list(&mut listener, ms(10)), ["Office@r0"]);
}

#[test]
fn what_a_remote_makes_us_hold_is_capped_counted_and_fetched_when_there_is_room() {
    let limited = |records| building(0, &["r1"]) + &format!("[limits]\ncache-records = {records}");
    let mut campus = pair_with(limited(10));
    let mut listener = campus.listen(0);
    campus.run(secs(1));
    for number in 0..15 {
        campus.plug(1, printer(&format!("P{number}"), 1, 30 + number));
    }
    let listed = campus.list(&mut listener, secs(1));
    assert!(listed.len() == 11 && listed.contains(&"Plotter@r1".to_owned()), "{listed:?}");
    assert_eq!((campus.remote(0, "r1").count(), campus.remote(0, "r1").counters().dropped), (10, 6));
    let overflows: Vec<_> =
        campus.routers[0].proxy.limit_hits().iter().map(|(it, count)| (it.limit.word(), count)).collect();
    assert_eq!(overflows, [("cache-records", 6)]);
    for number in 0..3 {
        campus.switch_off(1, &printer(&format!("P{number}"), 1, 30 + number));
    }
    assert_eq!(campus.list(&mut listener, secs(62)).len(), 11);
    campus.reload(0, limited(100));
    assert_eq!(campus.list(&mut listener, secs(1)).len(), 14);
    let changes = listener.changes;
    campus.reload(0, limited(5));
    assert_eq!((campus.list(&mut listener, secs(1)).len(), campus.remote(0, "r1").count()), (6, 5));
    assert_eq!(listener.changes - changes, 8, "only the excess goes");
}

#[test]
fn a_remote_cannot_make_us_subscribe_without_end() {
    let mut campus = pair_with(remote("r1") + &share("'r1'") + "[limits]\ncache-records = 20");
    campus.phone(0, secs(1));
    let instance = |number| pointer(THERE, &format!("P{number}._ipp._tcp.d{number}.example.org"));
    campus.forge(0, THERE, (0..15).map(|number| Notification::Add(instance(number), 120)).collect());
    assert_eq!(campus.phone(0, secs(5)), ["Plotter at Plotter-host 10.1.0.20"]);
    assert_eq!(campus.subscribed(0).len(), 20);
    assert_eq!(campus.routers[0].proxy.limit_hits().iter().next().unwrap().0.limit.word(), "cache-records");
}
