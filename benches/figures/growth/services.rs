//! Ten times the services on one link.

use std::thread::sleep;
use std::time::Duration;

use crate::memory::{RESIDENT, await_printer};
use crate::rig::{Devices, Rig, Service, Subscriber};
use crate::{compare, in_turns, limit};

const LARGE_CACHE: &str = "limits.cache-records = 100000\nlimits.cache-bytes = 100000000";

pub fn services() {
    for (what, kind_of) in [
        ("services", (|n| format!("_type{}", n / 20)) as fn(usize) -> String),
        ("instances of one type", |_| "_ipp".into()),
    ] {
        // Each size has a proxy of its own, and both run at once so that they can be measured in turns.
        let mut sites = [10_000, 1000].map(|size| {
            let rig = Rig::new(1);
            let (proxy, devices) = (rig.proxy(&[], LARGE_CACHE, 1), Devices::new(&rig));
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
        limit(&format!("Memory for each of 10,000 {what}, against each of 1,000"), sites[0].0 / sites[1].0, 1.1, " ×");
    }
}
