//! linkzone is a Discovery Proxy (RFC 8766): it maps each link's multicast DNS under a unicast domain, so that
//! printers and other services can be found from another subnet.
//!
//! [`client`] is the library: it browses such a domain, and follows it live by DNS Push (RFC 8765) or LLQ (RFC 8764).
//!
//! The hidden modules are the daemon's insides. They are public for its own tests alone, and may change in any release.

#[doc(hidden)]
pub mod cli;
pub mod client;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod delegation;
#[doc(hidden)]
pub mod dnssec;
#[doc(hidden)]
pub mod exchange;
#[doc(hidden)]
pub mod llq;
#[doc(hidden)]
pub mod mdns;
mod net;
#[doc(hidden)]
pub mod proxy;
#[doc(hidden)]
pub mod push;
#[doc(hidden)]
pub mod query;
#[doc(hidden)]
pub mod remote;
mod server;
#[doc(hidden)]
pub mod share;
#[doc(hidden)]
pub mod site;
mod state;
#[doc(hidden)]
pub mod status;
mod support;
mod tls;
#[doc(hidden)]
pub mod watch;
#[doc(hidden)]
pub mod wire;

/// Another name for [`exchange`].
#[doc(hidden)]
pub use self::exchange as transport;
