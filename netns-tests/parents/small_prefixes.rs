//! Prefixes longer than /24 and /124, through each output of `linkzone delegation` and the real servers.

use std::fs;
use std::net::IpAddr;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RData;
use hickory_proto::rr::RecordType::PTR;
use serde_json::Value;

use super::delegation::bind_extras;
use crate::dns;
use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, Lab, eventually};
use crate::peers::client::{Client, Transport};
use crate::peers::daemons::unbound;
use crate::peers::name_servers::{
    PARENT, PARENTS, campus_bind, delegation, guarded_dnsmasq, guarded_unbound, primary_zone, signed_campus,
    validating_bind,
};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, Site, ZONE};

/// The printer, and an address beside it that nobody has.
const NODES: [u8; 2] = [30, 31];
/// A second link has 10.77.1.64/26.
const ANNEX: &str = "annex.example.net";
const AROUND: &str = "1.77.10.in-addr.arpa";
/// What the owner of the /24 has in it for itself.
const NEIGHBOUR: &str = "200.1.77.10.in-addr.arpa. PTR neighbour.example.net.\n";

struct Scene<'lab> {
    site: Site<'lab>,
}

impl<'lab> Scene<'lab> {
    fn new(lab: &'lab Lab, extra: &str) -> Self {
        let site = Site::new(lab);
        let small = format!("{}/127", site.lan.address(V6, NODES[0]));
        let config = site.config(extra).replace("10.77.1.0/24", "10.77.1.0/27").replace(&site.lan.prefix(V6), &small);
        let config = config.replace("negative-wait = 6", "negative-wait = 0.3");
        let annex = format!("\n[[link]]\ninterface = 'annex'\ndomain = '{ANNEX}'\nreverse = '10.77.1.64/26'");
        lab.proxy().config(&(config + &annex)).start(DNS_PORT, &["lan1"]);
        Responder::start(&site.lan.host, &Family::BOTH).announce(&site.printer("Plotter", NODES[0]));
        Self { site }
    }

    fn office(&self) -> IpAddr {
        self.site.office.host_address(V4)
    }

    /// Waits for a reply with no error, whose PTR records, behind any alias, are `expected`.
    #[track_caller]
    fn expect(&self, resolver: IpAddr, owner: &str, expected: &[&str]) -> Message {
        let mut query = dns::query(owner, PTR);
        query.metadata.authentic_data = true;
        eventually(|| {
            let reply = Client::new(&self.site.office.host, (resolver, DNS_PORT)).tcp().exchange(&query);
            let pointers = dns::answers(&reply).into_iter().filter(|data| matches!(data, RData::PTR(_)));
            let is_right = reply.metadata.response_code == ResponseCode::NoError
                && pointers.eq(expected.iter().map(|target| dns::ptr(target)));
            if is_right { Ok(reply) } else { Err(format!("{owner} at {resolver}: {reply}")) }
        })
    }

    /// The printer and the absent address in both families, and each link's domain. Returns the replies.
    #[track_caller]
    fn assert_resolved(&self, resolver: IpAddr) -> Vec<Message> {
        let host = format!("node{}.{HOST_ZONE}", NODES[0]);
        let mut replies = Vec::new();
        for family in Family::BOTH {
            let [live, absent] = NODES.map(|node| dns::reverse(self.site.lan.address(family, node)));
            replies.push(self.expect(resolver, &live, &[&host]));
            replies.push(self.expect(resolver, &absent, &[]));
        }
        for (subnet, domain) in [(0, ZONE), (64, ANNEX)] {
            replies.push(self.expect(resolver, &format!("lb._dns-sd._udp.{subnet}.{AROUND}"), &[domain]));
        }
        replies
    }
}

#[test]
#[ignore = "needs named and unbound"]
fn the_zone_form_leads_bind_and_a_minimising_unbound_to_live_and_absent_addresses() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "");
        let bind = campus_bind(lab);
        unbound(lab, &scene.site.office.host, bind, &PARENTS);

        scene.assert_resolved(bind);
        scene.assert_resolved([127, 0, 0, 1].into());
    });
}

#[test]
#[ignore = "needs named, bind9-utils and unbound"]
fn the_signed_zone_form_validates_in_bind_and_in_unbound() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "dnssec = { enabled = true, resolver = '127.0.0.1:9' }");

        for resolver in signed_campus(lab) {
            for reply in scene.assert_resolved(resolver) {
                assert!(reply.metadata.authentic_data, "{resolver}: {reply}");
            }
        }
    });
}

#[test]
#[ignore = "needs unbound"]
fn the_unbound_form_resolves_small_prefixes() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "");
        guarded_unbound(lab, &scene.site.office.host, &delegation(lab, &["--format", "unbound"]));

        scene.assert_resolved(scene.office());
    });
}

#[test]
#[ignore = "needs dnsmasq"]
fn the_dnsmasq_form_resolves_small_prefixes() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "");
        guarded_dnsmasq(lab, &scene.site.office.host, &delegation(lab, &["--format", "dnsmasq"]));

        scene.assert_resolved(scene.office());
    });
}

#[test]
#[ignore = "needs named"]
fn the_bind_form_resolves_small_prefixes() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "");
        let stanza = delegation(lab, &["--format", "bind"]);
        validating_bind(lab, &scene.site.office.host, &bind_extras(&stanza).0, &stanza);

        scene.assert_resolved(scene.office());
    });
}

#[test]
#[ignore = "needs named"]
fn the_bind_form_leaves_the_other_addresses_to_a_bind_that_has_the_zone_around_the_prefix() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "");
        let stanza = delegation(lab, &["--format", "bind"]);
        let (options, mut records) = bind_extras(&stanza);
        records.retain(|record| record.split(' ').next().unwrap().ends_with(&format!("{AROUND}.")));
        let own = primary_zone(lab, AROUND, scene.office(), &(records.join("\n") + "\n" + NEIGHBOUR));
        let kept: Vec<_> = stanza.lines().filter(|line| !line.starts_with(&format!("zone \"{AROUND}.\""))).collect();
        validating_bind(lab, &scene.site.office.host, &options, &(own + &kept.join("\n")));

        scene.assert_resolved(scene.office());
        scene.expect(scene.office(), &format!("200.{AROUND}"), &["neighbour.example.net"]);
    });
}

#[test]
#[ignore = "needs named"]
fn a_rollover_depends_on_the_classless_zones_and_not_on_another_servers_zone_around_them() {
    lab::run(|lab| {
        let scene = Scene::new(lab, "dnssec = { enabled = true, resolver = '10.77.200.2' }");
        let foreign = format!("{AROUND}. NS ns.example.net.\n{AROUND}. DS 1 13 2 {}\n", "00".repeat(32));
        let mut zones = primary_zone(lab, "10.in-addr.arpa", scene.office(), &foreign);
        for zone in [PARENT, "d.f.ip6.arpa", AROUND] {
            zones += &primary_zone(lab, zone, scene.office(), &delegation(lab, &["--parent", zone]));
        }
        validating_bind(lab, &scene.site.office.host, "", &zones);

        eventually(|| {
            let stored: Value = serde_json::from_slice(&fs::read(lab.path("state/dnssec-keys.json")).unwrap()).unwrap();
            let secured = stored["secured"].as_array().unwrap().iter().filter_map(Value::as_str);
            let reverse: Vec<_> = secured.filter(|zone| zone.ends_with(AROUND)).collect();
            let is_right = reverse == [format!("0-27.{AROUND}"), format!("64-26.{AROUND}")];
            is_right.then_some(()).ok_or(format!("it depends on {reverse:?}"))
        });
    });
}
