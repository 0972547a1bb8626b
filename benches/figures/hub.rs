//! Twenty routers, and a hub with no links of its own that lists all their services in one group.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use crate::memory::RESIDENT;
use crate::rig::{Devices, Digest, Rig, Server, Service, Subscriber, eventually, refusals};
use crate::{compare, in_turns, limit, parameter};

const ROUTERS: usize = 20;
const SERVICES: usize = 500;

struct Router {
    _proxy: Server,
    devices: Devices,
    rig: Rig,
}

struct Hub {
    proxy: Server,
    subscriber: Subscriber<Digest>,
    idle_memory: f64,
}

pub fn measure() {
    let routers: Vec<_> = (0..ROUTERS).map(|n| Router::new(&format!("router{n}"), &format!("building{n}"))).collect();
    let alone = Router::new("proxy", "lan0");
    let mut direct = subscribe(&alone.rig, "lan0", SERVICES);
    let rig = Rig::new(0);
    let mut remotes = Vec::new();
    for (n, router) in routers.iter().enumerate() {
        let (server, ca) = (rig.cable_to(&router.rig, n), router.rig.folder.path().join("state/tls-cert.pem"));
        let names = format!("name = 'building{n}'\ndomain = 'building{n}.example.net'");
        remotes.push(format!("[[remote]]\n{names}\nserver = '{server}'\nca = {ca:?}\n"));
    }

    let [five, ten] = [5, 10].map(|count| Hub::new(&rig, &remotes[..count]).memory());
    let mut hub = Hub::new(&rig, &remotes);
    let twenty = hub.memory();
    for (count, (all, _)) in [(5, five), (10, ten), (20, twenty)] {
        println!("| Hub: memory with {count} routers | {:.1} MiB | | | |", all / 1024.0);
    }
    limit("Hub: memory for each of 20 routers, against each of 5", (twenty.1 / 20.0) / (five.1 / 5.0), 1.1, " ×");

    let [through_hub, through_one] = in_turns(parameter("turns", 501), |round, side| {
        let (router, subscriber) = match side {
            0 => (&routers[round % ROUTERS], &mut hub.subscriber),
            _ => (&alone, &mut direct),
        };
        sleep(Duration::from_millis(10));
        let count = subscriber.mirror.count;
        let start = router.devices.plug_timed(0, Service::printer(SERVICES + round));
        subscriber.next().unwrap();
        let time = start.elapsed();
        assert_eq!(subscriber.mirror.count, count + 1);
        time
    });
    compare("Hub: from an announcement to its PUSH", through_hub, ("through one proxy", through_one), 2.5);
    limit("Hub: refused or dropped", refusals(&rig) as f64, 0.0, "");
}

impl Router {
    fn new(host: &str, zone: &str) -> Self {
        let rig = Rig::new(1);
        let link = format!("[[link]]\ninterface = 'lan0'\ndomain = '{zone}.example.net'");
        rig.write_config(&format!("hostname = '{host}.example.net'\n{link}"));
        let (proxy, devices) = (rig.serve(&[], 1), Devices::new(&rig));
        devices.plug_all(0, (0..SERVICES).map(Service::printer));
        Self { _proxy: proxy, devices, rig }
    }
}

impl Hub {
    /// Starts one with a subscriber, and waits until that has every service.
    fn new(rig: &Rig, remotes: &[String]) -> Self {
        let group = "[[group]]\ndomain = 'campus.example.net'";
        rig.write_config(&format!("hostname = 'proxy.example.net'\n{group}\n{}", remotes.concat()));
        let proxy = rig.serve(&[], 0);
        let idle_memory = proxy.memory(RESIDENT);
        Self { subscriber: subscribe(rig, "campus", SERVICES * remotes.len()), proxy, idle_memory }
    }

    /// All of it, and what has come since it was idle, in KiB.
    fn memory(&self) -> (f64, f64) {
        let resident = self.proxy.memory(RESIDENT);
        (resident, resident - self.idle_memory)
    }
}

fn subscribe(rig: &Rig, zone: &str, services: usize) -> Subscriber<Digest> {
    let mut subscriber = Subscriber::<Digest>::connect(&rig.trust(), Ipv4Addr::UNSPECIFIED, 853).unwrap();
    subscriber.subscribe(&format!("_ipp._tcp.{zone}.example.net")).unwrap();
    eventually(|| {
        subscriber.catch_up().unwrap();
        subscriber.mirror.count == services as isize
    });
    subscriber
}
