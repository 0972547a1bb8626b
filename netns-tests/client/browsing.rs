//! The client commands and the proxy together.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, PATIENCE, Process, eventually, within};
use crate::peers::device::Device;
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, HOST_ZONE, LLQ_PORT, PRINTERS, Site, TLS_PORT, ZONE};

/// A live browse of the printers, in JSON.
fn live_browse(site: &Site, options: &[&str]) -> Process {
    site.linkzone(&[&["browse", "_ipp._tcp", ZONE, "--watch", "--json"], options].concat())
}

fn lines(process: &Process) -> Vec<Value> {
    let output = process.output();
    output.split_inclusive('\n').filter(|it| it.ends_with('\n')).map(|it| serde_json::from_str(it).unwrap()).collect()
}

/// Waits until the arrivals and departures are just these. A busy machine may add an update to an arrival.
#[track_caller]
fn wait_for_events(browse: &Process, expected: &[&str]) {
    eventually(|| {
        let text = |it: &Value| format!("{} {}", it["event"].as_str().unwrap(), it["instance"].as_str().unwrap());
        let events: Vec<_> = lines(browse).iter().filter(|it| it["event"] != "updated").map(text).collect();
        (events == expected).then_some(()).ok_or(format!("the events are {events:?}, not {expected:?}"))
    });
}

fn sessions(site: &Site) -> usize {
    let filter = ["--no-header", "--tcp", "state", "established", &format!("dport = :{TLS_PORT}")];
    site.office.host.run(Command::new("ss").args(filter)).lines().count()
}

#[test]
fn a_browse_lists_resolved_services_by_every_transport_alike() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        responder.plug_in(&site.printer("Plotter", 30).with_txt("Note=Room 12"));
        let pin = site.serve().pin();

        let expected = json!({
            "name": format!("Plotter.{PRINTERS}"), "instance": "Plotter", "type": "_ipp._tcp",
            "host": format!("node30.{HOST_ZONE}"), "port": 631, "location": "Room 12", "txt": { "Note": "Room 12" },
            "addresses": [site.lan.address(V4, 30), site.lan.address(V6, 30)],
        });
        for options in [&[][..], &["--via", "push", "--pin", &pin], &["--via", "llq"]] {
            let browse = site.linkzone(&[&["browse", "_ipp._tcp", ZONE, "--json"], options].concat()).exits_with(0);
            assert_eq!(lines(&browse), std::slice::from_ref(&expected), "{options:?}");
        }
        assert_eq!(
            site.linkzone(&["browse", PRINTERS]).exits_with(0).output(),
            "NAME     HOST                       PORT  ADDRESSES                    LOCATION\n\
             Plotter  node30.floor1.example.net  631   10.77.1.30, fd5c:77:0:1::1e  Room 12\n"
        );
    });
}

#[test]
fn a_list_too_long_for_udp_is_whole() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        (10..50).for_each(|node| responder.plug_in(&site.printer(&format!("{node:060}"), node)));
        site.serve();

        eventually(|| match lines(&site.linkzone(&["browse", PRINTERS, "--json"]).exits_with(0)).len() {
            40 => Ok(()),
            count => Err(format!("{count} printers are listed")),
        });
    });
}

#[test]
fn a_live_browse_sees_an_arrival_a_change_and_a_goodbye_over_one_session() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        let (plotter, inkjet) = (site.printer("Plotter", 30), site.printer("Inkjet", 31));
        responder.plug_in(&plotter);
        let mut browse = live_browse(&site, &["--pin", &site.serve().pin()]);
        wait_for_events(&browse, &["added Plotter"]);

        responder.announce(&inkjet);
        wait_for_events(&browse, &["added Plotter", "added Inkjet"]);
        assert_eq!(sessions(&site), 1);

        responder.unplug(&inkjet);
        responder.announce(&inkjet.with_txt("note=Attic"));
        browse.wait_for_stdout(r#""location":"Attic""#);

        responder.say_goodbye(&plotter);
        wait_for_events(&browse, &["added Plotter", "added Inkjet", "removed Plotter"]);

        browse.signal(Signal::SIGINT);
        assert!(browse.exits_with(0).log().contains("live, by DNS Push"));
    });
}

#[test]
fn after_a_restart_of_the_proxy_only_true_differences_are_reported() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        let leaver = site.printer("Leaver", 31);
        responder.plug_in(&site.printer("Stayer", 30));
        let mut proxy = site.serve();
        let mut browse = live_browse(&site, &["--pin", &proxy.pin()]);
        wait_for_events(&browse, &["added Stayer"]);
        responder.announce(&leaver);
        wait_for_events(&browse, &["added Stayer", "added Leaver"]);
        let before = lines(&browse).len();

        proxy.signal(Signal::SIGTERM);
        proxy.exits_with(0);
        browse.wait_for_log("asked us to return");
        responder.unplug(&leaver);
        responder.plug_in(&site.printer("Newcomer", 32));
        site.serve();

        wait_for_events(&browse, &["added Stayer", "added Leaver", "added Newcomer", "removed Leaver"]);
        assert!(lines(&browse)[before..].iter().all(|it| it["instance"] != "Stayer"));
        assert!(!browse.log().contains("polling"));
    });
}

#[test]
fn when_the_proxy_that_is_also_the_resolver_dies_its_peer_takes_over() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        responder.plug_in(&site.printer("Plotter", 30));
        let [first, second] = Family::BOTH.map(|family| site.office.router_address(family));
        let hosts = lab.write("hosts", &format!("{second} peer.example.net\n"));
        lab.router.run(Command::new("mount").args(["--no-mtab", "--bind"]).arg(hosts).arg("/etc/hosts"));
        let serve = |extra: String, name: &str| {
            let mut proxy = lab.proxy().config(&site.config(&extra).replace("gateway", name)).spawn();
            proxy.wait_for_log("link lan1 is up");
            (proxy.pin(), proxy)
        };
        let (pin, proxy) = serve(format!("peers = ['peer.example.net']\n[listen]\naddresses = ['{first}']"), "gateway");
        serve(format!("[listen]\naddresses = ['{second}']\nstatus = false"), "peer");
        let mut browse = live_browse(&site, &["--pin", &pin]);
        wait_for_events(&browse, &["added Plotter"]);

        proxy.signal(Signal::SIGKILL);
        browse.wait_for_log("live, by DNS Push from peer.example.net");
        responder.announce(&site.printer("Inkjet", 31));

        wait_for_events(&browse, &["added Plotter", "added Inkjet"]);
        browse.wait_for_stdout(&site.lan.address(V4, 31).to_string());
    });
}

#[test]
fn more_sessions_are_opened_when_one_takes_no_more_subscriptions() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        site.serve_with("[limits]\nsubscriptions-per-session = 2");

        let mut browse = live_browse(&site, &["--insecure", "--via", "push"]);

        for family in Family::BOTH {
            browse.wait_for_stdout(&site.lan.address(family, 30).to_string());
        }
        assert_eq!(sessions(&site), 3, "for five questions");
    });
}

#[test]
fn reconfirm_removes_a_dead_printer_for_everyone_and_keeps_a_live_one() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        let dead = site.printer("Dead", 31);
        responder.plug_in(&site.printer("Alive", 30));
        let pin = site.serve().pin();
        let browse = live_browse(&site, &["--pin", &pin]);
        wait_for_events(&browse, &["added Alive"]);
        responder.announce(&dead);
        wait_for_events(&browse, &["added Alive", "added Dead"]);
        responder.unplug(&dead);

        let dispute = |it| site.linkzone(&["reconfirm", &format!("{it}.{PRINTERS}"), "--json", "--pin", &pin]);
        let verdicts = ["Dead", "Alive"].map(dispute).map(|it| lines(&it.exits_with(0))[0]["gone"].clone());

        assert_eq!(verdicts, [true, false]);
        wait_for_events(&browse, &["added Alive", "added Dead", "removed Dead"]);
    });
}

#[test]
fn it_takes_push_before_llq_and_llq_before_polling_and_says_which() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        responder.plug_in(&site.printer("Plotter", 30));
        site.serve();
        let (push, llq) = (format!("tcp dport {TLS_PORT}"), format!("udp dport {LLQ_PORT}"));
        site.firewall("add", &push);
        let mut by_llq = live_browse(&site, &["--insecure"]);
        wait_for_events(&by_llq, &["added Plotter"]);
        assert!(by_llq.log().starts_with("note: live, by LLQ from gateway.example.net:5352"));
        site.firewall("delete", &push);
        by_llq.wait_for_log("live, by DNS Push");

        site.firewall("add", &push);
        site.firewall("add", &llq);
        assert_eq!(live_browse(&site, &["--via", "llq"]).exits_with(1).output(), "");

        let refused = live_browse(&site, &["--insecure", "--via", "push"]).exits_with(1);
        assert_eq!(refused.output(), "");
        let mut browse = live_browse(&site, &["--insecure"]);
        browse.wait_for_log("polling, because gateway.example.net:853 is unavailable");
        wait_for_events(&browse, &["added Plotter"]);
        responder.announce(&site.printer("Inkjet", 31));
        wait_for_events(&browse, &["added Plotter", "added Inkjet"]);

        site.firewall("delete", &llq);
        // By now the waits between tries may have grown to 30 s.
        let says = |text| within(PATIENCE * 3, || browse.log().contains(text).then_some(()).ok_or(browse.log()));
        says("live, by LLQ");
        site.firewall("delete", &push);
        says("live, by DNS Push");
        wait_for_events(&browse, &["added Plotter", "added Inkjet"]);
    });
}

#[test]
fn control_characters_from_a_device_never_reach_the_terminal() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let device = Device::printer("A\x1b[2J\u{9b}\nB", "host\x07", &[site.lan.address(V4, 30)]);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&device.with_txt("note=\x1b]0;x\x7f\u{202e}"));
        site.serve();

        let instance = format!(r"A\027[2J\194\155\010B.{PRINTERS}");
        let commands: [&[&str]; 3] =
            [&["browse", PRINTERS, "-w"], &["watch", PRINTERS, "PTR"], &["watch", &instance, "TXT"]];
        for (command, format) in commands.iter().flat_map(|it| [(it, &[][..]), (it, &["--json"])]) {
            let mut client = site.linkzone(&[command, format, &["--insecure"]].concat());
            client.wait_for_stdout(if command.contains(&"PTR") { r"\027[2J" } else { r"\027]0;x" });
            let output = client.output();
            assert!(output.chars().all(|it| it == '\n' || it == ' ' || it.is_ascii_graphic()), "{output:?}");
        }
    });
}

#[test]
fn the_proxy_with_no_configuration_can_be_watched_on_its_own_machine() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        let pin = lab.proxy().unprivileged().start(5300, &["lan1"]).pin();

        let arguments = ["watch", "_ipp._tcp.lan1.home.arpa", "PTR", "--server", "127.0.0.1:5300", "--pin", &pin];
        let mut watch = lab.linkzone(&lab.router, &arguments);

        watch.wait_for_stdout("+ _ipp._tcp.lan1.home.arpa. PTR Plotter._ipp._tcp.lan1.home.arpa.\n");
        watch.signal(Signal::SIGTERM);
        assert!(watch.exits_with(0).log().contains(":8853"));
    });
}

#[test]
fn without_a_server_option_the_system_resolver_is_asked() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        site.serve();

        assert!(lab.linkzone(&lab.router, &["browse", PRINTERS]).exits_with(0).output().contains("Plotter"));
    });
}

#[test]
fn failure_exits_1_and_wrong_usage_2_and_each_says_why() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let fails = |arguments: &[&str], code, text: &str| {
            assert!(site.linkzone(arguments).exits_with(code).log().contains(text), "{arguments:?} lacks {text:?}");
        };
        fails(&["browse", ZONE], 1, &format!(":{DNS_PORT} is unavailable"));
        fails(&["watch", PRINTERS, "PTR"], 1, "is unavailable");
        site.serve();
        fails(&["browse", "elsewhere.example.org"], 1, "REFUSED");
        fails(&["browse", "elsewhere.example.org", "--watch"], 1, "REFUSED");
        fails(&["reconfirm", &format!("Nobody.{PRINTERS}")], 1, "there is no service");
        fails(&["browse", "ipp", ZONE], 2, "_ipp._tcp");
        fails(&["reconfirm", PRINTERS], 2, "INSTANCE._TYPE");
        fails(&["browse", ZONE, "--ca", "missing.pem"], 2, "missing.pem");
        fails(&["browse", ZONE, "--pin", "abc"], 2, "Base64");
    });
}
