//! What is offered where.

use super::net::*;
use crate::tests::sim::devices::{Device, address, query};
use crate::wire::{CLASS_IN, Type};

#[test]
fn only_the_named_types_and_their_hosts_are_offered() {
    let mut net = Net::new([service("Shell", "_ssh._tcp", EAST, 30)]);
    net.plug(service("Files", "_smb._tcp", EAST, 31));
    net.run(secs(2));
    for owner in ["_ssh._tcp.local", "Files._smb._tcp.local", "Shell-host.local", "Files-host.local"] {
        net.ask(owner, Type::ANY);
    }
    assert_eq!(net.responses(secs(5)).len(), 0);
}

#[test]
fn a_share_goes_one_way_and_only_between_its_links() {
    let mut net = Net::new([printer("Office", EAST, 20), printer("Laptop", WIFI, 21), printer("Visitor", GUEST, 22)]);
    for link in [EAST, WEST, WIFI, GUEST] {
        net.send(link, client(link, 0), query(IPP, Type::PTR, CLASS_IN, &[]));
    }
    assert!(net.responses(secs(5)).iter().all(|sent| sent.link == WIFI));
    assert_eq!(net.listed(), ["Laptop at Laptop-host 10.3.0.21", "Office at Office-host 10.1.0.20"]);
}

#[test]
fn what_is_shared_to_a_link_is_not_shared_on() {
    let onward = "[[share]]\nservices = ['printing']\nfrom = ['wifi']\nto = ['guest']";
    let mut net = Net::with(&format!("{SHARE}{onward}"), [printer("Office", EAST, 20)]);
    net.start_router(onward, LINKS, Default::default());
    net.send(GUEST, client(GUEST, 0), query(IPP, Type::PTR, CLASS_IN, &[]));
    assert_eq!((net.browse().len(), net.listed_on(GUEST, IPP).len()), (1, 0));
}

#[test]
fn instances_narrow_a_share_and_its_hosts() {
    let devices = [printer("Library 1", EAST, 20), printer("Payroll", EAST, 21)];
    let mut net = Net::with(&format!("{SHARE}instances = ['library *']"), devices);
    net.ask("Payroll-host.local", Type::A);
    assert_eq!(net.browse(), ["Library 1 at Library 1-host 10.1.0.20"]);
    assert_eq!((net.withheld(), net.data("Payroll-host.local", Type::A)), (vec!["not_named"], vec![]));
}

#[test]
fn what_a_rule_hides_from_any_client_of_a_link_is_not_offered_there() {
    for (clients, listed) in [
        ("client-links = ['wifi']", 1),
        ("clients = ['10.3.0.200/32']", 1),
        ("clients = ['10.4.0.0/24']", 2),
        ("client-links = ['guest']", 2),
    ] {
        let mut net = Net::browsed([printer("Office", EAST, 20), printer("Payroll", EAST, 21)]);
        net.update(Some(&format!("{SHARE}[[rule]]\n{clients}\ninstances = ['Payroll']\naction = 'deny'")));
        net.run(secs(3));
        assert_eq!((net.listed().len(), net.withheld()), (listed, vec!["rule"; 2 - listed]), "{clients}");
    }
}

#[test]
fn a_service_beyond_its_links_subnets_needs_routed() {
    let lamp = Device { interface: EAST, ..Device::service("Lamp", "_ipp._tcp", &["fd12:3456::7"]) };
    let mut net = Net::browsed([lamp]);
    assert_eq!((net.listed(), net.withheld()), (vec![], vec!["off_link"]));
    net.update(Some(&format!("{SHARE}routed = ['fd12:3456::/48']")));
    net.run(secs(2));
    assert_eq!(net.data("Lamp-host.local", Type::AAAA), ["fd12:3456::7"]);
}

#[test]
fn a_service_with_only_link_local_addresses_is_not_offered() {
    let device = changed(printer("Office", EAST, 20), address("Office-host.local", "169.254.0.20"));
    assert_eq!(Net::new([device]).browse(), NOTHING);
}
