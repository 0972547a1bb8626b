//! The kernel's messages, reduced to what the proxy needs.
//!
//! Attributes are read one by one. Read whole, a message would be lost to any attribute that a new kernel has
//! extended, or to a name or label that is not UTF-8.

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{
    DecodeError, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlaBuffer, NlasIterator,
    Parseable, parse_u32,
};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeader, AddressHeaderFlags};
use netlink_packet_route::link::{InfoPortKind, LinkFlags, LinkHeader};
use netlink_packet_route::route::RouteHeader;
use nix::libc::{
    AF_INET, IFLA_ADDRESS, IFLA_CARRIER_CHANGES, IFLA_IFNAME, IFLA_INFO_SLAVE_KIND, IFLA_LINKINFO, IFLA_MASTER,
    IFLA_MTU, RTA_OIF, RTM_DELADDR, RTM_DELLINK, RTM_GETNETCONF, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWNETCONF,
    RTM_NEWROUTE,
};

/// From `linux/netconf.h`. netlink-packet-route has no types for these messages.
const NETCONFA_IFINDEX: u16 = 1;
const NETCONFA_RP_FILTER: u16 = 3;
const NETCONFA_IFINDEX_ALL: i32 = -1;
const NETCONF_HEADER: [u8; 4] = [AF_INET as u8, 0, 0, 0];

/// A request for the IPv4 settings of every interface. A unit's sandbox hides them in `/proc/sys`.
#[derive(Clone, Copy, Debug)]
pub(super) struct GetIpv4Settings;

#[derive(Debug)]
pub(super) enum KernelMessage {
    /// The interface with this index is new, or has changed.
    Link(u32, LinkMessage),
    LinkGone(u32),
    /// An address of the interface with this index is new, or has changed.
    Address(u32, Address),
    AddressGone(u32, Address),
    /// The route that was asked for leaves by the interface with this index.
    Route(u32),
    /// The interface with this index has this `rp_filter`, or with `None` all have at least that.
    ReversePathFilter(Option<u32>, u32),
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LinkMessage {
    pub name: String,
    pub flags: LinkFlags,
    pub mtu: u32,
    /// The index of the bridge or bond that takes its packets.
    pub port_of: Option<u32>,
    pub hardware_address: Vec<u8>,
    pub carrier_changes: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub own: IpNet,
    /// What `ip address` shows after `peer`.
    pub peer: Option<IpNet>,
    pub standing: AddressState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AddressState {
    Preferred,
    /// It works, but not for long or not for sure: it is temporary, deprecated or optimistic.
    Transient,
    /// It is tentative, or another host turned out to have it.
    Unconfirmed,
}

impl NetlinkDeserializable for KernelMessage {
    type Error = DecodeError;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        let message = match header.message_type {
            RTM_NEWLINK | RTM_DELLINK => {
                let link = LinkHeader::parse(payload)?;
                match header.message_type {
                    // A bridge tells in these same messages of ports that join and leave it.
                    _ if link.interface_family != AddressFamily::Unspec => None,
                    RTM_DELLINK => Some(Self::LinkGone(link.index)),
                    _ => LinkMessage::read(link.flags, after(&link, payload)).map(|new| Self::Link(link.index, new)),
                }
            }
            RTM_NEWADDR | RTM_DELADDR => {
                let head = AddressHeader::parse(payload)?;
                let kind = if header.message_type == RTM_NEWADDR { Self::Address } else { Self::AddressGone };
                Address::read(&head, after(&head, payload)).map(|address| kind(head.index, address))
            }
            RTM_NEWROUTE => number(after(&RouteHeader::default(), payload), RTA_OIF).map(Self::Route),
            RTM_NEWNETCONF => payload.get(NETCONF_HEADER.len()..).and_then(reverse_path_filter),
            _ => None,
        };
        Ok(message.unwrap_or(Self::Other))
    }
}

impl NetlinkSerializable for GetIpv4Settings {
    fn message_type(&self) -> u16 {
        RTM_GETNETCONF
    }

    fn buffer_len(&self) -> usize {
        NETCONF_HEADER.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&NETCONF_HEADER);
    }
}

impl LinkMessage {
    /// `None` for an event of a wireless driver, which has no MTU and does not describe the link.
    fn read(flags: LinkFlags, attributes: &[u8]) -> Option<Self> {
        let name = find(attributes, IFLA_IFNAME)?;
        let port_kind = find(attributes, IFLA_LINKINFO)
            .and_then(|info| InfoPortKind::parse(&find(info.value(), IFLA_INFO_SLAVE_KIND)?).ok());
        // A member of a VRF keeps its own packets.
        let is_port = port_kind.is_some_and(|kind| kind != InfoPortKind::Vrf);
        Some(Self {
            name: String::from_utf8_lossy(name.value()).trim_end_matches('\0').to_owned(),
            flags,
            mtu: number(attributes, IFLA_MTU)?,
            port_of: number(attributes, IFLA_MASTER).filter(|_| is_port),
            hardware_address: find(attributes, IFLA_ADDRESS).map(|found| found.value().to_vec()).unwrap_or_default(),
            carrier_changes: number(attributes, IFLA_CARRIER_CHANGES),
        })
    }
}

impl Address {
    fn read(header: &AddressHeader, attributes: &[u8]) -> Option<Self> {
        if !matches!(header.family, AddressFamily::Inet | AddressFamily::Inet6) {
            return None;
        }
        // Where both are given, `Address` is the far end of a point-to-point link.
        let (mut local, mut address) = (None, None);
        for attribute in NlasIterator::new(attributes).flatten() {
            match AddressAttribute::parse(&attribute) {
                Ok(AddressAttribute::Local(ip)) => local = Some(ip),
                Ok(AddressAttribute::Address(ip)) => address = Some(ip),
                _ => {}
            }
        }
        let own = local.or(address)?;
        let far_end = address.filter(|&address| address != own);
        // The kernel routes the prefix of an IPv4 peer. Of an IPv6 peer it routes the one address, and our own prefix.
        let (own, peer) = match far_end {
            Some(peer @ IpAddr::V4(_)) => (own.into(), IpNet::new(peer, header.prefix_len).ok()),
            peer => (IpNet::new(own, header.prefix_len).ok()?, peer.map(IpNet::from)),
        };
        Some(Self { own, peer, standing: AddressState::of(header) })
    }

    /// Whether the kernel takes the two for one address. An IPv4 address can stand several times, with other peers.
    pub fn is_same(&self, other: &Self) -> bool {
        self.own == other.own && (self.peer == other.peer || self.own.addr().is_ipv6())
    }
}

impl AddressState {
    fn of(header: &AddressHeader) -> Self {
        let has = |flag| header.flags.contains(flag);
        // One flag means secondary in IPv4, where it does no harm, and temporary in IPv6.
        let is_temporary = header.family == AddressFamily::Inet6 && has(AddressHeaderFlags::Secondary);
        let is_optimistic = has(AddressHeaderFlags::Optimistic);
        if has(AddressHeaderFlags::Dadfailed) || (has(AddressHeaderFlags::Tentative) && !is_optimistic) {
            Self::Unconfirmed
        } else if is_temporary || is_optimistic || has(AddressHeaderFlags::Deprecated) {
            Self::Transient
        } else {
            Self::Preferred
        }
    }
}

fn reverse_path_filter(attributes: &[u8]) -> Option<KernelMessage> {
    let index = number(attributes, NETCONFA_IFINDEX)?;
    let interface = (index.cast_signed() != NETCONFA_IFINDEX_ALL).then_some(index);
    Some(KernelMessage::ReversePathFilter(interface, number(attributes, NETCONFA_RP_FILTER)?))
}

/// The attributes that follow `header` in `payload`.
fn after<'a>(header: &impl Emitable, payload: &'a [u8]) -> &'a [u8] {
    payload.get(header.buffer_len()..).unwrap_or_default()
}

fn find(attributes: &[u8], kind: u16) -> Option<NlaBuffer<&[u8]>> {
    NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind)
}

fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    parse_u32(find(attributes, kind)?.value()).ok()
}
