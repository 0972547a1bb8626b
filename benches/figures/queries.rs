//! Server CPU for a warm UDP query, against Knot with the same records in a static zone.

use std::fs;
use std::process::Command;
use std::time::Duration;

use linkzone::internals::wire::{Record, Type};

use crate::rig::{Devices, ROUTER, Rig, Server, Service, eventually};
use crate::{compare, in_turns};

const ZONE: &str = "lan0.example.net";
const PRINTERS: usize = 20;
pub const KNOT_PORT: u16 = 5300;

pub fn measure() {
    let rig = Rig::new(1);
    let records: Vec<_> = (0..PRINTERS).flat_map(|n| Service::new(n, "_ipp", ZONE).0).collect();
    let servers =
        [(rig.proxy(&["taskset", "-c", "0"], "dnssec.enabled = true", 1), 53), (knot(&rig, &records), KNOT_PORT)];
    let devices = Devices::new(&rig);
    devices.plug_all(0, (0..PRINTERS).map(Service::printer));
    let (browse, resolve): (Vec<_>, Vec<_>) = records.iter().partition(|record| record.rtype == Type::PTR);
    for (measure, records, signed, answers) in [
        ("CPU for a warm SRV, TXT or A query", &resolve[..], false, 1),
        ("CPU for a browse of 20 printers", &browse[..1], false, PRINTERS),
        ("CPU for a signed SRV, TXT or A answer", &resolve[..], true, 2),
    ] {
        let queries: Vec<_> = records.iter().map(|it| Rig::query(&it.name.to_string(), it.rtype, signed)).collect();
        for (socket, query) in
            [53, KNOT_PORT].into_iter().flat_map(|port| queries.iter().map(move |it| (Rig::udp(port), it)))
        {
            eventually(|| Rig::ask(&socket, query).is_some_and(|reply| reply.answers.len() == answers));
        }
        let framed = queries.iter().flat_map(|query| [&(query.len() as u16).to_be_bytes(), &query[..]].concat());
        fs::write(rig.folder.path().join("queries"), framed.collect::<Vec<_>>()).unwrap();
        let [ours, knot] = in_turns(7, |_, side| load(&rig, &servers[side].0, servers[side].1));
        compare(measure, ours, ("Knot", knot), 1.0);
    }
}

/// Starts Knot on the first core, with `records` in the zone of the first link.
pub fn knot(rig: &Rig, records: &[Record]) -> Server {
    let folder = rig.folder.path().display();
    let head = "$TTL 10\n@ SOA proxy.example.net. noc.example.net. 1 7200 3600 86400 10\n@ NS proxy.example.net.\n";
    let zone: String = records.iter().map(|record| format!("{record}\n")).collect();
    fs::write(format!("{folder}/zone"), head.to_owned() + &zone).unwrap();
    let config = format!(
        "server:\n  listen: 0.0.0.0@{KNOT_PORT}\n  rundir: {folder}\n  udp-workers: 1\n  tcp-workers: 1\n\
         database:\n  storage: {folder}\nzone:\n  - domain: {ZONE}\n    file: {folder}/zone\n    dnssec-signing: on\n"
    );
    fs::write(format!("{folder}/knot.conf"), config).unwrap();
    let mut command = Command::new("taskset");
    rig.spawn(
        "knot",
        command.args(["-c", "0", "knotd", "-c", &format!("{folder}/knot.conf")]).stdout(std::process::Stdio::null()),
    )
}

/// The server's CPU for each query of two seconds of dnsperf on the other core.
fn load(rig: &Rig, server: &Server, port: u16) -> Duration {
    let (mut dnsperf, before) = (Command::new("taskset"), server.cpu());
    dnsperf.args(["-c", "1", "dnsperf", "-B", "-l", "2", "-s", ROUTER, "-p", &port.to_string(), "-d"]);
    let report = String::from_utf8(dnsperf.arg(rig.folder.path().join("queries")).output().unwrap().stdout).unwrap();
    let answered = report.split("NOERROR ").nth(1).and_then(|rest| rest.split(' ').next()?.parse::<u32>().ok());
    (server.cpu() - before) / answered.unwrap_or_else(|| panic!("dnsperf said: {report}"))
}
