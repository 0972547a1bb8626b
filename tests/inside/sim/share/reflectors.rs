//! Shares beside other makers' reflectors.

use super::names::{FIRST, office};
use super::net::*;
use super::reflector::{Manner, Reflector};
use crate::tests::sim::devices::{address, query};
use crate::wire::{CLASS_IN, Type};

/// Where the first router has found reflectors.
fn found(net: &Net) -> Vec<String> {
    let reflectors = net.routers[0].proxy.shares().reflectors();
    reflectors.map(|(link, address, reflector)| format!("{address} on {link} repeats {}", reflector.from)).collect()
}

fn assert_a_dead_device_leaves(manner: Manner) {
    let mut net = Net::new([office(EAST)]);
    net.reflector = Some(Reflector::new(manner, [EAST, WIFI]));
    for _ in 0..30 {
        net.ask(IPP, Type::PTR);
        assert_eq!(net.browse(), [FIRST]);
    }
    let is_proven = manner != Manner::StripsResponses;
    assert_eq!(found(&net).contains(&"10.1.0.9 on east repeats wifi".into()), is_proven, "{:?}", found(&net));
    assert!(net.responses(secs(1)).len() < 100);
    net.unplug(&office(EAST));
    for _ in 0..14 {
        net.ask(IPP, Type::PTR);
        net.browse();
    }
    assert_eq!((net.wifi().offers().count(), net.listed()), (0, vec![]));
}

#[test]
fn our_own_answers_are_no_sign_of_a_reflector() {
    assert_eq!(found(&Net::browsed([office(EAST)])), NOTHING);
}

#[test]
fn a_plain_repeater_keeps_no_dead_device_alive() {
    assert_a_dead_device_leaves(Manner::Repeats);
}

#[test]
fn a_reflector_that_strips_the_mark_keeps_no_dead_device_alive() {
    assert_a_dead_device_leaves(Manner::Strips);
}

#[test]
fn a_reflector_that_repeats_only_responses_keeps_no_dead_device_alive() {
    assert_a_dead_device_leaves(Manner::StripsResponses);
}

#[test]
fn a_reflector_that_answers_from_a_cache_keeps_no_dead_device_alive() {
    assert_a_dead_device_leaves(Manner::Caches);
}

#[test]
fn a_reflector_between_two_sources_makes_no_twin() {
    for manner in [Manner::Repeats, Manner::Strips, Manner::Caches] {
        let mut net = Net::new([office(WEST)]);
        net.reflector = Some(Reflector::new(manner, [EAST, WEST]));
        assert_eq!(net.browse(), ["Office at Office-host 10.2.0.20"], "{manner:?}");
    }
}

#[test]
fn what_a_reflector_brings_from_a_link_that_is_not_shared_is_not_offered() {
    let mut net = Net::new([office(GUEST)]);
    net.reflector = Some(Reflector::new(Manner::Strips, [EAST, GUEST]));
    assert_eq!(net.browse(), NOTHING);
}

#[test]
fn a_reflector_that_is_turned_off_is_forgotten() {
    let mut net = Net::new([office(EAST)]);
    net.reflector = Some(Reflector::new(Manner::Repeats, [EAST, WIFI]));
    net.browse();
    assert_eq!(found(&net).len(), 2);
    net.reflector = None;
    net.run(secs(1000));
    assert_eq!(found(&net), NOTHING);
}

#[test]
fn a_device_that_changes_its_address_just_after_our_answer_is_no_reflector() {
    let old = with(office(EAST), [address("Office-host.local", "2001:db8:1::20")]);
    let mut net = Net::browsed([old.clone()]);
    net.send(WIFI, client(WIFI, 1), query(IPP, Type::PTR, CLASS_IN, &[]));
    net.run(ms(150));
    net.change(&old, changed(old.clone(), address("Office-host.local", "10.1.0.21")));
    net.run(secs(300));
    assert_eq!((found(&net), net.browse()), (vec![], vec!["Office at Office-host 10.1.0.21".into()]));
}
