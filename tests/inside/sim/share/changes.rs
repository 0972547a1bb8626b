//! What a link hears unasked: arrivals, changes and goodbyes.

use super::net::*;
use crate::site::Unusable;
use crate::tests::sim::devices::{Device, address, text};
use crate::wire::Type;

const OFFICE: &str = "Office._ipp._tcp.local";

fn office() -> Device {
    printer("Office", EAST, 20)
}

#[track_caller]
fn assert_goodbye(net: &mut Net) {
    let sent = net.responses(secs(4));
    for rtype in [Type::PTR, Type::SRV] {
        assert!(records(&sent).any(|it| it.record.rtype == rtype && it.ttl == 0), "no goodbye for the {rtype}");
    }
    assert_eq!(net.listed(), NOTHING);
}

#[test]
fn nothing_is_sent_until_a_client_asks() {
    let mut net = Net::new([]);
    net.plug(office());
    net.run(secs(600));
    assert_eq!(net.sent.len(), 0);
}

#[test]
fn a_link_hears_nothing_of_a_type_that_it_has_not_asked_for() {
    let mut net = Net::browsed([office()]);
    net.plug(service("TV", "_airplay._tcp", EAST, 30));
    assert_eq!(net.responses(secs(60)).len(), 0);
}

#[test]
fn an_arrival_is_announced_twice() {
    let mut net = Net::browsed([]);
    net.plug(office());
    let [first, second] = &net.responses(secs(60))[..] else { panic!("not two packets") };
    assert_eq!((second.at - first.at, types(first)), (secs(1), types(second)));
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.20"]);
}

#[test]
fn a_new_address_or_text_replaces_the_old_with_no_goodbye() {
    for new in [address("Office-host.local", "10.1.0.21"), text(OFFICE, "rp=other")] {
        let mut net = Net::browsed([office()]);
        net.change(&office(), changed(office(), new.clone()));
        assert!(records(&net.responses(secs(5))).all(|it| it.ttl > 0));
        assert_eq!(net.data(&new.name.readable(), new.rtype), [new.data_text()]);
    }
}

#[test]
fn all_addresses_go_with_one_that_changes() {
    let dual = with(office(), [address("Office-host.local", "2001:db8:1::20")]);
    let mut net = Net::browsed([dual.clone()]);
    net.change(&dual, changed(dual.clone(), address("Office-host.local", "10.1.0.21")));
    assert_eq!(net.responses(secs(5)).iter().map(types).collect::<Vec<_>>(), [[Type::A, Type::AAAA]; 2]);
}

#[test]
fn a_change_that_overtakes_an_unsent_one_is_still_announced() {
    let [second, third] = ["n=2", "n=3"].map(|string| changed(office(), text(OFFICE, string)));
    let mut net = Net::browsed([office()]);
    net.change(&office(), second.clone());
    net.run(ms(5));
    net.change(&second, third);
    net.run(secs(15));
    assert_eq!(net.data(OFFICE, Type::TXT), [text(OFFICE, "n=3").data_text()]);
}

#[test]
fn a_service_that_returns_changed_gets_no_late_goodbye() {
    let mut net = Net::browsed([office()]);
    net.switch_off(&office());
    net.run(ms(1300));
    net.change(&office(), printer("Office", EAST, 21));
    let sent = net.responses(secs(10));
    let returned = sent.iter().position(|sent| sent.message.records().any(|it| it.ttl > 0)).unwrap();
    assert!(records(&sent[returned..]).all(|it| it.ttl > 0), "Android would drop the service again");
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.21"]);
}

#[test]
fn a_devices_goodbye_is_passed_on() {
    let mut net = Net::browsed([office()]);
    net.switch_off(&office());
    assert_goodbye(&mut net);
}

#[test]
fn an_unplugged_device_leaves_in_about_two_minutes() {
    let mut net = Net::browsed([office()]);
    net.unplug(&office());
    net.run(secs(125));
    assert_eq!(net.listed(), NOTHING);
}

#[test]
fn a_client_that_missed_the_goodbye_gets_another_when_it_lists_the_service() {
    let mut net = Net::browsed([office()]);
    net.switch_off(&office());
    net.loss = 1.0;
    net.run(secs(10));
    net.loss = 0.0;
    assert_eq!((net.listed().len(), net.browse().len()), (1, 0));
}

#[test]
fn a_host_keeps_its_address_while_another_of_its_services_stays() {
    let second = Device::new(service("Office", "_ipps._tcp", EAST, 20).records[..3].to_vec());
    let mut net = Net::browsed([with(office(), second.records.clone())]);
    net.ask("_ipps._tcp.local", Type::PTR);
    net.run(secs(5));
    net.change(&with(office(), second.records.clone()), office());
    net.switch_off(&Device { interface: EAST, ..second });
    net.run(secs(5));
    assert_eq!(net.listed_on(WIFI, "_ipps._tcp.local"), NOTHING);
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.20"]);
}

#[test]
fn one_question_brings_news_for_as_long_as_its_answers_live_and_then_all_is_quiet() {
    let mut net = Net::browsed([office()]);
    net.run(secs(4000));
    net.plug(printer("Late", EAST, 21));
    let ttls: Vec<_> = records(&net.responses(secs(5))).map(|it| it.ttl).collect();
    assert!(!ttls.is_empty() && ttls.iter().all(|&ttl| ttl <= 500), "news do not prolong the lease: {ttls:?}");
    net.run(secs(1000));
    net.plug(printer("Later", EAST, 22));
    assert_eq!(net.responses(secs(5)).len(), 0);
    net.switch_off(&office());
    assert_goodbye(&mut net);
    assert_eq!(net.responses(secs(1000)).len(), 0);
    net.run(secs(3600));
    assert_eq!((net.sent.len(), net.wifi().asked().count(), net.wifi().offers().count()), (0, 0, 0));
}

#[test]
fn a_reload_says_goodbye_to_what_is_no_longer_shared() {
    for (old, new) in [("'printing', ", ""), ("'*east', ", ""), ("*wifi", "guest"), ("to =", "instances = ['X']\nto =")]
    {
        let mut net = Net::browsed([office()]);
        net.update(Some(&SHARE.replace(old, new)));
        assert_goodbye(&mut net);
    }
}

#[test]
fn a_reload_that_changes_nothing_is_not_heard() {
    let mut net = Net::browsed([office()]);
    net.update(Some(SHARE));
    assert_eq!(net.responses(secs(10)).len(), 0);
}

#[test]
fn a_reload_announces_what_is_newly_shared() {
    let mut net = Net::with(&SHARE.replace("'*east', ", ""), [office()]);
    assert_eq!(net.browse(), NOTHING);
    net.update(Some(SHARE));
    net.run(secs(2));
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.20"]);
}

#[test]
fn the_services_of_a_lost_link_leave_and_return_with_it() {
    let mut net = Net::browsed([office()]);
    let carrier = std::mem::replace(&mut net.routers[0].interfaces[0].multicast, Err(Unusable::NoCarrier));
    net.update(None);
    assert_goodbye(&mut net);
    net.routers[0].interfaces[0].multicast = carrier;
    net.update(None);
    net.run(secs(2));
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.20"]);
}

#[test]
fn a_link_that_returns_hears_what_changed_meanwhile() {
    let mut net = Net::browsed([office()]);
    let carrier = std::mem::replace(&mut net.routers[0].interfaces[2].multicast, Err(Unusable::NoCarrier));
    net.update(None);
    net.switch_off(&office());
    net.plug(printer("Lab", EAST, 21));
    assert_eq!(net.responses(secs(10)).len(), 0);
    net.routers[0].interfaces[2].multicast = carrier;
    net.update(None);
    net.run(secs(6));
    assert_eq!(net.listed(), ["Lab at Lab-host 10.1.0.21"]);
}
