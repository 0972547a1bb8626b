//! Turns records into resolved services (RFC 6763).
//!
//! The `catalog` knows which questions a browse leads to, and which services their answers make. `live` feeds it from
//! a watch, in turns that the `schedule` gives, `listing` feeds it once, and `local` feeds it by multicast DNS.

pub(super) mod catalog;
pub(super) mod listing;
pub(super) mod live;
pub(super) mod local;
pub(super) mod schedule;
pub(super) mod service;
