//! DNS over UDP, in batches, with each reply sent from the address that was asked.

use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use nix::cmsg_space;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage, recvmmsg, sendmmsg,
    setsockopt, sockopt,
};
use socket2::Socket;

use crate::transport::Path;

/// No query or notification comes near this.
const MAX_REQUEST: usize = 2048;
/// How many datagrams to move at a time.
pub const BATCH: usize = 32;

type Headers = MultiHeaders<SockaddrStorage>;

thread_local! {
    /// For sending over IPv4 and over IPv6.
    static HEADERS: RefCell<[Headers; 2]> = RefCell::new([true, false].map(headers));
}

pub struct Udp {
    socket: Socket,
    bound: SocketAddr,
}

impl Udp {
    pub fn new(socket: Socket, bound: SocketAddr) -> io::Result<Self> {
        match bound {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        socket.set_nonblocking(false)?;
        Ok(Self { socket, bound })
    }

    /// Whether datagrams to `local` arrive here.
    pub fn serves(&self, local: SocketAddr) -> bool {
        let is_wildcard = self.bound.ip().is_unspecified() && self.bound.is_ipv4() == local.is_ipv4();
        self.bound.port() == local.port() && (is_wildcard || self.bound.ip() == local.ip())
    }

    /// Hands each batch of requests to `take`. It needs a thread of its own: blocking in the read takes half the
    /// system calls of waiting for it.
    pub fn run(&self, mut take: impl FnMut(&mut dyn Iterator<Item = (Path, &[u8])>)) -> ! {
        let (mut buffers, mut headers) = (vec![0; BATCH * MAX_REQUEST], headers(self.bound.is_ipv4()));
        let mut requests = Vec::with_capacity(BATCH);
        loop {
            let mut slices: Vec<_> = buffers.chunks_mut(MAX_REQUEST).map(|buffer| [IoSliceMut::new(buffer)]).collect();
            let received = recvmmsg(self.socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::MSG_WAITFORONE, None);
            requests.extend(
                received.into_iter().flatten().map(|message| self.path_of(&message).map(|it| (it, message.bytes))),
            );
            let batch = requests.drain(..).zip(buffers.chunks(MAX_REQUEST));
            take(&mut batch.filter_map(|(request, buffer)| request.map(|(path, length)| (path, &buffer[..length]))));
        }
    }

    /// Sends up to [`BATCH`] datagrams, all from `local`. One that cannot be sent is lost like any other.
    pub fn send(&self, local: SocketAddr, datagrams: &[(Path, Vec<u8>)]) {
        let data: Vec<_> = datagrams.iter().map(|(_, packet)| [IoSlice::new(packet)]).collect();
        let peers: Vec<_> = datagrams.iter().map(|(path, _)| Some(SockaddrStorage::from(path.peer))).collect();
        let send = |source: ControlMessage| {
            HEADERS.with_borrow_mut(|headers| {
                let (headers, mut done) = (&mut headers[usize::from(local.is_ipv6())], 0);
                while done < data.len() {
                    let (data, peers) = (&data[done..], &peers[done..]);
                    let sent =
                        sendmmsg(self.socket.as_raw_fd(), headers, data, peers, [source], MsgFlags::MSG_DONTWAIT);
                    done += sent.map_or(1, Iterator::count).max(1);
                }
            });
        };
        match local.ip() {
            IpAddr::V4(address) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr { s_addr: address.to_bits().to_be() },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(address) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr { s6_addr: address.octets() },
                ipi6_ifindex: if let SocketAddr::V6(local) = local { local.scope_id() } else { 0 },
            })),
        }
    }

    /// `None` if the datagram was cut short, or not addressed to this machine alone.
    fn path_of(&self, message: &RecvMsg<SockaddrStorage>) -> Option<Path> {
        let local = message.cmsgs().ok()?.find_map(|control| self.destination(&control))?;
        let peer = socket_address(message.address.as_ref()?)?;
        (!message.flags.contains(MsgFlags::MSG_TRUNC)).then_some(Path { peer, local, interface: 0 })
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

/// Each has room for exactly one control message: the kernel shrinks that room to what it used, and sends all of it.
fn headers(ipv4: bool) -> Headers {
    Headers::preallocate(BATCH, Some(if ipv4 { cmsg_space!(in_pktinfo) } else { cmsg_space!(in6_pktinfo) }))
}

pub fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&it| SocketAddr::V4(it.into()));
    v4.or_else(|| address.as_sockaddr_in6().map(|&it| SocketAddr::V6(it.into())))
}
