//! How messages reach the front ends and leave them, without the sockets.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::mdns::Destination;
use crate::remote::Command;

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

/// What the server is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send from the mDNS port.
    Mdns {
        /// The index of the link's interface.
        interface: u32,
        /// The group, or one querier.
        to: Destination,
        /// The message.
        packet: Vec<u8>,
    },
    /// Send over UDP.
    Datagram(Path, Vec<u8>),
    /// Send on a connection, behind a length prefix.
    Stream(StreamId, Arc<[u8]>),
    /// Send these on a connection, and do not take its client for a slow reader because of them.
    Burst(StreamId, Vec<Arc<[u8]>>),
    /// Call `Proxy::resume_stream` once all is sent on a connection.
    Drain(StreamId),
    /// Close a connection once all is sent.
    Close(StreamId),
    /// Reset a connection at once.
    Abort(StreamId),
    /// Do this at another proxy, and tell `Proxy::receive_remote` what comes of it.
    Remote(Box<Command>),
}

impl Path {
    /// No interface has this index.
    pub const UNKNOWN_INTERFACE: u32 = 0;
}

impl Route {
    /// The client's address.
    pub fn client(&self) -> IpAddr {
        self.path.peer.ip()
    }

    /// The output that takes `message` back this way.
    pub fn send(&self, message: Vec<u8>) -> Output {
        match self.stream {
            Some(stream) => Output::Stream(stream, message.into()),
            None => Output::Datagram(self.path, message),
        }
    }
}
