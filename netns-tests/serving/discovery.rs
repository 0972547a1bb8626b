//! A client on one subnet finds the services of another.

use hickory_proto::rr::RecordType::{A, AAAA, PTR, SRV, TXT};
use mdns_sd::{ServiceDaemon, ServiceInfo};

use crate::dns;
use crate::lab;
use crate::lab::Family::{self, V4, V6};
use crate::peers::device::{Device, IPP_PORT, PRINTER_TXT};
use crate::peers::responder::Responder;
use crate::sites::site::{HOST_ZONE, PRINTERS, Site, ZONE, listing};

#[test]
fn a_service_of_an_independent_responder_is_browsed_and_resolved() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let addresses = Family::BOTH.map(|family| site.lan.host_address(family));
        let properties = [("path", "/wiki")];
        let service =
            ServiceInfo::new("_http._tcp.local.", "Team Wiki", "wiki.local.", &addresses[..], 8080, &properties[..]);
        let daemon = site.lan.host.enter(ServiceDaemon::new).unwrap();
        daemon.register(service.unwrap()).unwrap();
        site.serve();

        let client = site.client(V4);
        let kind = format!("_http._tcp.{ZONE}");
        let (instance, host) = (format!("Team Wiki.{kind}"), format!("wiki.{HOST_ZONE}"));
        client.wait_for(&kind, PTR, &[dns::ptr(&instance)]);
        client.wait_for(&instance, SRV, &[dns::srv(8080, &host)]);
        client.wait_for(&instance, TXT, &[dns::txt("path=/wiki")]);
        client.wait_for(&host, A, &[dns::address(addresses[0])]);
        client.wait_for(&host, AAAA, &[dns::address(addresses[1])]);
        client.wait_for(&format!("_services._dns-sd._udp.{ZONE}"), PTR, &[dns::ptr(&kind)]);
    });
}

#[test]
fn an_ipv4_only_printer_is_found() {
    lab::run(|lab| find_printer_over(&Site::new(lab), V4));
}

#[test]
fn an_ipv6_only_printer_is_found() {
    lab::run(|lab| find_printer_over(&Site::new(lab), V6));
}

#[test]
fn a_link_with_no_ipv6_address_is_served() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.router.ip("-6 address flush dev lan1");
        find_printer_over(&site, V4);
    });
}

#[test]
fn a_link_with_no_ipv4_address_is_served() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.router.ip("-4 address flush dev lan1");
        find_printer_over(&site, V6);
    });
}

fn find_printer_over(site: &Site, family: Family) {
    let address = site.lan.address(family, 30);
    Responder::start(&site.lan.host, &[family]).plug_in(&Device::printer("Plotter", "plotter", &[address]));
    site.serve();

    let client = site.client(family);
    let (instance, host) = (format!("Plotter.{PRINTERS}"), format!("plotter.{HOST_ZONE}"));
    assert_eq!(client.lookup(PRINTERS, PTR), [listing("Plotter")]);
    assert_eq!(client.lookup(&instance, SRV), [dns::srv(IPP_PORT, &host)]);
    assert_eq!(client.lookup(&instance, TXT), [dns::txt(PRINTER_TXT)]);
    assert_eq!(client.lookup(&host, dns::address(address).record_type()), [dns::address(address)]);
}

#[test]
fn an_address_maps_back_to_its_name_in_the_host_domain() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        site.serve();

        for family in Family::BOTH {
            let owner = dns::reverse(site.lan.address(family, 30));
            assert_eq!(site.client(V4).lookup(&owner, PTR), [dns::ptr(&format!("node30.{HOST_ZONE}"))]);
        }
    });
}

#[test]
fn announcements_and_goodbyes_reach_the_client() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        let (plotter, laser) = (site.printer("Plotter", 30), site.printer("Laser", 31));
        responder.plug_in(&plotter);
        site.serve();
        let client = site.client(V4);
        assert_eq!(client.lookup(PRINTERS, PTR), [listing("Plotter")]);

        responder.announce(&laser);
        client.wait_for(PRINTERS, PTR, &[listing("Plotter"), listing("Laser")]);
        responder.say_goodbye(&plotter);
        client.wait_for(PRINTERS, PTR, &[listing("Laser")]);
    });
}
