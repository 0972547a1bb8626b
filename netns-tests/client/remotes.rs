//! Groups and shares that draw on the proxies of other routers.

use std::fs;
use std::process::Command;

use hickory_proto::rr::RecordType::PTR;
use hickory_proto::serialize::binary::BinEncodable;
use nix::sys::signal::Signal;
use rustls::version::TLS13;
use serde_json::{Value, json};

use crate::dns;
use crate::lab::Family::V4;
use crate::lab::{self, HOST_INTERFACE, Lab, Process, eventually};
use crate::peers::browser::Browser;
use crate::peers::client::{Client, Transport};
use crate::peers::device::Device;
use crate::peers::follower::{Change, Follower};
use crate::peers::http::{STATUS_PORT, get, report_when};
use crate::peers::responder::Responder;
use crate::peers::subscriber::{RECONFIRM, Subscriber, tls_config};
use crate::sites::building::Building;
use crate::sites::site::{DNS_PORT, HOSTNAME, PRINTERS, Site, listing};

const GROUP: &str = "[[group]]\ndomain = 'campus.example.net'\n";
const CAMPUS: &str = "_ipp._tcp.campus.example.net";
const WRONG_PIN: &str = "pin = 'AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA='";

/// The site, and an annex whose proxy runs and has a plotter.
fn with_annex(lab: &Lab) -> (Site<'_>, Building, Process) {
    let (site, annex) = (Site::new(lab), Building::new(lab, "annex", 2));
    annex.responder.plug_in(&annex.printer("Plotter", 30));
    let proxy = annex.serve("");
    (site, annex, proxy)
}

fn share_from(sources: &[&str]) -> String {
    format!("[[share]]\nservices = '_ipp._tcp'\nfrom = {sources:?}\nto = 'office'\n")
}

/// Browses by mDNS in the office.
fn phone(lab: &Lab, site: &Site) -> Process {
    lab.linkzone(&site.office.host, &["browse", "_ipp._tcp", "local", "--watch"])
}

fn reload(lab: &Lab, proxy: &Process, config: &str) {
    lab.proxy().config(config);
    proxy.signal(Signal::SIGHUP);
}

fn kill(proxy: &mut Process) {
    proxy.signal(Signal::SIGKILL);
    proxy.wait_for_exit();
}

/// Gives every host of the lab this file in `/etc`.
fn replace_in_etc(lab: &Lab, file: &str, content: &str) {
    let source = lab.write(file, content);
    lab.router.run(Command::new("mount").args(["--no-mtab", "--bind"]).arg(source).arg(format!("/etc/{file}")));
}

/// The report of the site's first remote, once its `field` is `value`.
#[track_caller]
fn remote_when(lab: &Lab, field: &str, value: impl Into<Value>) -> Value {
    let value = value.into();
    report_when(&lab.router, |report| report["remotes"][0][field] == value)["remotes"][0].take()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}

#[test]
fn a_group_and_a_share_follow_the_printers_of_another_router() {
    lab::run(|lab| {
        let (site, annex, _far) = with_annex(lab);
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Laser", 30));
        let _proxy = site.serve_with(&[&annex.remote(), GROUP, &share_from(&["annex"])].concat());
        let (mut laptop, mut phone) = (Follower::start(lab, &site, CAMPUS, PTR), phone(lab, &site));
        laptop.wait_for(&[listing("Laser"), annex.listing("Plotter")]);
        phone.wait_for_stdout("annex30.local");

        annex.responder.announce(&annex.printer("Photo", 31));
        annex.responder.say_goodbye(&annex.printer("Plotter", 30));

        laptop.wait_for(&[listing("Laser"), annex.listing("Photo")]);
        phone.wait_for_stdout("10.77.2.31");
        phone.wait_for_stdout("-  Plotter");
        assert_eq!(annex.report_when(|_| true)["push_sessions"], 1);
        let remote = remote_when(lab, "state", "up");
        assert_eq!((&remote["server"], &remote["outages"]), (&json!("annex-gw.example.net:853"), &json!(0)));
    });
}

#[test]
fn two_zones_and_many_clients_cost_one_session_which_ends_after_them() {
    lab::run(|lab| {
        let (site, annex) = (Site::new(lab), Building::new(lab, "annex", 2));
        annex.responder.plug_in(&annex.printer("Plotter", 30));
        let mut far = annex.serve("[[group]]\ndomain = 'east.example.net'");
        let pin = format!("pin = '{}'", far.pin());
        // The router has two addresses, and the remotes name one each.
        let east = annex.remote_with("east", &pin).replace(&annex.address.to_string(), "10.77.2.1");
        let _proxy = site.serve_with(&[&annex.remote_with("annex", &pin), &east, GROUP].concat());

        let mut laptops: Vec<_> = (0..10).map(|_| Follower::start(lab, &site, CAMPUS, PTR)).collect();
        for laptop in &mut laptops {
            laptop.wait_for(&[annex.listing("Plotter")]);
        }
        assert_eq!(annex.report_when(|report| report["push_subscriptions"] == 2)["connections"], 1);

        drop(laptops);
        annex.report_when(|report| report["connections"] == 0);
        assert_eq!(remote_when(lab, "state", "idle")["cache_records"], 0);
    });
}

#[test]
fn hundreds_of_printers_that_two_remotes_list_cost_one_session_and_few_queries() {
    const PRINTERS: u16 = 200;
    lab::run(|lab| {
        let (site, annex) = (Site::new(lab), Building::new(lab, "annex", 2));
        let mut far = annex.serve("[[group]]\ndomain = 'east.example.net'");
        for number in 0..PRINTERS {
            let printer = Device::printer(&format!("P{number}"), &format!("p{number}"), &[annex.lan.address(V4, 30)]);
            annex.responder.send(&printer.announcement());
        }
        let pin = format!("pin = '{}'", far.pin());
        let remotes = ["annex", "east"].map(|zone| annex.remote_with(zone, &pin)).concat();
        let _proxy = site.serve_with(&(remotes + &share_from(&["annex", "east"])));

        let mut phone = phone(lab, &site);

        let report = report_when(&lab.router, |report| {
            (0..2).all(|remote| report["remotes"][remote]["cache_records"] == 4 * PRINTERS)
        });
        phone.wait_for_stdout("p199.local");
        assert_eq!(report["remotes"][1]["failing_subscriptions"], 0);
        let there = annex.report_when(|_| true);
        assert_eq!((&there["push_sessions"], &there["drops"]["sessions_aborted"]), (&json!(1), &json!(0)));
        assert!(there["replies"]["NOERROR"].as_u64().unwrap() < 100, "{}", there["replies"]);
    });
}

#[test]
fn a_wrong_pin_or_certificate_brings_nothing_until_a_reload_mends_it() {
    lab::run(|lab| {
        let (site, annex, mut far) = with_annex(lab);
        let mut proxy = site.serve_with(&(annex.remote_with("annex", WRONG_PIN) + GROUP));
        let mut laptop = Follower::start(lab, &site, CAMPUS, PTR);
        let remote = remote_when(lab, "cause", "untrusted");
        assert_has(remote["problem"].as_str().unwrap(), &["not the pinned one", &format!("pin = \"{}\"", far.pin())]);
        let metrics = get(&lab.router, "/metrics").body;
        assert_has(&metrics, &["remote_up{remote=\"annex\"} 0", "{remote=\"annex\",cause=\"untrusted\"} 1"]);
        assert_has(&lab.linkzone(&lab.router, &["status"]).exits_with(0).output(), &["down for", "not the pinned"]);

        let file = lab.path("annex.pem");
        let config = site.config(&(annex.remote_with("annex", &format!("ca = {file:?}")) + GROUP));
        reload(lab, &proxy, &config);
        proxy.wait_for_log("set `ca` to a copy");
        remote_when(lab, "cause", "misconfigured");
        Responder::start(&site.lan.host, &[V4]).announce(&site.printer("Laser", 30));
        laptop.wait_for(&[listing("Laser")]);

        let trust = |certificate| {
            fs::copy(certificate, &file).unwrap();
            reload(lab, &proxy, &config);
        };
        trust(lab.path("state/tls-cert.pem"));
        assert_eq!(remote_when(lab, "cause", "untrusted")["cache_records"], 0);
        let there = annex.report_when(|_| true);
        assert_eq!((&there["llqs"], &there["links"][0]["queries_sent"]), (&json!(0), &json!(0)), "it was browsed");

        trust(annex.certificate());
        laptop.wait_for(&[listing("Laser"), annex.listing("Plotter")]);

        trust(lab.path("state/tls-cert.pem"));
        remote_when(lab, "cause", "untrusted");
    });
}

#[test]
fn a_peer_takes_over_from_the_router_that_is_also_the_server() {
    lab::run(|lab| {
        let (site, annex) = (Site::new(lab), Building::new(lab, "annex", 2));
        let peers = "peers = ['annex-gw.example.net', 'standby.example.net']";
        let standby = lab.around(annex.lab.join(&annex.lan, "lan", 3), "standby");
        replace_in_etc(lab, "hosts", &format!("{} standby.example.net\n", annex.lan.address(V4, 3)));
        let config = annex.config(peers).replacen("annex-gw", "standby", 1).replace("'lan'", "'eth0'");
        let mut proxies = [annex.serve(peers), standby.proxy().config(&config).start(DNS_PORT, &[HOST_INTERFACE])];
        annex.responder.plug_in(&annex.printer("Plotter", 30));
        let pins = format!("pin = {:?}", proxies.each_mut().map(Process::pin));
        let _proxy = site.serve_with(&[&annex.remote_with("annex", &pins), GROUP, &share_from(&["annex"])].concat());
        let mut laptop = Follower::start(lab, &site, CAMPUS, PTR);
        laptop.wait_for(&[annex.listing("Plotter")]);
        remote_when(lab, "server", "annex-gw.example.net:853");

        kill(&mut proxies[0]);

        annex.responder.announce(&annex.printer("Photo", 31));
        let changes = laptop.wait_for(&[annex.listing("Plotter"), annex.listing("Photo")]);
        assert_eq!(changes, [Change::Added(annex.listing("Photo"))]);
        remote_when(lab, "server", "standby.example.net:853");
        // Nobody had asked for the zone of the hosts.
        phone(lab, &site).wait_for_stdout("10.77.2.31");
    });
}

#[test]
fn a_restart_of_the_other_proxy_causes_no_flicker() {
    lab::run(|lab| {
        let (site, annex, mut far) = with_annex(lab);
        let mut proxy = site.serve_with(&(annex.remote() + GROUP));
        let mut laptop = Follower::start(lab, &site, CAMPUS, PTR);
        laptop.wait_for(&[annex.listing("Plotter")]);

        far.signal(Signal::SIGTERM);
        far.wait_for_exit();
        assert_eq!(remote_when(lab, "state", "down")["cause"], "unreachable");
        annex.responder.plug_in(&annex.printer("Photo", 31));
        let _far = annex.serve("");

        let changes = laptop.wait_for(&[annex.listing("Plotter"), annex.listing("Photo")]);
        assert_eq!(changes, [Change::Added(annex.listing("Photo"))]);
        proxy.wait_for_log("remote annex is up again");
        assert_eq!(remote_when(lab, "state", "up")["outages"], 1);
    });
}

#[test]
fn a_reconfirm_is_passed_on_to_the_router_of_the_device() {
    lab::run(|lab| {
        let (site, annex, mut far) = with_annex(lab);
        let _proxy = site.serve_with(&(annex.remote() + GROUP));
        let mut session = Subscriber::connect(&site, &tls_config(lab, &TLS13));
        session.subscribe(1, CAMPUS, PTR);
        session.receive_packet().unwrap();

        let [owner, target] = [CAMPUS, "Plotter._ipp._tcp.annex.example.net"].map(|name| dns::name(name).to_bytes());
        let record = [owner.unwrap(), vec![0, 12, 0, 1], target.unwrap()].concat();
        let head = [0, 0x3000, 0, 0, 0, 0, RECONFIRM, record.len() as u16].map(u16::to_be_bytes);
        session.send_packet(&[head.as_flattened(), &record].concat());

        far.wait_for_log("RECONFIRM from 10.77.102.1: asking the link");
        remote_when(lab, "reconfirms", 1);
    });
}

#[test]
fn routers_that_include_each_others_groups_list_a_service_once_and_lose_it_together() {
    lab::run(|lab| {
        let (site, annex) = (Site::new(lab), Building::new(lab, "annex", 2));
        // The file is not there yet, which must not keep the annex from starting.
        let campus = annex.remote_with("campus", &format!("ca = {:?}", lab.path("state/tls-cert.pem")));
        let campus = campus.replace(&annex.address.to_string(), "10.77.102.1");
        let mut far = annex.serve(&(campus + "[[group]]\ndomain = 'east.example.net'"));
        let _proxy = site.serve_with(&(annex.remote_with("east", &format!("pin = '{}'", far.pin())) + GROUP));
        let (responder, laser) = (Responder::start(&site.lan.host, &[V4]), site.printer("Laser", 30));
        responder.plug_in(&laser);
        annex.responder.plug_in(&annex.printer("Plotter", 30));
        let (mut here, there) =
            (Follower::start(lab, &site, CAMPUS, PTR), Client::new(&site.office.host, (annex.address, DNS_PORT)));
        let both = [listing("Laser"), annex.listing("Plotter")];
        here.wait_for(&both);
        there.wait_for("_ipp._tcp.east.example.net", PTR, &both);

        responder.say_goodbye(&laser);
        annex.responder.say_goodbye(&annex.printer("Plotter", 30));

        here.wait_for(&[]);
        there.wait_for("_ipp._tcp.east.example.net", PTR, &[]);
    });
}

#[test]
fn a_hub_needs_no_link_of_its_own() {
    lab::run(|lab| {
        let (site, annex, mut far) = with_annex(lab);
        let config = format!("hostname = '{HOSTNAME}'\n{}{GROUP}", annex.remote());
        let _hub = lab.proxy().config(&config).start(DNS_PORT, &[""; 0]);
        let file = lab.path("linkzone.toml").display().to_string();
        let run = |command| lab.linkzone(&lab.router, &[command, "--config", &file]).exits_with(0);

        let mut laptop = Follower::start(lab, &site, CAMPUS, PTR);
        laptop.wait_for(&[annex.listing("Plotter")]);
        assert_eq!(get(&lab.router, "/healthz").code, 200);
        assert_eq!(run("check").log(), "");
        assert_has(&run("status").output(), &["annex.example.net", "at annex-gw.example.net:853"]);
        let records = [
            "campus.example.net. 3600 IN NS gateway.example.net.",
            "lb._dns-sd._udp.example.net. 3600 IN PTR campus.example.net.",
        ];
        assert_has(&run("delegation").output(), &records);
        let doctor = site.linkzone(&["doctor", "campus.example.net"]).exits_with(0).output();
        assert_has(&doctor, &["Plotter._ipp._tcp.annex.example.net, which is in another router's zone"]);

        kill(&mut far);
        remote_when(lab, "state", "down");
        assert_eq!(get(&lab.router, "/healthz").code, 503);
    });
}

#[test]
fn a_share_from_a_hub_finds_the_routers_behind_it_by_the_systems_resolver() {
    lab::run(|lab| {
        let (site, annex, mut far) = with_annex(lab);
        let centre = Building::new(lab, "centre", 3);
        let config = format!("hostname = 'hub.example.net'\n{}{GROUP}", annex.remote());
        let mut hub = centre.lab.proxy().config(&config).start(DNS_PORT, &[""; 0]);
        replace_in_etc(lab, "resolv.conf", &format!("nameserver {}\n", annex.address));
        let remote = centre.remote_with("campus", &format!("pin = {:?}", [hub.pin(), far.pin()]));
        let _proxy = site.serve_with(&(remote + &share_from(&["campus"])));

        phone(lab, &site).wait_for_stdout("10.77.2.30");
    });
}

#[test]
fn a_remote_whose_server_is_this_proxy_is_not_followed() {
    lab::run(|lab| {
        let site = Site::new(lab);
        // Only the running proxy knows that the pattern gives it this zone.
        let config = format!(
            "hostname = '{HOSTNAME}'
             [[link]]
             interface = '*'
             domain = '{{interface}}.example.net'
             [[remote]]
             name = 'mirror'
             domain = 'lan1.example.net'
             server = '10.77.200.1'
             ca = {:?}
             {GROUP}",
            lab.path("state/tls-cert.pem")
        );
        let _proxy = lab.proxy().config(&config).start(DNS_PORT, &["lan1"]);

        let _laptop = Follower::start(lab, &site, CAMPUS, PTR);

        assert_has(remote_when(lab, "cause", "misconfigured")["problem"].as_str().unwrap(), &["this proxy itself"]);
        assert_eq!(report_when(&lab.router, |_| true)["push_sessions"], 1);
    });
}

#[test]
fn a_reload_adds_a_remote_keeps_its_session_and_removes_it() {
    lab::run(|lab| {
        let (site, annex, _far) = with_annex(lab);
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Laser", 30));
        let proxy = site.serve_with(GROUP);
        let mut laptop = Follower::start(lab, &site, CAMPUS, PTR);
        laptop.wait_for(&[listing("Laser")]);

        reload(lab, &proxy, &site.config(&(annex.remote() + GROUP)));
        laptop.wait_for(&[listing("Laser"), annex.listing("Plotter")]);

        let pushes = annex.report_when(|_| true)["pushes"].take();
        proxy.signal(Signal::SIGHUP);
        eventually(|| (proxy.log().matches("reloaded the").count() == 2).then_some(()).ok_or("no reload".to_owned()));
        site.client(V4).wait_for(PRINTERS, PTR, &[listing("Laser")]);
        assert_eq!(annex.report_when(|_| true)["pushes"], pushes, "it has subscribed anew");

        reload(lab, &proxy, &site.config(GROUP));
        assert_eq!(laptop.wait_for(&[listing("Laser")]), [Change::Removed(annex.listing("Plotter"))]);
        annex.report_when(|report| report["connections"] == 0);
    });
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_of_a_hub_shows_each_remote_and_why_it_is_down() {
    lab::run(|lab| {
        let (site, annex, mut far) = with_annex(lab);
        let config = format!("hostname = '{HOSTNAME}'\n{}{GROUP}", annex.remote());
        let _hub = lab.proxy().config(&config).start(DNS_PORT, &[""; 0]);
        let _laptop = Follower::start(lab, &site, CAMPUS, PTR);
        let shows = |text: &str| format!("document.body.innerText.includes({text:?})");

        let mut browser = Browser::open(lab, &lab.router, &format!("http://127.0.0.1:{STATUS_PORT}/"));
        browser.wait_for(&shows("annex-gw.example.net:853"), json!(true));
        browser.wait_for(&shows("● live"), json!(true));
        assert_eq!(browser.evaluate(&shows("No interface matches")), false);

        kill(&mut far);
        browser.wait_for(&shows("unreachable: "), json!(true));
    });
}
