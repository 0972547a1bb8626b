//! The client's check of the Push server by its TLSA records.

use std::fs;

use nix::sys::signal::Signal;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PublicKeyData};
use ring::digest::{SHA256, SHA512, digest};

use crate::diagnosis::doctor::{Diagnosis, printer, routed_site};
use crate::lab::{self, Process, eventually};
use crate::parents::dnssec::{automatic_parent, wait_until_secure};
use crate::peers::daemons::{dig, escaped};
use crate::peers::name_servers::delegation;
use crate::sites::parent_zone::{PARENT, ParentZone, RESOLVER, delegations, signing};
use crate::sites::site::{HOSTNAME, Site, ZONE};

fn watch(parent: &ParentZone) -> Process {
    parent.lab.linkzone(&parent.site.office.host, &["watch", ZONE, "NS", "--dane"])
}

fn diagnose(parent: &ParentZone) -> Diagnosis {
    Diagnosis::of(parent.lab.linkzone(&parent.site.office.host, &["doctor", ZONE, "--dane", "--json"]))
}

#[track_caller]
fn assert_distrusted(parent: &ParentZone, why: &str) {
    let client = watch(parent).exits_with(1);
    assert_eq!(client.output(), "", "it must not poll in place of failing");
    assert!(client.log().contains(why), "{}", client.log());
}

fn enumeration() -> String {
    format!("lb._dns-sd._udp PTR {}\n", escaped(ZONE))
}

/// Makes this the proxy's only TLSA record, and waits until the resolver has it.
fn publish(parent: &ParentZone, [usage, selector, matching]: [u8; 3], selected: &[u8]) {
    let digests = [&SHA256, &SHA512].map(|algorithm| digest(algorithm, selected));
    let data = [selected, digests[0].as_ref(), digests[1].as_ref()][usize::from(matching)];
    let hex: String = data.iter().map(|byte| format!("{byte:02X}")).collect();
    let (owner, record) = (format!("_853._tcp.{HOSTNAME}"), format!("{usage} {selector} {matching} {hex}"));
    parent.update(&format!("update delete {owner} TLSA\nupdate add {owner} 0 TLSA {record}"));
    eventually(|| {
        let found = dig(&parent.site.office.host, RESOLVER, &[&owner, "TLSA", "+nosplit"]);
        (found == [&*record]).then_some(()).ok_or(format!("the resolver has {found:?}"))
    });
}

#[test]
#[ignore = "needs knot, unbound, dig and nsupdate"]
fn a_server_is_trusted_if_and_only_if_it_matches_a_usable_tlsa_record() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "Test authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certify = |name: &str| {
            let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &issuer).unwrap();
            fs::write(lab.path("cert.pem"), certificate.pem() + &issuer.pem()).unwrap();
            certificate
        };
        let (certificate, public_key) = (certify(HOSTNAME), key.subject_public_key_info());
        lab.write("key.pem", &key.serialize_pem());
        let config = format!("{}\n[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'", signing());
        let mut proxy = site.serve_with(&config);
        // The name is there from the start, so that the resolver never has a denial of it to reuse.
        let unusable = format!("_853._tcp.{HOSTNAME}. 0 TLSA 3 1 9 00");
        let (parent, _agent) = automatic_parent(lab, &site, &(enumeration() + &unusable));
        parent.wait_for_proxys_ds();
        wait_until_secure(&site);

        assert_distrusted(&parent, "has no TLSA record");
        diagnose(&parent).blames(&[("tls", "failed", "has no TLSA record", "Publish")]);
        for (numbers, selected) in [
            ([3, 1, 1], &public_key[..]),
            ([3, 1, 0], &public_key),
            ([3, 0, 2], certificate.der()),
            ([2, 0, 1], issuer.der()),
            ([2, 1, 2], &issuer.key().subject_public_key_info()),
        ] {
            publish(&parent, numbers, selected);
            watch(&parent).wait_for_log("live, by DNS Push");
        }
        diagnose(&parent).blames(&[]).skips(&[]);
        for (numbers, selected, why) in [
            ([3, 0, 1], &public_key[..], "matches none"),
            ([3, 0, 1], issuer.der(), "matches none"),
            ([2, 1, 1], &public_key, "matches none"),
            ([1, 1, 1], &public_key, "has no TLSA record"),
        ] {
            publish(&parent, numbers, selected);
            assert_distrusted(&parent, why);
        }

        certify("other.example.net");
        proxy.signal(Signal::SIGKILL);
        proxy.wait_for_exit();
        site.serve_with(&config);
        publish(&parent, [2, 0, 1], issuer.der());
        assert_distrusted(&parent, "not valid for name");
        publish(&parent, [3, 1, 1], &public_key);
        watch(&parent).wait_for_log("live, by DNS Push");
    });
}

#[test]
#[ignore = "needs knot, unbound and dig"]
fn the_delegation_printed_before_the_first_start_is_all_that_a_client_needs() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        lab.proxy().config(&site.config(&signing()));
        let parent = ParentZone::at_knot(lab, &site, &delegation(lab, &["--parent", PARENT]));
        site.serve_with(&signing());

        parent.wait_for_proxys_ds();
        watch(&parent).wait_for_log("live, by DNS Push");
    });
}

#[test]
#[ignore = "needs knot, unbound and dig"]
fn a_list_of_servers_that_is_not_validated_is_refused() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let _printer = printer(&site, "Plotter");
        let parent = ParentZone::at_knot(lab, &site, &(delegations() + &enumeration()));
        site.serve_with(&signing());

        assert_distrusted(&parent, &format!("has not validated _dns-push-tls._tcp.{ZONE} SRV"));
        diagnose(&parent).blames(&[("push-srv", "failed", "has not validated", "resolver that validates")]);
    });
}

#[test]
#[ignore = "needs knot, unbound and dig"]
fn a_tlsa_record_that_is_not_validated_is_refused() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let (parent, _agent) = automatic_parent(lab, &site, "_tcp.gateway NS unsigned\nunsigned A 10.77.200.10");
        site.office.host.ip("address add 10.77.200.10/24 dev eth0");
        let records = "$TTL 2\n@ SOA a. b. 1 60 60 60 2\n@ NS unsigned.example.net.\n_853 TLSA 3 1 0 00\n";
        let file = lab.write("unsigned.zone", records);
        parent.knot([10, 77, 200, 10].into(), &format!("zone:\n  - domain: _tcp.{HOSTNAME}\n    file: {file:?}\n"));
        site.serve_with(&signing());
        parent.wait_for_proxys_ds();
        wait_until_secure(&site);

        assert_distrusted(&parent, &format!("has not validated _853._tcp.{HOSTNAME} TLSA"));
    });
}
