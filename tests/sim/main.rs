//! The proxy's state machines, driven on a virtual clock.

mod cache;
mod cache_model;
mod devices;
mod front_end;
mod querier;
mod world;
mod zones;
