//! Subscriptions by DNS Push (RFC 8765).
//!
//! The `pool` keeps the sessions with each server, and `holds` says how long to stay away from one. `dial` opens a
//! session with a server that passes `trust`. The protocol is in `session`, a `driver` joins it to its socket, and
//! `connection` has the handles on that driver.

pub(super) mod connection;
pub(super) mod dial;
mod driver;
pub(super) mod holds;
pub(super) mod pace;
pub(super) mod pool;
pub(super) mod reconfirm;
pub(super) mod session;
pub(super) mod trust;
