//! A device is listed once, under a name that stays its own.

use super::names::{FIRST, TWIN, office};
use super::net::*;
use super::reflector::{Manner, Reflector};
use crate::mdns::mark;
use crate::share::Names;
use crate::tests::sim::devices::{Device, address, pointer, query, srv, text};
use crate::wire::{CLASS_IN, Header, MAX_MESSAGE, Section, Type, Writer};

const OFFICE: &str = "Office._ipp._tcp.local";
const HOST: &str = "Office-host.local";
const SCANNERS: &str = "_uscan._tcp.local";

fn identified(uuid: &str, link: u32) -> Device {
    changed(office(link), text(OFFICE, &format!("UUID={uuid}")))
}

fn with_scanner(device: Device) -> Device {
    let scanner = format!("Office.{SCANNERS}");
    let host = device.records.iter().find(|it| it.rtype == Type::SRV).unwrap().data.target().unwrap().to_string();
    with(device, [pointer(SCANNERS, &scanner), srv(&scanner, &host), text(&scanner, "rs=eSCL")])
}

fn has_no_twins(net: &Net) -> bool {
    net.routers[0].proxy.shares().twins(net.now()).is_empty()
}

#[test]
fn a_laptop_on_two_links_is_listed_once_and_stays_when_it_leaves_one() {
    for leave in [Net::switch_off, Net::unplug] {
        let mut net = Net::browsed([identified("12", EAST), identified("12", WEST)]);
        assert_eq!(net.listed(), [FIRST]);
        leave(&mut net, &identified("12", EAST));
        assert!(records(&net.responses(secs(125))).all(|it| it.ttl > 0));
        assert_eq!((net.browse(), has_no_twins(&net)), (vec!["Office at Office-host 10.2.0.20".into()], true));
    }
}

#[test]
fn a_laptop_that_is_on_the_clients_link_too_speaks_for_itself() {
    let mut net = Net::new([identified("12", EAST), identified("12", WIFI)]);
    assert_eq!(net.browse(), ["Office at Office-host 10.3.0.20"]);
    assert_eq!((net.withheld(), has_no_twins(&net)), (vec!["local_device"], true));
}

#[test]
fn the_routers_own_service_is_listed_once() {
    let mut net = Net::new([EAST, WEST].map(|link| printer("Hall", link, 1)));
    assert_eq!(net.browse(), ["Hall at Hall-host 10.1.0.1"]);
}

#[test]
fn a_container_that_names_the_router_leads_to_the_routers_address_on_the_clients_link() {
    let router = Device { interface: WIFI, ..Device::new(vec![address("Hall-host.local", "10.3.0.1")]) };
    let mut net = Net::new([printer("Hall", EAST, 1), router]);
    assert_eq!((net.browse(), &net.conflicts), (vec!["Hall at Hall-host 10.3.0.1".into()], &vec![]));
}

#[test]
fn a_device_behind_two_border_routers_is_listed_once() {
    let lamp = |interface| Device { interface, ..Device::service("Lamp", "_ipp._tcp", &["fd12:3456::7"]) };
    let mut net = Net::with(&format!("{SHARE}routed = 'fd12:3456::/48'"), [EAST, WEST].map(lamp));
    assert_eq!(net.browse(), ["Lamp at Lamp-host"]);
}

#[test]
fn an_address_in_routed_is_given_beside_one_on_the_link() {
    let container = with(office(EAST), ["172.17.0.2", "198.51.100.1"].map(|it| address(HOST, it)));
    let mut net = Net::with(&format!("{SHARE}routed = '198.51.100.1/32'"), [container]);
    assert_eq!(net.browse(), [format!("{FIRST} 198.51.100.1")]);
}

#[test]
fn a_device_that_roams_and_returns_is_not_its_own_twin() {
    for away in (500..12_000).step_by(450) {
        let mut net = Net::browsed([office(EAST)]);
        net.change(&office(EAST), office(WEST));
        net.run(ms(away));
        net.change(&office(WEST), office(EAST));
        net.run(secs(30));
        assert_eq!((net.listed(), has_no_twins(&net)), (vec![FIRST.into()], true), "{away} ms");
    }
}

#[test]
fn a_passing_reflector_renames_nothing() {
    for manner in [Manner::Strips, Manner::StripsResponses, Manner::Caches] {
        let mut net = Net::browsed([office(EAST), office(WEST)]);
        net.reflector = Some(Reflector::new(manner, [WEST, WIFI]));
        for _ in 0..3 {
            net.send(WEST, client(WEST, 1), query(IPP, Type::PTR, CLASS_IN, &[]));
            net.browse();
        }
        net.reflector = None;
        net.run(secs(200));
        assert_eq!(net.browse(), [TWIN, FIRST], "{manner:?}");
    }
}

#[test]
fn a_printer_that_was_off_gets_its_name_back() {
    for [first, other] in [[identified("11", EAST), identified("22", WEST)], [office(EAST), office(WEST)]] {
        let mut net = Net::browsed([first.clone()]);
        net.switch_off(&first);
        net.run(secs(10));
        net.plug(other);
        net.run(secs(10));
        net.plug(first);
        net.run(secs(10));
        assert_eq!(net.listed(), [TWIN, FIRST]);
    }
}

#[test]
fn a_newcomer_with_another_identifier_never_has_the_name_even_on_the_same_link() {
    let mut net = Net::browsed([identified("11", EAST)]);
    net.switch_off(&identified("11", EAST));
    net.run(secs(10));
    net.plug(changed(identified("22", EAST), address(HOST, "10.1.0.21")));
    net.run(secs(5));
    assert_eq!(net.listed(), ["Office (east) at Office-host-east 10.1.0.21"]);
}

#[test]
fn a_printer_that_replaces_another_at_its_address_has_its_name() {
    let mut net = Net::browsed([identified("11", EAST)]);
    net.change(&identified("11", EAST), identified("22", EAST));
    assert_eq!(net.browse(), [FIRST]);
}

#[test]
fn a_twin_that_moves_keeps_its_alias_and_does_not_inherit_the_name() {
    let share = SHARE.replace("'*west'", "'*west', 'guest'");
    for (twin, to) in [(identified("22", WEST), identified("22", EAST)), (office(WEST), office(GUEST))] {
        let first = if twin.records == office(WEST).records { office(EAST) } else { identified("11", EAST) };
        let mut net = Net::with(&share, [first.clone(), twin.clone()]);
        net.browse();
        net.switch_off(&first);
        net.run(secs(60));
        let moved = changed(to.clone(), address(HOST, &format!("10.{}.0.77", to.interface)));
        net.change(&twin, moved);
        net.run(secs(20));
        assert_eq!(net.listed(), [format!("Office (west) at Office-host-west 10.{}.0.77", to.interface)]);
    }
}

#[test]
fn devices_with_one_identifier_and_different_hosts_are_two() {
    let other = changed(changed(identified("1", WEST), srv(OFFICE, "b.local")), address("b.local", "10.2.0.20"));
    assert_eq!(Net::new([identified("1", EAST), other]).browse(), ["Office (west) at b 10.2.0.20", FIRST]);
}

#[test]
fn a_twins_scanner_has_the_name_of_its_printer_whichever_is_asked_for_first() {
    for order in [[IPP, SCANNERS], [SCANNERS, IPP]] {
        let mut net = Net::with(&SHARE.replace("'airplay'", "'scanning'"), [office(EAST), with_scanner(office(WEST))]);
        for browse in order {
            net.ask(browse, Type::PTR);
            net.run(secs(10));
        }
        let (printers, scanners) = (net.listed(), net.listed_on(WIFI, SCANNERS));
        assert!(
            printers.len() == 2 && matches!(&scanners[..], [it] if printers.contains(it)),
            "{printers:?} {scanners:?}"
        );
    }
}

#[test]
fn a_speaker_is_renamed_with_its_screen() {
    let tv = |link: u32| {
        let (screen, speaker) =
            (service("TV", "_airplay._tcp", link, 20), format!("AABBCC00000{link}@TV._raop._tcp.local"));
        let id = text("TV._airplay._tcp.local", &format!("deviceid=AA:BB:CC:00:00:0{link}"));
        with(
            changed(screen, id),
            [pointer("_raop._tcp.local", &speaker), srv(&speaker, "TV-host.local"), text(&speaker, "a")],
        )
    };
    let mut net = Net::new([EAST, WEST].map(tv));
    net.ask("_raop._tcp.local", Type::PTR);
    net.ask("_airplay._tcp.local", Type::PTR);
    net.run(secs(2));
    assert_eq!(net.listed_on(WIFI, "_airplay._tcp.local")[0], "TV (west) at TV-host-west 10.2.0.20");
    assert_eq!(net.listed_on(WIFI, "_raop._tcp.local")[1], "AABBCC000002@TV (west) at TV-host-west 10.2.0.20");
}

#[test]
fn devices_of_unrelated_kinds_may_have_one_name() {
    let tv = changed(service("Office", "_airplay._tcp", WEST, 20), srv("Office._airplay._tcp.local", "tv.local"));
    let mut net = Net::browsed([office(EAST), changed(tv, address("tv.local", "10.2.0.20"))]);
    net.ask("_airplay._tcp.local", Type::PTR);
    net.run(secs(5));
    assert_eq!(net.listed_on(WIFI, "_airplay._tcp.local"), ["Office at tv 10.2.0.20"]);
}

#[test]
fn a_third_device_of_one_name_is_listed_whenever_it_comes() {
    for delay in (0..6000).step_by(400) {
        let mut net = Net::with(&SHARE.replace("'*west'", "'*west', 'guest'"), [office(EAST)]);
        net.browse();
        net.plug(office(WEST));
        net.run(ms(delay));
        net.plug(office(GUEST));
        net.run(secs(6));
        assert_eq!(net.listed().len(), 3, "{delay} ms");
    }
}

#[test]
fn a_laptop_that_browses_before_it_probes_is_not_told_its_old_address() {
    let mut net = Net::browsed([office(EAST)]);
    net.unplug(&office(EAST));
    net.send(WIFI, ([10, 3, 0, 20], 5353).into(), query(IPP, Type::PTR, CLASS_IN, &[]));
    assert_eq!(net.responses(ms(250)).len(), 0);
    net.plug(office(WIFI));
    net.run(secs(20));
    assert_eq!((net.listed(), &net.conflicts), (vec!["Office at Office-host 10.3.0.20".into()], &vec![]));
}

#[test]
fn a_guest_who_poses_as_a_router_changes_no_other_link_and_takes_no_room() {
    let share = SHARE.replace("['*wifi']", "['wifi', 'guest']") + "[limits]\nshared-names = 4";
    let mut net = Net::with(&share, [office(EAST), office(WEST)]);
    net.keep_browsing(GUEST);
    net.browse();
    for n in 0..50 {
        let (instance, host) = (format!("Office (x{n:03}).{IPP}"), format!("Office-host-x{n}.local"));
        let mut forged = Writer::new(Header { id: 0, flags: Header::QR }, MAX_MESSAGE).with_edns(Some(mark()));
        forged.records(Section::Answer, [&srv(&instance, &host), &address(&host, "10.1.0.20")].map(|it| (it, 120)));
        net.send(GUEST, client(GUEST, 1), forged.finish());
        net.run(ms(100));
    }
    for link in [EAST, WEST] {
        net.plug(printer("Lab", link, 21));
    }
    assert_eq!(net.browse()[2..], [TWIN, FIRST]);
}

#[test]
fn a_sleep_proxy_makes_neither_itself_nor_its_printer_a_reflector() {
    let mut net = Net::browsed([office(EAST)]);
    for speaker in [[10, 1, 0, 99], [10, 1, 0, 20]].repeat(4) {
        net.ask(HOST, Type::A);
        net.run(ms(400));
        net.send(EAST, (speaker, 5353).into(), office(EAST).announcement());
        net.run(secs(1));
    }
    assert_eq!((net.routers[0].proxy.shares().reflectors().count(), net.listed()), (0, vec![FIRST.into()]));
}

#[test]
fn a_twin_can_be_forgotten_by_its_name_or_by_its_alias() {
    for (name, expected) in
        [("office", "Office at Office-host"), ("Office (west)", "Office (west) at Office-host-west")]
    {
        let mut net = Net::browsed([identified("11", EAST), identified("22", WEST)]);
        net.switch_off(&identified("11", EAST));
        net.run(secs(100));
        let twins = net.routers[0].proxy.shares().twins(net.now());
        let seen: Vec<_> = twins.iter().map(|twin| (&*twin.offered_as, &*twin.link, twin.is_present)).collect();
        assert_eq!(seen[..2], [("Office", "east", false), ("Office (west)", "west", true)]);
        assert!((95..=100).contains(&(twins[1].last_seen.unwrap() - twins[0].last_seen.unwrap())));

        assert_eq!(net.routers[0].proxy.shares_mut().forget("Nobody"), NOTHING);
        assert!(net.routers[0].proxy.shares_mut().forget(name).contains(&"Office-host-west.local".into()));
        net.run(secs(5));
        assert_eq!(net.listed(), [format!("{expected} 10.2.0.20")]);
    }
}

#[test]
fn the_twins_that_have_been_gone_longest_make_room() {
    let twins = |instance: &str, number| [EAST, WEST].map(|link| printer(instance, link, number));
    let mut net = Net::with(&format!("{SHARE}[limits]\nshared-names = 4"), []);
    net.keep_browsing(WIFI);
    for (instance, number) in [("First", 20), ("Second", 21), ("Third", 22)] {
        twins(instance, number).into_iter().for_each(|device| net.plug(device));
        net.run(secs(10));
        assert_eq!(net.listed().len(), 2);
        twins(instance, number).iter().for_each(|device| net.switch_off(device));
        net.run(secs(10));
    }
    let twins = net.routers[0].proxy.shares().twins(net.now());
    assert!(twins.iter().any(|it| it.name == "Second") && twins.iter().all(|it| it.name != "First"), "{twins:?}");
}

#[test]
fn each_name_of_format_1_stays_with_its_device_when_that_moves_and_is_stored_anew() {
    // The printer on `east` has the name, and the scanner on `west`.
    let stored = r#"{"format": 1,
        "twins": [{"name": "Office._ipp._tcp.local", "link": "west", "alias": "Office (west)._ipp._tcp.local"},
                  {"name": "Office._uscan._tcp.local", "link": "east", "alias": "Office (east)._uscan._tcp.local"},
                  {"name": "Office-host.local", "link": "west", "alias": "Office-host-west.local"}],
        "holders": {"east": ["Office._ipp._tcp.local", "Office-host.local"], "west": ["Office._uscan._tcp.local"]}}"#;
    let share = SHARE.replace("'airplay'", "'scanning'");
    let device = |uuid, link| with_scanner(identified(uuid, link));
    let mut net = Net::with(&share, [device("11", EAST), device("22", WEST)]);
    net.routers[0].proxy.shares_mut().restore(Names::from_json(stored).unwrap(), Default::default());
    net.ask(SCANNERS, Type::PTR);
    assert_eq!(net.browse(), [TWIN, FIRST]);
    assert_eq!(
        net.listed_on(WIFI, SCANNERS),
        ["Office (east) at Office-host 10.1.0.20", "Office at Office-host-west 10.2.0.20"]
    );

    let files = net.stop(0);
    net.change(&device("11", EAST), device("11", WEST));
    net.change(&device("22", WEST), device("22", EAST));
    net.restart(0, &share, &files);
    assert_eq!(net.browse(), ["Office (west) at Office-host-west 10.1.0.20", "Office at Office-host 10.2.0.20"]);
}

#[test]
fn a_link_whose_devices_have_the_aliases_too_gets_a_later_one() {
    let residents = ["Office", "Office (east)", "Office (east 2)"].into_iter().zip(30..);
    let residents = residents.map(|(name, n)| {
        let instance = format!("{name}.{IPP}");
        let host = format!("resident{n}.local");
        let records = vec![srv(&instance, &host), text(&instance, "a=b"), address(&host, &format!("10.3.0.{n}"))];
        Device { interface: WIFI, ..Device::new(records) }
    });
    let mut net = Net::new(residents.chain([office(EAST)]));
    net.browse();
    net.run(secs(60));
    assert_eq!(net.browse(), ["Office (east 3) at Office-host 10.1.0.20"]);
}

#[test]
fn a_host_with_the_longest_name_of_an_instance_survives_being_stored() {
    let host = format!("{0}.{0}.{0}.{1}.{IPP}", "a".repeat(63), "a".repeat(43));
    let records = vec![pointer(IPP, OFFICE), srv(OFFICE, &host), text(OFFICE, "a=b"), address(&host, "10.1.0.20")];
    let stored = Net::browsed([Device { interface: EAST, ..Device::new(records) }]).stop(0).names;
    assert_eq!(stored.matches("10.1.0.20").count(), 2);
    assert_eq!(Names::from_json(&stored).unwrap().to_json(), stored);
}

#[test]
fn a_laptop_that_was_taken_for_twins_gets_its_plain_name_once_it_is_identified() {
    let mut net = Net::browsed([office(EAST), office(WEST)]);
    assert_eq!(net.listed(), [TWIN, FIRST]);
    for link in [WEST, EAST] {
        net.change(&office(link), identified("11", link));
    }
    net.run(secs(20));
    assert_eq!((net.browse(), has_no_twins(&net)), (vec![FIRST.to_owned()], true));
}

#[test]
fn a_laptop_with_two_names_in_format_1_keeps_the_plain_one() {
    let mut net = Net::new([EAST, WEST].map(|link| identified("11", link)));
    let names = Names::from_json(include_str!("names-format-1.json")).unwrap();
    net.routers[0].proxy.shares_mut().restore(names, Default::default());
    assert_eq!(net.browse(), [FIRST]);
}

#[test]
fn a_printer_whose_scanner_has_another_uuid_is_one_device_at_a_new_address_too() {
    let share = SHARE.replace("'airplay'", "'scanning'");
    let device = |last| {
        let mut device = with_scanner(changed(printer("Office", EAST, last), text(OFFICE, "UUID=11")));
        *device.records.last_mut().unwrap() = text(&format!("Office.{SCANNERS}"), "UUID=22");
        Device { sends_additionals: false, ..device }
    };
    let mut net = Net::with(&share, [device(20)]);
    net.browse();
    let files = net.stop(0);
    net.unplug(&device(20));
    net.place(device(21));
    net.run(secs(6000));
    net.restart(0, &share, &files);
    net.ask(SCANNERS, Type::PTR);
    net.run(secs(10));
    assert_eq!(net.listed_on(WIFI, SCANNERS), ["Office at Office-host 10.1.0.21"]);
}

#[test]
fn the_first_device_of_a_name_gets_it_back_at_a_new_address_or_after_taking_turns() {
    for takes_turns in [false, true] {
        let mut net = Net::browsed([office(EAST)]);
        net.switch_off(&office(EAST));
        net.plug(office(WEST));
        net.run(secs(20));
        if takes_turns {
            net.switch_off(&office(WEST));
        }
        net.plug(printer("Office", EAST, 21));
        net.run(secs(20));
        if takes_turns {
            net.plug(office(WEST));
        }
        net.run(secs(20));
        assert_eq!(net.browse(), [TWIN, "Office at Office-host 10.1.0.21"], "{takes_turns}");
    }
}

#[test]
fn a_printer_that_moves_to_its_twins_old_address_keeps_its_own_name() {
    let mut net = Net::browsed([identified("11", EAST), identified("22", WEST)]);
    net.switch_off(&identified("11", EAST));
    net.switch_off(&identified("22", WEST));
    net.run(secs(10));
    net.plug(identified("11", WEST));
    assert_eq!(net.browse(), ["Office at Office-host 10.2.0.20"]);
}

#[test]
fn one_links_endless_names_do_not_wear_out_the_name_of_a_printer_that_is_off() {
    let mut net = Net::with(&format!("limits.shared-names = 16\n{SHARE}"), [identified("11", EAST)]);
    net.browse();
    net.switch_off(&identified("11", EAST));
    let many: Vec<_> = (0..30).map(|n| printer(&format!("P{n}"), WEST, 30)).collect();
    for device in &many {
        net.plug(device.clone());
        net.run(secs(3));
    }
    many.iter().for_each(|device| net.switch_off(device));
    net.plug(identified("22", WEST));
    net.run(secs(5));
    assert_eq!(net.browse(), [TWIN]);
}

#[test]
fn a_scanner_does_not_take_the_name_of_a_printer_on_the_clients_link() {
    let resident = Device { interface: WIFI, ..identified("22", WIFI) };
    let mut net =
        Net::with(&SHARE.replace("'airplay'", "'scanning'"), [with_scanner(identified("11", EAST)), resident]);
    net.ask(SCANNERS, Type::PTR);
    net.run(secs(20));
    assert_eq!(net.listed_on(WIFI, SCANNERS), ["Office (east) at Office-host-east 10.1.0.20"]);
}
