//! Local devices, moves and twins.

use super::net::*;
use crate::share::{FileError, Names};
use crate::tests::sim::devices::{Device, address, text};
use crate::wire::Type;

pub const FIRST: &str = "Office at Office-host 10.1.0.20";
pub const TWIN: &str = "Office (west) at Office-host-west 10.2.0.20";
const BESIDE_LOCAL: [&str; 2] = ["Office (east) at Office-host-east 10.1.0.20", "Office at Office-host 10.3.0.20"];

pub fn office(link: u32) -> Device {
    printer("Office", link, 20)
}

/// Lets `seconds` pass while clients ask for all that the printer has, five times a second.
fn pester(net: &mut Net, seconds: u64) {
    for _ in 0..seconds * 5 {
        for owner in [IPP, "Office._ipp._tcp.local", "Office-host.local"] {
            net.ask(owner, Type::ANY);
        }
        net.run(ms(200));
    }
}

#[test]
fn a_probe_is_never_answered_and_we_send_none() {
    let mut net = Net::new([office(EAST)]);
    net.browse();
    assert!(net.sent.drain(..).all(|sent| sent.message.authority.is_empty()));
    net.send(WIFI, client(WIFI, 1), probe(&office(WIFI)));
    assert_eq!(net.responses(ms(2900)).len(), 0);
    net.run(secs(5));
    assert_eq!(net.listed(), [FIRST], "a device that gives up leaves the name to us");
}

#[test]
fn a_device_that_arrives_on_the_clients_link_keeps_its_names() {
    let mut net = Net::browsed([office(EAST)]);
    net.ask(IPP, Type::ANY);
    net.plug(office(WIFI));
    pester(&mut net, 10);
    assert_eq!(net.conflicts, []);
    assert_eq!(net.listed(), BESIDE_LOCAL);
}

#[test]
fn a_device_that_was_there_before_us_keeps_its_names() {
    for owner in [IPP, "Office-host.local"] {
        // It has only the host's name, so no browse brings it out.
        let local = Device { interface: WIFI, ..Device::new(vec![address("Office-host.local", "10.3.0.20")]) };
        let mut net = Net::new([office(EAST), local]);
        net.ask(owner, Type::ANY);
        net.run(secs(5));
        assert_eq!(net.browse(), ["Office at Office-host-east 10.1.0.20"]);
        assert_eq!(net.conflicts, []);
    }
    let mut net = Net::new([office(EAST), office(WIFI)]);
    assert_eq!(net.browse(), BESIDE_LOCAL);
    assert_eq!(net.conflicts, []);
}

#[test]
fn a_device_that_has_just_moved_to_the_clients_link_never_meets_its_old_records() {
    for (leave, pause) in [(Net::unplug as fn(&mut Net, &Device), 0), (Net::switch_off, 500), (Net::switch_off, 1500)] {
        let mut net = Net::browsed([office(EAST)]);
        leave(&mut net, &office(EAST));
        net.run(ms(pause));
        net.plug(office(WIFI));
        pester(&mut net, 15);
        assert_eq!(net.conflicts, [], "after {pause} ms");
        assert_eq!(net.listed(), ["Office at Office-host 10.3.0.20"]);
    }
}

#[test]
fn a_device_on_both_links_speaks_for_itself() {
    let here = with(office(WIFI), [address("Office-host.local", "10.1.0.20")]);
    let there = with(office(EAST), [address("Office-host.local", "2001:db8:1::20")]);
    let mut net = Net::new([here, there]);
    assert_eq!(net.browse(), ["Office at Office-host 10.1.0.20 10.3.0.20"]);
    assert_eq!((net.withheld(), &net.conflicts), (vec!["local_device"], &vec![]));
}

#[test]
fn a_device_that_moves_between_links_keeps_its_name() {
    for leave in [Net::unplug, Net::switch_off] {
        let mut net = Net::browsed([office(EAST)]);
        leave(&mut net, &office(EAST));
        net.plug(office(WEST));
        let sent = net.responses(secs(15));
        assert!(records(&sent).all(|it| !it.record.name.readable().contains("west")));
        assert_eq!(net.listed(), ["Office at Office-host 10.2.0.20"]);
    }
}

#[test]
fn the_newer_of_two_twins_is_renamed_and_the_older_is_not_disturbed() {
    let mut net = Net::browsed([office(WEST)]);
    net.plug(office(EAST));
    assert!(records(&net.responses(secs(5))).all(|it| it.ttl > 0));
    assert_eq!(net.listed(), ["Office (east) at Office-host-east 10.1.0.20", "Office at Office-host 10.2.0.20"]);
}

#[test]
fn a_twin_keeps_its_alias_after_the_other_has_gone() {
    let mut net = Net::browsed([office(EAST), office(WEST)]);
    assert_eq!(net.listed(), [TWIN, FIRST]);
    net.switch_off(&office(EAST));
    net.run(secs(10_000));
    assert_eq!(net.browse(), [TWIN]);
}

#[test]
fn a_twin_keeps_its_alias_over_a_restart_and_is_found_by_it() {
    let mut net = Net::browsed([office(EAST), office(WEST)]);
    let stored = net.routers[0].proxy.shares().names().to_json();
    net.stop(0);
    net.switch_off(&office(EAST));
    net.run(secs(4500));
    net.start_router(SHARE, LINKS, Names::from_json(&stored).unwrap());
    net.ask("Office-host.local", Type::A);
    net.ask("Office-host-west.local", Type::A);
    net.run(secs(2));
    assert_eq!(net.data("Office-host.local", Type::A), NOTHING);
    assert_eq!(net.data("Office-host-west.local", Type::A), ["10.2.0.20"]);
    assert_eq!(net.browse(), [TWIN]);
}

/// The binary of commit 293d562 wrote the file.
#[test]
fn names_of_format_1_are_read() {
    let mut net = Net::new([office(EAST), office(WEST), printer("Lab", WEST, 21)]);
    let names = Names::from_json(include_str!("names-format-1.json")).unwrap();
    net.routers[0].proxy.shares_mut().restore(names, Default::default());
    let office = ["Office (east) at Office-host-east 10.1.0.20", "Office at Office-host 10.2.0.20"];
    assert_eq!(net.browse(), ["Lab (west) at Lab-host 10.2.0.21", office[0], office[1]]);
}

#[test]
fn names_of_a_later_format_or_damaged_ones_are_refused() {
    assert!(matches!(Names::from_json(r#"{"format": 3, "names": 7}"#), Err(FileError::Format(3))));
    for text in ["", "{}", r#"{"format": 1, "holders": {"east": ["a..b"]}}"#] {
        assert!(matches!(Names::from_json(text), Err(FileError::Damaged(_))), "{text}");
    }
}

#[test]
fn odd_and_long_names_get_an_alias_that_survives_being_stored() {
    let instance = format!("\\.\\\\\\000\\255\"{}", "é".repeat(26));
    let mut net = Net::browsed([EAST, WEST].map(|link| printer(&instance, link, 20)));
    let (before, stored) = (net.listed(), net.routers[0].proxy.shares().names().to_json());
    assert!(before[0].contains("é (west) at "), "{before:?}");
    net.stop(0);
    net.unplug(&printer(&instance, EAST, 20));
    net.run(secs(4500));
    net.start_router(SHARE, LINKS, Names::from_json(&stored).unwrap());
    assert_eq!(net.browse(), before[..1]);
}

#[test]
fn twins_under_two_types_of_one_bundle_are_told_apart() {
    let mut net = Net::browsed([office(EAST), service("Office", "_ipps._tcp", WEST, 20)]);
    net.ask("_ipps._tcp.local", Type::PTR);
    net.run(secs(5));
    assert_eq!((net.listed(), net.listed_on(WIFI, "_ipps._tcp.local")), (vec![FIRST.into()], vec![TWIN.into()]));
}

#[test]
fn urls_in_a_twins_text_lead_to_the_twin() {
    let page = |host: &str| text("Office._ipp._tcp.local", &format!("adminurl=http://{host}.local:631/admin"));
    let net = Net::browsed([EAST, WEST].map(|link| changed(office(link), page("Office-host"))));
    assert_eq!(net.data("Office._ipp._tcp.local", Type::TXT), [page("Office-host").data_text()]);
    assert_eq!(net.data("Office (west)._ipp._tcp.local", Type::TXT), [page("Office-host-west").data_text()]);
}

#[test]
fn a_matter_instance_is_never_renamed() {
    const MATTER: &str = "_matter._tcp.local";
    let [first, second] = [EAST, WEST].map(|link| service("AB-01", "_matter._tcp", link, 20));
    let mut net = Net::new([first.clone(), second]);
    net.ask(MATTER, Type::PTR);
    net.run(secs(30));
    assert_eq!(net.listed_on(WIFI, MATTER), ["AB-01 at AB-01-host 10.1.0.20"]);
    assert_eq!(net.withheld(), ["fixed_name"]);
    net.switch_off(&first);
    net.run(secs(15));
    assert!(
        matches!(&net.listed_on(WIFI, MATTER)[..], [only] if only.starts_with("AB-01 at") && only.ends_with("10.2.0.20"))
    );
}
