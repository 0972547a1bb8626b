//! Waiting for a condition.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take. Only a failing test waits it out, so it is long enough for a very busy machine.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Polls until `attempt` succeeds. Its error says what is still amiss, and the last one fails the test.
#[track_caller]
pub fn eventually<T>(attempt: impl FnMut() -> Result<T, String>) -> T {
    within(PATIENCE, attempt)
}

/// The same, for what has to wait out a protocol's long timers.
#[track_caller]
pub fn within<T>(patience: Duration, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + patience;
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(amiss) => assert!(Instant::now() < deadline, "after {patience:?}, {amiss}"),
        }
        thread::sleep(Duration::from_millis(20));
    }
}
