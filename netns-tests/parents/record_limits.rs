//! BIND's limit of 100 records to a set, and what else could make it refuse a parent zone.

use std::fs;
use std::net::Ipv4Addr;

use hickory_proto::op::ResponseCode::{self, NoError, ServFail};
use hickory_proto::rr::RecordType::{self, PTR, SOA};
use nix::sys::signal::Signal;

use super::delegation::bind_extras;
use crate::diagnosis::doctor::{Diagnosis, printer, routed_site};
use crate::dns;
use crate::lab::Family::V4;
use crate::lab::{self, Lab, Process, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::name_servers::{PARENT, bind, delegation, primary_zone};
use crate::sites::site::{DNS_PORT, HOSTNAME, PRINTERS, ZONE};

const VLANS: &str = "[[link]]\ninterface = 'vlan*'\ndomain = '{interface}.example.net'\nreverse = 'auto'\n";
const GROUP: &str = "[[group]]\ndomain = 'campus.example.net'\n";
const OPTION: &str = "max-records-per-type";

fn configure(lab: &Lab, settings: &str) {
    lab.proxy().config(&format!("hostname = '{HOSTNAME}'\n{settings}"));
}

fn run_delegation(lab: &Lab, options: &[&str]) -> Process {
    lab.linkzone(&lab.router, &[&["delegation", "--config", "linkzone.toml"], options].concat())
}

fn stop(mut server: Process) {
    server.signal(Signal::SIGKILL);
    server.wait_for_exit();
}

/// The setting that `text` names, as it is to be pasted.
fn option_in(text: &str) -> &str {
    let start = text.find(OPTION).unwrap_or_else(|| panic!("no {OPTION} in {text}"));
    &text[start..=start + text[start..].find(';').unwrap()]
}

/// Loads the parent zone with `records` into BIND. Returns the code for its SOA, and how many domains `b` lists.
fn load(lab: &Lab, options: &str, records: &str) -> (ResponseCode, usize) {
    let zone = primary_zone(lab, PARENT, Ipv4Addr::LOCALHOST.into(), records);
    let server = bind(
        lab,
        &lab.router,
        &format!("recursion no; listen-on {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; {options}"),
        &zone,
    );
    let client = Client::new(&lab.router, (Ipv4Addr::LOCALHOST, DNS_PORT));
    let ask = |owner: &str, kind: RecordType| client.tcp().exchange(&dns::query(owner, kind));
    let code = ask(PARENT, SOA).metadata.response_code;
    let listed = dns::answers(&ask(&format!("b._dns-sd._udp.{PARENT}"), PTR)).len();
    stop(server);
    (code, listed)
}

#[test]
#[ignore = "needs named"]
fn the_records_for_200_vlans_never_break_the_parent_zone() {
    lab::run(|lab| {
        lab.trunk(1..=200);
        configure(lab, VLANS);
        let records = delegation(lab, &["--parent", PARENT]);
        assert_eq!(load(lab, "", &records), (NoError, 0));
        let stanza = delegation(lab, &["--format", "bind"]);
        assert_eq!(load(lab, "", &(bind_extras(&stanza).1.join("\n") + "\n")), (NoError, 0));

        // Each of the two remedies.
        let uncommented = records.replace(";b.", "b.").replace(";lb.", "lb.");
        assert_eq!(load(lab, "", &uncommented), (ServFail, 0));
        assert_eq!(load(lab, option_in(&records), &uncommented), (NoError, 200));
        configure(lab, &format!("{VLANS}{GROUP}"));
        let records = delegation(lab, &["--parent", PARENT]);
        assert_eq!(load(lab, "", &records), (NoError, 1));
        assert!(records.contains("\nb._dns-sd._udp.example.net. 3600 IN PTR campus.example.net.\n"), "{records}");
    });
}

/// Links, peers and addresses, `count` of each with the proxy's own, and the options that name those addresses.
fn configure_many(lab: &Lab, count: u8) -> Vec<String> {
    let peers: Vec<_> = (1..count).map(|n| format!("peer{n}.{PARENT}")).collect();
    let link = |n| format!("[[link]]\ninterface = 'vlan{n}'\ndomain = 'vlan{n}.{PARENT}'\n");
    configure(lab, &format!("peers = {peers:?}\n{}", (0..count).map(link).collect::<String>()));
    (0..count).map(|n| format!("--address=10.0.0.{n}")).collect()
}

#[test]
fn every_format_says_what_to_set_for_each_set_of_over_100_and_for_no_other() {
    lab::run(|lab| {
        for (count, format) in
            [100, 101].into_iter().flat_map(|n| ["zone", "bind", "unbound", "dnsmasq"].map(|f| (n, f)))
        {
            let addresses = configure_many(lab, count);
            let options: Vec<_> = addresses.iter().map(String::as_str).chain(["--format", format]).collect();
            let command = run_delegation(lab, &options).exits_with(0);
            let mut remedies = vec!["[[group]]", "--address"];
            remedies.extend((format == "zone").then_some("fewer `peers`"));
            for text in [command.output(), command.log()] {
                assert!(remedies.iter().all(|remedy| text.contains(remedy) == (count > 100)), "{format}: {text}");
                assert!(count == 100 || text.contains(OPTION), "{format}: {text}");
            }
        }
    });
}

#[test]
#[ignore = "needs named"]
fn sets_of_every_type_load_at_100_and_beyond() {
    lab::run(|lab| {
        for (count, listed) in [(100, 100), (101, 0)] {
            let addresses = configure_many(lab, count);
            let records = delegation(lab, &addresses.iter().map(String::as_str).collect::<Vec<_>>());
            assert_eq!(load(lab, "", &records), (NoError, listed));
        }
    });
}

#[test]
#[ignore = "needs named"]
fn a_name_server_that_would_break_the_parent_zone_is_refused() {
    lab::run(|lab| {
        let link = "[[link]]\ninterface = 'lan1'\ndomain = 'lab.example.net'";
        configure(lab, link);
        let records = delegation(lab, &["--address", "10.0.0.1"]);
        assert_eq!(load(lab, "", &records.replace("gateway", "my_gateway")), (ServFail, 0));

        for (setting, key) in [
            ("hostname = 'my_gateway.example.net'", "`hostname`"),
            ("hostname = 'a.example.net'\npeers = ['b-.example.net']", "`peers`"),
        ] {
            lab.proxy().config(&format!("{setting}\n{link}"));
            for format in ["zone", "bind"] {
                let refusal = run_delegation(lab, &["--address", "10.0.0.1", "--format", format]).exits_with(2);
                assert!(refusal.output().is_empty() && refusal.log().contains(key), "{}", refusal.log());
            }
        }
    });
}

#[test]
fn a_parent_that_is_the_proxys_own_zone_or_gets_no_record_is_named() {
    lab::run(|lab| {
        configure(
            lab,
            "[[link]]\ninterface = 'lan1'\ndomain = 'lab.example.net'\nreverse = ['10.0.1.0/24', '10.0.2.64/26']",
        );
        let run = |parent| run_delegation(lab, &["--address", "10.0.0.1", "--parent", parent]);

        assert!(run("1.0.10.in-addr.arpa").exits_with(2).log().contains("the zone above"));
        assert!(run("example.org").exits_with(0).log().contains("no record belongs in example.org"));
        assert!(run("2.0.10.in-addr.arpa").exits_with(0).output().contains("; First remove all other records"));
    });
}

/// Entries for `count` services of one type, all on the lab's printer.
fn services(service_type: &str, count: usize) -> String {
    let entry = |n| {
        format!(
            "[[service]]\nlink = 'lan1'\nname = 'Queue {n}'\ntype = '{service_type}'\nhost = 'spool'\n\
             addresses = ['10.77.1.2']\nport = 631\n"
        )
    };
    (0..count).map(entry).collect()
}

#[test]
#[ignore = "needs named"]
fn the_101st_service_fails_a_default_bind_and_the_stanza_and_the_doctor_have_the_option_that_mends_it() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let proxy = site.serve_with(&(services("_ipp._tcp", 100) + &services("_airplay._tcp", 101)));
        let wait_for_printers = |count| {
            eventually(|| {
                let listed = dns::answers(&site.client(V4).tcp().exchange(&dns::query(PRINTERS, PTR))).len();
                (listed == count).then_some(()).ok_or(format!("{listed} printers are listed"))
            });
        };
        wait_for_printers(101);
        let stanza = delegation(lab, &["--format", "bind"]);
        let start = |options: &str| bind(lab, &site.office.host, &format!("dnssec-validation no; {options}"), &stanza);
        let browse = || lab.linkzone(&site.office.host, &["browse", PRINTERS, "--json"]);
        let diagnose = || Diagnosis::of(lab.linkzone(&site.office.host, &["doctor", ZONE, "--insecure", "--json"]));
        let unlisted = ("enumeration", "warning", "_dns-sd._udp", "");

        let mut resolver = start("");
        let option = option_in(&stanza);
        assert_eq!(option_in(&browse().exits_with(1).log()), option);
        diagnose().blames(&[unlisted, ("browse-udp", "failed", &format!("{PRINTERS}, which has 101"), option)]);

        let settings = fs::read_to_string(lab.path("named.conf")).unwrap();
        lab.write("named.conf", &settings.replacen("options {", &format!("options {{ {option}"), 1));
        resolver.signal(Signal::SIGHUP);
        resolver.wait_for_log("reloading configuration succeeded");
        // BIND remembers a failure for a second.
        eventually(|| {
            let mut browse = browse();
            browse.wait_for_exit();
            (browse.output().lines().count() == 101).then_some(()).ok_or(browse.log())
        });
        diagnose().blames(&[unlisted]);
        stop(resolver);

        lab.proxy().config(&site.config(&(services("_ipp._tcp", 99) + &services("_airplay._tcp", 101))));
        proxy.signal(Signal::SIGHUP);
        wait_for_printers(100);
        start("");
        assert_eq!(browse().exits_with(0).output().lines().count(), 100);
        diagnose().blames(&[unlisted, ("browse-udp", "failed", "_airplay._tcp", option)]);
    });
}
