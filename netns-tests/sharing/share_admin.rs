//! Shares as their administrator meets them: the names file, ports, reloads, `check` and the status.

use std::fs;

use hickory_proto::rr::RecordType::PTR;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::dns;
use crate::lab::Family::V4;
use crate::lab::{self, HOST_INTERFACE, Lab, Process, Subnet, eventually};
use crate::peers::browser::Browser;
use crate::peers::client::Client;
use crate::peers::device::Device;
use crate::peers::http::{STATUS_PORT, get, report_when};
use crate::peers::neighbour::Neighbour;
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, LLQ_PORT, TLS_PORT};

const SHARE: &str = "[[share]]\nservices = 'printing'\nfrom = 'lan*'\nto = 'wifi'\n";
const LINK: &str = "[[link]]\ninterface = 'lan1'\ndomain = 'lan1.example.net'\n";
const NAMES_FILE: &str = "state/share-names.json";
const MARKUP: &str = "<i>Odd</i>";

/// Printers on `lan1` and `lan2`, and clients on `wifi`.
struct Floors<'lab> {
    lab: &'lab Lab,
    lans: [Subnet; 2],
    responders: [Responder; 2],
    wifi: Subnet,
}

impl<'lab> Floors<'lab> {
    fn new(lab: &'lab Lab) -> Self {
        let lans = [lab.subnet("lan1", 1), lab.subnet("lan2", 2)];
        let responders = lans.each_ref().map(|lan| Responder::start(&lan.host, &[V4]));
        Self { lab, lans, responders, wifi: lab.subnet("wifi", 3) }
    }

    /// A share alone needs no privilege, and gets none.
    fn serve(&self, config: &str) -> Process {
        let proxy = self.lab.proxy().config(config);
        let mut proxy = if config == SHARE { proxy.unprivileged().spawn() } else { proxy.spawn() };
        proxy.wait_for_log("status page at");
        proxy
    }

    fn reload(&self, proxy: &Process, config: &str) {
        self.lab.proxy().config(config);
        proxy.signal(Signal::SIGHUP);
    }

    /// Plugs in a printer with the factory's names.
    fn twin(&self, floor: usize) -> Device {
        let printer = Device::printer("Laser", "laser", &[self.lans[floor].address(V4, 30)]);
        self.responders[floor].plug_in(&printer);
        printer
    }

    /// Asks on `wifi` until a one-shot browse lists exactly `instances`.
    #[track_caller]
    fn wait_for(&self, instances: &[&str]) {
        let question = dns::query("_ipp._tcp.local", PTR).to_vec().unwrap();
        let expected: Vec<_> = instances.iter().map(|name| dns::ptr(&format!("{name}._ipp._tcp.local"))).collect();
        Neighbour::member(&self.wifi.host, HOST_INTERFACE, V4).multicast(&question);
        report_when(&self.lab.router, |report| report["shares"][0]["offered"] == instances.len());
        let client = Neighbour::one_shot(&self.wifi.host, HOST_INTERFACE, V4);
        client.multicast(&question);
        let found: Vec<_> = client.receive().answers.into_iter().map(|record| record.data).collect();
        assert!(found.len() == expected.len() && expected.iter().all(|it| found.contains(it)), "{found:?}");
    }

    /// Serves twins, a printer that is withheld, and a reflector on `wifi` that repeats one of our questions.
    fn with_troubles(&self) -> Process {
        let proxy = self.serve(SHARE);
        self.twin(0);
        self.twin(1);
        self.responders[0].plug_in(&Device::printer(MARKUP, "odd", &["192.0.2.7".parse().unwrap()]));
        self.wait_for(&["Laser", "Laser (lan2)"]);
        let test = eventually(|| {
            let mut questions = self.responders[0].heard().into_iter().flat_map(|query| query.message.queries);
            questions.find(|question| question.name.to_string().starts_with("loop-check")).ok_or("no test".into())
        });
        let repeated = dns::query(test.name.to_string().trim_end_matches('.'), test.query_type);
        Neighbour::member(&self.wifi.host, HOST_INTERFACE, V4).multicast(&repeated.to_vec().unwrap());
        proxy
    }
}

fn stop(proxy: Process) -> Process {
    proxy.signal(Signal::SIGTERM);
    proxy.exits_with(0)
}

#[test]
fn a_twin_keeps_its_name_over_a_crash_and_a_reload_though_the_other_has_gone() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        let mut proxy = floors.serve(SHARE);
        let first = floors.twin(0);
        floors.twin(1);
        floors.wait_for(&["Laser", "Laser (lan2)"]);
        eventually(|| {
            let stored = fs::read_to_string(lab.path(NAMES_FILE)).unwrap_or_default();
            (stored.contains("Laser (lan2)") && stored.contains("laser-lan2")).then_some(()).ok_or(stored)
        });
        proxy.signal(Signal::SIGKILL);
        proxy.wait_for_exit();
        floors.responders[0].unplug(&first);

        let proxy = floors.serve(SHARE);
        floors.wait_for(&["Laser (lan2)"]);
        stop(proxy);

        let mut proxy = floors.serve(LINK);
        floors.reload(&proxy, &format!("{LINK}{SHARE}"));
        proxy.wait_for_log("reloaded");
        floors.wait_for(&["Laser (lan2)"]);
    });
}

#[test]
fn names_lists_the_twins_and_forgets_one_that_has_gone() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        let proxy = floors.serve(&format!("{SHARE}\n"));
        let names = |arguments: &[&str]| lab.linkzone(&lab.router, &[&["names"], arguments].concat());
        assert!(names(&[]).exits_with(0).output().starts_with("No device"));
        let first = floors.twin(0);
        floors.twin(1);
        floors.wait_for(&["Laser", "Laser (lan2)"]);
        floors.responders[0].say_goodbye(&first);
        floors.wait_for(&["Laser (lan2)"]);
        let table = names(&[]).exits_with(0).output();
        let row = |link| table.lines().find(|row| row.starts_with("Laser") && row.contains(link)).unwrap();
        assert!(row("lan1").ends_with("ago") && row("Laser (lan2)").ends_with("now"), "{table}");
        let lines = names(&["--json"]).exits_with(0).output();
        assert_eq!(serde_json::from_str::<Value>(lines.lines().nth(1).unwrap()).unwrap()["offered_as"], "Laser (lan2)");

        assert!(names(&["forget", "Plotter"]).exits_with(1).log().contains("no device has the name"));
        names(&["forget", "Laser"]).exits_with(0);
        report_when(&lab.router, |report| report["shares"][0]["renamed"] == 0);
        floors.wait_for(&["Laser"]);
        stop(proxy);
        assert!(!fs::read_to_string(lab.path(NAMES_FILE)).unwrap().contains("laser-lan2"));
    });
}

#[test]
fn verbose_tells_the_steps_of_the_parts_that_it_names_and_keeps_names_as_text() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        floors.responders[0].plug_in(&Device::printer("A\u{1b}[2J\nB", "odd", &[floors.lans[0].address(V4, 30)]));
        let steps = [" question ", " asked ", " cached ", " judged ", " offered "];
        for (flag, logged) in [("-v", [true; 5]), ("--verbose=share,site", [true, false, false, true, true])] {
            let mut proxy = lab.proxy().config(SHARE).flag(flag).spawn();
            proxy.wait_for_log("status page at");
            Neighbour::member(&floors.wifi.host, HOST_INTERFACE, V4)
                .multicast(&dns::query("_ipp._tcp.local", PTR).to_vec().unwrap());
            proxy.wait_for_log(r#"offered link="wifi" from="lan1" service=A\027[2J\010B._ipp"#);
            let log = stop(proxy).log();
            assert_eq!((steps.map(|step| log.contains(step)), log.contains('\u{1b}')), (logged, false), "{log}");
        }
    });
}

#[test]
fn the_name_of_a_lone_device_waits_for_the_stop() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        let proxy = floors.serve(SHARE);
        floors.twin(0);
        floors.wait_for(&["Laser"]);
        let stored = || fs::read_to_string(lab.path(NAMES_FILE));
        eventually(|| stored().map_err(|error| error.to_string()));
        floors.responders[0].announce(&Device::printer("Plotter", "wide", &[floors.lans[0].address(V4, 31)]));
        floors.wait_for(&["Laser", "Plotter"]);
        assert!(!stored().unwrap().contains("Plotter"));
        stop(proxy);
        assert!(stored().unwrap().contains("Plotter"));
    });
}

#[test]
fn a_names_file_that_cannot_be_read_is_explained_and_left_alone() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        for (text, remedy) in
            [("{\"format\": 1, \"tw", "correct or restore it"), ("{\"format\": 3}", "run that release")]
        {
            let path = lab.write(NAMES_FILE, text);
            let log = lab.proxy().config(SHARE).spawn().exits_with(1).log();
            assert!(log.contains(path.to_str().unwrap()) && log.contains(remedy), "{log}");

            let mut proxy = floors.serve(LINK);
            floors.reload(&proxy, &format!("{LINK}{SHARE}"));
            proxy.wait_for_log(remedy);
            assert!(stop(proxy).log().contains("not reloaded"));
            assert_eq!(fs::read_to_string(path).unwrap(), text);
        }
    });
}

#[test]
fn sharing_goes_on_when_the_names_cannot_be_saved() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        lab.write("state", "a file where the folder should be");
        let mut proxy = floors.serve(SHARE);
        floors.twin(0);
        floors.wait_for(&["Laser"]);
        proxy.wait_for_log("set `state-dir`");
        assert_eq!(stop(proxy).log().matches("its names will not outlast a restart").count(), 1);
    });
}

#[test]
fn ports_and_keys_come_with_the_first_link() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        let share = format!("dnssec = {{ enabled = true, resolver = '127.0.0.1:1' }}\n{SHARE}");
        let mut proxy = floors.serve(&share);
        let open_ports = || [DNS_PORT, TLS_PORT, LLQ_PORT].map(|port| !lab.router.listeners(port).is_empty());
        assert_eq!(open_ports(), [false; 3]);
        assert!(!lab.path("state").exists());
        for command in [&["delegation"][..], &["key", "list"]] {
            let refusal = lab.linkzone(&lab.router, &[command, &["-c", "linkzone.toml"]].concat()).exits_with(2).log();
            assert!(refusal.contains("there is no [[link]]"), "{refusal}");
        }

        floors.twin(0);
        floors.reload(&proxy, &format!("negative-wait = 6\n{share}{LINK}"));
        proxy.wait_for_log("reloaded");
        assert_eq!(open_ports(), [true; 3]);
        let client = Client::new(&floors.wifi.host, (floors.wifi.router_address(V4), DNS_PORT));
        assert_eq!(client.lookup("_ipp._tcp.lan1.example.net", PTR), [dns::ptr("Laser._ipp._tcp.lan1.example.net")]);
        assert!(lab.path("state/tls-key.pem").exists() && lab.path("state/dnssec-keys.json").exists());

        floors.reload(&proxy, &share);
        proxy.wait_for_log("closing them needs a restart");
        floors.wait_for(&["Laser"]);
    });
}

#[test]
fn check_follows_the_interfaces_and_the_rules() {
    lab::run(|lab| {
        Floors::new(lab);
        let check = |rules: &str| {
            lab.proxy().config(&format!("{SHARE}{rules}"));
            lab.linkzone(&lab.router, &["check", "-c", "linkzone.toml"]).exits_with(0)
        };
        let plain = check("");
        assert!(plain.output().ends_with("  from   lan1, lan2\n  to     wifi\n"), "{}", plain.output());
        assert_eq!(plain.log(), "");
        let deny = "[[rule]]\naction = 'deny'\nclient-links = 'wifi'\n";
        assert!(check(&format!("{deny}services = 'printing'")).log().contains("share 1 offers nothing on wifi"));
        assert_eq!(check(&format!("{deny}links = 'lan1'")).log(), "");
        lab.router.ip("address flush dev lan2 scope global");
        assert!(check("").log().contains("share 1 takes no IPv4 device from lan2"));
    });
}

#[test]
fn the_status_tells_what_is_offered_renamed_and_withheld_and_where_a_reflector_is() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        let mut proxy = floors.with_troubles();
        let is_it = |it: &Value| it["address"] == "10.77.3.2" && it["link"] == "wifi" && it["ignored"] == true;
        let report = report_when(&lab.router, |report| report["reflectors"].as_array().unwrap().iter().any(is_it));
        assert!(report["links"].as_array().unwrap().iter().all(|link| link["domain"].is_null()));
        assert_eq!(report["shares"][0]["asked"], json!(["_ipp._tcp"]));
        let services = report["shares"][0]["services"].as_array().unwrap().iter();
        let rows = services.map(|it| json!([it["instance"], it["from"], it["state"], it["offered_as"], it["host"]]));
        assert!(report["links"][2]["drops"]["second_hand"].as_u64() > Some(0));
        let expected = json!([
            ["Laser", "lan2", "renamed", "Laser (lan2)", "laser-lan2.local"],
            [MARKUP, "lan1", "withheld", null, null],
            ["Laser", "lan1", "offered", "Laser", "laser.local"],
        ]);
        assert_eq!(rows.collect::<Value>(), expected);

        let metrics = get(&lab.router, "/metrics").body;
        for sample in [
            "share_offered{link=\"wifi\"} 2",
            "share_renamed{link=\"wifi\"} 1",
            "share_withheld{link=\"wifi\",reason=\"off_link\"} 1",
            &format!("reflectors{{link=\"wifi\"}} {}", report["reflectors"].as_array().unwrap().len()),
            "mdns_drops_total{link=\"lan2\",reason=\"second_hand\"} 0",
        ] {
            assert!(metrics.contains(&format!("\nlinkzone_{sample}\n")), "{sample}: {metrics}");
        }
        let tables = lab.linkzone(&lab.router, &["status", "-c", "linkzone.toml"]).exits_with(0).output();
        for words in
            ["(no zone)", "renamed to \"Laser (lan2)\" at laser-lan2.local", "`routed`", "10.77.3.2  wifi  lan1"]
        {
            assert!(tables.contains(words), "{words}: {tables}");
        }

        assert_eq!(get(&lab.router, "/healthz").code, 200);
        lab.router.ip("link set wifi down");
        proxy.wait_for_log("link wifi is unusable");
        assert_eq!(get(&lab.router, "/healthz").code, 503);
    });
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_shows_shared_services_as_text_and_reflectors() {
    lab::run(|lab| {
        let floors = Floors::new(lab);
        floors.with_troubles();
        let column =
            |table| format!("[...document.querySelectorAll('#{table} td:first-child')].map(it => it.innerText)");
        let mut browser = Browser::open(lab, &lab.router, &format!("http://127.0.0.1:{STATUS_PORT}/"));
        browser.wait_for(&column("offers"), json!(["Laser\nas Laser (lan2)", MARKUP, "Laser"]));
        browser.wait_for(&(column("reflectors") + ".includes('10.77.3.2')"), json!(true));
        browser.type_into("#search-offers", "withheld");
        browser.wait_for(&column("offers"), json!([MARKUP]));
    });
}
