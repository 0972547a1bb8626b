//! The proxy's state machines, driven on a virtual clock.

mod cache;
mod cache_model;
mod devices;
mod dso;
mod front_end;
mod llq;
mod mirrors;
mod push;
mod querier;
mod subscriber;
mod world;
mod zones;
