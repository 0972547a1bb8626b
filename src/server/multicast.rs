//! The mDNS socket of one link and family.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use nix::libc::MSG_DONTROUTE;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;

use crate::mdns::{Family, PORT};
use crate::net::udp::{BATCH, Drops, Spare, deaf_address, ipv4_source};
use crate::wire::{Header, Writer};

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

/// The mDNS group of one family on one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct GroupId {
    /// The interface's index.
    pub interface: u32,
    pub family: Family,
}

/// A socket for each link avoids the kernel's limit of 20 groups a socket. It is bound to the group's address, so it
/// hears nothing that was sent from off the link (RFC 6762 §11), and takes no unicast packet from Avahi.
pub(super) struct Group {
    socket: UdpSocket,
    spare: Spare,
    address: SocketAddr,
    interface: u32,
}

impl Group {
    pub fn join(GroupId { interface, family }: GroupId) -> io::Result<Self> {
        let address = match family {
            Family::V4 => SocketAddr::from((GROUP_V4, PORT)),
            Family::V6 => SocketAddrV6::new(GROUP_V6, PORT, 0, interface).into(),
        };
        let socket = open(interface, address)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        let group = Self { socket: UdpSocket::from_std(socket.into())?, spare: Spare::default(), address, interface };
        group.add_membership()?;
        Ok(group)
    }

    /// The socket remembers a membership that its interface has forgotten, and would refuse to join again.
    pub fn rejoin(&self) -> io::Result<()> {
        self.leave();
        self.add_membership()
    }

    /// Leaves at once. Closing the socket does that too, but perhaps only after another has joined on a new interface
    /// with the same index, whose membership it would then end.
    pub fn leave(&self) {
        let socket = SockRef::from(&self.socket);
        let left = match self.address {
            SocketAddr::V4(_) => {
                socket.leave_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(self.interface))
            }
            SocketAddr::V6(_) => socket.leave_multicast_v6(&GROUP_V6, self.interface),
        };
        // It fails if the interface is gone, and the membership with it.
        left.ok();
    }

    fn add_membership(&self) -> io::Result<()> {
        let socket = SockRef::from(&self.socket);
        match self.address {
            SocketAddr::V4(_) => socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(self.interface)),
            SocketAddr::V6(_) => socket.join_multicast_v6(&GROUP_V6, self.interface),
        }
    }

    /// Sends to `host`, or else to the group. It never goes by a router: a host that gives an address from elsewhere
    /// cannot have us send there.
    pub fn send(&self, packet: &[u8], from: Option<Ipv4Addr>, host: Option<SocketAddr>) -> io::Result<()> {
        let (to, data) = (SockaddrStorage::from(host.unwrap_or(self.address)), [IoSlice::new(packet)]);
        let source = from.map(|address| ipv4_source(address, self.interface));
        let control = source.as_ref().map(ControlMessage::Ipv4PacketInfo);
        let flags = MsgFlags::from_bits_retain(MSG_DONTROUTE);
        let send = |socket: &Socket| Ok(sendmsg(socket.as_raw_fd(), &data, control.as_slice(), flags, Some(&to))?);
        let open_spare = || open(self.interface, deaf_address(self.address));
        self.spare.send(&SockRef::from(&self.socket), open_spare, send)?;
        Ok(())
    }

    /// Whether the firewall refuses what we send to the group. It is tried with a query that asks nothing.
    pub fn is_blocked(&self) -> bool {
        let probe = Writer::new(Header { id: 0, flags: 0 }, MAX_PACKET).finish();
        self.send(&probe, None, None).is_err_and(|error| is_refusal(&error))
    }

    /// Waits until a packet may have come.
    pub async fn readable(&self) -> io::Result<()> {
        self.socket.readable().await
    }

    /// Gives `receive` a batch of the packets that wait, each with its source. Returns how many the kernel has dropped
    /// since `drops` last counted.
    pub fn read_batch(&self, drops: &mut Drops, mut receive: impl FnMut(SocketAddr, &[u8])) -> u64 {
        BUFFER.with_borrow_mut(|buffer| {
            let mut received = 0;
            while received < BATCH
                && let Ok((length, source)) = self.socket.try_recv_from(buffer)
            {
                received += 1;
                receive(source, &buffer[..length]);
            }
            drops.take(&self.socket, received)
        })
    }
}

/// Whether a failure to send is the firewall's doing.
pub(super) fn is_refusal(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

/// A socket at `address` that sends on `interface` alone. Multicast loopback stays on, so that the router's own
/// responder hears our queries.
fn open(interface: u32, address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv4() {
        socket.bind_device_by_index_v4(interface.try_into().ok())?;
        socket.set_multicast_ttl_v4(HOP_LIMIT)?;
        socket.set_ttl_v4(HOP_LIMIT)?;
    } else {
        socket.set_multicast_hops_v6(HOP_LIMIT)?;
        socket.set_unicast_hops_v6(HOP_LIMIT)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}
