//! What the server, the client and the parent's agent share of sockets.

pub mod tcp;
pub mod udp;
