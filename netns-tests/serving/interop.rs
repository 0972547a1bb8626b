//! Avahi, dig and Unbound as the proxy's peers.

use std::net::Ipv4Addr;

use hickory_proto::rr::RecordType::{A, PTR, SRV, TXT};

use crate::dns;
use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::daemons::{avahi, dig, escaped, unbound};
use crate::peers::device::{IPP_PORT, PRINTER_TXT};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, PRINTERS, Site, ZONE, listing};

#[test]
#[ignore = "needs avahi-daemon and dig"]
fn dig_finds_an_avahi_printer_on_another_subnet() {
    lab::run(|lab| {
        let site = Site::new(lab);
        avahi(lab, &site.lan.host, "inkjet", "Front Desk");
        site.serve();

        let dig = |arguments: &[&str]| dig(&site.office.host, site.office.router_address(V4), arguments);
        let (instance, host) = (escaped(&format!("Front Desk.{PRINTERS}")), escaped(&format!("inkjet.{HOST_ZONE}")));
        assert_eq!(dig(&[&escaped(PRINTERS), "PTR"]), [&*instance]);
        assert_eq!(dig(&[&escaped(&format!("_universal._sub.{PRINTERS}")), "PTR"]), [&*instance]);
        assert_eq!(dig(&[&escaped(&format!("_services._dns-sd._udp.{ZONE}")), "PTR"]), [escaped(PRINTERS)]);
        assert_eq!(dig(&[&instance, "SRV"]), [format!("0 0 {IPP_PORT} {host}")]);
        assert_eq!(dig(&[&instance, "TXT", "+tcp"]), [format!("\"{PRINTER_TXT}\"")]);
        for (family, kind) in [(V4, "A"), (V6, "AAAA")] {
            let address = site.lan.host_address(family).to_string();
            assert_eq!(dig(&[&host, kind]), [&*address]);
            assert_eq!(dig(&["-x", &address]), [&*host]);
        }
    });
}

#[test]
#[ignore = "needs avahi-daemon and unbound"]
fn an_avahi_printer_is_found_through_a_resolver_that_minimises_names_and_randomises_case() {
    lab::run(|lab| {
        let site = Site::new(lab);
        avahi(lab, &site.lan.host, "inkjet", "Front Desk");
        site.serve();
        unbound(lab, &site.office.host, site.office.router_address(V4), &[ZONE, HOST_ZONE]);

        let lookup = |owner: &str, kind| {
            eventually(|| {
                let mut resolver = Client::new(&site.office.host, (Ipv4Addr::LOCALHOST, DNS_PORT)).tcp();
                resolver.send_message(&dns::query(owner, kind));
                // Unbound hangs up on a query that has taken it 1.9 s, and a client then asks again.
                Ok(dns::answers(&dns::decode(&resolver.receive_packet().map_err(|error| error.to_string())?)))
            })
        };
        let (instance, host) = (format!("Front Desk.{PRINTERS}"), format!("inkjet.{HOST_ZONE}"));
        assert_eq!(lookup(PRINTERS, PTR), [listing("Front Desk")]);
        assert_eq!(lookup(&format!("_universal._sub.{PRINTERS}"), PTR), [listing("Front Desk")]);
        assert_eq!(lookup(&instance, SRV), [dns::srv(IPP_PORT, &host)]);
        assert_eq!(lookup(&instance, TXT), [dns::txt(PRINTER_TXT)]);
        assert_eq!(lookup(&host, A), [dns::address(site.lan.host_address(V4))]);
    });
}

#[test]
#[ignore = "needs avahi-daemon"]
fn the_router_is_shared_with_avahi_and_its_services_are_found() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        avahi(lab, &lab.router, "gateway", "Spooler");
        site.serve();

        site.client(V4).wait_for(PRINTERS, PTR, &[listing("Plotter"), listing("Spooler")]);
    });
}
