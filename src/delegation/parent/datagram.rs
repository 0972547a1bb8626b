//! Answers a datagram from the address that it was sent to. On a machine with several, the sender heeds no other.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// No notification comes near this.
const MAX_REQUEST: usize = 4096;

pub(super) struct Datagrams(UdpSocket);

impl Datagrams {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        match socket.local_addr()?.is_ipv4() {
            true => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            false => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    /// Takes one datagram, and sends what `respond` makes of it and its source.
    pub async fn answer(&self, respond: impl FnOnce(IpAddr, &[u8]) -> Option<Vec<u8>>) -> Option<()> {
        let (mut buffer, mut control, socket) = ([0; MAX_REQUEST], nix::cmsg_space!(in6_pktinfo), self.0.as_raw_fd());
        let receive = || {
            let mut data = [IoSliceMut::new(&mut buffer)];
            let message = recvmsg::<SockaddrStorage>(socket, &mut data, Some(&mut control), MsgFlags::empty())?;
            Ok((message.bytes, message.address.zip(message.cmsgs()?.next())))
        };
        let (length, ends) = self.0.async_io(Interest::READABLE, receive).await.ok()?;
        let (peer, local) = ends?;
        let (source, local) = match &local {
            // The way back need not be the interface that it came by.
            ControlMessageOwned::Ipv4PacketInfo(info) => (
                peer.as_sockaddr_in()?.ip().into(),
                ControlMessage::Ipv4PacketInfo(&in_pktinfo { ipi_ifindex: 0, ..*info }),
            ),
            ControlMessageOwned::Ipv6PacketInfo(info) => (
                peer.as_sockaddr_in6()?.ip().into(),
                ControlMessage::Ipv6PacketInfo(&in6_pktinfo { ipi6_ifindex: 0, ..*info }),
            ),
            _ => return None,
        };
        let response = respond(source, &buffer[..length])?;
        sendmsg(socket, &[IoSlice::new(&response)], &[local], MsgFlags::empty(), Some(&peer)).ok().map(drop)
    }
}
