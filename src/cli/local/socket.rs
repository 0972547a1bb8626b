//! A client's mDNS socket.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use crate::mdns::{Family, PORT};

const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// RFC 6762 §11.
const HOP_LIMIT: u32 = 255;
/// Hundreds of devices may answer at once. The kernel grants what its limit allows.
const RECEIVE_BUFFER: usize = 2 << 20;

/// A member of the group on one interface. It is bound to the group's address, so it shares the port with Avahi and
/// takes no unicast packet from it.
pub(super) struct GroupSocket {
    pub socket: UdpSocket,
    group: SocketAddr,
}

impl GroupSocket {
    pub fn join(interface: u32, family: Family) -> io::Result<Self> {
        let group = match family {
            Family::V4 => SocketAddr::from((GROUP_V4, PORT)),
            Family::V6 => SocketAddrV6::new(GROUP_V6, PORT, 0, interface).into(),
        };
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        match family {
            Family::V4 => {
                socket.bind_device_by_index_v4(interface.try_into().ok())?;
                socket.set_multicast_ttl_v4(HOP_LIMIT)?;
                socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(interface))?;
            }
            Family::V6 => {
                socket.set_multicast_hops_v6(HOP_LIMIT)?;
                socket.join_multicast_v6(&GROUP_V6, interface)?;
            }
        }
        socket.bind(&group.into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, group })
    }

    pub fn multicast(&self, packet: &[u8]) -> io::Result<()> {
        // tokio would refuse the first packet, until it has seen that the socket is writable.
        SockRef::from(&self.socket).send_to(packet, &self.group.into())?;
        Ok(())
    }
}
