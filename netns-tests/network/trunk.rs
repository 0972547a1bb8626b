//! A machine on a trunk port: a switch routes, and the machine has no address on a link, or several.

use std::fs;

use hickory_proto::rr::RecordType::{A, PTR};

use crate::dns;
use crate::lab::{self, Family, HOST_INTERFACE, Host, Lab, Subnet, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::neighbour::Neighbour;
use crate::peers::responder::Responder;
use crate::peers::systemd::Systemd;
use crate::sites::shared_site::SharedSite;
use crate::sites::site::{DNS_PORT, PRINTERS, Site, listing};

const DENY_GUESTS: &str = "[[rule]]\nclient-links = 'guest*'\naction = 'deny'\n";
const FILTER: &str = "net.ipv4.conf.lan1.rp_filter=0";

fn sysctl(host: &Host, key: &str, value: &str) {
    host.enter(|| fs::write(format!("/proc/sys/net/{key}"), value)).unwrap();
}

fn serve_a_printer(site: &Site, extra: &str) -> lab::Process {
    Responder::start(&site.lan.host, &[Family::V4]).plug_in(&site.printer("Payroll", 30));
    site.serve_with(extra)
}

/// How many printers `client` is told of, over UDP and over TCP.
fn printers(client: &Client) -> [usize; 2] {
    let query = dns::query(PRINTERS, PTR);
    [client.udp().exchange(&query), client.tcp().exchange(&query)].map(|reply| dns::answers(&reply).len())
}

/// A subnet that the office's host routes.
fn behind_the_office(lab: &Lab, site: &Site, number: u8) -> Subnet {
    let switch = lab.around(site.office.host, "switch");
    let subnet = switch.subnet(&format!("port{number}"), number);
    switch.forward();
    for family in Family::BOTH {
        lab.router.ip(&format!("route add {} via {}", subnet.prefix(family), site.office.host_address(family)));
    }
    subnet
}

#[test]
fn a_guest_whom_a_switch_routes_to_the_management_address_is_denied() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let [guests, staff] = [50, 51].map(|number| behind_the_office(lab, &site, number));
        lab.wire("guest1").ip(&format!("link set {HOST_INTERFACE} up"));
        lab.router.ip("link set guest1 up");
        let subnets = Family::BOTH.map(|family| guests.prefix(family));
        let _proxy =
            serve_a_printer(&site, &format!("[[interface]]\nname = 'guest1'\nsubnets = {subnets:?}\n{DENY_GUESTS}"));

        for server in Family::BOTH.map(|family| (site.office.router_address(family), DNS_PORT)) {
            assert_eq!(printers(&Client::new(&staff.host, server)), [1, 1], "{server:?}");
            assert_eq!(printers(&Client::new(&guests.host, server)), [0, 0], "{server:?}");
        }
    });
}

#[test]
fn a_denial_holds_for_the_way_in_and_for_a_way_back_that_a_policy_chooses() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let [comes_by_guest, leaves_by_guest, staff] = [50, 51, 52].map(|n| behind_the_office(lab, &site, n));
        // A second wire joins the router to the switch.
        let (switch, guest) = (site.office.host, lab.subnet("guest1", 60));
        lab.attach(&switch, "eth1", &guest, "guest1", 3);
        for (family, flag) in Family::BOTH.into_iter().zip(["-4", "-6"]) {
            switch.ip(&format!("{flag} rule add from {} lookup 7", comes_by_guest.prefix(family)));
            switch.ip(&format!("{flag} route add default via {} table 7", guest.router_address(family)));
            lab.router.ip(&format!("{flag} rule add sport {DNS_PORT} lookup 7"));
            let (prefix, gateway) = (leaves_by_guest.prefix(family), guest.address(family, 3));
            lab.router.ip(&format!("{flag} route add {prefix} via {gateway} table 7"));
        }
        let _proxy = serve_a_printer(&site, DENY_GUESTS);

        for server in Family::BOTH.map(|family| (site.office.router_address(family), DNS_PORT)) {
            assert_eq!(printers(&Client::new(&staff.host, server)), [1, 1], "{server:?}");
            assert_eq!(printers(&Client::new(&comes_by_guest.host, server)), [0, 0], "{server:?}");
            assert_eq!(printers(&Client::new(&leaves_by_guest.host, server)), [0, 0], "{server:?}");
        }
    });
}

#[test]
fn the_prefix_length_of_a_point_to_point_address_is_the_peers() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.router.ip("address add 198.18.0.1 peer 203.0.113.0/24 dev office");
        lab.router.ip("route add 198.18.0.7 dev office");
        let _proxy = site.serve();
        for (address, is_served) in [("203.0.113.7", true), ("198.18.0.7", false)] {
            site.office.host.ip(&format!("address add {address}/32 dev {HOST_INTERFACE}"));
            site.office.host.ip(&format!("route replace 198.18.0.1 dev {HOST_INTERFACE} src {address}"));
            let client = Client::new(&site.office.host, ([198, 18, 0, 1], DNS_PORT));
            let reply = client.ask("_tcp.First Floor.example.net", A);
            assert_eq!(reply.metadata.response_code.low() == 0, is_served, "{address}");
        }
    });
}

#[test]
fn a_link_with_no_ipv4_address_is_heard_once_the_filter_that_is_blamed_is_off() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.router.ip("-4 address flush dev lan1");
        sysctl(&lab.router, "ipv4/conf/lan1/rp_filter", "2");
        let mut proxy = serve_a_printer(&site, "");
        let said = |command| {
            let done = lab.linkzone(&lab.router, &[command, "--config", "linkzone.toml"]).exits_with(0);
            done.output() + &done.log()
        };
        proxy.wait_for_log(FILTER);
        assert!(said("check").contains(FILTER) && said("status").contains(FILTER));

        sysctl(&lab.router, "ipv4/conf/lan1/rp_filter", "0");
        site.client(Family::V4).wait_for(PRINTERS, PTR, &[listing("Payroll")]);
        assert!(!said("check").contains("rp_filter") && !said("status").contains("rp_filter"));
    });
}

#[test]
#[ignore = "needs root and systemd-container"]
fn the_filter_is_blamed_under_the_unit_too() {
    lab::run(|lab| {
        let (site, systemd) = (Site::new(lab), Systemd::boot(lab));
        lab.router.ip("-4 address flush dev lan1");
        systemd.write("/etc/linkzone/linkzone.toml", &site.config(""));
        systemd.succeeds("systemctl start linkzone");
        sysctl(&lab.router, "ipv4/conf/lan1/rp_filter", "1");
        systemd.wait_for("journalctl --unit=linkzone", FILTER);
        systemd.wait_for("linkzone status", FILTER);
        systemd.power_off();
    });
}

#[test]
fn a_device_that_heeds_only_its_own_subnet_is_found_on_a_second_one_and_beside_a_spare_address() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.router.ip("-4 address flush dev lan1");
        for address in ["169.254.8.8/16 scope link", "10.99.0.1/24", "10.77.1.1/24"] {
            lab.router.ip(&format!("address add {address} dev lan1"));
        }
        // With no default route, this filter drops whatever comes from another subnet.
        site.lan.host.ip("-4 route delete default");
        sysctl(&site.lan.host, "ipv4/conf/all/rp_filter", "1");
        let _proxy = serve_a_printer(&site, "");
        assert_eq!(site.client(Family::V4).lookup(PRINTERS, PTR), [listing("Payroll")]);
    });
}

#[test]
fn a_one_shot_question_is_answered_for_a_tunnels_peer_and_behind_proxy_arp() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        Responder::start(&site.printers.host, &Family::BOTH).plug_in(&site.printer("Office", 30));
        let _proxy = site.serve();
        for (ours, route) in [("10.77.2.1 peer 10.77.2.2", None), ("10.88.0.1/32", Some("10.77.2.2 dev wifi"))] {
            lab.router.ip("-4 address flush dev wifi");
            lab.router.ip(&format!("address add {ours} dev wifi"));
            route.map(|route| lab.router.ip(&format!("route add {route}")));
            eventually(|| (site.found().len() == 1).then_some(()).ok_or(format!("nothing is shared with {ours}")));

            let asker = Neighbour::one_shot(&site.wifi.host, HOST_INTERFACE, Family::V4);
            asker.multicast(&dns::query("node30.local", A).to_vec().unwrap());
            assert_eq!(dns::answers(&asker.receive()), [dns::address(site.printers.address(Family::V4, 30))]);
        }
    });
}

#[test]
fn the_remedy_for_a_link_with_no_multicast_flag_works() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.router.ip("link set lan1 multicast off");
        let mut proxy = lab.proxy().config(&site.config("")).spawn();
        proxy.wait_for_log("no multicast flag");
        lab.router.ip(proxy.log().split_once("run `ip ").unwrap().1.split_once('`').unwrap().0);
        proxy.wait_for_log("link lan1 is up");
    });
}
