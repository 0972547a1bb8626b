//! What SIGHUP changes, and what it leaves alone.

use hickory_proto::rr::RecordType::{PTR, SOA};
use nix::sys::signal::Signal;
use rustls::version::TLS13;

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, Lab, Process};
use crate::peers::client::Transport;
use crate::peers::follower::{Change, Follower};
use crate::peers::responder::Responder;
use crate::peers::subscriber::{Subscriber, tls_config};
use crate::sites::site::{HOSTNAME, PRINTERS, Site, ZONE, listing};

const RELOADED: &str = "reloaded the configuration";

/// Rewrites the file with `extra` keys or tables, and has the proxy read it.
fn reload(lab: &Lab, site: &Site, proxy: &Process, extra: &str) {
    lab.proxy().config(&site.config(extra));
    proxy.signal(Signal::SIGHUP);
}

fn deny(instance: &str) -> String {
    format!("[[rule]]\ninstances = ['{instance}']\naction = 'deny'")
}

#[test]
fn new_rules_give_a_subscriber_exactly_the_differences_from_the_cache() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let proxy = site.serve_with(&deny("Laser"));
        let mut follower = Follower::start(lab, &site, PRINTERS, PTR);
        // They answer no question, so only a cache that was kept can know of them later.
        for (instance, node) in [("Laser", 30), ("Plotter", 31), ("Inkjet", 32)] {
            responder.send(&site.printer(instance, node).announcement());
        }
        follower.wait_for(&["Plotter", "Inkjet"].map(listing));

        reload(lab, &site, &proxy, &deny("Plotter"));

        let changes = follower.wait_for(&["Laser", "Inkjet"].map(listing));
        assert_eq!(changes.len(), 2, "{changes:?}");
        responder.announce(&site.printer("Last", 33));
        assert_eq!(follower.wait_for(&["Laser", "Inkjet", "Last"].map(listing)), [Change::Added(listing("Last"))]);
    });
}

#[test]
fn a_new_certificate_is_for_new_sessions_and_old_ones_live_on() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        let mut old = Follower::start(lab, &site, PRINTERS, PTR);
        let issued = rcgen::generate_simple_self_signed([HOSTNAME.to_owned()]).unwrap();
        // A new client trusts what is in this file, and nothing else.
        let certificate = lab.write("state/tls-cert.pem", &issued.cert.pem());
        let key = lab.write("key.pem", &issued.signing_key.serialize_pem());

        reload(lab, &site, &proxy, &format!("[tls]\ncertificate = {certificate:?}\nkey = {key:?}"));
        proxy.wait_for_log(RELOADED);

        let mut new = Subscriber::connect(&site, &tls_config(lab, &TLS13));
        assert_eq!(new.exchange(&dns::query(ZONE, SOA)).answers.len(), 1);
        assert_eq!(new.0.conn.peer_certificates().unwrap(), [issued.cert.der().clone()]);
        Responder::start(&site.lan.host, &Family::BOTH).announce(&site.printer("Plotter", 30));
        old.wait_for(&[listing("Plotter")]);
    });
}

#[test]
fn a_bad_file_is_logged_and_the_old_one_stays_in_force() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let mut proxy = site.serve_with(&deny("Laser"));
        let mut follower = Follower::start(lab, &site, PRINTERS, PTR);

        // Neither has the rule. The second is sound but for its certificate.
        let missing = lab.path("missing.pem");
        let tls = format!("[tls]\ncertificate = {missing:?}\nkey = {missing:?}");
        for (extra, culprit) in [("colour = 'red'", "colour"), (&tls, "missing.pem")] {
            reload(lab, &site, &proxy, extra);
            proxy.wait_for_log(culprit);
        }

        assert_eq!(proxy.log().matches("the old configuration stays in force").count(), 2);
        responder.announce(&site.printer("Laser", 30));
        responder.announce(&site.printer("Plotter", 31));
        assert_eq!(follower.wait_for(&[listing("Plotter")]).len(), 1);
        assert_eq!(site.client(V4).lookup(PRINTERS, PTR), [listing("Plotter")]);

        reload(lab, &site, &proxy, "");
        follower.wait_for(&["Plotter", "Laser"].map(listing));
    });
}

#[test]
fn a_new_port_is_named_as_needing_a_restart_and_the_rest_is_applied() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();

        reload(lab, &site, &proxy, "[listen]\ndns-port = 5533\n[[group]]\ndomain = 'campus.example.net'");
        proxy.wait_for_log(RELOADED);

        assert!(proxy.log().contains("`listen.dns-port` needs a restart"));
        assert_eq!(proxy.log().matches("needs a restart").count(), 1);
        assert!(lab.router.listeners(5533).is_empty());
        assert_eq!(site.client(V4).lookup("campus.example.net", SOA).len(), 1);
    });
}
