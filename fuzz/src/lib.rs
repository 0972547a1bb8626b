//! What the state machines' fuzz targets share: a [`World`] that checks all that a proxy does, and its inputs.
//!
//! Random bytes rarely name a zone or a cached record. So inputs pick from a few names, and are then damaged.

mod packets;
mod setup;
mod world;

pub use packets::{Ask, Damage, Heard, Peer, Query, Topic};
pub use setup::Setup;
pub use world::{Event, World};
