//! The proxy's certificate, and the client's checks of it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::lab::{self, Lab, Process};
use crate::sites::site::{HOSTNAME, Site, ZONE};

const OTHER_PIN: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";

fn watch(site: &Site, options: &[&str]) -> Process {
    site.linkzone(&[&["watch", ZONE, "NS"], options].concat())
}

#[track_caller]
fn assert_trusted(site: &Site, options: &[&str]) {
    watch(site, options).wait_for_log("live, by DNS Push");
}

/// Returns the error.
#[track_caller]
fn assert_distrusted(site: &Site, options: &[&str]) -> String {
    let client = watch(site, options).exits_with(1);
    assert_eq!(client.output(), "", "it must not poll in place of failing");
    assert!(client.log().contains("is not trusted"));
    client.log()
}

fn authority(names: &[&str]) -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
    params.distinguished_name.push(DnType::CommonName, "Test authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

fn serve_with_certificate(lab: &Lab, site: &Site, certificate: &str, key: &KeyPair) -> Process {
    let (certificate, key) = (lab.write("cert.pem", certificate), lab.write("key.pem", &key.serialize_pem()));
    site.serve_with(&format!("[tls]\ncertificate = {certificate:?}\nkey = {key:?}"))
}

fn stop(proxy: Process) {
    proxy.signal(Signal::SIGTERM);
    proxy.exits_with(0);
}

#[test]
fn a_self_signed_certificate_is_refused_with_the_pin_that_makes_it_pass() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let pin = site.serve().pin();

        assert!(assert_distrusted(&site, &[]).contains(&format!("--pin {pin}")));
        assert!(assert_distrusted(&site, &["--pin", OTHER_PIN]).contains("not the pinned one"));
        assert_trusted(&site, &["--pin", OTHER_PIN, "--pin", &pin]);
        assert_trusted(&site, &["--ca", "state/tls-cert.pem"]);
        assert_trusted(&site, &["--insecure"]);
    });
}

#[test]
fn a_configured_certificate_needs_its_authority_the_proxys_name_and_a_date_to_come() {
    lab::run(|lab| {
        let (site, issuer, key) = (Site::new(lab), authority(&[]), KeyPair::generate().unwrap());
        lab.write("ca.pem", &issuer.pem());
        lab.write("other-ca.pem", &authority(&[]).pem());
        let serve = |name: &str, last_year| {
            let mut params = CertificateParams::new([name.to_owned()]).unwrap();
            params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
            serve_with_certificate(lab, &site, &params.signed_by(&key, &issuer).unwrap().pem(), &key)
        };

        let proxy = serve(HOSTNAME, 3000);
        assert_trusted(&site, &["--ca", "ca.pem"]);
        assert_distrusted(&site, &["--ca", "other-ca.pem"]);
        stop(proxy);

        let proxy = serve("other.example.net", 3000);
        assert!(assert_distrusted(&site, &["--ca", "ca.pem"]).contains("not valid for name"));
        stop(proxy);

        serve(HOSTNAME, 2001);
        assert!(assert_distrusted(&site, &["--ca", "ca.pem"]).contains("expired"));
    });
}

#[test]
fn a_self_signed_certificate_that_is_marked_as_an_authority_can_be_trusted_as_itself() {
    lab::run(|lab| {
        let (site, own) = (Site::new(lab), authority(&[HOSTNAME]));
        lab.write("other.pem", &authority(&[HOSTNAME]).pem());
        serve_with_certificate(lab, &site, &own.pem(), own.key());

        assert_trusted(&site, &["--ca", "cert.pem"]);
        assert_distrusted(&site, &["--ca", "other.pem"]);
    });
}

#[test]
fn a_new_key_after_a_restart_ends_a_pinned_watch() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        let mut client = watch(&site, &["--pin", &proxy.pin()]);
        client.wait_for_log("live, by DNS Push");

        stop(proxy);
        fs::remove_dir_all(lab.path("state")).unwrap();
        site.serve();

        assert!(client.exits_with(1).log().contains("not the pinned one"));
    });
}

#[test]
fn the_self_signed_certificate_is_kept_across_restarts_and_its_key_is_private() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let [first, second] = [(); 2].map(|()| {
            let mut proxy = site.serve();
            let pin = proxy.pin();
            stop(proxy);
            (pin, fs::read(lab.path("state/tls-cert.pem")).unwrap())
        });

        assert_eq!(first, second);
        assert_eq!(fs::metadata(lab.path("state/tls-key.pem")).unwrap().permissions().mode() & 0o777, 0o600);
    });
}

#[test]
fn a_key_that_cannot_be_read_is_an_error_and_is_left_as_it_is() {
    lab::run(|lab| {
        let site = Site::new(lab);
        stop(site.serve());
        let (file, config) = (lab.path("state/tls-key.pem"), site.config("[listen]\ndns-port = 5300\ntls-port = 8853"));

        for (content, mode) in [(fs::read_to_string(&file).unwrap(), 0o000), ("no key".to_owned(), 0o600)] {
            fs::write(&file, &content).unwrap();
            fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();

            let proxy = lab.proxy().config(&config).unprivileged().spawn().exits_with(1);

            assert!(proxy.log().contains("tls-key.pem"));
            assert_eq!(fs::read_to_string(&file).unwrap(), content);
        }
    });
}
