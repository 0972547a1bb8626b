//! Running out of file descriptors.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use hickory_proto::rr::RecordType::{PTR, SOA};
use rustls::version::TLS13;

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, Lab, PATIENCE, Process, eventually};
use crate::peers::client::Transport;
use crate::peers::responder::Responder;
use crate::peers::subscriber::{Subscriber, tls_config};
use crate::sites::site::{PRINTERS, Site, ZONE, listing};

/// A proxy whose sessions have taken every file descriptor that it may have.
struct Starved {
    proxy: Process,
    pid: String,
    sessions: Vec<Subscriber>,
}

impl Starved {
    /// It runs as under systemd, with a watchdog that ticks ten times a second.
    fn new(lab: &Lab, site: &Site) -> Self {
        let vlans = "[[link]]\ninterface = 'vlan*'\ndomain = '{interface}.example.net'";
        let state = format!("state-dir = '{}'\n", lab.path("state").display());
        let config = lab.write("linkzone.toml", &(state + &site.config(vlans)));
        let mut command = Command::new("sh");
        command.args(["-c", "echo $$; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_linkzone"), "serve", "--config"]);
        command.arg(config).env("NOTIFY_SOCKET", lab.path("manager")).env("WATCHDOG_USEC", "300000");
        let mut proxy = lab.spawn(&lab.router, "linkzone", command.env_remove("WATCHDOG_PID"));
        proxy.wait_for_log("status page");

        let pid = proxy.output().trim().to_owned();
        // The limit is on their numbers, and one that was inherited may lie above it.
        let is_free = |number: usize| fs::read_link(format!("/proc/{pid}/fd/{number}")).is_err();
        let (limit, tls, mut sessions) = (64, tls_config(lab, &TLS13), Vec::new());
        lab.router.run(Command::new("prlimit").args(["--pid", &pid, &format!("--nofile={limit}")]));
        // A listing of the interfaces holds one for a moment, so a single look could count one too many.
        let has_room = |_| {
            sleep(Duration::from_millis(20));
            (0..limit).any(is_free)
        };
        while (0..10).any(has_room) {
            let mut session = Subscriber::connect(site, &tls);
            session.subscribe(1, ZONE, SOA);
            sessions.push(session);
        }
        Self { proxy, pid, sessions }
    }

    /// The hundredths of a second for which it has run.
    fn ticks(&self) -> u64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid)).unwrap();
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum()
    }
}

#[test]
fn with_no_descriptor_left_it_rests_and_answers_over_udp_and_later_takes_the_waiting_connection() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &Family::BOTH);
        responder.plug_in(&site.printer("Plotter", 30));
        let mut starved = Starved::new(lab, &site);
        let mut waiting = site.client(V4).tcp();
        waiting.send_message(&dns::query(PRINTERS, PTR));

        // A busy machine can only lower this figure.
        let before = starved.ticks();
        sleep(Duration::from_secs(3));
        assert!(starved.ticks() - before < 30, "it spins");
        assert_eq!(site.client(V4).lookup(PRINTERS, PTR), [listing("Plotter")]);
        waiting.0.set_nonblocking(true).unwrap();
        assert!(waiting.receive_packet().is_err(), "it had a descriptor to spare");
        waiting.0.set_nonblocking(false).unwrap();

        starved.sessions.clear();
        assert_eq!(dns::answers(&waiting.receive_message()), [listing("Plotter")]);
    });
}

#[test]
fn a_link_that_appears_with_no_descriptor_left_is_served_once_there_are_some() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut starved = Starved::new(lab, &site);
        let vlan = lab.subnet("vlan7", 7);
        let responder = Responder::start(&vlan.host, &Family::BOTH);
        responder.plug_in(&site.printer("Laser", 30));
        starved.proxy.wait_for_log("Too many open files");
        // The kernel's last news of the link must be past, so that only a retry can bring it up.
        sleep(Duration::from_secs(2));

        starved.sessions.clear();
        starved.proxy.wait_for_log("link vlan7 is up");
        let laser = dns::ptr("Laser._ipp._tcp.vlan7.example.net");
        site.client(V4).wait_for("_ipp._tcp.vlan7.example.net", PTR, &[laser]);
    });
}

#[test]
fn the_watchdog_is_fed_with_no_descriptor_left() {
    lab::run(|lab| {
        let _starved = Starved::new(lab, &Site::new(lab));
        let manager = UnixDatagram::bind(lab.path("manager")).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        eventually(|| {
            let mut message = [0; 64];
            let length = manager.recv(&mut message).map_err(|error| error.to_string())?;
            (message[..length] == *b"WATCHDOG=1\n").then_some(()).ok_or("no sign of life".into())
        });
    });
}
