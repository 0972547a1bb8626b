//! Delegations that maintain themselves (RFC 9859): the child's notifications and rollover, and the parent's agent.
//!
//! The rules have no sockets and no clock. The files named `run` and `lookup`, and the parent's `primary`, do the I/O.

pub mod child;
pub mod key_file;
mod lookup;
pub mod parent;

use std::time::{SystemTime, UNIX_EPOCH};

/// The time as signatures count it.
pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs())
}
