//! `linkzone reload`, and what the status keeps of a reload that was refused.

use nix::sys::signal::Signal;

use crate::lab::{self, Lab, Process};
use crate::peers::http::{get, report_when};
use crate::sites::site::Site;

const NO_STATUS: &str = "[listen]\nstatus = false";

fn reload(lab: &Lab, options: &[&str]) -> Process {
    lab.linkzone(&lab.router, &[&["reload"], options].concat())
}

#[test]
fn it_fails_with_the_daemons_reason_and_needs_no_status_page() {
    lab::run(|lab| {
        assert!(reload(lab, &[]).exits_with(1).log().contains("no proxy is running"));
        let site = Site::new(lab);
        let mut proxy = lab.proxy().config(&site.config(NO_STATUS)).spawn();
        proxy.wait_for_log("listening on [::]:853");

        let remote = "[[remote]]\nname = 'annex'\ndomain = 'annex.example.net'\nca = 'missing.pem'";
        for (extra, culprit) in [("colour = 'red'", "colour"), (remote, "missing.pem")] {
            lab.proxy().config(&site.config(&format!("{extra}\n{NO_STATUS}")));
            let log = reload(lab, &[]).exits_with(1).log();
            assert!(log.contains("the old configuration stays in force") && log.contains(culprit), "{log}");
        }

        lab.proxy().config(&site.config(&format!("{NO_STATUS}\ndns-port = 5533")));
        assert_eq!(reload(lab, &[]).exits_with(0).log(), "warning: the new `listen.dns-port` needs a restart\n");
    });
}

#[test]
fn status_and_metrics_show_a_refusal_until_a_reload_succeeds() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        proxy.wait_for_log("status page at");
        let assert_metrics = |failed: u8, total: u8| {
            let metrics = get(&lab.router, "/metrics").body;
            assert!(metrics.contains(&format!("\nlinkzone_reload_failed {failed}\n")), "{metrics}");
            assert!(metrics.contains(&format!("\nlinkzone_reload_failures_total {total}\n")), "{metrics}");
        };
        assert_metrics(0, 0);

        lab.proxy().config(&site.config("colour = 'red'"));
        proxy.signal(Signal::SIGHUP);
        report_when(&lab.router, |report| {
            report["reload"]["problem"].as_str().is_some_and(|why| why.contains("colour"))
        });
        reload(lab, &[]).exits_with(1);
        assert_metrics(1, 2);
        lab.proxy().config(&site.config(""));
        let status = lab.linkzone(&lab.router, &["status", "--config", "linkzone.toml"]).exits_with(0).output();
        assert!(status.contains("the last reload was refused"), "{status}");

        reload(lab, &[]).exits_with(0);
        assert_metrics(0, 2);
    });
}

#[test]
fn of_two_proxies_it_reloads_only_the_one_that_is_named() {
    lab::run(|lab| {
        let share = format!("{NO_STATUS}\n[[share]]\nservices = 'printing'\nfrom = 'lan1'\nto = 'office'");
        let [mut first, second] = [(); 2].map(|()| {
            let mut proxy = lab.proxy().config(&share).spawn();
            proxy.wait_for_log("sharing");
            proxy
        });

        assert!(reload(lab, &[]).exits_with(1).log().contains("--pid"));
        assert!(reload(lab, &["--pid", "1"]).exits_with(1).log().contains("process 1 is no proxy"));
        reload(lab, &["--pid", &first.pid().to_string()]).exits_with(0);

        first.wait_for_log("reloaded the configuration");
        assert!(!second.log().contains("reloaded"));
    });
}
