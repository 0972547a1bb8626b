//! A share beside Avahi's reflector: the same printers and clients, at the same time, on a router each.

pub mod lists;
mod network;
mod printer;

use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use self::network::{Count, Kind, LINKS, Network, PRINTER_LINKS, Tally};
use crate::rig::{Rig, Server, eventually};
use crate::{compare, parameter, verdict};

/// From a cold start, through two refreshes of the records that live 120 s.
const SECONDS: usize = 240;

/// Avahi's paths are compiled in, so it gets a mount namespace where they are ours.
const AVAHI_LAUNCHER: &str = r#"
    set -e
    mount --no-mtab --bind "$1" /etc/avahi
    mount --no-mtab --bind "$1/passwd" /etc/passwd
    mount --no-mtab --bind "$1/group" /etc/group
    mount --no-mtab --types tmpfs tmpfs /run
    exec avahi-daemon --no-drop-root --no-chroot --no-rlimits
"#;

struct Outcome {
    tally: Tally,
    cpu: Duration,
    /// The fewest printers of which any link of clients was given every record.
    found: usize,
}

pub fn measure() {
    let runs = [share, reflector].map(|start| thread::spawn(move || run(start)));
    let [ours, theirs] = runs.map(|run| run.join().unwrap());
    let row = |measure: &str, target: f64, figure: fn(&Tally) -> usize| {
        let (ours, theirs) = (figure(&ours.tally), figure(&theirs.tally));
        let ratio = ours as f64 / theirs as f64;
        println!(
            "| Share: {measure} | {ours}, {ratio:.2} × | Avahi, {theirs} | {target} × | {} |",
            verdict(ratio <= target)
        );
    };
    row("packets that the router sends", 0.3, |tally| total(tally, Kind::is_from_router).packets);
    row("those on the printers' links", 0.1, |tally| total(tally, Kind::is_to_printers).packets);
    row("bytes that the router sends", 1.0, |tally| total(tally, Kind::is_from_router).bytes);
    compare("Share: CPU", ours.cpu, ("Avahi", theirs.cpu), 1.0);
    let (found, all) = (ours.found, network::PRINTERS);
    println!(
        "| Share: printers found on every link | {found} | Avahi, {} | {all} | {} |",
        theirs.found,
        verdict(found == all)
    );

    println!("\n| Kind | Packets with linkzone | Bytes | Packets with Avahi | Bytes |\n|---|---|---|---|---|");
    for kind in Kind::ALL {
        let [ours, theirs] = [&ours, &theirs].map(|outcome| total(&outcome.tally, |other| other == kind));
        println!("| {} | {} | {} | {} | {} |", kind.label(), ours.packets, ours.bytes, theirs.packets, theirs.bytes);
    }
}

fn run(start: fn(&Rig) -> Server) -> Outcome {
    let rig = Rig::new(LINKS);
    let server = start(&rig);
    let mut network = Network::new();
    let before = server.cpu();
    network.run(Duration::from_secs(parameter("seconds", SECONDS) as u64));
    Outcome { cpu: server.cpu() - before, found: network.fewest_found(), tally: network.tally }
}

fn total(tally: &Tally, counts: impl Fn(Kind) -> bool) -> Count {
    let mut total = Count::default();
    for (_, count) in tally.iter().filter(|(kind, _)| counts(**kind)) {
        total.packets += count.packets;
        total.bytes += count.bytes;
    }
    total
}

fn interfaces() -> Vec<String> {
    (0..LINKS).map(|link| format!("lan{link}")).collect()
}

fn share(rig: &Rig) -> Server {
    let interfaces = interfaces();
    let (from, to) = interfaces.split_at(PRINTER_LINKS);
    rig.write_config(&format!("[[share]]\nservices = ['printing']\nfrom = {from:?}\nto = {to:?}"));
    rig.serve(&[], LINKS)
}

/// It announces nothing of its own, so that only its reflecting is counted.
fn reflector(rig: &Rig) -> Server {
    let folder = rig.folder.path();
    let settings = format!(
        "[server]\nenable-dbus=no\nallow-interfaces={}\n[wide-area]\nenable-wide-area=no\n\
         [publish]\ndisable-publishing=yes\n[reflector]\nenable-reflector=yes\n",
        interfaces().join(",")
    );
    fs::write(folder.join("avahi-daemon.conf"), settings).unwrap();
    fs::write(folder.join("passwd"), "avahi:x:0:0::/:/bin/false\n").unwrap();
    fs::write(folder.join("group"), "avahi:x:0:\n").unwrap();
    // It joins the group of every link on one socket.
    rig.on_router(|| fs::write("/proc/sys/net/ipv4/igmp_max_memberships", "100")).unwrap();
    let server =
        rig.spawn("avahi", Command::new("unshare").args(["--mount", "sh", "-c", AVAHI_LAUNCHER, "sh"]).arg(folder));
    eventually(|| rig.log("avahi").matches("New relevant interface").count() >= 2 * LINKS);
    server
}
