//! The whole job: from a search domain, or from nothing at all, to a printed page.

use std::process::Command;

use hickory_proto::rr::RecordType::{PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData};

use crate::dns;
use crate::lab::{self, Family, eventually};
use crate::peers::avahi::Desktop;
use crate::peers::client::{Client, Transport};
use crate::peers::ipp_printer::IppPrinter;
use crate::peers::name_servers::{PARENT, campus_bind};
use crate::sites::shared_site::SharedSite;
use crate::sites::site::{DNS_PORT, HOST_ZONE, PRINTERS, Site, listing};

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

#[test]
#[ignore = "needs avahi-daemon, dbus-daemon, libnss-mdns, ippeveprinter, ippfind and ipptool"]
fn cups_prints_through_a_share_with_no_name_configured_anywhere() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        lab.forward();
        let lookups = lab.write("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files mdns4_minimal\n");
        lab.router.run(Command::new("mount").args(["--no-mtab", "--bind"]).arg(lookups).arg("/etc/nsswitch.conf"));
        let printer = IppPrinter::start_unconfigured(lab, &site.printers.host, "inkjet", "Front Desk");
        let laptop = Desktop::start(lab, &site.wifi.host, "laptop");
        site.serve();

        let uri = eventually(|| {
            let found = site.wifi.host.enter(|| laptop.command("ippfind").arg("_ipp._tcp,_print").output()).unwrap();
            let uri = String::from_utf8_lossy(&found.stdout).trim().to_owned();
            found.status.success().then_some(uri).ok_or(format!("ippfind finds nothing: {found:?}"))
        });
        assert!(uri.starts_with("ipp://inkjet.local:"), "{uri}");
        let page = lab.write("page.txt", PAGE);
        site.wifi.host.run(laptop.command("ipptool").args(["-t", "-f"]).arg(page).args([&uri, "print-job.test"]));

        printer.wait_for_job(PAGE);
    });
}
