//! Finds the interface that a connection's client is on.

use std::io;
use std::net::SocketAddr;

use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tracing::debug;

use super::message::Message;
use super::socket::Netlink;
use crate::exchange::Path;

pub(in crate::server) struct Routes(Netlink);

impl Routes {
    pub fn open() -> io::Result<Self> {
        Netlink::open().map(Self)
    }

    /// The path of a connection from `peer` to `local`. Its interface is the one by which we reach the peer. Nobody
    /// elsewhere could have finished the handshake, whichever of our addresses they asked at.
    pub fn path(&mut self, peer: SocketAddr, local: SocketAddr) -> Path {
        let interface = scope(peer).or(scope(local)).or_else(|| self.look_up(peer, local));
        Path { peer, local, interface: interface.unwrap_or(Path::UNKNOWN_INTERFACE) }
    }

    fn look_up(&mut self, peer: SocketAddr, local: SocketAddr) -> Option<u32> {
        let (family, bits) = if peer.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        let mut request = RouteMessage::default();
        request.header.address_family = family;
        request.header.destination_prefix_length = bits;
        request.header.source_prefix_length = bits;
        request.attributes =
            vec![RouteAttribute::Destination(peer.ip().into()), RouteAttribute::Source(local.ip().into())];
        match self.0.ask(RouteNetlinkMessage::GetRoute(request)) {
            Ok(Some(Message::Route(interface))) => Some(interface),
            other => {
                debug!("no route to {peer}: {other:?}");
                None
            }
        }
    }
}

/// A connection with a link-local IPv6 address at either end is tied to that address's interface.
fn scope(address: SocketAddr) -> Option<u32> {
    match address {
        SocketAddr::V6(address) if address.scope_id() != 0 => Some(address.scope_id()),
        _ => None,
    }
}
