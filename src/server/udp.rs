//! DNS over UDP, with each reply sent from the address that was asked.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::Socket;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::hub::Hub;
use crate::transport::Path;

/// No query comes near this.
const MAX_REQUEST: usize = 4096;
/// How many datagrams to take before other tasks get their turn.
pub(super) const BATCH: usize = 32;

pub(super) struct Udp {
    socket: UdpSocket,
    bound: SocketAddr,
}

impl Udp {
    pub fn new(socket: Socket, bound: SocketAddr) -> io::Result<Self> {
        match bound {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, bound })
    }

    /// Whether datagrams to `local` arrive here.
    pub fn serves(&self, local: SocketAddr) -> bool {
        let is_wildcard = self.bound.ip().is_unspecified() && self.bound.is_ipv4() == local.is_ipv4();
        self.bound.port() == local.port() && (is_wildcard || self.bound.ip() == local.ip())
    }

    pub async fn run(self: Arc<Self>, hub: Arc<Hub>) -> io::Result<()> {
        let (mut buffer, mut control) = (vec![0; MAX_REQUEST], nix::cmsg_space!(in6_pktinfo));
        loop {
            self.socket.readable().await?;
            hub.with(|state, now| {
                for _ in 0..BATCH {
                    match self.socket.try_io(Interest::READABLE, || self.receive(&mut buffer, &mut control)) {
                        Ok(Some((path, length))) => state.proxy.receive_datagram(now, path, &buffer[..length]),
                        Ok(None) => {}
                        Err(_) => break,
                    }
                }
            });
            tokio::task::yield_now().await;
        }
    }

    /// A reply that cannot be sent is lost like any datagram, and the client asks again.
    pub fn send(&self, path: Path, packet: &[u8]) {
        let send = |source: ControlMessage| {
            let (data, peer) = ([IoSlice::new(packet)], SockaddrStorage::from(path.peer));
            sendmsg(self.socket.as_raw_fd(), &data, &[source], MsgFlags::empty(), Some(&peer)).ok();
        };
        match path.local.ip() {
            IpAddr::V4(local) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr { s_addr: local.to_bits().to_be() },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(local) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr { s6_addr: local.octets() },
                ipi6_ifindex: if let SocketAddr::V6(local) = path.local { local.scope_id() } else { 0 },
            })),
        }
    }

    /// One datagram, unless it was cut short or not addressed to this machine alone.
    fn receive(&self, buffer: &mut [u8], control: &mut [u8]) -> io::Result<Option<(Path, usize)>> {
        let mut data = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(self.socket.as_raw_fd(), &mut data, Some(control), MsgFlags::empty())?;
        let local = message.cmsgs()?.find_map(|control| self.destination(&control));
        let peer = message.address.as_ref().and_then(socket_address);
        let is_whole = !message.flags.contains(MsgFlags::MSG_TRUNC);
        Ok(peer.zip(local).filter(|_| is_whole).map(|(peer, local)| (Path { peer, local }, message.bytes)))
    }

    fn destination(&self, control: &ControlMessageOwned) -> Option<SocketAddr> {
        match control {
            // The two differ for a broadcast.
            ControlMessageOwned::Ipv4PacketInfo(info) if info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr => {
                Some((Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr)), self.bound.port()).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                let address = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                let scope = if address.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
                (!address.is_multicast()).then(|| SocketAddrV6::new(address, self.bound.port(), 0, scope).into())
            }
            _ => None,
        }
    }
}

pub(super) fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&it| SocketAddr::V4(it.into()));
    v4.or_else(|| address.as_sockaddr_in6().map(|&it| SocketAddr::V6(it.into())))
}
