//! What the kernel tells of addresses and interfaces, and what it forgets.

use std::fs;
use std::net::IpAddr;

use hickory_proto::rr::RecordType::{A, AAAA, PTR};

use crate::dns;
use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, HOST_INTERFACE, Lab, eventually};
use crate::peers::responder::Responder;
use crate::sites::site::{HOSTNAME, PRINTERS, Site, listing};

fn sysctl(lab: &Lab, key: &str, value: &str) {
    lab.router.enter(|| fs::write(format!("/proc/sys/net/{key}"), value)).unwrap();
}

fn wait_for_address(lab: &Lab, filter: &str) {
    eventually(|| {
        let listed = lab.router.ip(&format!("-6 address show dev office {filter}"));
        listed.contains("inet6").then_some(()).ok_or(format!("no address is {filter}"))
    });
}

/// Waits until the router is a member of both mDNS groups on `lan1`.
fn wait_for_groups(lab: &Lab) {
    eventually(|| {
        let groups = lab.router.ip("maddress show dev lan1");
        (groups.contains("224.0.0.251") && groups.contains("ff02::fb")).then_some(()).ok_or(groups)
    });
}

/// Makes `lan1` anew at the index that it had.
fn remake(lab: &Lab, site: &Site) {
    let listed = lab.router.ip("-oneline link show lan1");
    let index = listed.split(':').next().unwrap();
    lab.router.ip("link delete lan1");
    lab.router.ip(&format!("link add lan1 index {index} type veth peer name far"));
    site.lan.assign(&lab.router, "lan1", 1);
    lab.router.ip("link set far up");
    lab.router.ip("link set lan1 up");
    lab.router.wait_for_link("lan1");
}

#[test]
fn only_lasting_addresses_are_served_and_printed_as_ours() {
    lab::run(|lab| {
        let site = Site::new(lab);
        sysctl(lab, "ipv6/conf/office/use_tempaddr", "2");
        lab.router.ip("address add fd00:1::1/64 dev office nodad mngtmpaddr");
        wait_for_address(lab, "temporary -tentative");
        lab.router.ip("address add fd00:2::1/64 dev office nodad preferred_lft 0");
        sysctl(lab, "ipv6/conf/office/accept_dad", "1");
        lab.router.ip(&format!("address add {}/64 dev office", site.office.host_address(V6)));
        wait_for_address(lab, "dadfailed");
        let secondary = site.office.address(V4, 9);
        lab.router.ip(&format!("address add {secondary}/24 dev office label free-text"));
        site.serve();

        let (client, lasting) = (site.client(V4), site.office.router_address(V6));
        let managed: IpAddr = "fd00:1::1".parse().unwrap();
        client.wait_for(HOSTNAME, A, &[site.office.router_address(V4), secondary].map(dns::address));
        client.wait_for(HOSTNAME, AAAA, &[lasting, managed].map(dns::address));

        lab.router.ip("address change fd00:1::1/64 dev office nodad preferred_lft 0");
        client.wait_for(HOSTNAME, AAAA, &[dns::address(lasting)]);
        let printed = lab.linkzone(&lab.router, &["delegation", "--config", "linkzone.toml"]).exits_with(0).output();
        assert!(printed.contains(&format!("AAAA {lasting}\n")), "{printed}");
    });
}

#[test]
fn a_port_of_a_bridge_is_unusable_until_it_leaves_the_bridge() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        lab.router.ip("link add br0 up type bridge");
        lab.router.ip("link set lan1 master br0");
        proxy.wait_for_log("link lan1 is unusable: it is a port of br0");

        lab.router.ip("link set lan1 nomaster");
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Plotter", 30));
        site.client(V4).wait_for(PRINTERS, PTR, &[listing("Plotter")]);
    });
}

#[test]
fn an_interface_that_is_made_anew_at_its_index_is_joined_again() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve().while_stopped(|| remake(lab, &site));
        wait_for_groups(lab);
    });
}

#[test]
fn the_groups_are_joined_again_when_the_news_of_an_interface_was_lost() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        let flood: String = (0..4000).map(|n| format!("link set lo mtu {}\n", 2000 + n)).collect();
        proxy.while_stopped(|| {
            lab.router.ip(&format!("-batch {}", lab.write("flood", &flood).display()));
            remake(lab, &site);
        });
        proxy.wait_for_log("were listed again");
        wait_for_groups(lab);
    });
}

#[test]
fn the_link_is_asked_again_when_ipv6_has_gone_and_returned() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve().while_stopped(|| {
            // IPv6 needs 1,280 bytes, and the kernel takes it off an interface that has less.
            lab.router.ip("link set lan1 mtu 1000");
            lab.router.ip("link set lan1 mtu 1500");
            lab.router.ip(&format!("address add {}/64 dev lan1 nodad", site.lan.router_address(V6)));
            lab.router.wait_for_link("lan1");
        });
        wait_for_groups(lab);
        site.lan.host.wait_for_link(HOST_INTERFACE);
        Responder::start(&site.lan.host, &[V6]).plug_in(&site.printer("Plotter", 30));
        for family in Family::BOTH {
            site.client(family).wait_for(PRINTERS, PTR, &[listing("Plotter")]);
        }
    });
}
