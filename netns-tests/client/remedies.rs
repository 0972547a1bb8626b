//! The remedies that the client commands print work when they are followed.

use std::process::Command;

use rcgen::{CertificateParams, KeyPair};

use super::missing_domains::serve_impatiently;
use crate::lab;
use crate::sites::site::{DNS_PORT, Site, TLS_PORT, ZONE};

#[test]
fn the_command_that_reconfirm_suggests_runs_as_it_is_printed() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let entry =
            "[[service]]\nlink = 'lan1'\nname = 'Stamp'\ntype = '_ipp._tcp'\nhost = 'a.example.org'\nport = 631";
        serve_impatiently(lab, &site, entry, DNS_PORT);

        let log = site.linkzone(&["reconfirm", &format!("Nobody._ipp._tcp.{ZONE}")]).exits_with(1).log();
        let command = log.split('`').nth(1).unwrap().replacen("linkzone", env!("CARGO_BIN_EXE_linkzone"), 1);
        let listed = site.office.host.run(Command::new("sh").args(["-c", &command]));
        assert!(listed.contains(&format!("\"name\":\"Stamp._ipp._tcp.{ZONE}\"")), "{listed}");
    });
}

#[test]
fn a_transport_that_is_turned_off_is_named_with_its_key() {
    lab::run(|lab| {
        let site = Site::new(lab);
        serve_impatiently(lab, &site, "[listen]\ntls-port = false\nllq-port = false", DNS_PORT);

        for (via, key) in [("push", "`tls-port = false`"), ("llq", "`llq-port = false`")] {
            let log = site.linkzone(&["watch", ZONE, "NS", "--via", via]).exits_with(1).log();
            assert!(log.contains(key) && log.contains("leave out --via"), "{log}");
        }
        site.linkzone(&["watch", ZONE, "NS"]).wait_for_stdout("NS gateway.example.net.");
    });
}

#[test]
fn a_certificate_for_another_name_is_offered_its_pin_and_no_authority() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (key, params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["other.example.net".into()]).unwrap());
        let certificate = lab.write("cert.pem", &params.self_signed(&key).unwrap().pem());
        let key = lab.write("key.pem", &key.serialize_pem());
        site.serve_with(&format!("[tls]\ncertificate = {certificate:?}\nkey = {key:?}"));

        let log = site.linkzone(&["watch", ZONE, "NS", "--ca", "cert.pem"]).exits_with(1).log();
        assert!(log.contains("leave out any --ca") && !log.contains("--ca FILE"), "{log}");
        let pin = log.split_once("--pin ").unwrap().1.trim();
        site.linkzone(&["watch", ZONE, "NS", "--pin", pin]).wait_for_log("live, by DNS Push");
    });
}

#[test]
fn a_server_that_the_zone_names_is_not_blamed_on_the_server_option() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        site.firewall("add", &format!("tcp dport {TLS_PORT}"));

        let log = site.linkzone(&["watch", ZONE, "NS", "--via", "push", "--insecure"]).exits_with(1).log();
        assert!(log.contains("the port is open") && !log.contains("--server"), "{log}");
    });
}

#[test]
fn notify_says_that_the_proxy_cannot_stand_in_for_a_resolver() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();

        let log = site.linkzone(&["notify", ZONE]).exits_with(1).log();
        assert!(log.contains("Name a resolver that knows the parent zone"), "{log}");
    });
}
