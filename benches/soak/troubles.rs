//! What is done to the proxy during the soak. Each trouble repeats at its own pace until the end.

use std::collections::VecDeque;
use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::internals::wire::Type;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::clients::{Client, Session, absent, printers, send};
use crate::llq::Follower;
use crate::rig::{Devices, Rig, Server, Service, ip};

/// The links: nothing happens to the first, and devices come and go on the others.
pub const STEADY: usize = 0;
pub const BUSY: usize = 1;
pub const FLAPPING: usize = 2;
pub const LOSSY: usize = 3;
pub const LINKS: usize = 4;
/// A further link has no devices, and is offered the printers of the first two.
pub const SHARED_TO: usize = LINKS;
pub const PRINTERS: usize = 12;

const FLOODER: Client = Client(1);
const STALLER: Client = Client(2);
const MUTE: Client = Client(3);
const VANISHER: Client = Client(4);
const BROWSER: Client = Client(5);

/// What every configuration has. The cap on names is low enough to be reached while the proxy warms up.
pub const CAMPUS: &str = "limits.shared-names = 100
    [[group]]
    domain = 'campus.example.net'
    [[share]]
    services = ['printing']
    from = ['lan0', 'lan1']
    to = ['lan4']";
const SIGNED: &str = "dnssec = { enabled = true, resolver = '127.0.0.1' }";
const HIDING: &str = "[[rule]]\nlinks = ['lan1', 'lan2']\ninstances = ['*1 by *', '*2 by *']\naction = 'deny'";

pub struct Troubles<'a> {
    pub rig: &'a Rig,
    pub proxy: &'a Server,
    pub devices: &'a Devices,
    pub end: Instant,
}

/// The `n`th printer of `link`. With another link's address as well as its name, it would be taken for a reflection.
pub fn printer(link: usize, n: usize) -> Service {
    Service::printer(n).on_link(link)
}

impl Troubles<'_> {
    /// The numbers of the rounds, each after a pause, until the end.
    pub fn rounds(&self, pause_ms: u64) -> impl Iterator<Item = usize> {
        (0..).inspect(move |_| sleep(Duration::from_millis(pause_ms))).take_while(|_| Instant::now() < self.end)
    }

    /// Printers that are never seen again, so that whatever is kept by name would grow.
    pub fn churn(&self) {
        for n in self.rounds(100) {
            for link in [BUSY, FLAPPING] {
                self.devices.unplug(link, &printer(link, n));
                self.devices.plug(link, printer(link, n + PRINTERS));
            }
        }
    }

    /// Here the same few come and go: what a lost goodbye leaves is rightly cached for 75 minutes.
    pub fn churn_with_loss(&self) {
        self.nft(
            "add table inet loss
             add chain inet loss in { type filter hook input priority 0; }
             add chain inet loss out { type filter hook postrouting priority 0; }
             add rule inet loss in iifname lan3 numgen random mod 5 0 drop
             add rule inet loss in udp dport 5352 numgen random mod 20 0 drop
             add rule inet loss in tcp dport 853 numgen random mod 50 0 drop
             add rule inet loss out ip saddr 10.3.0.1 numgen random mod 5 0 drop",
        );
        let (mut rng, mut present) = (SmallRng::seed_from_u64(1), [true; PRINTERS]);
        for _ in self.rounds(200) {
            let n = rng.random_range(0..PRINTERS);
            present[n] = !present[n];
            match present[n] {
                true => self.devices.plug(LOSSY, printer(LOSSY, n)),
                false => self.devices.unplug(LOSSY, &printer(LOSSY, n)),
            }
        }
        self.nft("delete table inet loss");
        // A real device repeats its announcement. Nobody repeats a goodbye, so the proxy must notice those itself.
        (0..PRINTERS).filter(|&n| present[n]).for_each(|n| self.devices.plug(LOSSY, printer(LOSSY, n)));
    }

    pub fn flap(&self) {
        let set = |state| self.rig.on_router(|| ip(&format!("link set lan{FLAPPING} {state}\n")));
        for n in self.rounds(5000) {
            set("down");
            sleep(Duration::from_millis([0, 300, 2000][n % 3]));
            set("up");
        }
    }

    pub fn reload(&self) {
        let load = |(keys, tables)| {
            self.rig.configure(&format!("{keys}\n{CAMPUS}\n{tables}"));
            self.proxy.reload();
        };
        self.rounds(3000).for_each(|n| load([("", HIDING), (SIGNED, ""), ("not TOML", ""), ("", "")][n % 4]));
        load(("", ""));
    }

    /// Clients browse the group by plain queries, and the share by mDNS.
    pub fn browse(&self) {
        let socket = BROWSER.udp(53);
        for _ in self.rounds(200) {
            socket.send(&Rig::query("_ipp._tcp.campus.example.net", Type::PTR, false)).unwrap();
            self.devices.browse(SHARED_TO);
        }
    }

    /// Half are answered from the cache, and half ask for names that no link has.
    pub fn flood(&self) {
        let socket = FLOODER.udp(53);
        for n in self.rounds(20).flat_map(|round| 50 * round..50 * (round + 1)) {
            socket.send(&Rig::query(&printers(n % LINKS).name.to_string(), Type::PTR, n % 3 == 0)).unwrap();
            socket.send(&Rig::query(&absent(n, n % LINKS), Type::SRV, n % 3 == 0)).unwrap();
        }
    }

    /// Subscribers that stop reading for a while, and then leave.
    pub fn stall(&self) {
        let (trust, mut stalled) = (self.rig.trust(), VecDeque::new());
        for _ in self.rounds(500) {
            stalled.extend(subscribed(STALLER.session(&trust).ok()));
            stalled.drain(..stalled.len().saturating_sub(40));
        }
    }

    /// Connections that stop within the handshake or within a message. They are returned open: only the proxy may end
    /// them.
    pub fn fall_silent(&self) -> Vec<TcpStream> {
        let beginnings: [(u16, &[u8]); 4] =
            [(853, &[]), (853, &[22, 3, 1, 2, 0, 1]), (53, &[]), (5352, &[255, 255, 0])];
        let connect = |n: usize| {
            let (port, bytes) = beginnings[n % beginnings.len()];
            MUTE.tcp(port).and_then(|mut stream| stream.write_all(bytes).map(|()| stream)).ok()
        };
        self.rounds(200).filter_map(connect).collect()
    }

    /// Clients that are gone without a word: the router sees neither their FIN nor their RST.
    pub fn vanish(&self) {
        // The kernel then gives up on a peer after some seconds, where it would take a quarter of an hour.
        self.rig.on_router(|| fs::write("/proc/sys/net/ipv4/tcp_retries2", "5")).unwrap();
        self.nft(&format!(
            "add table inet vanish
             add chain inet vanish in {{ type filter hook input priority 0; }}
             add rule inet vanish in ip saddr {} tcp flags & (fin | rst) != 0 drop",
            VANISHER.address().ip()
        ));
        let trust = self.rig.trust();
        for n in self.rounds(300) {
            drop((subscribed(VANISHER.session(&trust).ok()), Follower::half_open(VANISHER, STEADY)));
            drop(Follower::new(VANISHER, BUSY));
            VANISHER.tcp(53).and_then(|mut it| send(&mut it, &Rig::query(&absent(n, BUSY), Type::TXT, false))).ok();
        }
        // Their sessions are found dead only when there is something to push.
        self.devices.plug(BUSY, Service::printer(99_999));
    }

    fn nft(&self, commands: &str) {
        let status = self.rig.on_router(|| Command::new("nft").arg(commands).status()).expect("this needs nftables");
        assert!(status.success());
    }
}

fn subscribed(session: Option<Session>) -> Option<Session> {
    session.and_then(|mut session| session.subscribe(printers(BUSY)).is_ok().then_some(session))
}
