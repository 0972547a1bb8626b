//! What the proxy talks to: DNS clients on one side, mDNS responders on the other.

pub mod client;
pub mod daemons;
pub mod device;
pub mod responder;
pub mod subscriber;
