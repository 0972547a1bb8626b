//! What a service and a session take.

use linkzone::internals::wire::Type;

use crate::limit;
use crate::push::{ONE_ADDRESS, SUBSCRIBERS};
use crate::rig::{Devices, Rig, Service, Subscriber, eventually};

pub const RESIDENT: &str = "VmRSS";

pub fn measure() {
    let rig = Rig::new(2);
    let (proxy, devices, trust) = (rig.proxy(&[], ONE_ADDRESS, 2), Devices::new(&rig), rig.trust());
    let idle = proxy.memory(RESIDENT);
    limit("Memory, idle with two links", idle / 1024.0, 10.0, " MiB");
    devices.plug_all(0, (0..4000).map(Service::printer));
    await_printer(3999);
    let cached = proxy.memory(RESIDENT);
    limit("Memory for a service", (cached - idle) / 4000.0, 2.0, " KiB");
    let sessions: Vec<_> = (0..SUBSCRIBERS).map(|_| Subscriber::new(&trust, 853, 1).unwrap()).collect();
    limit("Memory for a session", (proxy.memory(RESIDENT) - cached) / sessions.len() as f64, 16.0, " KiB");
}

/// Waits until the proxy knows the `n`th printer of the first link.
pub fn await_printer(n: usize) {
    let query = Rig::query(&format!("printer{n}.lan0.example.net"), Type::A, false);
    eventually(|| Rig::ask(&Rig::udp(53), &query).is_some_and(|reply| reply.answers.len() == 1));
}
