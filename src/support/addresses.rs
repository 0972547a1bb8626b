//! What an address is good for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Whether `address` can be of any use from another link (RFC 8766 §5.5.2).
pub fn is_routable(address: IpAddr) -> bool {
    let address = address.to_canonical();
    let is_link_bound = match address {
        IpAddr::V4(v4) => v4.is_link_local() || v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    };
    !(is_link_bound || address.is_loopback() || address.is_unspecified() || address.is_multicast())
}

/// `0.0.0.0` or `::`, whichever is of the family of `address`.
pub fn unspecified_like(address: IpAddr) -> IpAddr {
    if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
