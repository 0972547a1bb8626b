//! The whole job: from a search domain to a printed page.

use std::process::Command;

use hickory_proto::rr::RecordType::{PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData};

use crate::dns;
use crate::lab::{self, Family, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::ipp_printer::IppPrinter;
use crate::peers::name_servers::{PARENT, campus_bind};
use crate::site::{DNS_PORT, HOST_ZONE, PRINTERS, Site, listing};

const PAGE: &str = "Hello from another subnet.\n";

/// The form that [`dns::name`] takes.
fn text(name: &Name) -> String {
    name.iter().map(String::from_utf8_lossy).collect::<Vec<_>>().join(".")
}

#[test]
#[ignore = "needs named, avahi-daemon, dbus-daemon, ippeveprinter and ipptool"]
fn a_client_that_knows_only_its_resolver_and_search_domain_prints_on_another_subnet() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let printer = IppPrinter::start(lab, &site.lan.host, "inkjet", HOST_ZONE, "Front Desk");
        site.serve();
        // BIND would remember an empty answer from before the printer is up.
        site.client(Family::V4).wait_for(PRINTERS, PTR, &[listing("Front Desk")]);
        let bind = campus_bind(lab);
        lab.write("resolv.conf", &format!("nameserver {bind}\n"));

        let resolver = Client::new(&site.office.host, (bind, DNS_PORT));
        let first = |owner: &str, kind| {
            let ask = || dns::answers(&resolver.tcp().exchange(&dns::query(owner, kind))).pop();
            eventually(|| ask().ok_or(format!("{owner} has no {kind}")))
        };
        let follow = |owner: String| match first(&owner, PTR) {
            RData::PTR(target) => text(&target),
            other => panic!("{other} is no PTR"),
        };
        let domain = follow(format!("lb._dns-sd._udp.{PARENT}"));
        let instance = follow(format!("_universal._sub._ipp._tcp.{domain}"));
        assert_eq!(instance, format!("Front Desk._ipp._tcp.{domain}"));
        let (RData::SRV(service), RData::TXT(attributes)) = (first(&instance, SRV), first(&instance, TXT)) else {
            panic!("{instance} has records of the wrong type");
        };
        let host = text(&service.target);
        assert_eq!(host, format!("inkjet.{HOST_ZONE}"));
        let queue = attributes.txt_data.iter().find_map(|it| it.strip_prefix(b"rp=")).unwrap();

        // The C library looks the host up, through BIND.
        let uri = format!("ipp://{host}:{}/{}", service.port, String::from_utf8_lossy(queue));
        let page = lab.write("page.txt", PAGE);
        site.office.host.run(Command::new("ipptool").args(["-t", "-f"]).arg(page).args([&uri, "print-job.test"]));

        printer.wait_for_job(PAGE);
    });
}
