//! DNS over UDP, in batches, with each reply sent from the address that was asked.

mod drops;
mod spare;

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
use socket2::{Domain, Socket, Type};

pub use self::drops::Drops;
pub use self::spare::{Spare, deaf_address};
use crate::exchange::Path;

/// No query or notification comes near this.
const MAX_REQUEST: usize = 2048;
/// How many datagrams to move at a time.
pub const BATCH: usize = 32;

type Requests<'a> = [(Path, &'a [u8])];
type Headers = MultiHeaders<SockaddrStorage>;

thread_local! {
    /// For sending over IPv4 and over IPv6.
    static HEADERS: RefCell<[Headers; 2]> = RefCell::new([true, false].map(headers));
}

pub struct Udp {
    socket: Socket,
    spare: Spare,
    bound: SocketAddr,
}

/// A datagram that the kernel refused.
pub struct Unsent {
    pub peer: SocketAddr,
    pub error: io::Error,
}

impl Udp {
    pub fn new(socket: Socket, bound: SocketAddr) -> io::Result<Self> {
        match bound {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        socket.set_nonblocking(false)?;
        Ok(Self { socket, spare: Spare::default(), bound })
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Whether datagrams to `local` arrive here.
    pub fn serves(&self, local: SocketAddr) -> bool {
        let is_wildcard = self.bound.ip().is_unspecified() && self.bound.is_ipv4() == local.is_ipv4();
        self.bound.port() == local.port() && (is_wildcard || self.bound.ip() == local.ip())
    }

    /// Hands each batch of requests to `take`. It needs a thread of its own: blocking in the read takes half the
    /// system calls of waiting for it.
    pub fn run(&self, mut take: impl FnMut(&mut Requests)) -> ! {
        self.run_counting_drops(|requests, _| take(requests))
    }

    /// The same, and with each batch how many more datagrams the kernel has dropped.
    pub fn run_counting_drops(&self, mut take: impl FnMut(&mut Requests, u64)) -> ! {
        let (mut buffers, mut headers) = (vec![0; BATCH * MAX_REQUEST], headers(self.bound.is_ipv4()));
        let (mut requests, mut drops) = (Vec::with_capacity(BATCH), Drops::default());
        loop {
            let mut slices: Vec<_> = buffers.chunks_mut(MAX_REQUEST).map(|buffer| [IoSliceMut::new(buffer)]).collect();
            let received = recvmmsg(self.socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::MSG_WAITFORONE, None);
            requests.extend(
                received.into_iter().flatten().map(|message| self.path_of(&message).map(|it| (it, message.bytes))),
            );
            let dropped = drops.take(&self.socket, requests.len());
            let batch = requests.drain(..).zip(buffers.chunks(MAX_REQUEST));
            let whole = batch.filter_map(|(request, buffer)| request.map(|(path, length)| (path, &buffer[..length])));
            take(&mut Vec::from_iter(whole), dropped);
        }
    }

    /// Sends `datagrams`, which are all from `local`, and returns those that could not be sent.
    pub fn send(&self, local: SocketAddr, datagrams: &[(Path, Vec<u8>)]) -> Vec<Unsent> {
        let mut unsent = Vec::new();
        for run in datagrams.chunk_by(|a, b| exit(&a.0) == exit(&b.0)) {
            for batch in run.chunks(BATCH) {
                let interface = exit(&batch[0].0);
                match local.ip() {
                    IpAddr::V4(address) => {
                        let source = ipv4_source(address, interface);
                        self.send_batch(ControlMessage::Ipv4PacketInfo(&source), batch, &mut unsent);
                    }
                    IpAddr::V6(address) => {
                        let source =
                            in6_pktinfo { ipi6_addr: in6_addr { s6_addr: address.octets() }, ipi6_ifindex: interface };
                        self.send_batch(ControlMessage::Ipv6PacketInfo(&source), batch, &mut unsent);
                    }
                }
            }
        }
        unsent
    }

    fn send_batch(&self, source: ControlMessage, batch: &[(Path, Vec<u8>)], unsent: &mut Vec<Unsent>) {
        let data: Vec<_> = batch.iter().map(|(_, packet)| [IoSlice::new(packet)]).collect();
        let peers: Vec<_> = batch.iter().map(|(path, _)| Some(SockaddrStorage::from(path.peer))).collect();
        HEADERS.with_borrow_mut(|headers| {
            let headers = &mut headers[usize::from(self.bound.is_ipv6())];
            let mut done = 0;
            while done < batch.len() {
                let send_rest = |socket: &Socket| {
                    let (data, peers) = (&data[done..], &peers[done..]);
                    Ok(sendmmsg(socket.as_raw_fd(), headers, data, peers, [source], MsgFlags::MSG_DONTWAIT)?.count())
                };
                match self.spare.send(&self.socket, || self.open_spare(), send_rest) {
                    Ok(sent) => done += sent.max(1),
                    Err(error) => {
                        unsent.push(Unsent { peer: batch[done].0.peer, error });
                        done += 1;
                    }
                }
            }
        });
    }

    fn open_spare(&self) -> io::Result<Socket> {
        let spare = Socket::new(Domain::for_address(self.bound), Type::DGRAM, None)?;
        spare.set_reuse_address(true)?;
        // The port is shared for this moment only, so that another server that wants it is still told that it is taken.
        self.socket.set_reuse_address(true)?;
        let bound = spare.bind(&deaf_address(self.bound).into());
        self.socket.set_reuse_address(false)?;
        bound?;
        Ok(spare)
    }

    /// `None` if the datagram was cut short, or not addressed to this machine alone. The interface of the reply is left
    /// unknown where the routes decide it.
    fn path_of(&self, message: &RecvMsg<SockaddrStorage>) -> Option<Path> {
        let (local, interface) = message.cmsgs().ok()?.find_map(|control| self.arrival(&control))?;
        let peer = socket_address(message.address.as_ref()?)?;
        let path = Path { peer, local, interface, reply_interface: Path::UNKNOWN_INTERFACE };
        let path = Path { reply_interface: exit(&path), ..path };
        (!message.flags.contains(MsgFlags::MSG_TRUNC)).then_some(path)
    }

    /// The address that a datagram was sent to, and the index of the interface on which it came.
    fn arrival(&self, control: &ControlMessageOwned) -> Option<(SocketAddr, u32)> {
        match control {
            // The two differ for a broadcast.
            ControlMessageOwned::Ipv4PacketInfo(info) if info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr => {
                let address = Ipv4Addr::from_bits(u32::from_be(info.ipi_addr.s_addr));
                Some(((address, self.bound.port()).into(), info.ipi_ifindex.cast_unsigned()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                let address = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                let scope = if address.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
                let local = SocketAddrV6::new(address, self.bound.port(), 0, scope);
                (!address.is_multicast()).then_some((local.into(), info.ipi6_ifindex))
            }
            _ => None,
        }
    }
}

/// What has the kernel send from `address`, by the interface with index `interface` unless that is zero.
pub fn ipv4_source(address: Ipv4Addr, interface: u32) -> in_pktinfo {
    in_pktinfo {
        ipi_ifindex: interface.cast_signed(),
        ipi_spec_dst: in_addr { s_addr: address.to_bits().to_be() },
        ipi_addr: in_addr { s_addr: 0 },
    }
}

/// The interface by which a datagram must leave, or zero if the routes decide. They cannot for a link-local address.
fn exit(path: &Path) -> u32 {
    match (path.peer, path.local) {
        (SocketAddr::V4(peer), _) if peer.ip().is_link_local() => path.interface,
        (SocketAddr::V6(peer), SocketAddr::V6(local)) => peer.scope_id().max(local.scope_id()),
        _ => 0,
    }
}

/// Each has room for exactly one control message: the kernel shrinks that room to what it used, and sends all of it.
fn headers(ipv4: bool) -> Headers {
    Headers::preallocate(BATCH, Some(if ipv4 { cmsg_space!(in_pktinfo) } else { cmsg_space!(in6_pktinfo) }))
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&it| SocketAddr::V4(it.into()));
    v4.or_else(|| address.as_sockaddr_in6().map(|&it| SocketAddr::V6(it.into())))
}
