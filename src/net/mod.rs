//! What the server, the client and the parent's agent share of sockets and TLS.

pub mod pin;
pub mod tcp;
pub mod udp;
