//! `linkzone explain`, and the filters and summaries of `linkzone status`.

use serde_json::Value;

use crate::lab::Family::V4;
use crate::lab::{self, Lab};
use crate::peers::device::Device;
use crate::peers::http::{get, report_when};
use crate::peers::responder::Responder;
use crate::sites::site::{Site, ZONE};

/// Its `[[rule]]` is on line 4 of the file.
const RULE: &str = "[[rule]]\nclient-links = ['office']\ninstances = ['Secret*']\naction = 'deny'";

fn wait_for(lab: &Lab, list: &str, count: usize) {
    report_when(&lab.router, |report| report[list].as_array().unwrap().len() == count);
}

fn output(lab: &Lab, arguments: &[&str]) -> String {
    lab.linkzone(&lab.router, arguments).exits_with(0).output()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} in {text}");
}

#[test]
fn explain_names_the_rule_the_missing_share_the_suppression_and_the_departure() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve_with(RULE);
        lab.router.ip(&format!("route add 10.99.0.0/16 via {}", site.office.host_address(V4)));
        let responder = Responder::start(&site.lan.host, &[V4]);
        let old = site.printer("Old Laser", 32);
        let stray = Device::printer("Stray", "stray", &["169.254.0.9".parse().unwrap(), "fe80::9".parse().unwrap()]);
        for device in [&site.printer("Plotter", 30), &site.printer("Secret Plotter", 31), &old, &stray] {
            responder.announce(device);
        }
        wait_for(lab, "services", 4);
        responder.say_goodbye(&old);
        wait_for(lab, "departures", 1);
        let laptop = site.office.host_address(V4).to_string();
        let explain = |arguments: &[&str]| output(lab, &[&["explain"], arguments].concat());

        let secret = explain(&[&laptop, "secret"]);
        let no_share = "mDNS  no: no [[share]] takes _ipp._tcp from lan1 to office";
        assert_has(
            &secret,
            &[&format!("{laptop} is on office."), "DNS   no: the [[rule]] on line 4 hides it", no_share],
        );
        assert!(!secret.contains("Stray"), "{secret}");
        assert_has(&explain(&["office"]), &[&format!("DNS   yes: in {ZONE}"), "no: its host has only link-local"]);
        assert_has(&explain(&[&laptop, "old", "laser"]), &["last heard", "it said goodbye"]);
        assert_has(
            &explain(&["10.99.0.5", "Secret"]),
            &["behind another router", "line 4", "on no link of this router"],
        );
        assert_has(&explain(&["lan1", &format!("Secret Plotter._ipp._tcp.{ZONE}")]), &["DNS   yes", "mDNS  yes"]);
        assert_has(&explain(&["10.77.1.1", "Plotter"]), &["is this router itself", "mDNS  probably"]);
        assert_has(&explain(&["192.0.2.1"]), &["no route to 192.0.2.1", "`allow` does not have"]);

        let answer: Value = serde_json::from_str(&explain(&[&laptop, "secret", "--json"])).unwrap();
        assert_eq!(answer["services"][0]["dns"]["rule_line"], 4);
        assert_eq!(answer["client"]["link"], "office");

        assert_has(&lab.linkzone(&lab.router, &["explain", &laptop, "Inkjet"]).exits_with(1).log(), &["no service"]);
        assert_has(&lab.linkzone(&lab.router, &["explain", "ofice"]).exits_with(2).log(), &["\"ofice\"", "office"]);
    });
}

#[test]
fn status_sums_up_a_long_list_and_narrows_it_by_filters() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve_with("[[rule]]\ninstances = ['Printer 7']\naction = 'deny'\n[[group]]\ndomain = 'all.example.net'");
        let responder = Responder::start(&site.lan.host, &[V4]);
        for number in 1..=50 {
            let printer = site.printer(&format!("Printer {number}"), 30 + number);
            responder.announce(&printer.with_txt(&format!("note=Room {}", 100 + u16::from(number))));
        }
        wait_for(lab, "services", 50);
        let listed = |options: &[&str]| output(lab, &[&["status"], options].concat()).matches("\nPrinter ").count();

        assert_has(&output(lab, &["status"]), &["1 denied, 49 served", "There are 50 services", "all.example.net"]);
        assert_has(&output(lab, &["explain", "office"]), &["There are 50 services", "line 4"]);
        assert_eq!([listed(&[]), listed(&["--all"]), listed(&["--link", "lan1=lab.example.net"])], [0, 50, 0]);
        for link in ["lan1", "lan*", "all.example.net"] {
            assert_eq!(listed(&["--link", link]), 50, "{link}");
        }
        assert_eq!(["_ipp._tcp", "printing", "cast"].map(|kind| listed(&["--type", kind])), [50, 50, 0]);
        assert_has(
            &output(lab, &["status", "--state", "denied"]),
            &["Printer 7 ", "line 4 hides it from every client"],
        );
        assert_has(&output(lab, &["status", "--search", "room 142", "--txt"]), &["Printer 42", "  note=Room 142"]);
        let report: Value = serde_json::from_str(&output(lab, &["status", "--state", "denied", "--json"])).unwrap();
        assert_eq!(report["services"].as_array().unwrap().len(), 1);
        assert_has(&lab.linkzone(&lab.router, &["status", "--link", "lan9"]).exits_with(2).log(), &["\"lan9\""]);

        assert_has(&get(&lab.router, "/metrics").body, &["\nlinkzone_services{link=\"lan1\"} 50\n"]);
    });
}
