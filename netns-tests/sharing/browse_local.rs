//! `linkzone browse local`.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::lab::Family::{self, V4, V6};
use crate::lab::{self, HOST_INTERFACE, Process, eventually};
use crate::peers::daemons::avahi;
use crate::peers::device::Device;
use crate::peers::responder::Responder;
use crate::sites::shared_site::SharedSite;

/// The output's lines, without their alignment.
fn rows(process: &Process) -> Vec<String> {
    process.output().lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn browse_local_lists_what_a_share_offers_as_a_table_and_as_json() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let plotter = site.printer("Plotter", 30).with_txt("note=Room 101");
        Responder::start(&site.printers.host, &Family::BOTH).plug_in(&plotter);
        site.serve();

        let table = site.linkzone(&["browse", "local"]);
        let json = site.linkzone(&["browse", "_ipp._tcp.local", "--json"]);
        let nothing = site.linkzone(&["browse", "_airplay._tcp", "local"]);
        let row = "Plotter _ipp._tcp node30.local 631 10.77.1.30, fd5c:77:0:1::1e Room 101";
        assert_eq!(rows(&table.exits_with(0)), ["NAME TYPE HOST PORT ADDRESSES LOCATION", row]);
        let service: Value = serde_json::from_str(&json.exits_with(0).output()).unwrap();
        assert_eq!(service["name"], "Plotter._ipp._tcp.local");
        assert_eq!(service["txt"], json!({ "note": "Room 101" }));
        assert_eq!(nothing.exits_with(0).log(), "note: no services found in local\n");
    });
}

#[test]
fn a_live_browse_of_local_follows_a_share_until_it_is_stopped() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let (responder, plotter) = (Responder::start(&site.printers.host, &Family::BOTH), site.printer("Plotter", 30));
        responder.plug_in(&plotter);
        site.serve();

        let mut browse = site.linkzone(&["browse", "_ipp._tcp", "local", "--watch"]);
        browse.wait_for_stdout("+  Plotter");
        assert_eq!(browse.log(), "note: live, by mDNS on eth0\n");
        responder.unplug(&plotter);
        let moved = plotter.with_txt("note=Attic");
        responder.announce(&moved);
        browse.wait_for_stdout("Attic");
        responder.say_goodbye(&moved);
        browse.wait_for_stdout("-  Plotter");
        browse.signal(Signal::SIGINT);
        browse.exits_with(0);
    });
}

#[test]
fn browse_local_asks_unmarked_in_both_families_on_every_interface_or_the_one_named() {
    lab::run(|lab| {
        let responders = [("four", 1, V4), ("six", 2, V6)].map(|(name, number, family)| {
            let subnet = lab.subnet(name, number);
            let responder = Responder::start(&subnet.host, &[family]);
            responder.plug_in(&Device::printer(name, name, &[subnet.host_address(family)]));
            responder
        });

        let browse =
            |options: &[&str]| lab.linkzone(&lab.router, &[&["browse", "_ipp._tcp", "local"], options].concat());
        let (four, six) = ("four four.local 631 10.77.1.2", "six six.local 631 fd5c:77:0:2::2");
        assert_eq!(rows(&browse(&[]).exits_with(0))[1..], [four, six]);
        assert_eq!(rows(&browse(&["--interface", "six"]).exits_with(0))[1..], [six]);
        for query in responders.iter().flat_map(Responder::heard) {
            assert_eq!((query.source_port, query.ip_ttl, query.message.edns), (5353, 255, None));
        }
    });
}

#[test]
fn a_live_browse_of_local_follows_its_interface_down_and_up() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        Responder::start(&site.printers.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        let mut browse = lab.linkzone(&lab.router, &["browse", "_ipp._tcp", "local", "--watch", "-i", "printers"]);
        browse.wait_for_stdout("+  Plotter");

        lab.router.ip("link set printers down");
        browse.wait_for_stdout("-  Plotter");
        lab.router.ip("link set printers up");
        eventually(|| (browse.output().matches("+  Plotter").count() == 2).then_some(()).ok_or(browse.output()));
    });
}

#[test]
fn browse_local_says_what_is_wrong_with_its_options_or_interfaces() {
    lab::run(|lab| {
        lab.wire("idle");
        lab.wire("member");
        lab.router.ip("link add br0 type bridge");
        lab.router.ip("link set member master br0 up");
        let pin = "A".repeat(43) + "=";
        let cases: [(&[&str], i32, &str); 12] = [
            (&["local", "--server", "127.0.0.1"], 2, "leave out --server"),
            (&["local", "--via", "push"], 2, "leave out --via"),
            (&["local", "--ca", "ca.pem"], 2, "leave out --ca"),
            (&["local", "--pin", &pin], 2, "leave out --pin"),
            (&["_ipp._tcp.LOCAL.", "--dane"], 2, "leave out --dane"),
            (&["_ipp._tcp", "local", "--insecure"], 2, "leave out --insecure"),
            (&["corp.local", "--interface", "idle"], 2, "--interface is for mDNS"),
            (&["local"], 1, "no interface carries multicast"),
            (&["local", "--interface", "idle"], 1, "cannot browse on idle: it is down"),
            (&["local", "--interface", "member"], 1, "it is a port of br0; use --interface br0"),
            (&["local", "--interface", "lo"], 1, "it is the loopback interface"),
            (&["local", "--interface", "absent"], 1, "cannot browse on absent: no such interface"),
        ];
        for (arguments, status, complaint) in cases {
            let log = lab.linkzone(&lab.router, &[&["browse"], arguments].concat()).exits_with(status).log();
            assert!(log.contains(complaint), "{arguments:?}: {log}");
        }
    });
}

#[test]
#[ignore = "needs nft"]
fn browse_local_says_when_the_firewall_refuses_its_questions() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        let rules = "table inet filter { chain out { type filter hook output priority 0; udp dport 5353 drop; }; }";
        site.wifi.host.run(Command::new("nft").arg(rules));

        let log = site.linkzone(&["browse", "local"]).exits_with(0).log();
        assert_eq!(log.matches(&format!("cannot ask on {HOST_INTERFACE} by IPv4")).count(), 1, "{log}");
        assert!(log.contains("firewall"), "{log}");
    });
}

#[test]
#[ignore = "needs avahi-daemon"]
fn browse_local_runs_beside_avahi_and_lists_its_services_too() {
    lab::run(|lab| {
        let site = SharedSite::new(lab);
        Responder::start(&site.printers.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        avahi(lab, &site.wifi.host, "laptop", "Spooler");
        site.serve();

        assert_eq!(site.found(), ["Plotter at node30.local 10.77.1.30", "Spooler at laptop.local 10.77.2.2"]);
    });
}
