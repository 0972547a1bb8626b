//! The status listener, and the command that reads it.

use hickory_proto::rr::RecordType::PTR;
use serde_json::{Value, json};

use crate::lab;
use crate::lab::Family::V4;
use crate::peers::device::{Device, IPP_PORT};
use crate::peers::follower::Follower;
use crate::peers::http::{STATUS_PORT, get, report_when, request};
use crate::peers::responder::Responder;
use crate::sites::site::{HOST_ZONE, HOSTNAME, PRINTERS, Site};

const ROUTES: [(&str, &str); 4] =
    [("/", "text/html"), ("/status.json", "application/json"), ("/metrics", "text/plain"), ("/healthz", "text/plain")];

fn lists(count: usize) -> impl Fn(&Value) -> bool {
    move |report| report["services"].as_array().unwrap().len() == count
}

#[test]
fn each_route_has_its_type_and_there_are_no_others() {
    lab::run(|lab| {
        Site::new(lab).serve();

        for (path, kind) in ROUTES {
            let response = get(&lab.router, path);
            assert_eq!(response.code, 200, "{path}");
            assert!(response.head.contains(&format!("content-type: {kind}")) && !response.body.is_empty(), "{path}");
            let head = request(&lab.router, "HEAD", path, "localhost");
            assert_eq!((head.code, &*head.body), (200, ""), "{path}");
        }
        assert_eq!(get(&lab.router, "/linkzone.toml").code, 404);
    });
}

#[test]
fn health_and_metrics_follow_the_link() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        Responder::start(&site.lan.host, &[V4]).announce(&site.printer("Plotter", 30));
        report_when(&lab.router, lists(1));
        let assert_state = |code, up, records| {
            assert_eq!(get(&lab.router, "/healthz").code, code);
            let metrics = get(&lab.router, "/metrics").body;
            for (name, value) in [("link_up", up), ("cache_records", records)] {
                assert!(metrics.contains(&format!("\nlinkzone_{name}{{link=\"lan1\"}} {value}\n")), "{metrics}");
            }
        };
        assert_state(200, 1, 7);

        lab.router.ip("link set lan1 down");
        proxy.wait_for_log("link lan1 is unusable");

        assert_state(503, 0, 0);
    });
}

#[test]
fn a_foreign_host_header_is_refused() {
    lab::run(|lab| {
        Site::new(lab).serve();

        for (path, _) in ROUTES {
            let code = |name: &str| request(&lab.router, "GET", path, &format!("{name}:{STATUS_PORT}")).code;
            assert_eq!(["localhost", "[::1]", HOSTNAME].map(code), [200; 3], "{path}");
            assert_eq!(["example.org", "localhost.example.org", "192.0.2.1"].map(code), [403; 3], "{path}");
        }
    });
}

#[test]
fn a_method_that_would_write_is_refused() {
    lab::run(|lab| {
        Site::new(lab).serve();

        for (path, _) in ROUTES {
            let code = |method| request(&lab.router, method, path, "localhost").code;
            assert_eq!(["POST", "PUT", "DELETE"].map(code), [405; 3], "{path}");
        }
    });
}

#[test]
fn markup_and_control_characters_from_a_device_stay_text() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        let device = Device::printer("<b>\"Odd\"</b>\x1b[2J\n\u{202e}", "odd\x07", &[site.lan.address(V4, 30)]);
        Responder::start(&site.lan.host, &[V4]).announce(&device);

        let service = &report_when(&lab.router, lists(1))["services"][0];

        let (instance, host) = (r#"<b>"Odd"</b>\027[2J\010\226\128\174"#, format!(r"odd\007.{HOST_ZONE}"));
        assert_eq!((&service["instance"], &service["host"]), (&json!(instance), &json!(host)));
        let table = lab.linkzone(&lab.router, &["status"]).exits_with(0).output();
        assert!(table.contains(instance) && table.contains(&host), "{table:?}");
        assert!(table.chars().all(|c| c == '\n' || !c.is_control()), "{table:?}");
        for path in ["/", "/metrics"] {
            assert!(!get(&lab.router, path).body.contains("Odd"), "{path}");
        }
    });
}

#[test]
fn the_command_prints_links_services_and_subscribers_as_tables_or_json() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve_with("[[link]]\ninterface = 'annex'\ndomain = 'annex.example.net'");
        let responder = Responder::start(&site.lan.host, &[V4]);
        responder.announce(&site.printer("Plotter", 30));
        responder.announce(&Device::printer("Stray", "stray", &[[169, 254, 0, 9].into()]));
        let _follower = Follower::start(lab, &site, PRINTERS, PTR);
        // The second is suppressed once it has had its time to give an IPv6 address.
        report_when(&lab.router, |report| report["services"][1]["state"] == "suppressed");
        let (host, subscriber) = (format!("node30.{HOST_ZONE}"), site.office.host_address(V4).to_string());

        let table = lab.linkzone(&lab.router, &["status"]).exits_with(0).output();
        for cells in [
            ["annex", "annex.example.net", "no such interface"],
            ["Plotter", &format!("{host}:{IPP_PORT}"), "served"],
            ["Stray", "suppressed", "only link-local addresses"],
            [&subscriber, " 1 ", " 0"],
        ] {
            assert!(table.lines().any(|row| cells.iter().all(|cell| row.contains(cell))), "{cells:?} in {table}");
        }

        let printed = lab.linkzone(&lab.router, &["status", "--json"]).exits_with(0).output();
        let report: Value = serde_json::from_str(&printed).unwrap();
        let fields = ["instance", "type", "link", "host", "state"].map(|field| &report["services"][0][field]);
        assert_eq!(fields, ["Plotter", "_ipp._tcp", "lan1", &host, "served"]);
        assert_eq!(report["subscribers"][0]["address"], subscriber);
    });
}

#[test]
fn the_command_fails_and_names_the_address_when_no_proxy_runs() {
    lab::run(|lab| {
        let log = lab.linkzone(&lab.router, &["status"]).exits_with(1).log();

        assert!(log.contains(&format!("127.0.0.1:{STATUS_PORT}")) && log.contains("is the proxy running?"), "{log}");
    });
}
