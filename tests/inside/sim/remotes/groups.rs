//! Groups that list remotes.

use super::routers::*;
use crate::config::{Config, ConfigContext};
use crate::remote::State;
use crate::status::Sees;
use crate::tests::sim::devices::{Device, pointer, srv};
use crate::tests::sim::explain::{answer, explain};
use crate::tests::sim::world::UP;
use crate::wire::Type;

pub const BOTH: [&str; 2] = ["Office@r0", "Plotter@r1"];

pub fn plotter() -> Device {
    printer("Plotter", 1, 20)
}

/// Router 0 with `text`, and router 1. Each has a printer that has not spoken yet.
pub fn pair_with(text: String) -> Campus {
    let mut campus = Campus::new([text, building(1, &[])]);
    campus.routers[0].devices.push(printer("Office", 0, 20));
    campus.routers[1].devices.push(plotter());
    campus
}

pub fn pair() -> Campus {
    pair_with(building(0, &["r1"]))
}

#[test]
fn a_first_query_lists_both_routers_about_as_soon_as_a_link() {
    let mut campus = pair();
    let (records, time) = campus.ask(0, "_ipp._tcp.g0.example.net", Type::PTR);
    assert_eq!(places(&records), BOTH);
    assert!(time <= ms(300), "{time:?}");
    campus.run(secs(2));
    assert!(campus.ask(0, "_ipp._tcp.g0.example.net", Type::PTR).1 <= ms(5));
}

#[test]
fn types_and_subtypes_are_browsed_in_the_group() {
    let mut campus = pair();
    let mut screen = Device::service("Screen", "_airplay._tcp", &["10.1.0.21"]);
    screen.records.push(pointer("_big._sub._airplay._tcp.local", "Screen._airplay._tcp.local"));
    screen.records.push(pointer("_services._dns-sd._udp.local", "_airplay._tcp.local"));
    campus.routers[1].devices.push(screen);
    let types = campus.ask(0, "_services._dns-sd._udp.g0.example.net", Type::PTR).0;
    assert_eq!(types, [pointer("_services._dns-sd._udp.g0.example.net", "_airplay._tcp.g0.example.net")]);
    assert_eq!(places(&campus.ask(0, "_big._sub._airplay._tcp.g0.example.net", Type::PTR).0), ["Screen@r1"]);
}

#[test]
fn only_what_is_wanted_is_subscribed_to_once_and_let_go() {
    let mut campus = pair();
    assert_eq!((campus.subscribed(0), campus.remote(0, "r1").state().0), (vec![], &State::Idle));
    let mut listeners: Vec<_> = (0..5).map(|_| campus.listen(0)).collect();
    assert_eq!(campus.list(&mut listeners[4], secs(1)), BOTH);
    assert_eq!(campus.subscribed(0), ["_ipp._tcp.r1.example.net"]);
    assert_eq!(campus.remote(0, "r1").state().0, &State::Up("proxy1".into()));
    for listener in listeners {
        campus.leave(listener);
    }
    campus.run(secs(11));
    assert_eq!((campus.subscribed(0), campus.remote(0, "r1").count()), (vec![], 0));
    assert_eq!(campus.remote(0, "r1").state().0, &State::Idle);
}

#[test]
fn a_remotes_services_are_in_the_status_and_are_explained() {
    let rule = "[[rule]]\nclients = ['10.9.0.99/32']\nlinks = ['r1']\naction = 'deny'\n";
    let mut campus = pair_with(building(0, &["r1"]) + rule);
    let mut listener = campus.listen(0);
    assert_eq!(campus.list(&mut listener, secs(1)), BOTH);
    let seen_by = |client| explain(&campus.routers[0].proxy, campus.now(), "r1", client, UP).remove(0);

    let service = seen_by("10.9.0.10");
    assert_eq!((&*service.instance, service.state.word(), service.remote), ("Plotter", "served", true));
    assert_eq!(answer(&service.dns).0, Sees::Yes);
    assert_eq!(answer(&service.mdns), (Sees::No, "no [[share]] takes _ipp._tcp from r1 to up"));
    assert!(seen_by("10.9.0.99").dns.unwrap().rule_line.is_some());
}

#[test]
fn changes_at_the_remote_reach_subscribers() {
    let mut campus = pair();
    let mut listener = campus.listen(0);
    assert_eq!(campus.list(&mut listener, secs(1)), BOTH);
    campus.plug(1, printer("New", 1, 21));
    assert_eq!(campus.list(&mut listener, ms(5)), ["New@r1", "Office@r0", "Plotter@r1"]);
    campus.switch_off(1, &printer("New", 1, 21));
    assert_eq!(campus.list(&mut listener, ms(1100)), BOTH);
}

#[test]
fn a_reconfirm_is_passed_on_and_only_once() {
    let instance = "Plotter._ipp._tcp.r1.example.net";
    for record in [pointer("_ipp._tcp.g0.example.net", instance), srv(instance, "Plotter-host.r1.example.net")] {
        let mut campus = pair();
        let mut listener = campus.listen(0);
        assert_eq!(campus.list(&mut listener, secs(8)), BOTH);
        campus.unplug(1, &plotter());
        for _ in 0..3 {
            campus.reconfirm(&listener, record.clone());
        }
        assert_eq!(campus.list(&mut listener, secs(12)), ["Office@r0"]);
        assert_eq!(campus.remote(0, "r1").counters().reconfirms, 1);
    }
}

#[test]
fn a_reconfirm_passes_through_a_hub_of_hubs() {
    let mut campus = Campus::new([hub(0, &["g2"]), building(1, &[]), hub(2, &["r1"])]);
    campus.plug(1, plotter());
    let mut listener = campus.listen(0);
    assert_eq!(campus.list(&mut listener, secs(9)), ["Plotter@r1"]);
    campus.unplug(1, &plotter());
    campus.reconfirm(&listener, listener.records.first().unwrap().clone());
    assert_eq!(campus.list(&mut listener, secs(12)), NOTHING);
}

#[test]
fn rules_apply_to_a_remote_by_its_name() {
    let rules = ["links = ['r1']", "instances = ['Plot*']", "links = ['r*']\nservices = ['printing']"];
    for rule in rules {
        let mut campus = pair_with(building(0, &["r1"]) + &format!("[[rule]]\n{rule}\naction = 'deny'"));
        campus.routers[1].devices[0].records.push(pointer("_services._dns-sd._udp.local", "_ipp._tcp.local"));
        let mut listener = campus.listen(0);
        assert_eq!(campus.list(&mut listener, secs(1)), ["Office@r0"], "{rule}");
        assert_eq!(campus.browse(0), ["Office@r0"]);
        assert_eq!(campus.ask(0, "_services._dns-sd._udp.g0.example.net", Type::PTR).0, []);
        campus.reconfirm(&listener, srv("Plotter._ipp._tcp.r1.example.net", "Plotter-host.r1.example.net"));
        assert_eq!(campus.remote(0, "r1").counters().reconfirms, 0);
    }
}

#[test]
fn what_a_rule_hides_on_our_link_does_not_return_through_a_remote() {
    let rule = "[[rule]]\nclients = ['10.9.0.10/32']\nlinks = ['lan']\naction = 'deny'";
    let mut campus = Campus::new([building(0, &["g1"]) + rule, building(1, &["r0"])]);
    campus.plug(0, printer("Office", 0, 20));
    campus.plug(1, plotter());
    assert_eq!(campus.browse(1), BOTH);
    assert_eq!(campus.browse(0), ["Plotter@r1"]);
}

#[test]
fn routers_that_include_each_other_list_a_service_once_lose_it_and_let_go() {
    let two = vec![building(0, &["g1"]), building(1, &["g0"])];
    let ring = vec![building(0, &["g1"]), building(1, &["g2"]), building(2, &["g0"])];
    let mesh = vec![building(0, &["g1", "g2"]), building(1, &["g0", "g2"]), building(2, &["g0", "g1"])];
    let hubs = vec![hub(0, &["g2", "r1"]), building(1, &[]), hub(2, &["g0", "r1"])];
    for texts in [two, ring, mesh, hubs] {
        let (count, mut campus) = (texts.len(), Campus::new(texts));
        campus.plug(1, plotter());
        let mut listeners: Vec<_> = (0..count).map(|router| campus.listen(router)).collect();
        for listener in &mut listeners {
            assert_eq!(campus.list(listener, secs(10)), ["Plotter@r1"]);
        }
        campus.switch_off(1, &plotter());
        campus.run(ms(1100));
        for mut listener in listeners {
            assert_eq!((campus.list(&mut listener, ms(0)), listener.changes), (vec![], 2));
            campus.leave(listener);
        }
        campus.run(secs(35));
        assert_eq!((0..count).flat_map(|router| campus.subscribed(router)).collect::<Vec<_>>(), NOTHING);
    }
}

#[test]
fn a_remote_that_gains_and_loses_remotes_causes_no_flicker() {
    let mut campus = pair_with(building(0, &["g1"]));
    let mut listener = campus.listen(0);
    assert_eq!(campus.list(&mut listener, secs(1)), BOTH);
    campus.reload(1, building(1, &["g0"]));
    assert_eq!(campus.list(&mut listener, secs(130)), BOTH);
    assert_eq!(campus.subscribed(0), ["_ipp._tcp._hops-0.g1.example.net", "_ipp._tcp._hops-2.g1.example.net"]);
    campus.reload(1, building(1, &[]));
    assert_eq!((campus.list(&mut listener, secs(130)), listener.changes), (BOTH.map(String::from).into(), 2));
    assert_eq!(campus.subscribed(0), ["_ipp._tcp.g1.example.net"]);
}

#[test]
fn a_reload_adds_moves_and_removes_a_remote() {
    let mut campus = Campus::new([building(0, &[]), building(1, &[]), building(2, &[])]);
    campus.plug(1, plotter());
    campus.plug(2, printer("Hall", 2, 20));
    let mut listener = campus.listen(0);
    campus.reload(0, building(0, &["r1"]));
    assert_eq!(campus.list(&mut listener, secs(1)), ["Plotter@r1"]);
    campus.reload(0, building(0, &["r1"]) + "server = '10.9.0.2'");
    assert_eq!((campus.list(&mut listener, secs(20)).len(), listener.changes), (1, 1));
    campus.reload(0, building(0, &["r1"]).replace("r1.example", "r2.example"));
    assert_eq!(campus.list(&mut listener, secs(1)), ["Hall@r2"]);
    campus.reload(0, building(0, &[]));
    assert_eq!((campus.list(&mut listener, ms(10)), campus.subscribed(0)), (vec![], vec![]));
}

#[test]
fn a_remote_that_cannot_work_is_an_error() {
    let pattern = "[[link]]\ninterface = 'vlan*'\ndomain = '{interface}.example.net'\n";
    let cases = [
        (building(0, &["r0"]), "own zone"),
        (building(0, &["g0"]), "own zone"),
        (pattern.to_owned() + &remote("vlan7"), "own zone"),
        (building(0, &["r1", "r1"]), "already the remote"),
        (building(0, &["r1"]) + &remote("r1").replace("name = 'r1'", "name = 'other'"), "already the remote"),
        (building(0, &["lan"]), "also the interface"),
        (building(0, &["r1"]) + "[[share]]\nservices = 'printing'\nfrom = 'lan'\nto = 'r1'", "only take `from`"),
        (building(0, &["r1"]) + "ca = 'ca.pem'\ndane = true", "in one way"),
        (building(0, &["r1"]) + "pin = 'abc'", "44 characters"),
        (building(0, &["r1"]).replace("name = 'r1'", "name = 'r*'"), "cannot be a remote's name"),
        (remote("r1"), "add a [[group]]"),
    ];
    for (text, cause) in cases {
        let error = Config::parse("test", &text, &ConfigContext::default()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let name = "engineering-annex-north";
    let uses =
        format!("[[group]]\ndomain = 'g.example.net'\nlinks = '{name}'\n[[rule]]\nlinks = '{name}'\naction = 'deny'\n");
    let share = format!("[[share]]\nservices = 'printing'\nfrom = '{name}'\nto = 'wifi'\n");
    Config::parse("test", &[pattern, &remote(name), &uses, &share].concat(), &ConfigContext::default()).unwrap();
}
