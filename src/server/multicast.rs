//! The mDNS socket of one link and family.

use std::cell::RefCell;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tracing::debug;

use super::hub::Hub;
use crate::mdns::{Family, PORT};
use crate::udp::BATCH;

const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// RFC 6762 §11. Some devices ignore anything less.
const HOP_LIMIT: u32 = 255;
/// RFC 6762 §17.
const MAX_PACKET: usize = 9000;
/// Hundreds of devices may answer a browse within a tenth of a second. The kernel grants what its limit allows.
const RECEIVE_BUFFER: usize = 2 << 20;

thread_local! {
    /// One buffer serves all links.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_PACKET]);
}

/// A socket for each link avoids the kernel's limit of 20 groups a socket. It is bound to the group's address, so it
/// hears nothing that was sent from off the link (RFC 6762 §11), and takes no unicast packet from Avahi.
pub(super) struct Group {
    socket: UdpSocket,
    address: SocketAddr,
    interface: u32,
}

impl Group {
    pub fn join(interface: u32, family: Family) -> io::Result<Self> {
        let address = match family {
            Family::V4 => SocketAddr::from((GROUP_V4, PORT)),
            Family::V6 => SocketAddrV6::new(GROUP_V6, PORT, 0, interface).into(),
        };
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        // Multicast loopback stays on, so that the router's own responder hears our queries.
        match family {
            Family::V4 => {
                socket.bind_device_by_index_v4(interface.try_into().ok())?;
                socket.set_multicast_ttl_v4(HOP_LIMIT)?;
                socket.set_ttl_v4(HOP_LIMIT)?;
                socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(interface))?;
            }
            Family::V6 => {
                socket.set_multicast_hops_v6(HOP_LIMIT)?;
                socket.set_unicast_hops_v6(HOP_LIMIT)?;
                socket.join_multicast_v6(&GROUP_V6, interface)?;
            }
        }
        socket.bind(&address.into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, address, interface })
    }

    /// Sends to `host`, or else to the group. A query that cannot be sent, as while an IPv6 address is still tentative, is repeated like a lost one.
    pub fn send(&self, packet: &[u8], host: Option<SocketAddr>) {
        let to = host.unwrap_or(self.address);
        if let Err(error) = SockRef::from(&self.socket).send_to(packet, &to.into()) {
            debug!("cannot send to {to}: {error}");
        }
    }

    pub async fn run(self: Arc<Self>, hub: Arc<Hub>) -> io::Result<()> {
        loop {
            self.socket.readable().await?;
            BUFFER.with_borrow_mut(|buffer| {
                hub.with(|state, now| {
                    for _ in 0..BATCH {
                        let Ok((length, source)) = self.socket.try_recv_from(buffer) else { break };
                        state.proxy.receive_multicast(now, self.interface, source, &buffer[..length]);
                    }
                });
            });
            tokio::task::yield_now().await;
        }
    }
}
