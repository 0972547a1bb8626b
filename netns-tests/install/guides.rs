//! The guides: the order of their steps, and the commands that they give a Linux client.

use std::process::Command;

use serde_json::Value;

use crate::lab::{self, Family, eventually};
use crate::peers::ipp_printer::IppPrinter;
use crate::sites::site::DNS_PORT;

const CAMPUS: &str = include_str!("../../docs/campus.md");
const SMALL_OFFICE: &str = include_str!("../../docs/small-office.md");

/// What the campus guide has between `start` and the next `end`.
fn passage(start: &str, end: &str) -> &'static str {
    CAMPUS.split_once(start).unwrap().1.split_once(end).unwrap().0
}

#[test]
fn each_guide_settles_port_53_before_the_start_and_then_leads_to_the_log_and_the_clients() {
    for guide in [CAMPUS, SMALL_OFFICE] {
        let (before, after) = guide.split_once("systemctl enable --now linkzone").unwrap();
        assert!(before.contains("systemd-resolved") && before.contains("sudo linkzone check"));
        for text in ["journalctl -u linkzone", "Mac", "Linux", "#turning-push-off"] {
            assert!(after.contains(text), "{text}");
        }
    }
    assert!(passage("### A Mac", "###").contains("dns-sd -B _ipp._tcp"));
    assert!(passage("### BIND", "##").contains("max-records-per-type"));
}

#[test]
#[ignore = "needs avahi-daemon, dbus-daemon, ippeveprinter and ipptool"]
fn the_steps_for_a_linux_client_reach_the_printer_with_push_turned_off() {
    lab::run(|lab| {
        let (printers, office) = (lab.subnet("vlan10", 10), lab.subnet("office", 200));
        lab.forward();
        IppPrinter::start(lab, &printers.host, "inkjet", "bldg-1.example.com", "Front Desk");
        let no_push = passage("### Turning Push off", "\n```\n").split_once("```toml").unwrap().1;
        lab.proxy().config(&format!("{}{no_push}", passage("```toml", "```"))).start(DNS_PORT, &["vlan10"]);
        lab.write("resolv.conf", &format!("nameserver {}\n", office.router_address(Family::V4)));

        // This printer is not at the usual port.
        let port = eventually(|| {
            let mut browse = lab.linkzone(&office.host, &["browse", "_ipp._tcp", "Building 1.example.com", "--json"]);
            browse.wait_for_exit();
            let service: Value = serde_json::from_str(&browse.output()).map_err(|_| browse.log())?;
            Ok(format!(":{}", service["port"]))
        });
        let steps = passage("### Linux", "lpadmin").lines().filter_map(|line| line.strip_prefix("    "));
        let steps: Vec<_> = steps.filter(|step| !step.starts_with("sudo")).collect();
        assert_eq!(steps.len(), 3);
        for (step, expected) in steps.into_iter().zip(["Front Desk", "inkjet.bldg-1.example.com", "[PASS]"]) {
            let step = step.replace(":631", &port).replace("linkzone", env!("CARGO_BIN_EXE_linkzone"));
            let output = office.host.run(Command::new("sh").args(["-c", &step]));
            assert!(output.contains(expected), "{step}: {output}");
        }
    });
}
