//! How costs grow: ten times the size, or the busy case against the idle one. Each side has a proxy of its own, and
//! both run at once so that they can be measured in turns.

mod neighbours;
mod services;
mod sizes;

use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::internals::wire::Type;

pub use self::neighbours::{log, neighbours};
pub use self::services::services;
pub use self::sizes::{classes, file, links};
use crate::rig::{Devices, Digest, Rig, Server, Service, Subscriber, client, eventually};

const GROUP: &str = "[[group]]\ndomain = 'campus.example.net'\n";
const PRINTERS: &str = "_ipp._tcp.campus.example.net";
/// The proxy is at rest once it has had less than a fiftieth of this on the CPU.
const REST: Duration = Duration::from_millis(100);

/// A proxy with one group of all its links.
struct Site {
    proxy: Server,
    devices: Devices,
    rig: Rig,
    services: usize,
}

impl Site {
    /// Each link gets `printers`, and `rules` go into the configuration.
    fn new(links: usize, printers: usize, rules: &str) -> Self {
        let rig = Rig::new(links);
        let (proxy, devices) = (rig.proxy(&[], &format!("{GROUP}{rules}"), links), Devices::new(&rig));
        for link in 0..links {
            devices.plug_all(link, (0..printers).map(|n| Service::printer(n).on_link(link)));
        }
        Self { proxy, devices, rig, services: links * printers }
    }

    /// The proxy's CPU time for `act` and all that follows from it.
    fn cost(&self, act: impl FnOnce()) -> Duration {
        self.rig.enter();
        let before = self.rest();
        act();
        self.rest() - before
    }

    /// The proxy's CPU time until `act` returns.
    fn cost_during(&self, act: impl FnOnce()) -> Duration {
        self.rig.enter();
        let before = self.proxy.cpu();
        act();
        self.proxy.cpu() - before
    }

    /// Waits until the proxy is at rest, for five seconds at most, and returns its CPU time so far.
    fn rest(&self) -> Duration {
        let deadline = Instant::now() + Duration::from_secs(5);
        loop {
            let before = self.proxy.cpu();
            sleep(REST);
            let after = self.proxy.cpu();
            if after - before < REST / 50 || Instant::now() > deadline {
                return after;
            }
        }
    }

    /// Reloads, and waits until that is done.
    fn reload(&self) {
        let reloads = || self.rig.log("proxy").matches("reloaded the").count();
        let before = reloads();
        self.proxy.reload();
        eventually(|| reloads() > before);
    }

    fn connect(&self, class: usize) -> Subscriber<Digest> {
        self.rig.enter();
        Subscriber::connect(&self.rig.trust(), client(class, 0), 853).unwrap()
    }

    /// A subscriber of `class` that has read so many of the group's `printers`.
    fn subscribe(&self, class: usize, printers: usize) -> Subscriber<Digest> {
        let mut subscriber = self.connect(class);
        subscriber.subscribe(PRINTERS).unwrap();
        while subscriber.mirror.count < printers as isize {
            subscriber.next().unwrap();
        }
        subscriber
    }
}

/// Browses the group's printers over UDP.
fn browse() {
    let reply = Rig::ask(&Rig::udp(53), &Rig::query(PRINTERS, Type::PTR, false)).unwrap();
    assert_eq!(reply.header.rcode().0, 0);
}
