//! The client commands on a domain that does not exist, or is none to browse.

use crate::diagnosis::doctor::{Diagnosis, printer};
use crate::lab::{self, Lab, Process};
use crate::peers::name_servers::{PARENT, bind, delegation, guarded_dnsmasq, primary_zone};
use crate::sites::site::{DNS_PORT, HOST_ZONE, Site, ZONE};

pub fn serve_impatiently(lab: &Lab, site: &Site, extra: &str, port: u16) {
    lab.proxy().config(&site.config(extra).replace("negative-wait = 6", "negative-wait = 0.5")).start(port, &["lan1"]);
}

/// Checks that every way to browse, watch or dispute a service of `domain` fails, and says `why`.
#[track_caller]
fn assert_all_fail(run: impl Fn(&[&str]) -> Process, domain: &str, why: &str) {
    let (printers, instance) = (format!("_ipp._tcp.{domain}"), format!("Plotter._ipp._tcp.{domain}"));
    let commands: [&[&str]; 8] = [
        &["browse", domain],
        &["browse", "_ipp._tcp", domain, "--json"],
        &["browse", &printers, "--toml"],
        &["browse", domain, "--watch", "--insecure"],
        &["browse", &printers, "--watch", "--json", "--via", "query"],
        &["watch", &printers, "PTR", "--insecure"],
        &["watch", &instance, "SRV", "--json", "--insecure"],
        &["reconfirm", &instance],
    ];
    for (command, process) in commands.map(|command| (command, run(command))) {
        let process = process.exits_with(1);
        assert!(process.output().is_empty() && process.log().contains(why), "{command:?}: {}", process.log());
    }
}

#[test]
fn a_name_within_a_zone_of_the_proxy_fails_and_the_empty_zone_itself_does_not() {
    lab::run(|lab| {
        let site = Site::new(lab);
        serve_impatiently(lab, &site, "", DNS_PORT);

        assert_all_fail(|command| site.linkzone(command), &format!("east.{ZONE}"), &format!("\"{ZONE}\" instead"));
        assert_eq!(
            site.linkzone(&["browse", ZONE]).exits_with(0).log(),
            format!("note: no services found in {ZONE}\n")
        );
        assert!(site.linkzone(&["browse", "_ipp._tcp"]).exits_with(2).log().contains("give a domain too"));
        site.linkzone(&["watch", &format!("later.{HOST_ZONE}"), "A", "--insecure"]).wait_for_log("live");
    });
}

#[test]
#[ignore = "needs named"]
fn a_domain_that_does_not_exist_fails_and_one_that_is_not_the_proxys_gets_a_word() {
    lab::run(|lab| {
        let site = Site::new(lab);
        serve_impatiently(lab, &site, "", DNS_PORT);
        let records = delegation(lab, &["--parent", PARENT]) + "www A 192.0.2.1\n_ssh._tcp.static TXT none\n";
        let zone = primary_zone(lab, PARENT, site.office.host_address(lab::Family::V4), &records);
        bind(lab, &site.office.host, "dnssec-validation no;", &zone);
        let run = |command: &[&str]| lab.linkzone(&site.office.host, command);

        assert_all_fail(run, "typo.example.net", "the domain typo.example.net does not exist");
        for command in [["watch", "typo.example.net", "SOA"], ["watch", "inkjet.typo.example.net", "A"]] {
            assert!(run(&command).exits_with(1).log().contains("typo.example.net does not exist"));
        }
        for via in ["push", "llq"] {
            run(&["browse", "typo.example.net", "--via", via]).exits_with(1);
        }
        Diagnosis::of(run(&["doctor", &format!("east.{ZONE}"), "--json"])).blames(&[(
            "delegation",
            "failed",
            "is no domain",
            &format!("\"{ZONE}\" instead"),
        )]);
        assert!(run(&["browse", "www.example.net"]).exits_with(1).log().contains("exists, but is no zone"));

        assert!(run(&["browse", PARENT]).exits_with(0).log().contains(&format!("to browse \"{ZONE}\"")));
        run(&["browse", PARENT, "--watch"]).wait_for_log(&format!("to browse \"{ZONE}\""));
        assert!(run(&["browse", "static.example.net"]).exits_with(0).log().contains("no zone of a Discovery Proxy"));
        assert_eq!(run(&["browse", ZONE]).exits_with(0).log(), format!("note: no services found in {ZONE}\n"));
        let mut waiting = run(&["watch", "later.example.net", "A"]);
        waiting.wait_for_log("later.example.net does not exist now");
        waiting.wait_for_log("polling");
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn filterwin2k_is_told_from_a_domain_that_does_not_exist() {
    lab::run(|lab| {
        let site = Site::new(lab);
        printer(&site, "Plotter");
        serve_impatiently(lab, &site, "[listen]\ndns-port = 5300", 5300);
        guarded_dnsmasq(lab, &lab.router, &(delegation(lab, &["--format", "dnsmasq"]) + "filterwin2k\n"));

        assert!(site.linkzone(&["browse", ZONE]).exits_with(1).log().contains("Take `filterwin2k` out"));
        assert!(site.linkzone(&["browse", ZONE, "-w"]).exits_with(1).log().contains("Take `filterwin2k` out"));
        assert_all_fail(|command| site.linkzone(command), "typo.example.net", "does not exist");
    });
}
