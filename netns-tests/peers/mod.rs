//! What the proxy talks to: DNS clients on one side, mDNS responders on the other.

pub mod avahi;
pub mod browser;
pub mod client;
pub mod daemons;
pub mod device;
pub mod follower;
pub mod http;
pub mod ipp_port;
pub mod ipp_printer;
pub mod name_servers;
pub mod neighbour;
pub mod responder;
pub mod subscriber;
pub mod systemd;
