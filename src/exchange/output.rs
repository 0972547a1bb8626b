//! What the proxy asks of the server.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::{Path, Route, StreamId};
use crate::mdns::Destination;
use crate::remote::Command;

/// What the server is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send from the mDNS port.
    Mdns {
        /// The index of the link's interface.
        interface: u32,
        /// The IPv4 address to send from, unless the kernel is to choose.
        from: Option<Ipv4Addr>,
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

impl Route {
    /// The output that takes `message` back this way.
    pub fn send(&self, message: Vec<u8>) -> Output {
        match self.stream {
            Some(stream) => Output::Stream(stream, message.into()),
            None => Output::Datagram(self.path, message),
        }
    }
}
