//! Lists the machine's interfaces, and wakes when they change.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use nix::libc::{ENOBUFS, RTM_NEWLINK, RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, socket};
use tokio::net::UdpSocket;

use crate::mdns::{Families, Family};
use crate::udp::socket_address;
use crate::zone::{Interface, Unusable};

/// Every interface, as it is now.
pub fn list_interfaces() -> io::Result<Vec<Interface>> {
    let mut found = BTreeMap::<String, (Option<(u32, InterfaceFlags)>, Vec<IpNet>)>::new();
    for entry in nix::ifaddrs::getifaddrs()? {
        // An IPv4 address may carry a label such as `eth0:1`.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let (link, addresses) = found.entry(name.to_owned()).or_default();
        let index = entry.address.and_then(|it| u32::try_from(it.as_link_addr()?.ifindex()).ok());
        if link.is_none() {
            *link = index.or_else(|| nix::net::if_::if_nametoindex(name).ok()).map(|index| (index, entry.flags));
        }
        let [address, mask] = [entry.address, entry.netmask].map(|it| it.as_ref().and_then(socket_address));
        addresses
            .extend(address.zip(mask).and_then(|(address, mask)| IpNet::with_netmask(address.ip(), mask.ip()).ok()));
    }
    let interfaces = found.into_iter().filter_map(|(name, (link, addresses))| {
        link.map(|(index, flags)| Interface { name, index, multicast: multicast(flags, &addresses), addresses })
    });
    Ok(interfaces.collect())
}

fn multicast(flags: InterfaceFlags, addresses: &[IpNet]) -> Result<Families, Unusable> {
    let families = addresses.iter().map(|it| Family::of(it.addr())).collect();
    match families {
        _ if flags.contains(InterfaceFlags::IFF_LOOPBACK) => Err(Unusable::Loopback),
        _ if !flags.contains(InterfaceFlags::IFF_UP) => Err(Unusable::Down),
        _ if !flags.contains(InterfaceFlags::IFF_RUNNING) => Err(Unusable::NoCarrier),
        _ if !flags.contains(InterfaceFlags::IFF_MULTICAST) => Err(Unusable::NoMulticast),
        Families::NONE => Err(Unusable::NoAddress),
        _ => Ok(families),
    }
}

/// A netlink socket that hears of every change to links and addresses.
pub(super) struct Changes(UdpSocket);

impl Changes {
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, (RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR) as u32))?;
        // tokio's UdpSocket can wait on any datagram socket.
        Ok(Self(UdpSocket::from_std(socket.into())?))
    }

    /// Waits until there is news.
    pub async fn wait(&self) -> io::Result<()> {
        self.0.readable().await
    }

    /// Takes the news, and returns the interfaces that were down at some time in it: a listing misses a quick flap.
    pub fn take_downs(&self) -> BTreeSet<u32> {
        let (mut downs, mut head) = (BTreeSet::new(), [0; 32]);
        loop {
            match self.0.try_recv(&mut head) {
                Ok(32) => downs.extend(index_if_down(&head)),
                // With ENOBUFS some news was lost, which the next listing makes up for.
                Err(error) if error.raw_os_error() == Some(ENOBUFS) => {}
                Ok(_) => {}
                Err(_) => return downs,
            }
        }
    }
}

/// Reads a `nlmsghdr` and the `ifinfomsg` after it.
fn index_if_down(head: &[u8; 32]) -> Option<u32> {
    let word = |at: usize| u32::from_ne_bytes([head[at], head[at + 1], head[at + 2], head[at + 3]]);
    let is_link = u16::from_ne_bytes([head[4], head[5]]) == RTM_NEWLINK;
    (is_link && word(24) & InterfaceFlags::IFF_RUNNING.bits() as u32 == 0).then(|| word(20))
}
