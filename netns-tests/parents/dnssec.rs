//! The proxy's signed zones under a real parent, as validating resolvers see them.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::RecordType::{self, A, ANY, CNAME, DS, NAPTR, PTR, SOA, SRV, TXT};
use hickory_proto::rr::rdata::{CNAME as Alias, NAPTR as Naptr};
use hickory_proto::rr::{RData, Record};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::diagnosis::doctor::{Diagnosis, printer, routed_site};
use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE, Host, Lab, PATIENCE, Process, eventually, within};
use crate::peers::client::{Client, Transport};
use crate::peers::daemons::escaped;
use crate::peers::http::report_when;
use crate::peers::name_servers::delegation;
use crate::peers::responder::Responder;
use crate::sites::parent_zone::{PARENT, ParentZone, RESOLVER, SECRET, delegations, dsync_records, signing};
use crate::sites::site::{DNS_PORT, HOST_ZONE, HOSTNAME, PRINTERS, Site, ZONE, listing};

const PEER: &str = "standby.example.net";
const PEER_NODE: u8 = 3;

/// A parent at Knot that delegates the proxy's zones, and an agent that will give them their first DS.
pub fn automatic_parent<'a>(lab: &'a Lab, site: &'a Site, records: &str) -> (ParentZone<'a>, Process) {
    let parent = ParentZone::at_knot(lab, site, &(dsync_records(lab) + &delegations() + records));
    let agent = parent.agent(&format!("bootstrap = ['*.{PARENT}']"), SECRET);
    (parent, agent)
}

/// What Unbound says, which must be NOERROR.
#[track_caller]
fn resolve(site: &Site, owner: &str, kind: RecordType) -> Message {
    let mut query = dns::query(owner, kind);
    query.metadata.authentic_data = true;
    let mut socket = Client::new(&site.office.host, (RESOLVER, DNS_PORT)).udp();
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    // Unbound drops a reply that has taken it 1.9 s, as one may that gets past a dead server. A stub then asks again.
    let reply = eventually(|| {
        socket.send_message(&query);
        socket.receive_packet().map(|packet| dns::decode(&packet)).map_err(|error| format!("{owner} {kind}: {error}"))
    });
    assert_eq!(reply.metadata.response_code, ResponseCode::NoError, "{owner} {kind}");
    reply
}

/// Waits until Unbound has forgotten that the zones had no DS. Its names are new, and no device can have them.
#[track_caller]
pub fn wait_until_secure(site: &Site) {
    for zone in [ZONE, HOST_ZONE] {
        eventually(|| {
            let reply = resolve(site, &format!("_{}.{zone}", rand::random::<u64>()), SOA);
            reply.metadata.authentic_data.then_some(()).ok_or(format!("{zone} is not secure"))
        });
    }
}

/// The stage and the tags that `key list` shows.
fn keys(lab: &Lab, config: &str) -> (String, Vec<u64>) {
    let list = lab.linkzone(&lab.router, &["key", "list", "--json", "--config", config]).exits_with(0).output();
    let keys: Vec<Value> = list.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    (keys[0]["stage"].as_str().unwrap().to_owned(), keys.iter().map(|key| key["tag"].as_u64().unwrap()).collect())
}

/// Waits for the status to show `stage`, and checks that `key list` agrees.
#[track_caller]
fn wait_for_stage(lab: &Lab, stage: &str) -> Vec<u64> {
    let status = within(2 * PATIENCE, || {
        let status = report_when(&lab.router, |_| true)["dnssec"].take();
        if status["stage"] == stage { Ok(status) } else { Err(format!("the keys are {status}, not {stage}")) }
    });
    let (listed, tags) = keys(lab, "linkzone.toml");
    assert!(listed == stage && status["key_tags"] == Value::from(&tags[..]), "{listed} {tags:?}, but {status}");
    tags
}

fn copy_keys_to_peer(lab: &Lab) {
    let draft = lab.write("peer/draft", &fs::read_to_string(lab.path("state/dnssec-keys.json")).unwrap());
    fs::rename(draft, lab.path("peer/dnssec-keys.json")).unwrap();
}

fn start_peer(lab: &Lab, host: &Host, shared: &str) {
    let link = format!("interface = '{HOST_INTERFACE}'\ndomain = '{ZONE}'\nhost-domain = '{HOST_ZONE}'");
    lab.write(
        "peer.toml",
        &format!("state-dir = 'peer'\nhostname = '{PEER}'\nnegative-wait = 6\n{shared}\n[[link]]\n{link}"),
    );
    lab.linkzone(host, &["serve", "--config", "peer.toml"]).wait_for_log("is up");
}

/// Does `work` while a client looks up names through Unbound. A denial is new each time, so no cache hides a fault.
fn under_watch(site: &Site, work: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut was_secure = false;
            for round in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                assert_eq!(dns::answers(&resolve(site, PRINTERS, PTR)), [listing("Plotter")]);
                assert_eq!(resolve(site, &format!("node30.{HOST_ZONE}"), A).answers.len(), 1);
                let is_secure = resolve(site, &format!("_{round}.{ZONE}"), SOA).metadata.authentic_data;
                assert!(is_secure || !was_secure, "the zone is no longer secure");
                was_secure = is_secure;
                thread::sleep(Duration::from_millis(100));
            }
            assert!(was_secure);
        });
        work();
        is_over.store(true, Ordering::Relaxed);
    });
}

#[test]
#[ignore = "needs knot, unbound and dig"]
fn a_first_ds_an_added_peer_and_a_rollover_need_no_hand_on_the_parent_and_fail_no_look_up() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let peer_host = lab.join(&site.lan, "lan1", PEER_NODE);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        let address = format!("{PEER}. A {}", site.lan.address(V4, PEER_NODE));
        let (parent, mut agent) = automatic_parent(lab, &site, &address);
        // The first scan must find nothing, or the proxy would have nothing to notify.
        agent.wait_for_log(&format!("the CDS of {HOST_ZONE} is not taken"));
        let mut proxy = site.serve_with(&signing());

        under_watch(&site, || {
            parent.wait_for_proxys_ds();
            wait_until_secure(&site);
            proxy.wait_for_log(&format!("NOTIFY(CDS) for {HOST_ZONE} was acknowledged"));
            let old = wait_for_stage(lab, "steady");

            let shared = format!("{}\npeers = ['{HOSTNAME}', '{PEER}']", signing());
            copy_keys_to_peer(lab);
            start_peer(lab, &peer_host, &shared);
            lab.proxy().config(&site.config(&shared));
            proxy.signal(Signal::SIGHUP);
            for zone in [ZONE, HOST_ZONE] {
                parent.wait_for(zone, "NS", &[&escaped(HOSTNAME), &escaped(PEER)]);
            }

            let mut both = Vec::new();
            agent.while_stopped(|| {
                lab.linkzone(&lab.router, &["key", "roll", "--config", "linkzone.toml"]).exits_with(0);
                copy_keys_to_peer(lab);
                both = wait_for_stage(lab, "published");
                wait_for_stage(lab, "submitted");
                proxy.signal(Signal::SIGKILL);
                proxy.wait_for_exit();
                wait_until_secure(&site);
                proxy = site.serve_with(&shared);
                assert_eq!(wait_for_stage(lab, "submitted"), both);
            });
            parent.wait_for_proxys_ds();
            let new = wait_for_stage(lab, "steady");
            assert_eq!([old, new.clone()].concat(), both);
            eventually(|| (keys(lab, "peer.toml").1 == new).then_some(()).ok_or("the peer keeps the old key".into()));
            wait_until_secure(&site);
        });
        assert!(proxy.log().contains("stage retiring"));
    });
}

#[test]
#[ignore = "needs knot, unbound, dig and nsupdate"]
fn dnssec_goes_off_and_on_again_by_the_manuals_steps_and_a_removed_ds_stays_removed() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (parent, mut agent) = automatic_parent(lab, &site, "");
        let mut proxy = site.serve_with(&signing());
        parent.wait_for_proxys_ds();
        for zone in [ZONE, HOST_ZONE] {
            // The scan may come before the notification, and Knot gives it the name in lower case.
            let line = format!("the DS set of {zone} is now").to_lowercase();
            eventually(|| agent.log().to_lowercase().contains(&line).then_some(()).ok_or(format!("no {line:?}")));
            parent.update(&format!("update delete {} DS", escaped(zone)));
        }

        for daemon in [&mut agent, &mut proxy] {
            daemon.signal(Signal::SIGTERM);
            daemon.wait_for_exit();
        }
        let mut agent = parent.agent(&format!("bootstrap = ['*.{PARENT}']"), SECRET);
        let proxy = site.serve_with(&signing());
        for zone in [ZONE, HOST_ZONE] {
            agent.wait_for_log(&format!("the CDS of {} is not taken: its DS was removed", zone.to_lowercase()));
            assert!(parent.records(zone, "DS").is_empty());
        }

        let reload = |settings: &str, is_signed: bool| {
            lab.proxy().config(&site.config(settings));
            proxy.signal(Signal::SIGHUP);
            report_when(&lab.router, |report| report["dnssec"].is_object() == is_signed);
        };
        reload("", false);
        assert!(!resolve(&site, &format!("_off.{ZONE}"), SOA).metadata.authentic_data);

        reload(&signing(), true);
        for record in delegation(lab, &["--parent", PARENT]).lines().filter(|line| line.contains(" IN DS ")) {
            parent.update(&format!("update add {record}"));
        }
        wait_until_secure(&site);
    });
}

#[test]
#[ignore = "needs knot, unbound, dig and delv"]
fn unbound_and_delv_validate_odd_names_aliases_and_denials() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (parent, _agent) = automatic_parent(lab, &site, "");
        site.serve_with(&signing());
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        // Their order changes with the case.
        let instances = ["apple", "Banana", "*", "ZEBRA"];
        (30..).zip(instances).for_each(|(node, instance)| responder.plug_in(&site.printer(instance, node)));
        site.client(V4).wait_for(PRINTERS, PTR, &instances.map(listing));
        let rule = Naptr::new(1, 1, (*b"S").into(), (*b"SIP+D2U").into(), [].into(), dns::name("Phone.Example.ORG"));
        let mut announcement = Message::response(0, OpCode::Query);
        announcement.add_answers([
            Record::from_rdata(dns::name("Alias.local"), 4500, RData::CNAME(Alias(dns::name("NODE30.local")))),
            Record::from_rdata(dns::name("node30.local"), 4500, RData::NAPTR(rule)),
        ]);
        responder.send(&announcement.to_vec().unwrap());
        parent.wait_for_proxys_ds();
        wait_until_secure(&site);

        let anchor = parent.trust_anchor();
        let (numbers, key) = anchor.rsplit_once(' ').unwrap();
        let anchors = lab.write("anchors", &format!("trust-anchors {{ {PARENT}. static-key {numbers} \"{key}\"; }};"));
        let (star, host) = (format!("*.{PRINTERS}"), |label| format!("{label}.{HOST_ZONE}"));
        for (owner, kind, count) in [
            (PRINTERS.to_uppercase(), PTR, 4),
            // A denial comes first, and must hide no other type from a resolver that reuses it.
            (star.clone(), A, 0),
            (star.clone(), SRV, 1),
            (star, TXT, 1),
            (format!("Banana.{PRINTERS}"), SRV, 1),
            (host("alias"), A, 2),
            (host("alias"), CNAME, 1),
            (host("node30"), NAPTR, 1),
            (host("node31"), DS, 0),
            (host("node31"), A, 1),
            (format!("_tcp.{ZONE}"), ANY, 0),
            (ZONE.to_owned(), TXT, 0),
        ] {
            let reply = resolve(&site, &owner, kind);
            assert!(reply.metadata.authentic_data && reply.answers.len() == count, "{owner} {kind}: {reply}");
            let mut delv = Command::new("delv");
            delv.arg("-a").arg(&anchors).args([format!("+root={PARENT}"), escaped(&owner), kind.to_string()]);
            delv.arg("@127.0.0.1");
            // delv takes the DS from Unbound, whose denial of it may have a moment left.
            let verdict = eventually(|| {
                let verdict = site.office.host.run(&mut delv);
                if verdict.contains("unsigned answer") { Err(verdict) } else { Ok(verdict) }
            });
            assert!(verdict.contains("fully validated"), "{owner} {kind}: {verdict}");
        }
    });
}

#[test]
#[ignore = "needs knot, unbound, dig and nsupdate"]
fn a_rollover_waits_for_a_ds_that_the_resolver_remembers_as_absent() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let parent = ParentZone::at_knot(lab, &site, &delegations());
        parent.update(&format!("update add {PARENT} 600 SOA ns.{PARENT} noc.{PARENT} 100 60 60 60 600"));
        assert!(resolve(&site, HOST_ZONE, DS).answers.is_empty());
        parent.update(&format!("update add {HOST_ZONE} 2 DS 1 13 2 {}", "00".repeat(32)));
        site.serve_with(&signing());

        eventually(|| {
            let stored: Value = serde_json::from_slice(&fs::read(lab.path("state/dnssec-keys.json")).unwrap()).unwrap();
            (stored["secured"][0] == HOST_ZONE).then_some(()).ok_or(format!("it knows of {}", stored["secured"]))
        });
        assert!(resolve(&site, HOST_ZONE, DS).answers.is_empty());
    });
}

#[test]
#[ignore = "needs knot, unbound and dig"]
fn the_doctor_tells_a_failed_validation_from_a_zone_out_of_reach() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let stray = format!("{} DS 1 13 2 {}\nlb._dns-sd._udp PTR {0}", escaped(ZONE), "00".repeat(32));
        ParentZone::at_knot(lab, &site, &(delegations() + &stray));
        site.serve_with(&signing());

        let doctor = lab.linkzone(&site.office.host, &["doctor", ZONE, "--json"]);
        Diagnosis::of(doctor).blames(&[("soa", "failed", "DNSSEC validation fails", "the parent's DS")]);
    });
}
