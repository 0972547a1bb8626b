//! Tries to break the release binary, and fails if it can. docs/robustness.md has the results.
//!
//! `cargo bench -F internals --bench soak [-- SECONDS | limits]`. With no argument it drives the limits, then soaks for
//! ten minutes. It needs nftables and prlimit.

mod clients;
mod limits;
mod llq;
mod restarts;
#[path = "../rig/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the rig serves the other benchmark too")]
mod rig;
mod share_limits;
mod soak;
mod troubles;

use std::time::Duration;
use std::{env, panic, process};

fn main() {
    rig::isolate();
    // The other threads would run on to their end.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
    match env::args().skip(1).find(|argument| !argument.starts_with('-')).as_deref() {
        Some("limits") => limits::drive_all(),
        Some(seconds) => soak::run(Duration::from_secs(seconds.parse().expect("give seconds, or `limits`"))),
        None => {
            limits::drive_all();
            soak::run(Duration::from_secs(600));
        }
    }
}
