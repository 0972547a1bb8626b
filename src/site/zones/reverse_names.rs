//! The names of the reverse zones of a prefix (RFC 8766 §5.4).
//!
//! A zone ends at a label, so a small prefix, one longer than /24 or /124, has only a part of the zone around it. It is
//! served there, for resolvers that are sent to us for all of that zone. It also has a classless zone of its own
//! (RFC 2317), such as `64-26.2.0.192.in-addr.arpa`, which can be delegated, and into which the parent has aliases.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::wire::{Name, reverse_name};

/// The zones that cover `prefix`: a /23 is two /24 zones. A small prefix has the zone around it and its classless zone.
pub(super) fn reverse_zones(prefix: IpNet) -> Vec<Name> {
    if is_small(prefix) {
        return [zone_around(prefix)].into_iter().chain(classless_zone(prefix)).collect();
    }
    let bits = prefix.prefix_len().next_multiple_of(label_bits(prefix));
    prefix.subnets(bits).into_iter().flatten().map(|subnet| reverse_name(subnet.addr(), bits)).collect()
}

/// What `name` is called in the zone at `apex`. Only a classless zone has names for what lies outside it.
pub(super) fn name_in(apex: &Name, name: Name) -> Name {
    if name.is_within(apex) {
        return name;
    }
    apex.parent().and_then(|around| name.rebase(&around, apex)).unwrap_or(name)
}

/// The first address's label and the prefix length, joined by a hyphen: not every server takes the slash of RFC 2317.
pub(super) fn classless_zone(prefix: IpNet) -> Option<Name> {
    if !is_small(prefix) {
        return None;
    }
    let first = match prefix.network() {
        IpAddr::V4(address) => address.octets()[3].to_string(),
        IpAddr::V6(address) => format!("{:x}", address.to_bits() & 0xF),
    };
    zone_around(prefix).prepend(&[format!("{first}-{}", prefix.prefix_len())]).ok()
}

fn zone_around(prefix: IpNet) -> Name {
    reverse_name(prefix.addr(), prefix.max_prefix_len() - label_bits(prefix))
}

pub(super) fn is_small(prefix: IpNet) -> bool {
    prefix.prefix_len() > prefix.max_prefix_len() - label_bits(prefix)
}

/// How much of an address one label of its reverse name holds.
fn label_bits(prefix: IpNet) -> u8 {
    if prefix.addr().is_ipv4() { 8 } else { 4 }
}
