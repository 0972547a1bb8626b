//! Finds the interface by which a reply leaves.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::libc::{IPPROTO_TCP, IPPROTO_UDP};
use socket2::Socket;
use tracing::debug;

use super::message::KernelMessage;
use super::socket::Netlink;
use crate::exchange::Path;
use crate::net::arrival;

/// A look-up costs about as much as an answer, so one stands for a client's datagrams of this long.
const MEMORY: Duration = Duration::from_secs(1);
/// The clients beyond these are looked up for each datagram.
const MAX_REMEMBERED: usize = 16_384;

pub(in crate::server) struct Routes {
    netlink: Netlink,
    /// By the client's address and port and ours, as a routing rule may name any of them.
    remembered: HashMap<(SocketAddr, SocketAddr), u32>,
    remembered_since: Instant,
}

impl Routes {
    pub fn open() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, remembered: HashMap::new(), remembered_since: Instant::now() })
    }

    /// The path of the connection from `peer` to `local` that was accepted as `socket`.
    pub fn path_of_connection(&mut self, socket: &Socket, peer: SocketAddr, local: SocketAddr) -> Path {
        let interface = arrival::interface_of(socket, peer.ip()).unwrap_or(Path::UNKNOWN_INTERFACE);
        Path { peer, local, interface, reply_interface: self.look_up(IPPROTO_TCP, peer, local, Some(socket)) }
    }

    /// Fills in the interface of the replies to datagrams that have come to `socket`.
    pub fn complete_datagrams<'a>(&mut self, socket: &Socket, paths: impl Iterator<Item = &'a mut Path>) {
        if self.remembered_since.elapsed() >= MEMORY {
            (self.remembered, self.remembered_since) = (HashMap::new(), Instant::now());
        }
        for path in paths.filter(|path| path.reply_interface == Path::UNKNOWN_INTERFACE) {
            let ends = (path.peer, path.local);
            if let Some(&interface) = self.remembered.get(&ends) {
                path.reply_interface = interface;
                continue;
            }
            path.reply_interface = self.look_up(IPPROTO_UDP, path.peer, path.local, Some(socket));
            if self.remembered.len() < MAX_REMEMBERED {
                self.remembered.insert(ends, path.reply_interface);
            }
        }
    }

    /// The interface by which a datagram from `local` would leave for `peer`.
    pub fn interface_to(&mut self, peer: SocketAddr, local: SocketAddr) -> u32 {
        self.look_up(IPPROTO_UDP, peer, local, None)
    }

    /// Routing rules can go by ports, protocol and marks, and a socket in a VRF or at a link-local address is tied to
    /// an interface. The kernel is told all that.
    fn look_up(&mut self, protocol: i32, peer: SocketAddr, local: SocketAddr, socket: Option<&Socket>) -> u32 {
        let (family, bits) = if peer.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        let mut request = RouteMessage::default();
        request.header.address_family = family;
        request.header.destination_prefix_length = bits;
        request.header.source_prefix_length = bits;
        request.attributes = vec![
            RouteAttribute::Destination(peer.ip().into()),
            RouteAttribute::Source(local.ip().into()),
            RouteAttribute::IpProto(protocol as u8),
            RouteAttribute::Sport(local.port()),
            RouteAttribute::Dport(peer.port()),
        ];
        let device = socket.and_then(|socket| socket.device_index_v4().ok()?);
        request.attributes.extend(device.map(|index| RouteAttribute::Oif(index.get())));
        request.attributes.extend(socket.and_then(|socket| socket.mark().ok()).map(RouteAttribute::Mark));
        match self.netlink.ask(RouteNetlinkMessage::GetRoute(request)) {
            Ok(Some(KernelMessage::Route(interface))) => interface,
            other => {
                debug!("no route to {peer}: {other:?}");
                Path::UNKNOWN_INTERFACE
            }
        }
    }
}
