//! `tls-port = false` and `llq-port = false`.

use hickory_proto::rr::RecordType::{PTR, SRV};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use nix::sys::signal::Signal;

use crate::diagnosis::doctor::{Diagnosis, printer, routed_site};
use crate::dns;
use crate::lab::{self, Family::V4};
use crate::peers::client::Transport;
use crate::sites::site::{LLQ_PORT, PRINTERS, TLS_PORT, ZONE, listing};

const OFF: &str =
    "listen = { tls-port = false, llq-port = false }\ndnssec = { enabled = true, resolver = '127.0.0.1:1' }";

#[test]
fn what_is_turned_off_is_neither_served_nor_promised() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let mut proxy = site.serve_with(OFF);
        let client = site.client(V4);
        for (port, service) in [(TLS_PORT, "_dns-push-tls._tcp"), (LLQ_PORT, "_dns-llq._udp")] {
            assert!(lab.router.listeners(port).is_empty());
            assert_eq!(client.lookup(&format!("{service}.{ZONE}"), SRV), []);
        }

        let mut setup = dns::query(PRINTERS, PTR);
        let option = [[0, 1, 0, 1].as_slice(), &[0; 12], &[1, 0]].concat();
        setup.edns.get_or_insert_default().options_mut().insert(EdnsOption::Unknown(1, option));
        let reply = client.udp().exchange(&setup);
        assert_eq!(dns::answers(&reply), [listing("Plotter")]);
        assert!(reply.edns.unwrap().option(EdnsCode::LLQ).is_none());

        let skipped = ["enumeration", "delegation", "push-srv", "tls", "subscription", "llq-srv", "llq", "ttl"];
        Diagnosis::of(site.linkzone(&["doctor", ZONE, "--json"])).blames(&[]).skips(&skipped);
        let printed = lab.linkzone(&lab.router, &["delegation", "--config", "linkzone.toml"]).exits_with(0).output();
        assert!(printed.contains(" DS ") && !printed.contains("TLSA"), "{printed}");

        lab.proxy().config(&site.config(""));
        proxy.signal(Signal::SIGHUP);
        proxy.wait_for_log("the new `listen.tls-port` needs a restart");
        proxy.wait_for_log("reloaded");
        assert_eq!(client.lookup(&format!("_dns-push-tls._tcp.{ZONE}"), SRV), []);
        assert!(!lab.path("state/tls-key.pem").exists());
    });
}
