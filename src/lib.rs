//! linkzone is a Discovery Proxy (RFC 8766): it maps each link's multicast DNS under a unicast domain, so that
//! printers and other services can be found from another subnet.
//!
//! [`client`] is the library: it browses such a domain, and follows it live by DNS Push (RFC 8765) or LLQ (RFC 8764).

// The feature makes the insides reachable, and a comment there would often only repeat a name.
#![cfg_attr(feature = "internals", allow(missing_docs))]

mod cli;
pub mod client;
mod config;
mod delegation;
mod dnssec;
mod exchange;
mod llq;
mod mdns;
mod net;
mod proxy;
mod push;
mod query;
mod remote;
mod server;
mod share;
mod site;
mod state;
mod status;
mod support;
#[cfg(test)]
#[path = "../tests/inside/mod.rs"]
mod tests;
mod tls;
mod watch;
mod wire;

/// The `linkzone` command, for the binary.
#[doc(hidden)]
pub use self::cli::main;

/// The daemon's insides, for the fuzz targets and the benchmarks. They may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! expose {
        ($($module:ident)*) => {
            $(pub mod $module { pub use crate::$module::*; })*
        };
    }

    expose!(config delegation dnssec exchange mdns proxy remote share site status wire);
}
