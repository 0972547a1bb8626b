//! `linkzone doctor` with the proxy as its server, and what its tests share.

use std::process::Command;

use hickory_proto::rr::RecordType::PTR;
use nix::sys::signal::Signal;
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use serde_json::Value;

use crate::lab::Family::{self, V4};
use crate::lab::{self, Lab, PATIENCE, Process, eventually, within};
use crate::peers::device::Device;
use crate::peers::ipp_port::IppPort;
use crate::peers::responder::Responder;
use crate::sites::site::{HOSTNAME, PRINTERS, Site, ZONE};

const LAST_STEP: &str = r#""step":"ipp""#;
/// What cannot be tried with no resolver in between.
const NO_RESOLVER: [&str; 3] = ["enumeration", "delegation", "ttl"];

/// The findings of one run.
pub struct Diagnosis(Vec<Value>);

impl Diagnosis {
    /// Waits for `doctor --json`, and checks that its exit status goes with what it found.
    #[track_caller]
    pub fn of(mut doctor: Process) -> Self {
        // Several steps may each wait out a silent server.
        within(2 * PATIENCE, || doctor.output().contains(LAST_STEP).then_some(()).ok_or(doctor.log()));
        let status = doctor.wait_for_exit();
        let diagnosis = Self(doctor.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect());
        assert_eq!(status.code(), Some((!diagnosis.steps("failed").is_empty()).into()));
        diagnosis
    }

    pub fn steps(&self, result: &str) -> Vec<&str> {
        self.0.iter().filter(|it| it["result"] == result).map(|it| it["step"].as_str().unwrap()).collect()
    }

    pub fn detail(&self, step: &str) -> &str {
        self.0.iter().find(|finding| finding["step"] == step).unwrap()["detail"].as_str().unwrap()
    }

    /// Checks that these steps alone are amiss, each as `(step, result, part of the cause, part of the remedy)`.
    #[track_caller]
    pub fn blames(&self, expected: &[(&str, &str, &str, &str)]) -> &Self {
        let amiss: Vec<_> = self.0.iter().filter(|it| it["result"] == "failed" || it["result"] == "warning").collect();
        assert_eq!(amiss.len(), expected.len(), "{amiss:#?}");
        for (found, &(step, result, cause, remedy)) in amiss.into_iter().zip(expected) {
            let says = |field: &str, text| found[field].as_str().unwrap().contains(text);
            assert!(found["step"] == step && found["result"] == result, "{found:#}");
            assert!(says("detail", cause) && says("remedy", remedy), "{found:#}");
        }
        self
    }

    #[track_caller]
    pub fn skips(&self, steps: &[&str]) {
        assert_eq!(self.steps("skipped"), steps);
    }
}

/// Plugs in a printer that answers IPP requests.
pub fn printer(site: &Site, instance: &str) -> IppPort {
    let addresses = Family::BOTH.map(|family| site.lan.host_address(family));
    let device = Device::printer(instance, "inkjet", &addresses).with_listed_type();
    Responder::start(&site.lan.host, &Family::BOTH).plug_in(&device);
    IppPort::open(&site.lan.host)
}

/// A site whose router lets the office reach the printers.
pub fn routed_site(lab: &Lab) -> Site<'_> {
    lab.router.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
    Site::new(lab)
}

#[track_caller]
pub fn diagnose(site: &Site, options: &[&str]) -> Diagnosis {
    Diagnosis::of(site.linkzone(&[&["doctor", ZONE, "--json"], options].concat()))
}

#[test]
fn the_proxy_with_no_configuration_passes_with_a_warning_that_shows_its_pin() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let _printer = printer(&site, "Evil\x1b[2J");
        let pin = lab.proxy().unprivileged().start(5300, &["lan1"]).pin();
        let arguments = ["doctor", "lan1.home.arpa", "--server", "127.0.0.1:5300", "--json"];

        let diagnosis = Diagnosis::of(lab.linkzone(&lab.router, &arguments));
        diagnosis.blames(&[("tls", "warning", "self-signed", &format!("--pin {pin}"))]).skips(&NO_RESOLVER);

        let text = lab.linkzone(&lab.router, &arguments[..4]).exits_with(0).output();
        assert!(text.contains(r"ok       service-port  Evil\027[2J takes a connection"), "{text}");
        assert!(text.contains(&pin) && !text.contains('\x1b'), "{text}");
    });
}

#[test]
fn a_name_that_no_public_authority_certifies_is_given_a_remedy_that_can_be_followed() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let serve =
            |extra| lab.proxy().config(&site.config(extra).replace(HOSTNAME, "gateway.home.arpa")).start(53, &["lan1"]);
        let proxy = serve("");
        let remedy = "No public authority certifies gateway.home.arpa. Set `tls-port = false`";
        diagnose(&site, &[]).blames(&[("tls", "warning", "self-signed", remedy)]);

        proxy.signal(Signal::SIGTERM);
        proxy.exits_with(0);
        serve("[listen]\ntls-port = false");
        diagnose(&site, &[]).blames(&[]);
    });
}

#[test]
fn a_certificate_that_fails_the_trust_that_was_asked_for_gets_no_subscription() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let pin = site.serve().pin();

        diagnose(&site, &["--pin", &pin]).blames(&[]).skips(&NO_RESOLVER);
        diagnose(&site, &["--ca", "state/tls-cert.pem"]).blames(&[]).skips(&NO_RESOLVER);
        diagnose(&site, &["--pin", &format!("{}=", "A".repeat(43))])
            .blames(&[("tls", "failed", "not the pinned one", &pin)])
            .skips(&["enumeration", "delegation", "subscription", "ttl"]);
    });
}

#[test]
fn a_self_signed_certificate_that_calls_itself_an_authority_is_only_a_warning_too() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new([HOSTNAME.into()]).unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let certificate = lab.write("cert.pem", &params.self_signed(&key).unwrap().pem());
        let key = lab.write("key.pem", &key.serialize_pem());
        let pin = site.serve_with(&format!("[tls]\ncertificate = {certificate:?}\nkey = {key:?}")).pin();

        diagnose(&site, &[]).blames(&[("tls", "warning", "self-signed", &pin)]).skips(&NO_RESOLVER);
    });
}

#[test]
fn each_closed_port_is_named_by_its_own_step() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        site.serve();

        for (port, step, remedy) in [
            ("udp dport 53", "resolver", "UDP port 53"),
            ("tcp dport 53", "browse-tcp", "TCP port 53"),
            ("tcp dport 853", "tls", "TCP port 853"),
            ("udp dport 5352", "llq", "UDP port 5352"),
            ("tcp dport 631", "service-port", "TCP port 631 of 10.77.1.2"),
        ] {
            site.firewall("add", port);
            diagnose(&site, &["--insecure"]).blames(&[(step, "failed", "Permission denied", remedy)]);
            site.firewall("delete", port);
        }
    });
}

#[test]
#[ignore = "needs nftables"]
fn a_firewall_that_drops_long_replies_without_a_word_is_named() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let responder = Responder::start(&site.lan.host, &[V4]);
        site.serve();
        (30..36).for_each(|node| responder.announce(&site.printer(&format!("Printer {node}"), node)));
        eventually(|| (site.client(V4).lookup(PRINTERS, PTR).len() >= 6).then_some(()).ok_or("too few".into()));
        let rules =
            "table inet t { chain c { type filter hook output priority 0; udp sport 53 udp length > 400 drop; }; }";
        lab.router.run(Command::new("nft").arg(rules));

        diagnose(&site, &["--insecure"])
            .blames(&[("browse-udp", "failed", "a list does not", "1,232 bytes")])
            .skips(&["enumeration", "delegation", "ttl", "addresses", "service-port", "ipp"]);
    });
}

#[test]
fn a_client_that_is_not_allowed_is_told_so_once() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve_with("allow = ['127.0.0.0/8']");

        let diagnosis = diagnose(&site, &[]);
        diagnosis.blames(&[("soa", "failed", "REFUSED", "`allow`")]);
        assert_eq!(diagnosis.steps("ok"), ["resolver"]);
    });
}

#[test]
fn an_empty_link_is_only_a_warning() {
    lab::run(|lab| {
        let site = Site::new(lab);
        lab.proxy().config(&site.config("").replace("negative-wait = 6", "negative-wait = 0.1")).start(53, &["lan1"]);

        diagnose(&site, &["--insecure"]).blames(&[("browse-udp", "warning", "no service", "UDP port 5353")]).skips(&[
            "enumeration",
            "delegation",
            "ttl",
            "addresses",
            "service-port",
            "ipp",
        ]);
    });
}
