//! The budget and the caps.

use std::net::SocketAddr;

use super::net::*;
use crate::tests::sim::devices::{Device, pointer, query, text};
use crate::wire::{CLASS_IN, Type, UNICAST_RESPONSE};

fn limited(limit: &str, devices: impl IntoIterator<Item = Device>) -> Net {
    Net::with(&format!("{SHARE}[limits]\n{limit}"), devices)
}

/// Printers of which four fill a packet.
fn wordy(count: u8) -> impl Iterator<Item = Device> {
    let long = |n| text(&format!("Printer-{n}.{IPP}"), &"x".repeat(250));
    (0..count).map(move |n| changed(printer(&format!("Printer-{n}"), EAST, 10 + n), long(n)))
}

#[test]
fn the_budget_holds_for_both_families_and_unicast_together() {
    let mut net = limited("share-rate = 5", wordy(40));
    for round in 0..50 {
        net.send(WIFI, client(WIFI, round), query(IPP, Type::PTR, CLASS_IN | UNICAST_RESPONSE, &[]));
        net.send(WIFI, "[fe80::100]:5353".parse().unwrap(), query(IPP, Type::PTR, CLASS_IN, &[]));
        net.send(WIFI, "10.3.0.100:40000".parse().unwrap(), query(IPP, Type::PTR, CLASS_IN, &[]));
        net.run(ms(200));
    }
    let responses = net.sent.iter().filter(|sent| !sent.message.answers.is_empty() && sent.link == WIFI);
    let times: Vec<_> = responses.map(|sent| sent.at).collect();
    assert!(times.len() >= 40 && times.windows(6).all(|six| six[5] - six[0] > secs(1)), "{times:?}");
    assert_eq!((net.listed().len(), net.wifi().counters().responses), (40, times.len() as u64));
}

#[test]
fn a_crowded_type_does_not_keep_another_waiting() {
    let mut net = limited("share-rate = 4", wordy(80).chain([service("TV", "_airplay._tcp", WEST, 30)]));
    net.ask(IPP, Type::PTR);
    net.run(secs(1));
    net.ask("_airplay._tcp.local", Type::PTR);
    net.run(ms(1500));
    assert_eq!(net.listed_on(WIFI, "_airplay._tcp.local"), ["TV at TV-host 10.2.0.30"]);
    assert!(net.listed().iter().filter(|line| line.contains(" at ")).count() < 50);
}

#[test]
fn services_beyond_the_cap_are_counted_and_get_the_room_that_others_leave() {
    let mut net = limited("shared-services = 3", wordy(5));
    assert_eq!(net.browse().len(), 3);
    assert_eq!((net.wifi().counters().services_refused, net.withheld()), (2, vec!["full"; 2]));
    for device in wordy(2) {
        net.switch_off(&device);
    }
    net.run(secs(65));
    assert_eq!((net.listed().len(), net.withheld()), (3, vec![]));
}

#[test]
fn a_client_with_endless_subtypes_is_counted_and_leaves_room_for_others() {
    const COLOR: &str = "_color._sub._ipp._tcp.local";
    let office = with(printer("Office", EAST, 20), [pointer(COLOR, "Office._ipp._tcp.local")]);
    let mut net = limited("share-questions = 32", [office]);
    for n in 0..100 {
        net.ask(&format!("_{n}._sub.{IPP}"), Type::PTR);
    }
    assert_eq!((net.wifi().asked().count(), net.wifi().counters().questions_refused), (1 + 12, 88));
    net.send(WIFI, client(WIFI, 1), query(COLOR, Type::PTR, CLASS_IN, &[]));
    assert_eq!((net.browse().len(), net.listed_on(WIFI, COLOR).len()), (1, 1));
}

#[test]
fn look_ups_that_wait_for_a_first_search_are_capped_and_counted() {
    let mut net = limited("share-questions = 32", [printer("Office", EAST, 20)]);
    for n in 0..100 {
        net.ask(&format!("host-{n}.local"), Type::A);
    }
    assert_eq!(net.wifi().counters().questions_refused, 68);
    net.run(secs(1));
    net.ask("Office-host.local", Type::A);
    net.run(secs(1));
    assert_eq!(net.data("Office-host.local", Type::A), ["10.1.0.20"]);
    net.run(secs(240));
    assert_eq!(net.wifi().asked().count(), 0);
}

#[test]
fn subtypes_beyond_the_watched_questions_are_counted() {
    let mut net = limited("watched-questions = 10", []);
    for n in 0..20 {
        net.ask(&format!("_{n}._sub.{IPP}"), Type::PTR);
    }
    assert_eq!((net.wifi().asked().count(), net.wifi().counters().questions_refused), (1 + 4, 16));
}

#[test]
fn one_shot_queries_that_wait_in_vain_are_counted_and_give_way() {
    let mut net = Net::browsed([printer("Office", EAST, 20)]);
    let resolver = |number| SocketAddr::new(client(WIFI, number).ip(), 40_000);
    for number in 0..100 {
        net.send(WIFI, resolver(number), query("nobody.local", Type::A, CLASS_IN, &[]));
    }
    assert_eq!(net.wifi().counters().one_shots_dropped, 36);
    net.send(WIFI, resolver(100), query("Office-host.local", Type::A, CLASS_IN, &[]));
    assert_eq!(net.responses(secs(3)).iter().map(types).collect::<Vec<_>>(), [[Type::A]]);
}

#[test]
fn a_twin_beyond_the_cap_on_names_is_withheld_and_counted() {
    let twins = |instance, number| [EAST, WEST].map(|link| printer(instance, link, number));
    let mut net = limited("shared-names = 2", twins("Hall", 20));
    net.browse();
    for device in twins("Office", 21) {
        net.plug(device);
    }
    assert_eq!(net.browse().len(), 3);
    assert_eq!((net.wifi().counters().services_refused, net.withheld()), (1, vec!["no_alias"]));
}
