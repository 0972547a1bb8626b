//! `linkzone doctor local`.

use std::process::Command;

use super::doctor::Diagnosis;
use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, eventually};
use crate::peers::device::Device;
use crate::peers::ipp_port::IppPort;
use crate::peers::ipp_printer::IppPrinter;
use crate::peers::responder::Responder;
use crate::sites::shared_site::SharedSite;

#[track_caller]
fn diagnose(site: &SharedSite, options: &[&str]) -> Diagnosis {
    Diagnosis::of(site.linkzone(&[&["doctor", "local", "--json"], options].concat()))
}

/// The printer is the subnet's host, which is node 2.
fn plug_in_printer(site: &SharedSite) -> IppPort {
    Responder::start(&site.printers.host, &Family::BOTH).plug_in(&site.printer("Plotter", 2));
    IppPort::open(&site.printers.host)
}

#[test]
fn without_an_interface_or_with_options_of_dns_it_says_so() {
    lab::run(|lab| {
        lab.wire("idle");
        let run = |options: &[&str]| lab.linkzone(&lab.router, &[&["doctor"], options].concat());

        Diagnosis::of(run(&["local", "--json"]))
            .blames(&[("interface", "failed", "no interface", "clients' subnet")])
            .skips(&["answer", "services", "addresses", "service-port", "ipp"]);
        Diagnosis::of(run(&["local", "--json", "-i", "idle"])).blames(&[(
            "interface",
            "failed",
            "it is down",
            "is up",
        )]);
        assert!(run(&["local", "--server", "127.0.0.1"]).exits_with(2).log().contains("leave out --server"));
        assert!(run(&["local", "--search-domain", "a.b"]).exits_with(2).log().contains("leave out --search-domain"));
        assert!(run(&["lab.example.net", "-i", "idle"]).exits_with(2).log().contains("--interface is for mDNS"));
    });
}

#[test]
fn it_fails_until_the_proxy_runs_and_passes_then() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        lab.forward();
        plug_in_printer(&site);

        diagnose(&site, &[]).blames(&[("answer", "failed", "nothing answers", "`linkzone explain 10.77.2.2`")]);
        site.serve();
        let diagnosis = diagnose(&site, &[]);
        diagnosis.blames(&[]).skips(&[]);
        assert_eq!(diagnosis.detail("ipp"), "Plotter answers at ipp://node2.local:631/queues/main");
    });
}

#[test]
fn the_subnets_own_devices_do_not_pass_for_a_share() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let own = Device::printer("Own", "own", &[site.wifi.address(V4, 3)]).with_listed_type();
        Responder::start(&lab.join(&site.wifi, "wifi", 3), &[V4]).plug_in(&own);

        diagnose(&site, &[]).blames(&[("services", "failed", "0 from other subnets and 1 on this one", "`to`")]);
    });
}

#[test]
fn a_service_with_no_address_fails_at_that_step() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let device = Device::printer("Plotter", "inkjet", &[]).with_listed_type();
        Responder::start(&lab.join(&site.wifi, "wifi", 3), &[V4]).plug_in(&device);

        diagnose(&site, &[]).blames(&[("addresses", "failed", "inkjet.local has no address", "on its link's subnet")]);
    });
}

#[test]
fn a_firewall_and_a_printer_that_refuses_are_named_by_their_steps() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        lab.forward();
        plug_in_printer(&site).answer_with(|_| b"HTTP/1.1 403 Forbidden\r\n\r\n".to_vec());
        site.serve();

        diagnose(&site, &[]).blames(&[("ipp", "failed", "403", "this client's subnet")]);
        site.wifi.host.ip("rule add ipproto tcp dport 631 prohibit");
        diagnose(&site, &[]).blames(&[("service-port", "failed", "Plotter", "TCP port 631 of 10.77.1.2")]);
    });
}

#[test]
fn a_printer_with_no_ipv4_address_gets_a_warning_and_a_client_with_no_route_is_told() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let printer = Device::printer("Plotter", "inkjet", &[site.printers.host_address(V6)]);
        Responder::start(&site.printers.host, &Family::BOTH).plug_in(&printer);
        site.wifi.host.ip("-6 route delete default");
        site.serve();

        diagnose(&site, &[]).blames(&[
            ("addresses", "warning", "no IPv4 address", "Android"),
            ("service-port", "failed", "no route", "Give this machine a default route"),
        ]);
    });
}

#[test]
#[ignore = "needs nft"]
fn a_firewall_that_refuses_the_questions_is_named() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let rules = "table inet filter { chain out { type filter hook output priority 0; udp dport 5353 drop; }; }";
        site.wifi.host.run(Command::new("nft").arg(rules));

        diagnose(&site, &[]).blames(&[("answer", "failed", "let UDP port 5353 out", "run this again")]);
    });
}

#[test]
#[ignore = "needs avahi-daemon, dbus-daemon and ippeveprinter"]
fn a_printer_that_checks_its_name_passes_through_a_share_by_ipp_and_ipps() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        lab.forward();
        IppPrinter::start_unconfigured(lab, &site.printers.host, "inkjet", "Front Desk");
        site.serve();
        eventually(|| (site.found().len() == 1).then_some(()).ok_or("the printer is not up".into()));

        let diagnosis = diagnose(&site, &[]);
        let detail = diagnosis.blames(&[]).detail("ipp");
        assert!(detail.contains(" ipp://inkjet.local:") && detail.contains(" ipps://inkjet.local:"), "{detail}");
    });
}
