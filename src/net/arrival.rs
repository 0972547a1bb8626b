//! The interface on which a TCP connection came in.

use std::net::IpAddr;
use std::os::fd::AsFd;

use nix::libc::{cmsghdr, in_pktinfo, in6_pktinfo};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use nix::{getsockopt_impl, libc, sockopt_impl};

/// The control message that tells the interface.
#[repr(C)]
pub struct ArrivalMessage<Info> {
    _header: cmsghdr,
    info: Info,
}

// nix has no types for these options, and its macro requires the kernel to fill the whole value. The kernel does: the
// message that was asked for comes first, and is padded as the structure is.
sockopt_impl!(Ipv4Options, GetOnly, libc::IPPROTO_IP, libc::IP_PKTOPTIONS, ArrivalMessage<in_pktinfo>);
sockopt_impl!(Ipv6Options, GetOnly, libc::IPPROTO_IPV6, libc::IPV6_2292PKTOPTIONS, ArrivalMessage<in6_pktinfo>);

/// The index of the interface on which the handshake of `socket` arrived from `peer`.
pub fn interface_of(socket: &impl AsFd, peer: IpAddr) -> nix::Result<u32> {
    if peer.is_ipv4() {
        setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?;
        return Ok(getsockopt(socket, Ipv4Options)?.info.ipi_ifindex.cast_unsigned());
    }
    setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    let told = getsockopt(socket, Ipv6Options);
    // While this is on, the kernel keeps a copy of each segment.
    setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &false)?;
    Ok(told?.info.ipi6_ifindex)
}
