//! What a change costs on its way to subscribers.

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::wire::Type;

use crate::rig::{Devices, Rig, Service, Subscriber, eventually};
use crate::{bare_tls, compare, in_turns};

pub const SUBSCRIBERS: usize = 10_000;
/// All subscribers come from one address.
pub const ONE_ADDRESS: &str = "limits.sessions-per-address = 10000";

pub fn latency() {
    let rig = Rig::new(1);
    let (_proxy, devices) = (rig.proxy(&[], "", 1), Devices::new(1));
    devices.plug(0, Service::printer(0));
    let mut subscriber = Subscriber::new(&rig.trust(), 853, 0).unwrap();
    subscriber.next().unwrap();
    let (socket, query) = (Rig::udp(53), Rig::query("printer0.lan0.example.net", Type::A, false));
    let [push, round_trip] = in_turns(501, |round, side| {
        let service = Service::printer(round + 1);
        sleep(Duration::from_millis(2));
        let start = Instant::now();
        if side == 0 {
            devices.plug(0, service);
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
    let (proxy, devices, trust) = (rig.proxy(&[], ONE_ADDRESS, 1), Devices::new(1), rig.trust());
    let mut command = Command::new(std::env::current_exe().unwrap());
    let bare =
        rig.spawn("bare", command.arg(bare_tls::ROLE).arg(rig.folder.path().join("state")).stdin(Stdio::piped()));
    eventually(|| rig.log("bare").contains("listening"));
    let mut subscribers = [853, bare_tls::PORT]
        .map(|port| (0..SUBSCRIBERS).map(|_| Subscriber::new(&trust, port, 0).unwrap()).collect::<Vec<_>>());
    // The proxy goes first in the first round, so the bare loop always has a real PUSH to send.
    let mut message = Vec::new();
    let [ours, theirs] = in_turns(15, |round, side| {
        let server = [&proxy, &bare][side];
        let before = server.cpu();
        match side {
            0 => devices.plug(0, Service::printer(round)),
            _ => bare
                .0
                .stdin
                .as_ref()
                .unwrap()
                .write_all(&[&(message.len() as u16).to_be_bytes(), &message[..]].concat())
                .unwrap(),
        }
        sleep(Duration::from_millis(700));
        subscribers[side].iter_mut().for_each(|subscriber| message = subscriber.next().unwrap());
        server.cpu() - before
    });
    assert!(subscribers[0].iter().all(|subscriber| subscriber.mirror == devices.instances(0)));
    compare("CPU for one change to 10,000 subscribers", ours, ("a bare rustls loop", theirs), 1.5);
}
