//! What the proxy sends on a link, and what it believes there.

use std::net::{IpAddr, UdpSocket};

use hickory_proto::rr::RecordType::{A, PTR, SOA};

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE, Host, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::responder::{GroupSocket, MDNS_PORT, Responder};
use crate::sites::site::{DNS_PORT, HOST_ZONE, PRINTERS, Site, ZONE, listing};

#[test]
fn queries_leave_from_port_5353_with_ip_ttl_255_and_ask_for_multicast_replies() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        site.serve();

        site.client(V4).udp().send_message(&dns::query(&format!("absent.{HOST_ZONE}"), A));

        for family in Family::BOTH {
            let query = eventually(|| {
                responder.heard().into_iter().find(|query| query.family == family).ok_or(format!("no {family:?} query"))
            });
            let questions = &query.message.queries;
            assert_eq!((query.source_port, query.ip_ttl), (MDNS_PORT, 255), "{query:?}");
            assert!(questions.iter().any(|question| question.name == dns::name("absent.local")), "{query:?}");
            assert!(questions.iter().all(|question| !question.mdns_unicast_response), "{query:?}");
        }
    });
}

#[test]
fn a_response_from_another_port_is_ignored() {
    lab::run(|lab| {
        let site = Site::new(lab);
        assert_ignored(&site, |family, packet| GroupSocket::open(&site.lan.host, family, 5354).send(packet));
    });
}

#[test]
fn a_unicast_response_from_another_interface_is_ignored() {
    lab::run(|lab| {
        let site = Site::new(lab);
        assert_ignored(&site, |family, packet| {
            unicast(&site.office.host, site.office.host_address(family), site.lan.router_address(family), packet);
        });
    });
}

#[test]
fn a_unicast_response_routed_onto_the_link_is_ignored() {
    lab::run(|lab| {
        let site = Site::new(lab);
        // A foreign source address is how a packet looks that a second router has forwarded onto the link.
        site.office.assign(&site.lan.host, HOST_INTERFACE, 99);
        assert_ignored(&site, |family, packet| {
            unicast(&site.lan.host, site.office.address(family, 99), site.lan.router_address(family), packet);
        });
    });
}

#[test]
fn a_damaged_response_is_ignored() {
    lab::run(|lab| {
        let site = Site::new(lab);
        assert_ignored(&site, |family, packet| {
            let socket = GroupSocket::open(&site.lan.host, family, MDNS_PORT);
            // Empty, then cut in the header, after it, and in the first record.
            for length in [0, 5, 12, 35] {
                socket.send(&packet[..length]);
            }
        });
    });
}

/// Has `deliver` send a printer's announcement in each family, and checks that a browse never lists it.
fn assert_ignored(site: &Site, deliver: impl Fn(Family, &[u8])) {
    site.serve();
    let mut genuine = Vec::new();
    for (family, node) in Family::BOTH.into_iter().zip(30..) {
        // The exchange settles ARP and neighbour discovery, which would hold a unicast packet back.
        for subnet in [&site.lan, &site.office] {
            Client::new(&subnet.host, (subnet.router_address(family), DNS_PORT)).lookup(ZONE, SOA);
        }
        deliver(family, &site.printer("Impostor", 66).announcement());

        // Once a later packet shows in the answer, the earlier one has had its chance.
        let instance = format!("Genuine {family:?}");
        GroupSocket::open(&site.lan.host, family, MDNS_PORT).send(&site.printer(&instance, node).announcement());
        genuine.push(listing(&instance));
        site.client(V4).wait_for(PRINTERS, PTR, &genuine);
    }
}

fn unicast(host: &Host, source: IpAddr, destination: IpAddr, packet: &[u8]) {
    let socket = host.enter(|| UdpSocket::bind((source, MDNS_PORT))).unwrap();
    socket.send_to(packet, (destination, MDNS_PORT)).unwrap();
}
