//! Long lists, many questions and little room.

use super::net::*;
use crate::mdns::Destination;
use crate::tests::sim::devices::{Device, address, name, query, srv};
use crate::wire::{CLASS_IN, Data, Header, Question, Record, Type, UNICAST_RESPONSE};

/// A printer with a TXT of 750 bytes.
fn campus_printer(link: u32, n: u16) -> Device {
    let instance = format!("Printer {link}-{n:03} in the copy room");
    let text = Record::new(name(&format!("{instance}.{IPP}")), Type::TXT, Data::from_strings([[b'x'; 250]; 3]));
    changed(printer(&instance, link, 10 + (n % 80) as u8), text)
}

fn campus(count: u16) -> Net {
    let mut net = Net::new((0..count).map(|n| campus_printer(EAST, n)));
    net.ask(IPP, Type::PTR);
    net.responses(secs(20));
    assert_eq!(net.listed().iter().filter(|line| line.contains(" 10.1.0.")).count(), usize::from(count));
    net
}

fn count(sent: &[Sent], rtype: Type) -> usize {
    records(sent).filter(|it| it.record.rtype == rtype).count()
}

#[test]
fn a_long_list_comes_as_names_first_and_a_resolve_overtakes_its_details() {
    let mut net = campus(200);
    net.responses(secs(120));
    net.send(WIFI, client(WIFI, 1), query(IPP, Type::PTR, CLASS_IN, &[]));
    let first = net.responses(ms(900));
    assert_eq!((count(&first, Type::PTR), count(&first, Type::SRV)), (200, 0));

    net.responses(secs(1));
    let last = campus_printer(EAST, 199).records[1].clone();
    net.send(WIFI, client(WIFI, 2), query(&last.name.to_string(), Type::SRV, CLASS_IN, &[]));
    let next = net.responses(ms(500));
    assert!(records(&next).any(|it| it.record == last) && count(&next, Type::TXT) < 100);

    net.responses(secs(10));
    net.send(WIFI, client(WIFI, 3), query(IPP, Type::PTR, CLASS_IN, &[]));
    assert_eq!(count(&net.responses(secs(10)), Type::SRV), 0, "the link has just had the details");
}

#[test]
fn a_phone_that_has_since_listed_all_as_known_is_sent_no_more() {
    let mut net = campus(100);
    for (class, wait) in [(CLASS_IN | UNICAST_RESPONSE, 0), (CLASS_IN, 120)] {
        net.run(secs(wait));
        net.send(WIFI, client(WIFI, 0), query(IPP, Type::PTR, class, &[]));
        assert_eq!(count(&net.responses(ms(900)), Type::PTR), 100);
        net.ask_knowing(&Question::new(name(IPP), Type::PTR));
        assert_eq!(net.responses(secs(10)).len(), 0);
    }
}

#[test]
fn the_known_answers_of_two_phones_at_once_are_kept_apart() {
    let mut net = campus(100);
    for packet in net.query_knowing(&Question::new(name(IPP), Type::PTR)) {
        for phone in [1, 2] {
            net.send(WIFI, client(WIFI, phone), packet.clone());
        }
    }
    assert_eq!(net.responses(secs(5)).len(), 0);
}

#[test]
fn a_one_shot_browse_of_a_long_list_gets_the_names_and_then_the_details() {
    let mut net = campus(60);
    net.send(WIFI, "10.3.0.100:40000".parse().unwrap(), query(IPP, Type::PTR, CLASS_IN, &[]));
    let replies = net.responses(secs(5));
    assert_eq!((count(&replies[..2], Type::PTR), count(&replies, Type::SRV)), (60, 60));
    assert!(replies.iter().all(|it| matches!(it.to, Destination::Host(_)) && !it.message.header.has(Header::TC)));
}

#[test]
fn what_is_listed_resolves_whatever_else_has_been_asked() {
    let devices: Vec<_> = (0..40).map(|n| campus_printer(EAST, n)).collect();
    let mut net = Net::with(&format!("{SHARE}[limits]\nshare-questions = 8"), devices.clone());
    net.ask(IPP, Type::PTR);
    net.ask("warm.local", Type::A);
    net.responses(secs(200));
    for n in 0..100 {
        net.send(WIFI, client(WIFI, n), query(&format!("absent-{n}.local"), Type::A, CLASS_IN, &[]));
    }
    for device in &devices {
        net.ask(&device.records[1].name.to_string(), Type::SRV);
    }
    assert_eq!((count(&net.responses(secs(1)), Type::SRV), net.wifi().counters().questions_refused), (40, 0));
}

#[test]
fn a_link_that_a_reload_takes_out_hears_every_goodbye_within_its_budget() {
    let limits = "[limits]\nshare-rate = 4";
    let mut net =
        Net::with(&format!("{SHARE}{limits}"), (0..150).map(|n| printer(&format!("P{n}"), EAST, 10 + n % 80)));
    assert_eq!(net.browse().len(), 150);
    net.sent.clear();
    net.update(Some(&format!("{}{limits}", SHARE.replace("*wifi", "guest"))));
    let sent = net.responses(secs(20));
    assert!(sent.len() > 5 && sent.windows(5).all(|five| five[4].at - five[0].at > secs(1)));
    assert_eq!(net.listed(), NOTHING);
    assert!(!net.routers[0].proxy.shares().speaks_on(WIFI));
}

#[test]
fn a_device_with_endless_names_leaves_room_for_other_links_and_for_its_neighbours() {
    let mut net = Net::with(&format!("{SHARE}[limits]\nshared-services = 12"), []);
    net.ask(IPP, Type::PTR);
    for n in 0..40 {
        let instance = format!("Broken ({n}).{IPP}");
        let device = changed(printer(&format!("Broken ({n})"), EAST, 9), srv(&instance, &format!("broken-{n}.local")));
        net.place(changed(device, address(&format!("broken-{n}.local"), "10.1.0.50")));
    }
    assert_eq!(net.browse().len(), 12);
    for (instance, link) in [("Neighbour", EAST), ("Elsewhere", WEST)] {
        net.plug(printer(instance, link, 20));
    }
    net.run(secs(6));
    let listed = net.listed();
    assert_eq!((listed.len(), listed.iter().filter(|line| !line.starts_with("Broken")).count()), (12, 2), "{listed:?}");
    net.sent.clear();
    assert_eq!(net.responses(secs(600)).len(), 0);
}

#[test]
fn links_that_are_offered_one_service_share_its_records() {
    let mut net = Net::with(&SHARE.replace("['*wifi']", "['wifi', 'guest']"), [printer("Office", EAST, 20)]);
    net.keep_browsing(WIFI);
    net.keep_browsing(GUEST);
    net.run(secs(5));
    let offers: Vec<_> = net.routers[0].proxy.shares().links().flat_map(|link| link.offers()).collect();
    assert!(matches!(offers[..], [(_, one), (_, other)] if std::ptr::eq(one, other)));
}

#[test]
fn the_first_phone_of_a_link_is_sent_no_more_either_once_it_has_listed_all_as_known() {
    let mut net = Net::new((0..200).map(|n| campus_printer(EAST, n)));
    net.ask(IPP, Type::PTR);
    while net.listed().len() < 200 {
        net.responses(ms(100));
    }
    net.ask_knowing(&Question::new(name(IPP), Type::PTR));
    assert!(net.responses(secs(10)).len() < 10);
}
