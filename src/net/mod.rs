//! What the server, the client and the parent's agent share of sockets.

pub mod arrival;
pub mod tcp;
pub mod udp;
