//! Plain queries, and finding out by them which servers a zone has.
//!
//! `resolver` asks. `discovery` finds a zone and its servers, with their TLSA records from `dane`, and `directory` does
//! that once for all the names of a domain.

pub(super) mod dane;
pub(super) mod directory;
pub(super) mod discovery;
pub(super) mod resolver;
