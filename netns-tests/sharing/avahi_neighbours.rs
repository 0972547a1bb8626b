//! A share beside a real Avahi that has the same names, or that reflects between the same links.

use std::thread::sleep;
use std::time::Duration;

use hickory_proto::rr::RecordType::{A, PTR, SRV};
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE, Host, Lab, Process, within};
use crate::peers::avahi::{reflector, spawn_printer};
use crate::peers::daemons::avahi;
use crate::peers::device::Device;
use crate::peers::neighbour::Neighbour;
use crate::peers::responder::Responder;
use crate::sites::shared_site::SharedSite;

#[track_caller]
fn assert_keeps_its_names(avahi: &Process) {
    let log = avahi.log();
    assert!(log.contains("Host name is inkjet.local."), "{log}");
    assert!(log.contains("Service \"Front Desk\" (/etc/avahi/services/printer.service) successfully"), "{log}");
    assert!(!log.to_lowercase().contains("conflict"), "{log}");
}

#[test]
#[ignore = "needs avahi-daemon"]
fn an_avahi_that_moves_to_the_clients_link_keeps_its_names() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let before = avahi(lab, &site.printers.host, "inkjet", "Front Desk");
        site.serve();
        assert_eq!(site.found(), ["Front Desk at inkjet.local 10.77.1.2"]);

        // It says no goodbye, so the share still holds its old records while it probes.
        before.signal(Signal::SIGKILL);
        let client = Neighbour::member(&site.wifi.host, HOST_INTERFACE, V4);
        let mut after = spawn_printer(lab, &site.wifi.host, "inkjet", "Front Desk");
        while client.receive().authorities.is_empty() {}
        for _ in 0..30 {
            for (name, kind) in [("_ipp._tcp.local", PTR), ("Front Desk._ipp._tcp.local", SRV), ("inkjet.local", A)] {
                client.multicast(&dns::query(name, kind).to_vec().unwrap());
            }
            sleep(Duration::from_millis(100));
        }
        after.wait_for_log("successfully established");

        within(Duration::from_secs(40), || {
            let found = site.found();
            (found == ["Front Desk at inkjet.local 10.77.2.2"]).then_some(()).ok_or(format!("{found:?} are found"))
        });
        assert_keeps_its_names(&after);
    });
}

#[test]
#[ignore = "needs avahi-daemon"]
fn an_avahi_that_was_there_first_keeps_its_names_and_its_twin_gets_others() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let twin = Device::printer("Front Desk", "inkjet", &[site.printers.host_address(V4)]);
        Responder::start(&site.printers.host, &Family::BOTH).plug_in(&twin);
        let local = avahi(lab, &site.wifi.host, "inkjet", "Front Desk");
        // Its announcements are over, so only asking shows that it is there.
        sleep(Duration::from_secs(4));
        site.serve();

        let both = ["Front Desk at inkjet.local 10.77.2.2", "Front Desk (printers) at inkjet-printers.local 10.77.1.2"];
        within(Duration::from_secs(40), || {
            let found = site.found();
            (found == both).then_some(()).ok_or(format!("{found:?} are found"))
        });
        assert_keeps_its_names(&local);
    });
}

/// Avahi caches what the share says on `wifi`, and would answer the share's own refreshes from that.
fn a_dead_printer_leaves_in_spite_of(lab: &Lab, site: &SharedSite, reflecting_host: &Host, node: u8) {
    let responder = Responder::start(&site.printers.host, &Family::BOTH);
    let plotter = site.printer("Plotter", 30).with_ttl(6);
    responder.plug_in(&plotter);
    responder.plug_in(&site.printer("Photo", 31).with_ttl(6));
    reflector(lab, reflecting_host);
    let mut proxy = site.serve();
    let mut browse = site.linkzone(&["browse", "_ipp._tcp", "local", "--watch"]);
    browse.wait_for_stdout("+  Plotter");
    let address = site.wifi.address(V4, node);
    proxy.wait_for_log(&format!("the mDNS reflector at {address} on wifi repeats printers"));

    // The share has offered it by now.
    assert_eq!(site.found().len(), 2);
    responder.unplug(&plotter);
    browse.wait_for_stdout("-  Plotter");
    assert_eq!(site.found(), ["Photo at node31.local 10.77.1.31"]);
}

#[test]
#[ignore = "needs avahi-daemon"]
fn avahis_reflector_on_the_router_is_reported_and_keeps_no_dead_printer_alive() {
    lab::run(|lab| a_dead_printer_leaves_in_spite_of(lab, &SharedSite::new(lab), &lab.router, 1));
}

#[test]
#[ignore = "needs avahi-daemon"]
fn avahis_reflector_on_another_box_is_reported_and_keeps_no_dead_printer_alive() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let other_box = lab.join(&site.printers, "printers", 3);
        lab.attach(&other_box, "eth1", &site.wifi, "wifi", 3);
        a_dead_printer_leaves_in_spite_of(lab, &site, &other_box, 3);
    });
}
