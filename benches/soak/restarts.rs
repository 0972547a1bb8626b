//! Restarts the proxy under a share whose client never asks again.

use std::thread::sleep;
use std::time::Duration;

use crate::rig::{Devices, Rig, Server, eventually};
use crate::troubles::{CAMPUS, LINKS, SHARED_TO, STEADY, printer};

const RESTARTS: usize = 10;

/// While the proxy is away, one printer leaves and another comes. The client must hear of those, and lose no other.
pub fn run(rig: &Rig, mut proxy: Server, devices: &Devices) {
    // What is left of the troubles is said by then.
    sleep(Duration::from_secs(5));
    let expected = devices.listed(SHARED_TO).len();
    for n in 0..RESTARTS {
        let (before, removals) = (devices.listed(SHARED_TO), devices.removals(SHARED_TO));
        proxy.stop();
        let (leaving, coming) = (printer(STEADY, n), printer(STEADY, 50_000 + n));
        devices.unplug(STEADY, &leaving);
        devices.plug(STEADY, coming);
        proxy = rig.proxy(&[], CAMPUS, LINKS + 1);
        eventually(|| devices.listed(SHARED_TO).symmetric_difference(&before).count() == 2);
        sleep(Duration::from_secs(2));
        assert_eq!((devices.listed(SHARED_TO).len(), devices.removals(SHARED_TO)), (expected, removals + 1));
    }
    println!("| Restarts in which the share's client lost only the printer that had left | {RESTARTS} |");
}
