//! Several links, and links that change under the proxy.

use hickory_proto::rr::RecordType::{A, PTR};

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE, Process, Subnet};
use crate::peers::device::Device;
use crate::peers::responder::Responder;
use crate::sites::site::{HOST_ZONE, PRINTERS, Site, listing};

/// A `[[link]]` table that serves each matching interface under its own name.
fn link_table(interface: &str) -> String {
    format!("[[link]]\ninterface = '{interface}'\ndomain = '{{interface}}.example.net'\n")
}

/// Puts a printer on a subnet. Its host name is the same on every one.
fn add_printer(subnet: &Subnet, instance: &str, families: &[Family]) -> Responder {
    let responder = Responder::start(&subnet.host, families);
    responder.plug_in(&Device::printer(instance, "printer", &[subnet.address(V4, 30)]));
    responder
}

#[test]
fn links_share_neither_questions_nor_answers() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let annex = lab.subnet("annex", 2);
        add_printer(&site.lan, "Plotter", &Family::BOTH);
        let annex_responder = add_printer(&annex, "Laser", &Family::BOTH);
        site.serve_with(&link_table("annex")).wait_for_log("link annex is up");
        let client = site.client(V4);

        assert_eq!(client.lookup(PRINTERS, PTR), [listing("Plotter")]);
        assert!(annex_responder.heard().is_empty(), "{:?}", annex_responder.heard());

        let laser = dns::ptr("Laser._ipp._tcp.annex.example.net");
        assert_eq!(client.lookup("_ipp._tcp.annex.example.net", PTR), [laser]);
        assert_eq!(client.lookup(PRINTERS, PTR), [listing("Plotter")]);
        for (zone, subnet) in [(HOST_ZONE, &site.lan), ("annex.example.net", &annex)] {
            assert_eq!(client.lookup(&format!("printer.{zone}"), A), [dns::address(subnet.address(V4, 30))]);
        }
    });
}

/// By default Linux lets one socket join only 20 IPv4 groups.
#[test]
fn more_than_twenty_links_are_served() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let vlans: Vec<_> = (10..34).map(|number| (number, lab.subnet(&format!("vlan{number}"), number))).collect();
        let mut proxy = site.serve_with(&link_table("vlan*"));

        for (number, subnet) in &vlans {
            add_printer(subnet, "Plotter", &[V4]);
            proxy.wait_for_log(&format!("link vlan{number} is up"));
            let found = site.client(V4).lookup(&format!("printer.vlan{number}.example.net"), A);
            assert_eq!(found, [dns::address(subnet.address(V4, 30))]);
        }
    });
}

#[test]
fn an_interface_that_is_made_and_remade_later_is_served() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve_with(&link_table("vlan*"));

        for (instance, number) in [("Plotter", 7), ("Laser", 8)] {
            add_printer(&lab.subnet("vlan7", number), instance, &Family::BOTH);
            let browse = "_ipp._tcp.vlan7.example.net";
            site.client(V4).wait_for(browse, PTR, &[dns::ptr(&format!("{instance}.{browse}"))]);
            lab.router.ip("link delete vlan7");
        }
        proxy.assert_running();
    });
}

#[test]
fn a_link_that_goes_down_and_up_starts_afresh() {
    lab::run(|lab| {
        assert_starts_afresh(&Site::new(lab), |proxy| {
            lab.router.ip("link set lan1 down");
            proxy.wait_for_log("link lan1 is unusable: it is down");
            lab.router.ip("link set lan1 up");
        });
    });
}

#[test]
fn a_link_that_loses_its_carrier_starts_afresh() {
    lab::run(|lab| {
        let site = Site::new(lab);
        assert_starts_afresh(&site, |proxy| {
            site.lan.host.ip(&format!("link set {HOST_INTERFACE} down"));
            proxy.wait_for_log("link lan1 is unusable: it has no carrier");
            site.lan.host.ip(&format!("link set {HOST_INTERFACE} up"));
        });
    });
}

#[test]
fn a_link_that_is_back_before_the_proxy_looks_starts_afresh() {
    lab::run(|lab| {
        assert_starts_afresh(&Site::new(lab), |proxy| {
            proxy.while_stopped(|| {
                lab.router.ip("link set lan1 down");
                lab.router.ip("link set lan1 up");
                lab.router.wait_for_link("lan1");
            });
        });
    });
}

/// Swaps the printers in silence and has `flap` disturb the link. Only a proxy that drops its cache, and can ask
/// again in both families, then lists exactly the new ones.
fn assert_starts_afresh(site: &Site, flap: impl FnOnce(&mut Process)) {
    let [v4, v6] = Family::BOTH.map(|family| Responder::start(&site.lan.host, &[family]));
    let old = site.printer("Old", 30);
    v4.plug_in(&old);
    let mut proxy = site.serve();
    let client = site.client(V4);
    assert_eq!(client.lookup(PRINTERS, PTR), [listing("Old")]);

    v4.unplug(&old);
    flap(&mut proxy);
    v4.plug_in(&site.printer("Four", 31));
    v6.plug_in(&site.printer("Six", 32));
    site.lan.host.wait_for_link(HOST_INTERFACE);

    client.wait_for(PRINTERS, PTR, &[listing("Four"), listing("Six")]);
}

#[test]
fn an_unusable_link_is_explained_once_and_served_when_mended() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.subnet("off", 2);
        lab.router.ip("link set off down");
        lab.subnet("mute", 3);
        lab.router.ip("link set mute multicast off");
        let loose = lab.wire("loose");
        lab.router.ip("address add 10.77.4.1/24 dev loose");
        lab.router.ip("link set loose up");

        let reasons = [
            ("missing", "no such interface"),
            ("off", "it is down"),
            ("mute", "it has no multicast flag"),
            ("loose", "it has no carrier"),
        ];
        let tables: String = reasons.iter().map(|(interface, _)| link_table(interface)).collect();
        let mut proxy = site.serve_with(&tables);
        for (interface, reason) in reasons {
            proxy.wait_for_log(&format!("link {interface} is unusable: {reason}"));
        }

        // Each of these changes makes the proxy look at all its interfaces again.
        lab.router.ip("link set lan1 down");
        proxy.wait_for_log("link lan1 is unusable");
        lab.router.ip("link set lan1 up");
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Plotter", 30));
        site.client(V4).wait_for(PRINTERS, PTR, &[listing("Plotter")]);
        for (interface, _) in reasons {
            assert_eq!(proxy.log().matches(&format!("link {interface} is ")).count(), 1, "{interface}");
        }

        lab.subnet("missing", 6);
        lab.router.ip("link set off up");
        lab.router.ip("link set mute multicast on");
        loose.ip(&format!("link set {HOST_INTERFACE} up"));
        for (interface, _) in reasons {
            proxy.wait_for_log(&format!("link {interface} is up"));
        }
    });
}
