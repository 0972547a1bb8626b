//! Rules tell clients apart by the address that their packets come from.

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType::{A, PTR, SRV};

use crate::dns;
use crate::lab;
use crate::lab::Family::{self, V4};
use crate::peers::client::{Client, Transport};
use crate::peers::device::IPP_PORT;
use crate::peers::follower::{Change, Follower};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, PRINTERS, Site, listing};

/// The office sees the library's printers and nothing else.
fn rules(site: &Site) -> String {
    let clients = Family::BOTH.map(|family| site.office.prefix(family));
    format!(
        "[[rule]]
         clients = {clients:?}
         services = ['_ipp._tcp']
         instances = ['Library *']
         action = 'allow'

         [[rule]]
         clients = {clients:?}
         action = 'deny'"
    )
}

#[test]
fn each_client_gets_what_the_rules_for_its_address_allow() {
    lab::run(|lab| {
        let (site, staff) = (Site::new(lab), lab.subnet("staff", 2));
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        responder.plug_in(&site.printer("Library Laser", 30));
        responder.plug_in(&site.printer("Payroll", 31));
        site.serve_with(&rules(&site));
        let [library, payroll] = [30, 31].map(|node| format!("node{node}.{HOST_ZONE}"));
        let secrets = [
            (format!("Payroll.{PRINTERS}"), SRV, dns::srv(IPP_PORT, &payroll)),
            (payroll.clone(), A, dns::address(site.lan.address(V4, 31))),
            (dns::reverse(site.lan.address(V4, 31)), PTR, dns::ptr(&payroll)),
        ];

        for family in Family::BOTH {
            let insider = Client::new(&staff.host, (staff.router_address(family), DNS_PORT));
            insider.wait_for(PRINTERS, PTR, &[listing("Library Laser"), listing("Payroll")]);
            secrets.iter().cloned().for_each(|(owner, kind, data)| insider.wait_for(&owner, kind, &[data]));

            // Asking at the staff's address does not make it one of them.
            let guest = Client::new(&site.office.host, (staff.router_address(family), DNS_PORT));
            let query = dns::query(PRINTERS, PTR);
            for reply in [guest.udp().exchange(&query), guest.tcp().exchange(&query)] {
                assert_eq!(dns::answers(&reply), [listing("Library Laser")]);
                assert!(!["Payroll", "node31"].iter().any(|secret| reply.to_string().contains(secret)), "{reply}");
            }
            assert_eq!(guest.lookup(&library, A), [dns::address(site.lan.address(V4, 30))]);
        }

        // Each of these takes the whole negative wait, so they wait together.
        let mut guest = site.client(V4).tcp();
        secrets.iter().for_each(|(owner, kind, _)| guest.send_message(&dns::query(owner, *kind)));
        guest.send_message(&dns::query(&format!("Absent.{PRINTERS}"), SRV));
        for reply in [(); 4].map(|()| guest.receive_message()) {
            assert_eq!(reply.metadata.response_code, ResponseCode::NoError);
            assert_eq!([&reply.answers, &reply.authorities, &reply.additionals].map(Vec::len), [0, 1, 0], "{reply}");
        }
    });
}

#[test]
fn a_subscriber_hears_nothing_of_a_hidden_service() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        site.serve_with(&rules(&site));
        let mut guest = Follower::start(lab, &site, PRINTERS, PTR);

        responder.announce(&site.printer("Payroll", 31));
        let insider = Client::new(&site.lan.host, (site.lan.router_address(V4), DNS_PORT));
        insider.wait_for(PRINTERS, PTR, &[listing("Payroll")]);
        responder.announce(&site.printer("Library Laser", 30));

        assert_eq!(guest.wait_for(&[listing("Library Laser")]), [Change::Added(listing("Library Laser"))]);
    });
}
