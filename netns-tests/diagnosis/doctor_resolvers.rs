//! `linkzone doctor` behind real resolvers and a real parent zone.

use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;

use hickory_proto::rr::RecordType::PTR;
use nix::sys::signal::Signal;

use super::doctor::{Diagnosis, printer, routed_site};
use crate::lab::Family::V4;
use crate::lab::{self, Lab, Process};
use crate::peers::client::Client;
use crate::peers::daemons::{escaped, run_unbound};
use crate::sites::site::{HOST_ZONE, HOSTNAME, PRINTERS, Site, ZONE, listing};

const SEARCH_DOMAIN: &str = "example.net";

/// A proxy with one printer. The resolvers come and go in the office.
struct Clinic<'lab> {
    lab: &'lab Lab,
    site: Site<'lab>,
    proxy: Process,
}

impl<'lab> Clinic<'lab> {
    fn new(lab: &'lab Lab, extra: &str, port: u16) -> Self {
        let site = routed_site(lab);
        printer(&site, "Plotter");
        let proxy =
            lab.proxy().config(&site.config(&format!("{extra}\n[listen]\ndns-port = {port}"))).start(port, &["lan1"]);
        // With the printer in the proxy's cache, no resolver gives up on a busy machine.
        Client::new(&lab.router, (site.lan.router_address(V4), port)).wait_for(PRINTERS, PTR, &[listing("Plotter")]);
        Self { lab, site, proxy }
    }

    /// What `linkzone delegation` prints.
    fn delegation(&self, format: &str) -> String {
        let address = self.site.office.router_address(V4).to_string();
        let mut arguments = vec!["delegation", "--config", "linkzone.toml", "--address", &address, "--format", format];
        if format == "zone" {
            arguments.extend(["--parent", SEARCH_DOMAIN]);
        }
        self.lab.linkzone(&self.lab.router, &arguments).exits_with(0).output()
    }

    fn doctor(&self, options: &[&str]) -> Process {
        self.lab.linkzone(&self.site.office.host, &[&["doctor", ZONE, "--insecure"], options].concat())
    }

    /// Runs the doctor, and then stops the servers.
    #[track_caller]
    fn diagnose<const N: usize>(&self, servers: [Process; N]) -> Diagnosis {
        let diagnosis = Diagnosis::of(self.doctor(&["--json"]));
        for mut server in servers {
            server.signal(Signal::SIGKILL);
            server.wait_for_exit();
        }
        diagnosis
    }

    fn start(&self, program: &str, options: &[&str], settings: &str, ready: &str) -> Process {
        let file = format!("{program}.conf");
        self.lab.write(&file, settings);
        let mut server = self.lab.spawn(&self.site.office.host, program, Command::new(program).args(options).arg(file));
        server.wait_for_log(ready);
        server
    }

    /// It refuses all names that `settings` do not lead it to.
    fn unbound(&self, settings: &str) -> Process {
        let settings = format!(
            r#"server:
                 interface: 127.0.0.1
                 module-config: "iterator"
                 do-not-query-localhost: no
                 local-zone: "." refuse
               stub-zone:
                 name: "."
                 stub-addr: 127.0.0.99
               {settings}"#
        );
        run_unbound(self.lab, &self.site.office.host, &settings)
    }

    fn dnsmasq(&self, settings: &str) -> Process {
        let settings =
            format!("no-resolv\nno-hosts\nbind-interfaces\nlisten-address=127.0.0.1\nstop-dns-rebind\n{settings}");
        self.start("dnsmasq", &["--no-daemon", "-C"], &settings, "started")
    }

    /// BIND with `records` in the parent zone. Its root hints lead nowhere.
    fn bind(&self, address: IpAddr, recursion: &str, records: &str) -> Process {
        self.lab
            .write("parent.zone", &format!("$TTL 60\n@ SOA ns noc 1 60 60 60 60\n@ NS ns\nns A {address}\n{records}"));
        self.lab.write("root.hints", ". 60 NS root.\nroot. 60 A 127.0.0.99\n");
        let settings = format!(
            r#"options {{
                 listen-on {{ {address}; }}; listen-on-v6 {{ none; }};
                 recursion {recursion}; dnssec-validation no; notify no; pid-file none; session-keyfile none;
               }};
               controls {{ }};
               zone "." {{ type hint; file "root.hints"; }};
               zone "{SEARCH_DOMAIN}" {{ type primary; file "parent.zone"; check-names ignore; }};"#
        );
        self.start("named", &["-g", "-n", "1", "-c"], &settings, " running\n")
    }

    /// The parent zone at BIND, and Unbound, which knows only where that is.
    fn campus(&self, records: &str) -> [Process; 2] {
        let address = self.site.office.host_address(V4);
        let stub = format!(
            "server:\n local-zone: {SEARCH_DOMAIN} transparent\n\
             stub-zone:\n name: {SEARCH_DOMAIN}\n stub-addr: {address}\n"
        );
        [self.bind(address, "no", records), self.unbound(&stub)]
    }
}

/// `text` without the lines that hold `part`, of which there must be some.
#[track_caller]
fn without(text: &str, part: &str) -> String {
    assert!(text.contains(part), "no {part:?} in {text}");
    text.lines().filter(|line| !line.contains(part)).map(|line| format!("{line}\n")).collect()
}

#[test]
#[ignore = "needs BIND and Unbound"]
fn a_delegation_passes_and_each_fault_of_the_parent_zone_is_named() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "", 53);
        let records = clinic.delegation("zone");
        let diagnose = |records: &str| clinic.diagnose(clinic.campus(records));

        diagnose(&records).blames(&[]).skips(&[]);
        diagnose(&without(&records, "_dns-sd")).blames(&[("enumeration", "warning", "no b or lb", "DHCP")]).skips(&[]);
        diagnose(&without(&records, "lb._dns-sd")).blames(&[("enumeration", "warning", "no lb", "lb._dns-sd")]);
        let undelegated = diagnose(&without(&records, &format!("{} 3600 IN NS", escaped(ZONE))));
        undelegated.blames(&[("delegation", "failed", "not delegated", "parent zone")]);
        assert_eq!(undelegated.steps("ok"), ["resolver", "enumeration"]);
        diagnose(&without(&records, "IN A ")).blames(&[("delegation", "failed", "has no address", "address records")]);
        diagnose(&records.replace(&format!("NS {HOSTNAME}."), "NS ns")).blames(&[(
            "delegation",
            "failed",
            "not answer with authority",
            "NS record",
        )]);
        diagnose(&without(&records, HOST_ZONE))
            .blames(&[("addresses", "failed", "does not know the host", "host-domain")])
            .skips(&["service-port", "ipp"]);
    });
}

#[test]
#[ignore = "needs BIND and Unbound"]
fn a_dead_name_server_is_a_warning_while_another_answers_and_then_a_failure() {
    lab::run(|lab| {
        let mut clinic = Clinic::new(lab, "", 53);
        let records = clinic.delegation("zone");
        let spare = format!("{records}{} NS spare\nspare A {}\n", escaped(ZONE), clinic.site.lan.host_address(V4));

        clinic.diagnose(clinic.campus(&spare)).blames(&[("delegation", "warning", "spare.example.net", "port 53")]);

        clinic.proxy.signal(Signal::SIGKILL);
        clinic.proxy.wait_for_exit();
        clinic.diagnose(clinic.campus(&records)).blames(&[("delegation", "failed", HOSTNAME, "Start the proxy")]);
    });
}

#[test]
#[ignore = "needs BIND"]
fn a_resolver_that_is_also_the_parent_passes() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "", 53);
        let bind = clinic.bind(Ipv4Addr::LOCALHOST.into(), "yes", &clinic.delegation("zone"));

        clinic.diagnose([bind]).blames(&[]).skips(&[]);
    });
}

#[test]
#[ignore = "needs Unbound"]
fn a_stub_zone_passes_and_each_harmful_option_of_unbound_is_named() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "", 53);
        let stanza = clinic.delegation("unbound");
        let diagnose =
            |stanza: &str, option: &str| clinic.diagnose([clinic.unbound(&format!("{stanza}server:\n{option}\n"))]);
        let rebind = "private-address: 10.0.0.0/8";

        diagnose(&stanza, rebind).blames(&[]).skips(&[]);
        diagnose(&stanza, "cache-min-ttl: 300").blames(&[("ttl", "failed", "raises a TTL of 10 s", "cache-min-ttl")]);
        diagnose(&without(&stanza, "private-domain"), rebind)
            .blames(&[("addresses", "failed", "strips private addresses", "private-domain")])
            .skips(&["service-port", "ipp"]);
        diagnose(&stanza, &format!("local-zone: \"_dns-push-tls._tcp.{}\" always_nxdomain", escaped(ZONE)))
            .blames(&[("push-srv", "failed", "no SRV record", "whole zone")])
            .skips(&["tls", "subscription"]);
        let nameless = |step| (step, "failed", "no address", "address records");
        diagnose(&without(&stanza, "IN A "), "").blames(&[nameless("push-srv"), nameless("llq-srv")]);

        clinic.site.firewall("add", "udp dport 53");
        diagnose(&stanza, "").blames(&[("soa", "failed", "127.0.0.1:53", "the resolver reaches its DNS port")]);
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn dnsmasq_is_checked_against_a_proxy_on_another_port() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "", 5300);
        let stanza = clinic.delegation("dnsmasq");

        clinic.diagnose([clinic.dnsmasq(&stanza)]).blames(&[]).skips(&[]);
        clinic.diagnose([clinic.dnsmasq(&without(&stanza, &format!("rebind-domain-ok=/{HOST_ZONE}")))]).blames(&[(
            "addresses",
            "failed",
            "strips private addresses",
            "rebind-domain-ok",
        )]);
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn filterwin2k_is_told_from_a_missing_delegation() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "", 5300);
        let stanza = clinic.delegation("dnsmasq") + "local=/example.net/\n";
        let diagnose = |settings: &str| clinic.diagnose([clinic.dnsmasq(settings)]);

        diagnose(&format!("{stanza}filterwin2k")).blames(&[(
            "soa",
            "failed",
            "drops its SOA",
            "Take `filterwin2k` out",
        )]);
        for filter in ["", "filterwin2k"] {
            diagnose(&(without(&stanza, "server=") + filter)).blames(&[(
                "delegation",
                "failed",
                "not delegated",
                "`--format dnsmasq`",
            )]);
        }
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn a_link_passes_if_a_group_that_holds_it_is_listed_in_its_place() {
    lab::run(|lab| {
        let groups = "[[link]]\ninterface = 'annex'\ndomain = 'annex.example.net'\n\
                      [[group]]\ndomain = 'east.example.net'\nlinks = ['lan1']";
        let clinic = Clinic::new(lab, groups, 5300);
        let stanza = clinic.delegation("dnsmasq");
        assert!(!stanza.contains(&format!(",\"{ZONE}\"")), "{stanza}");

        let diagnosis = clinic.diagnose([clinic.dnsmasq(&stanza)]);
        assert!(diagnosis.blames(&[]).detail("enumeration").ends_with("the group east.example.net, which holds it"));
        clinic.diagnose([clinic.dnsmasq(&without(&stanza, "\"east.example.net\""))]).blames(&[(
            "enumeration",
            "warning",
            "no b or lb",
            "DHCP",
        )]);
    });
}

#[test]
#[ignore = "needs Unbound"]
fn a_proxy_that_allows_the_resolver_but_not_the_client_fails_push_and_llq() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "allow = ['10.77.1.0/24', '10.77.200.53/32']", 53);
        clinic.site.office.host.ip("address add 10.77.200.53/24 dev eth0");
        let settings = clinic.delegation("unbound") + "server:\noutgoing-interface: 10.77.200.53\n";

        clinic
            .diagnose([clinic.unbound(&settings)])
            .blames(&[("subscription", "failed", ":853", "`allow`"), ("llq", "failed", "REFUSED", "`allow`")]);
    });
}

#[test]
#[ignore = "needs Unbound"]
fn enumeration_looks_where_a_client_would() {
    lab::run(|lab| {
        let clinic = Clinic::new(lab, "", 53);
        let stanza = clinic.delegation("unbound");
        let enumeration = |options: &[&str]| {
            let text = clinic.doctor(options).exits_with(0).output();
            text.lines().find(|line| line.contains("enumeration")).unwrap().to_owned()
        };
        let resolver = clinic.unbound(&stanza);

        lab.write("resolv.conf", "nameserver 127.0.0.1\nsearch example.net\nsearch a.example b.example # note\n");
        assert!(enumeration(&[]).ends_with("search domains [a.example, b.example]"));
        assert!(enumeration(&["--search-domain", SEARCH_DOMAIN]).ends_with("lb._dns-sd._udp.example.net lists it"));
        clinic.diagnose([resolver]).blames(&[("enumeration", "warning", "a.example", "DHCP")]);

        let name = "lb._dns-sd._udp.0.200.77.10.in-addr.arpa";
        clinic.unbound(&format!("{stanza}server:\nlocal-data: \"{name} PTR {}\"\n", escaped(ZONE)));
        assert!(enumeration(&[]).ends_with(&format!("{name} lists it")));
    });
}
