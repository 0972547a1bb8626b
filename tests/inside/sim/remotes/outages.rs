//! Remotes that cannot be reached.

use super::groups::{BOTH, pair, plotter};
use super::routers::*;
use crate::remote::State;
use crate::wire::Type;

#[test]
fn a_restart_causes_no_flicker_and_brings_what_has_changed() {
    let mut campus = pair();
    campus.plug(1, printer("Old", 1, 21));
    let mut listener = campus.listen(0);
    assert_eq!(campus.list(&mut listener, secs(5)).len(), 3);
    campus.kill(1);
    campus.unplug(1, &printer("Old", 1, 21));
    campus.plug(1, printer("New", 1, 22));
    assert_eq!(campus.list(&mut listener, secs(40)).len(), 3);
    campus.revive(1);
    assert_eq!(campus.list(&mut listener, secs(12)), ["New@r1", "Office@r0", "Plotter@r1"]);
    assert_eq!(listener.changes, 5);
}

#[test]
fn after_a_minute_its_services_go_and_they_return_with_it() {
    let mut campus = pair();
    let mut listener = campus.listen(0);
    campus.run(secs(5));
    campus.cut(0, 1);
    assert_eq!(campus.list(&mut listener, secs(59)), BOTH);
    assert_eq!(campus.remote(0, "r1").state().0, &State::Down("the connection was refused".into()));
    assert_eq!(campus.list(&mut listener, secs(2)), ["Office@r0"]);
    campus.heal();
    assert_eq!(campus.list(&mut listener, secs(4)), BOTH);
    assert_eq!(campus.remote(0, "r1").counters().outages, 1);
}

#[test]
fn sessions_that_keep_breaking_do_not_keep_a_service_that_has_left() {
    let mut campus = pair();
    let mut listener = campus.listen(0);
    campus.run(secs(5));
    campus.cut(0, 1);
    campus.switch_off(1, &plotter());
    for _ in 0..16 {
        campus.heal();
        campus.run(secs(4));
        campus.cut(0, 1);
    }
    assert_eq!(campus.list(&mut listener, ms(0)), ["Office@r0"]);
}

#[test]
fn nobody_waits_for_a_remote_that_is_known_to_be_down() {
    let mut campus = Campus::new([hub(0, &["r1"]), building(1, &[])]);
    campus.kill(1);
    assert!(campus.ask(0, "_ipp._tcp.g0.example.net", Type::PTR).1 <= ms(50));
    campus.is_silent = true;
    campus.run(secs(300));
    assert!(campus.ask(0, "_raop._tcp.g0.example.net", Type::PTR).1 <= ms(5));
    campus.revive(1);
    campus.run(secs(30));
    assert_eq!((campus.remote(0, "r1").state().0, campus.subscribed(0)), (&State::Idle, vec![]));
}

#[test]
fn a_silent_remote_delays_one_query_no_longer_than_a_silent_link() {
    let mut campus = pair();
    campus.is_silent = true;
    campus.cut(0, 1);
    let (records, time) = campus.ask(0, "_ipp._tcp.g0.example.net", Type::PTR);
    assert!(places(&records) == ["Office@r0"] && time <= ms(505), "{time:?}");
    assert!(campus.ask(0, "_ipp._tcp.g0.example.net", Type::PTR).1 <= ms(5));
    assert!(campus.ask(0, "_raop._tcp.g0.example.net", Type::PTR).1 <= ms(1505));
}

#[test]
fn with_two_hubs_the_loss_of_one_goes_unnoticed() {
    let mut campus = Campus::new([hub(0, &["g2", "g3"]), building(1, &[]), hub(2, &["r1"]), hub(3, &["r1"])]);
    campus.plug(1, plotter());
    let mut listener = campus.listen(0);
    campus.run(secs(5));
    campus.kill(2);
    assert_eq!((campus.list(&mut listener, secs(120)), listener.changes), (vec!["Plotter@r1".to_owned()], 1));
}

#[test]
fn a_set_that_takes_long_to_repeat_does_not_flicker() {
    let mut campus = pair();
    let printers: Vec<_> = (21..26).map(|n| printer(&format!("P{n}"), 1, n)).collect();
    printers.iter().for_each(|printer| campus.plug(1, printer.clone()));
    let mut listener = campus.listen(0);
    let before = (campus.list(&mut listener, secs(5)), listener.changes);
    campus.kill(1);
    printers.iter().for_each(|printer| campus.unplug(1, printer));
    campus.revive(1);
    for printer in printers {
        campus.run(secs(6));
        campus.plug(1, printer);
    }
    assert_eq!((campus.list(&mut listener, secs(20)), listener.changes), before);
}
