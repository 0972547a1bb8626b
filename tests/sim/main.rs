//! The proxy's state machines, driven on a virtual clock.

mod cache;
mod cache_model;
mod campus;
mod client_links;
mod configured;
mod devices;
mod differences;
mod dso;
mod front_end;
mod living;
mod llq;
mod mirrors;
mod push;
mod querier;
mod quirks;
mod remotes;
mod responder;
mod rulebook;
mod rules;
mod scale;
mod share;
mod signing;
mod small_prefixes;
mod subscriber;
mod world;
mod zones;
