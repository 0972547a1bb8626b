//! What `check`, the log, the status and the metrics say of a certificate that clients refuse, or soon will.

use std::fs;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use time::{Duration, OffsetDateTime};

use crate::lab::{self, Lab};
use crate::peers::http::{get, report_when};
use crate::sites::site::{HOSTNAME, Site};

const TLS: &str = "[tls]\ncertificate = 'cert.pem'\nkey = 'key.pem'";

fn issue(lab: &Lab, name: &str, not_before: OffsetDateTime, not_after: OffsetDateTime) {
    let (mut params, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
    (params.not_before, params.not_after) = (not_before, not_after);
    lab.write("cert.pem", &params.self_signed(&key).unwrap().pem());
    lab.write("key.pem", &key.serialize_pem());
}

fn run(lab: &Lab, command: &str) -> String {
    let process = lab.linkzone(&lab.router, &[command, "--config", "linkzone.toml"]).exits_with(0);
    process.output() + &process.log()
}

#[test]
fn each_fault_is_told_everywhere_until_a_good_certificate_is_loaded() {
    lab::run(|lab| {
        let (site, now) = (Site::new(lab), OffsetDateTime::now_utc());
        let (past, future) = (date_time_ymd(2001, 1, 5), date_time_ymd(2999, 3, 1));
        issue(lab, HOSTNAME, date_time_ymd(2000, 1, 1), past);
        let mut proxy = site.serve_with(TLS);
        proxy.wait_for_log("WARN the certificate cert.pem expired on 5 January 2001 at 00:00 UTC");
        proxy.wait_for_log("status page at");
        assert!(
            get(&lab.router, "/metrics").body.contains("\nlinkzone_certificate_expiry_timestamp_seconds 978652800\n")
        );

        for (name, not_before, not_after, fault) in [
            (HOSTNAME, past, past + Duration::days(1), "expired on 6 January 2001"),
            (HOSTNAME, future, future + Duration::days(90), "is not valid until 1 March 2999"),
            (HOSTNAME, past, now + Duration::hours(10 * 24 + 1), " UTC, in 10 days; renew it"),
            ("other.example.net", past, future, "is not for gateway.example.net but for other.example.net"),
        ] {
            issue(lab, name, not_before, not_after);
            assert!(run(lab, "check").contains(fault), "{fault}");
            assert!(lab.linkzone(&lab.router, &["reload"]).exits_with(0).log().contains(fault), "{fault}");
            proxy.wait_for_log(fault);
            assert!(run(lab, "status").contains(fault), "{fault}");
            assert!(get(&lab.router, "/metrics").body.contains("\nlinkzone_certificate_problems 1\n"));
        }
        // Most users cannot read the key.
        fs::remove_file(lab.path("key.pem")).unwrap();
        assert!(run(lab, "check").contains("warning: the certificate cert.pem is not for"));

        issue(lab, HOSTNAME, past, future);
        assert!(!run(lab, "check").contains("certificate"));
        assert_eq!(lab.linkzone(&lab.router, &["reload"]).exits_with(0).log(), "");
        assert!(get(&lab.router, "/metrics").body.contains("\nlinkzone_certificate_problems 0\n"));
        report_when(&lab.router, |report| report["certificate"]["expires_on"] == "1 March 2999");
    });
}

#[test]
fn the_log_tells_when_the_certificate_of_a_running_proxy_expires() {
    lab::run(|lab| {
        let site = Site::new(lab);
        issue(lab, HOSTNAME, date_time_ymd(2001, 1, 1), OffsetDateTime::now_utc() + Duration::seconds(3));
        let mut proxy = site.serve_with(TLS);

        proxy.wait_for_log("less than a day ago, so clients refuse it");
    });
}

#[test]
fn the_self_signed_certificate_follows_the_host_name_and_keeps_its_pin() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        proxy.wait_for_log("status page at");
        lab.proxy().config(&site.config("").replace(HOSTNAME, "renamed.example.net"));

        let checked = run(lab, "check");
        assert!(checked.contains("note: the self-signed certificate is not for renamed.example.net"), "{checked}");
        assert!(!checked.contains("warning"), "{checked}");
        assert_eq!(lab.linkzone(&lab.router, &["reload"]).exits_with(0).log(), "");

        proxy.wait_for_log("made a self-signed certificate for renamed.example.net");
        assert!(proxy.log().contains("whoever trusts a copy of that file needs the new one"));
        assert_eq!(proxy.log().matches("TLS pin").count(), 1);
        assert!(!run(lab, "check").contains("certificate"));
    });
}
