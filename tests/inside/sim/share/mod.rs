//! Shares, on links that have routers, devices, clients and reflectors.

mod answering;
mod changes;
pub mod client;
mod configured;
mod crowds;
mod devices;
mod identities;
mod lasting;
mod limits;
mod names;
pub mod net;
mod properties;
mod reflector;
mod reflectors;
mod routers;
mod scope;
