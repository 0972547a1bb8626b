//! Shares that draw on remotes.

use super::groups::{pair_with, plotter};
use super::routers::*;
use crate::share::{Names, Withheld};
use crate::tests::sim::devices::{Device, address, alias, pointer, srv, text};
use crate::wire::Type;

const PLOTTER: &str = "Plotter at Plotter-host 10.1.0.20";

pub fn share(from: &str) -> String {
    format!("[[share]]\nservices = 'printing'\nfrom = [{from}]\nto = 'wifi'\n")
}

/// Router 0 shares `from`. Router 3 is a hub of routers 1 and 2, and router 4 another.
fn campus(from: &str) -> Campus {
    let here = building(0, &["r1", "r2", "g3", "g4"]) + &share(from);
    Campus::new([here, building(1, &[]), building(2, &[]), hub(3, &["r0", "r1", "r2"]), hub(4, &["r1", "r2"])])
}

#[test]
fn a_phone_finds_another_routers_printer_under_its_own_names_and_live() {
    let mut campus = pair_with(remote("r1") + &share("'r1'"));
    campus.routers[1].devices[0].records[2] = text("Plotter._ipp._tcp.local", "adminurl=http://Plotter-host.local/");
    assert_eq!(campus.phone(0, secs(1)), [PLOTTER]);
    assert_eq!(campus.heard(0, "Plotter._ipp._tcp.local", Type::TXT), ["\"adminurl=http://Plotter-host.local/\""]);
    let device = campus.routers[1].devices[0].clone();
    campus.switch_off(1, &device);
    assert_eq!(campus.phone(0, secs(5)), NOTHING);
    assert_eq!(campus.subscribed(0), ["_ipp._tcp.r1.example.net"]);
}

#[test]
fn a_host_in_a_domain_of_its_own_or_behind_an_alias_is_offered() {
    let there = building(1, &[]).replace("[[group]]", "host-domain = 'h1.example.net'\n[[group]]");
    let mut campus = Campus::new([remote("r1") + &share("'r1'"), there]);
    let mut device = plotter();
    device.records.pop();
    device.records.extend([alias("Plotter-host.local", "real.local"), address("real.local", "10.1.0.20")]);
    campus.plug(1, device);
    assert_eq!(campus.phone(0, secs(1)), [PLOTTER]);
}

#[test]
fn a_host_outside_every_proxy_keeps_its_name() {
    let mut campus = pair_with(remote("r1") + &share("'r1'"));
    let instance = "Queue._ipp._tcp.local";
    let records = vec![pointer("_ipp._tcp.local", instance), srv(instance, "print.example.org"), text(instance, "a=b")];
    campus.routers[1].devices = vec![Device::new(records)];
    assert_eq!(campus.phone(0, secs(2)), ["Queue at print"]);
    assert!(campus.heard(0, "Queue._ipp._tcp.local", Type::SRV)[0].ends_with("print.example.org."));
    campus.cut(0, 1);
    campus.run(secs(5));
    campus.reload(0, remote("r1") + "server = '10.9.0.2'\n" + &share("'r1'"));
    campus.heal();
    assert_eq!(campus.phone(0, secs(70)), ["Queue at print"]);
}

#[test]
fn twins_on_two_routers_get_two_names_once_both_have_answered() {
    for (from, other) in [("'lan', 'r1'", 0), ("'r1', 'r2'", 2), ("'g3'", 2)] {
        let mut campus = campus(from);
        campus.plug(1, plotter());
        campus.plug(other, printer("Plotter", other, 20));
        let listed = campus.phone(0, secs(14));
        let (renamed, kept) = if other == 0 { (1, 0) } else { (2, 1) };
        let twin = format!("Plotter (r{renamed}) at Plotter-host-r{renamed} 10.{renamed}.0.20");
        assert_eq!(listed, [twin, format!("Plotter at Plotter-host 10.{kept}.0.20")], "{from}");
    }
}

#[test]
fn of_twins_that_are_found_together_our_own_keeps_the_name() {
    let mut campus = campus("'lan', 'r1'");
    campus.plug(1, Device::service("Plotter", "_ipp._tcp", &["10.0.0.2"]));
    campus.plug(0, printer("Plotter", 0, 20));
    let twin = "Plotter (r1) at Plotter-host-r1 10.0.0.2";
    assert_eq!(campus.phone(0, secs(14)), [twin, "Plotter at Plotter-host 10.0.0.20"]);
}

#[test]
fn a_late_twin_of_a_remotes_printer_gets_the_alias() {
    let mut campus = campus("'lan', 'r1'");
    campus.plug(1, plotter());
    assert_eq!(campus.phone(0, secs(30)), [PLOTTER]);
    campus.plug(0, printer("Plotter", 0, 20));
    assert_eq!(campus.phone(0, secs(5)), [PLOTTER]);
    assert_eq!(campus.phone(0, secs(13)), ["Plotter (lan) at Plotter-host-lan 10.0.0.20", PLOTTER]);
}

#[test]
fn a_device_that_moves_between_routers_keeps_its_name() {
    let mut campus = campus("'lan', 'r1', 'r2'");
    campus.plug(1, plotter());
    for (from, to) in [(1, 2), (2, 0), (0, 1)] {
        assert_eq!(campus.phone(0, secs(10)), [format!("Plotter at Plotter-host 10.{from}.0.20")]);
        campus.unplug(from, &printer("Plotter", from, 20));
        campus.plug(to, printer("Plotter", to, 20));
        assert_eq!(campus.phone(0, secs(15)), [format!("Plotter at Plotter-host 10.{to}.0.20")]);
    }
}

#[test]
fn a_flood_of_reconfirms_does_not_make_a_twin_of_a_device_that_has_moved() {
    let mut campus = campus("'lan', 'r1'");
    campus.plug(1, plotter());
    campus.phone(0, secs(10));
    let listener = campus.listen(0);
    campus.unplug(1, &plotter());
    for number in 0..300 {
        campus.reconfirm(&listener, address(&format!("h{number}.r1.example.net"), "10.1.0.9"));
    }
    campus.plug(0, printer("Plotter", 0, 20));
    assert_eq!(campus.phone(0, secs(15)), ["Plotter at Plotter-host 10.0.0.20"]);
}

#[test]
fn one_printer_through_two_hubs_is_no_twin_and_outlasts_either() {
    let mut campus = campus("'g3', 'g4'");
    campus.plug(1, plotter());
    assert_eq!(campus.phone(0, secs(3)), [PLOTTER]);
    campus.kill(3);
    for _ in 0..40 {
        assert_eq!(campus.phone(0, secs(2)), [PLOTTER]);
    }
}

#[test]
fn our_own_printer_is_not_offered_back_through_a_hub() {
    let mut campus = campus("'lan', 'g3'");
    campus.plug(0, printer("Office", 0, 20));
    assert_eq!(campus.phone(0, secs(15)), ["Office at Office-host 10.0.0.20"]);
}

#[test]
fn a_phone_keeps_a_printer_through_a_short_outage_and_loses_it_in_a_long_one() {
    let mut campus = pair_with(remote("r1") + &share("'r1'"));
    campus.phone(0, secs(5));
    campus.cut(0, 1);
    assert_eq!(campus.phone(0, secs(55)), [PLOTTER]);
    assert_eq!(campus.phone(0, secs(10)), NOTHING);
    campus.heal();
    assert_eq!(campus.phone(0, secs(5)), [PLOTTER]);
}

#[test]
fn a_rule_keeps_a_remotes_printer_from_a_phone() {
    let mut campus =
        pair_with(remote("r1") + &share("'r1'") + "[[rule]]\nlinks = 'r1'\ninstances = 'Plotter'\naction = 'deny'");
    campus.plug(1, printer("Hall", 1, 21));
    assert_eq!(campus.phone(0, secs(3)), ["Hall at Hall-host 10.1.0.21"]);
}

#[test]
fn a_twin_behind_a_remote_keeps_its_name_over_our_restart() {
    let mut campus = campus("'lan', 'r1'");
    campus.plug(1, plotter());
    campus.phone(0, secs(2));
    campus.plug(0, printer("Plotter", 0, 20));
    let listed = campus.phone(0, secs(20));
    assert_eq!(listed, ["Plotter (lan) at Plotter-host-lan 10.0.0.20", PLOTTER]);
    let names = Names::from_json(&campus.routers[0].proxy.shares().names().to_json()).unwrap();
    campus.kill(0);
    campus.run(secs(4600));
    campus.revive(0);
    campus.routers[0].proxy.shares_mut().restore(names, Default::default());
    assert_eq!(campus.phone(0, secs(2)), listed);
}

#[test]
fn a_service_whose_router_refuses_its_records_counts_as_withheld() {
    let there = format!("limits.watches-per-link = 2\n{}", building(1, &[]));
    let mut campus = Campus::new([remote("r1") + &share("'r1'"), there]);
    campus.plug(1, plotter());
    assert_eq!(campus.phone(0, secs(5)), NOTHING);
    let withheld = campus.routers[0].proxy.shares().link("wifi").unwrap().withheld();
    assert_eq!(Vec::from_iter(withheld.values()), [&Withheld::Unresolved]);
}

#[test]
fn a_crowded_link_leaves_another_routers_printer_its_place_in_a_cut_reply() {
    let mut campus = Campus::new([building(0, &["r1"]), building(1, &[])]);
    campus.plug(1, plotter());
    (0..1200).for_each(|n| campus.plug(0, printer(&format!("{n:055}"), 0, 20)));
    let listed = campus.browse(0);
    assert!(listed.len() < 1200 && listed.contains(&"Plotter@r1".to_owned()), "{}", listed.len());
}
