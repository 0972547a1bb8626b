//! An mDNS socket that a test reads itself, on any interface of a host.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};

use hickory_proto::op::Message;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::responder::MDNS_PORT;
use crate::dns;
use crate::lab::{Family, Host, PATIENCE};

pub struct Neighbour {
    socket: UdpSocket,
    group: SocketAddr,
}

impl Neighbour {
    /// At port 5353. It hears only what is multicast.
    pub fn member(host: &Host, interface: &str, family: Family) -> Self {
        let (socket, index, group) = open(host, interface, family);
        match group {
            SocketAddr::V4(group) => socket.join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(index)),
            SocketAddr::V6(group) => socket.join_multicast_v6(group.ip(), index),
        }
        .unwrap();
        socket.bind(&group.into()).unwrap();
        Self { socket: socket.into(), group }
    }

    /// At another port (RFC 6762 §5.1). It hears only what is sent to itself.
    pub fn one_shot(host: &Host, interface: &str, family: Family) -> Self {
        let (socket, _, group) = open(host, interface, family);
        Self { socket: socket.into(), group }
    }

    pub fn multicast(&self, packet: &[u8]) {
        self.socket.send_to(packet, self.group).unwrap();
    }

    /// The next message, which must come from port 5353.
    #[track_caller]
    pub fn receive(&self) -> Message {
        let mut packet = vec![0; u16::MAX.into()];
        let (length, source) = self.socket.recv_from(&mut packet).expect("nothing was heard");
        assert_eq!(source.port(), MDNS_PORT);
        dns::decode(&packet[..length])
    }
}

/// An unbound socket, its interface's index, and the group there.
fn open(host: &Host, interface: &str, family: Family) -> (Socket, u32, SocketAddr) {
    host.enter(|| {
        let index = if_nametoindex(interface).unwrap();
        let group: SocketAddr = match family {
            Family::V4 => (Ipv4Addr::new(224, 0, 0, 251), MDNS_PORT).into(),
            Family::V6 => SocketAddrV6::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb), MDNS_PORT, 0, index).into(),
        };
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.bind_device(Some(interface.as_bytes())).unwrap();
        match family {
            Family::V4 => socket.set_multicast_loop_v4(false).unwrap(),
            Family::V6 => socket.set_multicast_loop_v6(false).unwrap(),
        }
        (socket, index, group)
    })
}
