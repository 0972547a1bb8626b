//! Memory, a whole campus, and how costs grow.

use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::wire::Type;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::push::{ONE_ADDRESS, SUBSCRIBERS};
use crate::rig::{Devices, Rig, Service, Subscriber, eventually};
use crate::{compare, in_turns, limit};

const RESIDENT: &str = "VmRSS";
const LARGE_CACHE: &str = "limits.cache-records = 100000\nlimits.cache-bytes = 100000000";

pub fn memory() {
    let rig = Rig::new(2);
    let (proxy, devices, trust) = (rig.proxy(&[], ONE_ADDRESS, 2), Devices::new(2), rig.trust());
    let idle = proxy.memory(RESIDENT);
    limit("Memory, idle with two links", idle / 1024.0, 10.0, " MiB");
    devices.plug_all(0, (0..4000).map(Service::printer));
    await_printer(3999);
    let cached = proxy.memory(RESIDENT);
    limit("Memory for a service", (cached - idle) / 4000.0, 2.0, " KiB");
    let sessions: Vec<_> = (0..SUBSCRIBERS).map(|_| Subscriber::new(&trust, 853, 1).unwrap()).collect();
    limit("Memory for a session", (proxy.memory(RESIDENT) - cached) / sessions.len() as f64, 16.0, " KiB");
}

/// 250 links with 40 printers and 40 subscribers each, for long enough to take in the refresh of every SRV.
pub fn campus() {
    const LINKS: usize = 250;
    const TIME: Duration = Duration::from_secs(120);
    let rig = Rig::new(LINKS);
    let (proxy, devices, trust) = (rig.proxy(&[], ONE_ADDRESS, LINKS), Devices::new(LINKS), rig.trust());
    (0..LINKS).for_each(|link| devices.plug_all(link, (0..40).map(Service::printer)));
    let mut subscribers: Vec<_> = (0..SUBSCRIBERS).map(|n| Subscriber::new(&trust, 853, n % LINKS).unwrap()).collect();

    // A link's changes are by turns the goodbye of its oldest printer and the arrival of a new one.
    let (mut rng, mut changes) = (SmallRng::seed_from_u64(1), [0; LINKS]);
    let (before, start) = (proxy.cpu(), Instant::now());
    for due in (0..).map(|n| Duration::from_millis(10) * n).take_while(|&due| due < TIME) {
        sleep(due.saturating_sub(start.elapsed()));
        let link = rng.random_range(0..LINKS);
        match changes[link] {
            n if n % 2 == 0 => devices.unplug(link, &Service::printer(n / 2)),
            n => devices.plug(link, Service::printer(40 + n / 2)),
        }
        changes[link] += 1;
    }
    let share = (proxy.cpu() - before).div_duration_f64(start.elapsed());
    sleep(Duration::from_secs(2));
    subscribers.iter_mut().for_each(|subscriber| subscriber.catch_up().unwrap());
    let wrong = subscribers.iter().enumerate().filter(|(n, it)| it.mirror != devices.instances(n % LINKS)).count();
    limit("Campus: peak memory", proxy.memory("VmHWM") / 1024.0, 256.0, " MiB");
    limit("Campus: CPU, of one core", share * 100.0, 25.0, " %");
    limit("Campus: subscribers with a wrong set", wrong as f64, 0.0, "");
    limit("Campus: most queries on a link in a second", devices.busiest_second() as f64, 20.0, "");
}

pub fn growth() {
    for (what, kind_of) in [
        ("services", (|n| format!("_type{}", n / 20)) as fn(usize) -> String),
        ("instances of one type", |_| "_ipp".into()),
    ] {
        // Each size has a proxy of its own, and both run at once so that they can be measured in turns.
        let mut sites = [10_000, 1000].map(|size| {
            let rig = Rig::new(1);
            let (proxy, devices) = (rig.proxy(&[], LARGE_CACHE, 1), Devices::new(1));
            let (mut subscriber, empty) = (Subscriber::new(&rig.trust(), 853, 0).unwrap(), proxy.memory(RESIDENT));
            devices.plug_all(0, (0..size).map(|n| Service::new(n, &kind_of(n), "local")));
            await_printer(size - 1);
            subscriber.catch_up().unwrap();
            ((proxy.memory(RESIDENT) - empty) / size as f64, proxy, devices, subscriber, rig)
        });
        let [large, small] = in_turns(11, |round, side| {
            let (_, proxy, devices, subscriber, _) = &mut sites[side];
            let before = proxy.cpu();
            for n in 0..20 {
                devices.plug(0, Service::printer(20_000 + 20 * round + n));
                subscriber.next().unwrap();
                sleep(Duration::from_millis(1));
            }
            (proxy.cpu() - before) / 20
        });
        compare(&format!("CPU for a change among 10,000 {what}"), large, ("among 1,000", small), 1.5);
        limit(&format!("Memory for each of 10,000 {what}, to each of 1,000"), sites[0].0 / sites[1].0, 1.1, " ×");
    }
}

fn await_printer(n: usize) {
    let query = Rig::query(&format!("printer{n}.lan0.example.net"), Type::A, false);
    eventually(|| Rig::ask(&Rig::udp(53), &query).is_some_and(|reply| reply.answers.len() == 1));
}
