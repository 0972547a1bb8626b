//! Where a message came from, and so where its reply goes.

use std::net::{IpAddr, SocketAddr};

/// Names one TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// What a connection speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Plain TCP.
    Tcp,
    /// TLS, which DNS Push needs.
    Tls,
}

/// The two ends of an exchange with a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    /// The client.
    pub peer: SocketAddr,
    /// The address and port that it sent to.
    pub local: SocketAddr,
    /// The index of the interface on which its packets arrive, or [`Self::UNKNOWN_INTERFACE`].
    pub interface: u32,
    /// The index of the interface by which our replies leave, or [`Self::UNKNOWN_INTERFACE`].
    pub reply_interface: u32,
}

/// Where a message came from, and where its reply goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    /// The addresses.
    pub path: Path,
    /// The connection, unless it is UDP.
    pub stream: Option<StreamId>,
    /// Whether it is TLS.
    pub secure: bool,
}

impl Path {
    /// No interface has this index.
    pub const UNKNOWN_INTERFACE: u32 = 0;

    /// A path whose replies leave by the interface on which its packets arrive.
    pub fn symmetric(peer: SocketAddr, local: SocketAddr, interface: u32) -> Self {
        Self { peer, local, interface, reply_interface: interface }
    }
}

impl Route {
    /// The client's address.
    pub fn client(&self) -> IpAddr {
        self.path.peer.ip()
    }
}
