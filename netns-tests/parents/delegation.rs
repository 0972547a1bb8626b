//! Each output of `linkzone delegation`, fed to the real server and browsed through.

use std::net::{IpAddr, Ipv4Addr};

use hickory_proto::rr::RecordType::{A, AAAA, PTR};
use hickory_proto::rr::{RData, RecordType};

use crate::dns;
use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, Lab, Process, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::daemons::unbound;
use crate::peers::name_servers::{
    PARENT, PARENTS, campus_bind, delegation, guarded_dnsmasq, guarded_unbound, primary_zone, validating_bind,
};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, HOSTNAME, Site, ZONE};

/// Where the proxy listens when a resolver on the router has port 53.
const SIDE_PORT: u16 = 5300;
const NODE: u8 = 30;

/// A running proxy with one printer behind it.
struct Scene<'lab> {
    lab: &'lab Lab,
    site: Site<'lab>,
    pin: String,
}

impl<'lab> Scene<'lab> {
    fn new(lab: &'lab Lab, port: u16) -> Self {
        Self::with(lab, port, |config| config)
    }

    fn with(lab: &'lab Lab, port: u16, edit: impl Fn(String) -> String) -> Self {
        let site = Site::new(lab);
        let config = edit(site.config(&format!("[listen]\ndns-port = {port}")));
        let pin = lab.proxy().config(&config).start(port, &["lan1"]).pin();
        Responder::start(&site.lan.host, &Family::BOTH).announce(&site.printer("Plotter", NODE));
        Self { lab, site, pin }
    }

    fn router(&self) -> IpAddr {
        self.site.office.router_address(V4)
    }

    /// Over TCP, as a resolver may drop a UDP reply that a busy machine has made late.
    #[track_caller]
    fn expect(&self, resolver: IpAddr, owner: &str, kind: RecordType, expected: RData) {
        let client = Client::new(&self.site.office.host, (resolver, DNS_PORT));
        eventually(|| {
            let reply = client.tcp().exchange(&dns::query(owner, kind));
            (dns::answers(&reply) == [expected.clone()]).then_some(()).ok_or(format!("the reply is {reply}"))
        });
    }

    #[track_caller]
    fn assert_enumerated(&self, resolver: IpAddr) {
        for list in ["b", "lb"] {
            self.expect(resolver, &format!("{list}._dns-sd._udp.{PARENT}"), PTR, dns::ptr(ZONE));
        }
    }

    /// The printer's private addresses, their reverse names, a browse, and the way to DNS Push.
    #[track_caller]
    fn assert_browsable(&self, resolver: IpAddr) {
        let host = format!("node{NODE}.{HOST_ZONE}");
        for (family, kind) in [(V4, A), (V6, AAAA)] {
            let address = self.site.lan.address(family, NODE);
            self.expect(resolver, &host, kind, dns::address(address));
            self.expect(resolver, &dns::reverse(address), PTR, dns::ptr(&host));
        }
        let listed = self.browse(resolver, &[]).exits_with(0).output();
        let address = self.site.lan.address(V4, NODE).to_string();
        assert!(["Plotter", &host, &address].iter().all(|part| listed.contains(part)), "{listed}");

        let mut live = self.browse(resolver, &["--watch", "--via", "push", "--pin", &self.pin]);
        live.wait_for_log(&format!("DNS Push from {HOSTNAME}"));
        live.wait_for_stdout("Plotter");
    }

    fn browse(&self, resolver: IpAddr, options: &[&str]) -> Process {
        let server = resolver.to_string();
        self.lab
            .linkzone(&self.site.office.host, &[&["browse", "_ipp._tcp", ZONE, "--server", &server], options].concat())
    }
}

/// What the BIND form's comments say to put elsewhere: the options, with rebind protection on, and the records.
pub fn bind_extras(stanza: &str) -> (String, Vec<&str>) {
    let extras = stanza.lines().filter_map(|line| line.strip_prefix("//   "));
    let (options, records): (Vec<_>, Vec<_>) = extras.partition(|line| line.ends_with(';'));
    let exempt = options[0].strip_prefix("validate-except").unwrap();
    (format!("{}\ndeny-answer-addresses {{ 10/8; fd00::/8; }} except-from {exempt}", options[0]), records)
}

#[test]
#[ignore = "needs named and unbound"]
fn the_zone_form_in_the_parent_zones_leads_resolvers_to_the_proxy() {
    lab::run(|lab| {
        let scene = Scene::new(lab, DNS_PORT);
        let bind = campus_bind(lab);
        unbound(lab, &scene.site.office.host, bind, &PARENTS);

        for resolver in [bind, Ipv4Addr::LOCALHOST.into()] {
            scene.assert_enumerated(resolver);
            scene.assert_browsable(resolver);
        }
    });
}

#[test]
#[ignore = "needs unbound"]
fn the_unbound_form_gets_past_validation_and_rebind_protection_on_another_machine() {
    lab::run(|lab| {
        let scene = Scene::new(lab, DNS_PORT);
        let office = &scene.site.office;
        guarded_unbound(lab, &office.host, &delegation(lab, &["--format", "unbound"]));

        scene.assert_enumerated(office.host_address(V4));
        scene.assert_browsable(office.host_address(V4));
    });
}

#[test]
#[ignore = "needs unbound"]
fn the_unbound_form_reaches_a_proxy_on_the_same_box_by_loopback() {
    lab::run(|lab| {
        let scene = Scene::new(lab, SIDE_PORT);
        guarded_unbound(lab, &lab.router, &delegation(lab, &["--format", "unbound", "--address", "127.0.0.1"]));

        scene.assert_enumerated(scene.router());
        scene.assert_browsable(scene.router());
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn the_dnsmasq_form_gets_past_rebind_protection_on_the_same_box() {
    lab::run(|lab| {
        let scene = Scene::new(lab, SIDE_PORT);
        guarded_dnsmasq(lab, &lab.router, &delegation(lab, &["--format", "dnsmasq"]));

        scene.assert_enumerated(scene.router());
        scene.assert_browsable(scene.router());
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn a_domain_that_dnsmasq_cannot_take_is_left_out_and_spoils_no_other() {
    lab::run(|lab| {
        let link = "\n[[link]]\ninterface = 'office'\ndomain = 'Büro, 2.example.net'";
        let scene = Scene::with(lab, SIDE_PORT, |config| config + link);
        let command = lab.linkzone(&lab.router, &["delegation", "--config", "linkzone.toml", "--format", "dnsmasq"]);
        let command = command.exits_with(0);
        guarded_dnsmasq(lab, &lab.router, &command.output());

        assert!(command.log().contains("dnsmasq cannot match \"Büro, 2.example.net\""), "{}", command.log());
        scene.assert_enumerated(scene.router());
    });
}

#[test]
#[ignore = "needs named"]
fn the_bind_form_gets_past_validation_rebind_protection_and_the_built_in_zones() {
    lab::run(|lab| {
        let scene = Scene::new(lab, SIDE_PORT);
        let stanza = delegation(lab, &["--format", "bind", "--address", "127.0.0.1"]);
        validating_bind(lab, &lab.router, &bind_extras(&stanza).0, &stanza);

        scene.assert_browsable(scene.router());
    });
}

#[test]
#[ignore = "needs named"]
fn the_bind_form_works_where_bind_has_the_parent_zone_too() {
    lab::run(|lab| {
        let scene = Scene::new(lab, SIDE_PORT);
        let stanza = delegation(lab, &["--format", "bind"]);
        let (options, mut records) = bind_extras(&stanza);
        records.retain(|record| record.split(' ').next().unwrap().ends_with(&format!("{PARENT}.")));
        let parent = primary_zone(lab, PARENT, scene.router(), &(records.join("\n") + "\n"));
        validating_bind(lab, &lab.router, &options, &(parent + &stanza));

        scene.assert_enumerated(scene.router());
        scene.assert_browsable(scene.router());
    });
}
