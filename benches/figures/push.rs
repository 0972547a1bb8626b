//! What a change costs on its way to subscribers.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::internals::wire::Type;

use crate::rig::{Devices, Rig, Server, Service, Subscriber, eventually};
use crate::{bare_tls, compare, in_turns};

pub const SUBSCRIBERS: usize = 10_000;
/// All subscribers come from one address.
pub const ONE_ADDRESS: &str = "limits.sessions-per-address = 10000";

pub fn latency() {
    let rig = Rig::new(1);
    let (_proxy, devices) = (rig.proxy(&[], "", 1), Devices::new(&rig));
    devices.plug(0, Service::printer(0));
    let mut subscriber = Subscriber::new(&rig.trust(), 853, 0).unwrap();
    subscriber.next().unwrap();
    let (socket, query) = (Rig::udp(53), Rig::query("printer0.lan0.example.net", Type::A, false));
    let [push, round_trip] = in_turns(501, |round, side| {
        let service = Service::printer(round + 1);
        sleep(Duration::from_millis(2));
        let mut start = Instant::now();
        if side == 0 {
            start = devices.plug_timed(0, service);
            subscriber.next().unwrap();
        } else {
            assert_eq!(Rig::ask(&socket, &query).unwrap().answers.len(), 1);
        }
        start.elapsed()
    });
    assert_eq!(subscriber.mirror, devices.instances(0));
    compare("From an announcement to its PUSH", push, ("a warm query's round trip", round_trip), 3.0);
}

pub fn fan_out() {
    let rig = Rig::new(1);
    let (proxy, devices, trust) = (rig.proxy(&[], ONE_ADDRESS, 1), Devices::new(&rig), rig.trust());
    let role = |role| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg(role).arg(rig.folder.path().join("state")).stdin(Stdio::piped()).stdout(Stdio::piped());
        command
    };
    let bare = rig.spawn("bare", &mut role(bare_tls::SERVER));
    eventually(|| rig.log("bare").contains("listening"));
    let mut clients = Server(role(bare_tls::CLIENTS).spawn().unwrap());
    let mut receipts = BufReader::new(clients.0.stdout.take().unwrap()).lines();
    let mut subscribers: Vec<_> = (0..SUBSCRIBERS).map(|_| Subscriber::new(&trust, 853, 0).unwrap()).collect();
    eventually(|| rig.log("bare").contains("full"));
    let tell = |process: &Server, bytes: &[u8]| process.0.stdin.as_ref().unwrap().write_all(bytes).unwrap();
    // The proxy goes first in the first round, so the bare loop always has a real PUSH to send.
    let mut message = Vec::new();
    let [ours, theirs] = in_turns(15, |round, side| {
        let (server, pause) = ([&proxy, &bare][side], Duration::from_millis(700));
        let before = server.cpu();
        if side == 0 {
            devices.plug(0, Service::printer(round));
            sleep(pause);
            subscribers.iter_mut().for_each(|subscriber| message = subscriber.next().unwrap());
        } else {
            tell(&bare, &[&(message.len() as u16).to_be_bytes(), &message[..]].concat());
            sleep(pause);
            tell(&clients, b"\n");
            receipts.next().unwrap().unwrap();
        }
        server.cpu() - before
    });
    assert!(subscribers.iter().all(|subscriber| subscriber.mirror == devices.instances(0)));
    compare("CPU for one change to 10,000 subscribers", ours, ("a bare rustls loop", theirs), 1.3);
}
