//! The router's interfaces, as plain data.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use super::Viewer;
use crate::mdns::{Families, Family};
use crate::support::{Index, PrefixIndex, is_routable};

/// More addresses of our own would only crowd out the rest of an answer.
const MAX_OWN_ADDRESSES: usize = 8;
/// Linux gives the loopback interface this index in every namespace.
pub(super) const LOOPBACK_INDEX: u32 = 1;
const ETHERNET_MTU: u32 = 1500;
/// RFC 6598: the addresses behind a carrier's NAT, which VPNs such as Tailscale use too.
const SHARED_ADDRESS_SPACE: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10);

/// One network interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// The kernel's number for it, which is new when it is recreated.
    pub index: u32,
    /// The addresses that may be given out as ours, each with its subnet's length.
    pub addresses: Vec<IpNet>,
    /// Its temporary and deprecated addresses. They work, but nobody is told of them.
    pub transient: Vec<IpNet>,
    /// Its tentative addresses, and those that another host turned out to have. Only their subnets are ours.
    pub unconfirmed: Vec<IpNet>,
    /// The size of the largest IP packet that it carries, in bytes.
    pub mtu: u32,
    /// The families on which it carries mDNS, or why it carries none.
    pub multicast: Result<Families, Unusable>,
    /// Why it carries mDNS in only one of the families in which it has an address.
    pub impairment: Option<String>,
}

impl Interface {
    /// An interface from its parts.
    pub fn new(name: &str, index: u32, addresses: Vec<IpNet>, multicast: Result<Families, Unusable>) -> Self {
        Self {
            name: name.to_owned(),
            index,
            addresses,
            transient: Vec::new(),
            unconfirmed: Vec::new(),
            mtu: ETHERNET_MTU,
            multicast,
            impairment: None,
        }
    }

    /// Whether packets to `address` on this interface are ours.
    fn has(&self, address: IpAddr) -> bool {
        self.working_addresses().any(|own| own == address)
    }

    pub(super) fn working_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().chain(&self.transient).map(IpNet::addr)
    }

    /// The subnets of all its addresses.
    pub(super) fn subnets(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().chain(&self.transient).chain(&self.unconfirmed).map(IpNet::trunc)
    }

    /// Its subnets that hold other hosts and reach beyond the link.
    pub fn client_subnets(&self) -> impl Iterator<Item = IpNet> {
        let holds_others = |subnet: &IpNet| (1..subnet.max_prefix_len()).contains(&subnet.prefix_len());
        self.subnets().filter(holds_others).filter(|subnet| is_routable(subnet.addr()))
    }

    /// Its addresses that can be reached from another link.
    pub fn routable_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().map(IpNet::addr).filter(|&address| is_routable(address))
    }
}

/// What has become of one interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum InterfaceChange {
    /// It has come, or is like this now.
    Present(Interface),
    /// There is none with this index any more.
    Gone(u32),
}

impl InterfaceChange {
    /// The interface's index.
    pub fn index(&self) -> u32 {
        match self {
            Self::Present(interface) => interface.index,
            Self::Gone(index) => *index,
        }
    }
}

/// Why a link carries no mDNS.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    /// There is no interface of that name.
    #[error("no such interface")]
    Missing,
    /// It is the loopback interface.
    #[error("it is the loopback interface")]
    Loopback,
    /// It is switched off.
    #[error("it is down")]
    Down,
    /// No cable, or no peer.
    #[error("it has no carrier")]
    NoCarrier,
    /// Multicast is switched off on it.
    #[error("it has no multicast flag")]
    NoMulticast,
    /// There is nothing to send from.
    #[error("it has no address")]
    NoAddress,
    /// There is nothing to send from yet, or any more.
    #[error("its addresses are still tentative, or in use by other hosts")]
    Unconfirmed,
    /// The bridge or bond of this name takes all its packets.
    #[error("it is a port of {name}, which takes its packets; serve {name} instead", name = .0.escape_debug())]
    Port(String),
    /// The kernel refused a socket, or the firewall what we send.
    #[error("{0}")]
    Socket(String),
}

/// Every interface of the router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    /// Sorted by index.
    interfaces: Vec<Interface>,
    /// Their indexes, by name, by working address and by subnet.
    by_name: Index<String, u32>,
    by_address: Index<IpAddr, u32>,
    by_subnet: PrefixIndex<u32>,
}

impl Network {
    /// The network of `interfaces`.
    pub fn new(mut interfaces: Vec<Interface>) -> Self {
        interfaces.sort_by_key(|interface| interface.index);
        let mut network = Self::default();
        for interface in interfaces {
            network.apply(InterfaceChange::Present(interface));
        }
        network
    }

    /// Follows `change`, and returns the interface as it was.
    pub(super) fn apply(&mut self, change: InterfaceChange) -> Option<Interface> {
        let found = self.interfaces.binary_search_by_key(&change.index(), |interface| interface.index);
        if let Ok(at) = found {
            self.unfile(at);
        }
        match (change, found) {
            (InterfaceChange::Present(new), Ok(at)) => {
                self.file(&new);
                Some(std::mem::replace(&mut self.interfaces[at], new))
            }
            (InterfaceChange::Present(new), Err(at)) => {
                self.file(&new);
                self.interfaces.insert(at, new);
                None
            }
            (InterfaceChange::Gone(_), Ok(at)) => Some(self.interfaces.remove(at)),
            (InterfaceChange::Gone(_), Err(_)) => None,
        }
    }

    /// Puts `interface` in the indexes.
    fn file(&mut self, interface: &Interface) {
        self.by_name.insert(interface.name.clone(), interface.index);
        for address in interface.working_addresses() {
            self.by_address.insert(address, interface.index);
        }
        for subnet in interface.subnets() {
            self.by_subnet.insert(subnet, interface.index);
        }
    }

    /// Takes the interface at position `at` out of the indexes.
    fn unfile(&mut self, at: usize) {
        let interface = &self.interfaces[at];
        self.by_name.remove(interface.name.clone(), interface.index);
        for address in interface.working_addresses() {
            self.by_address.remove(address, interface.index);
        }
        for subnet in interface.subnets() {
            self.by_subnet.remove(subnet, interface.index);
        }
    }

    /// The changes that make `other` of this one.
    pub fn changes_to(&self, other: Self) -> Vec<InterfaceChange> {
        let gone = self.interfaces.iter().filter(|old| other.interface(old.index).is_none());
        let mut changes: Vec<_> = gone.map(|old| InterfaceChange::Gone(old.index)).collect();
        let changed = other.interfaces.into_iter().filter(|new| self.interface(new.index) != Some(new));
        changes.extend(changed.map(InterfaceChange::Present));
        changes
    }

    /// The interfaces.
    pub fn interfaces(&self) -> &[Interface] {
        &self.interfaces
    }

    /// The interface with `index`.
    pub fn interface(&self, index: u32) -> Option<&Interface> {
        let found = self.interfaces.binary_search_by_key(&index, |interface| interface.index);
        found.ok().map(|at| &self.interfaces[at])
    }

    /// Whether the interface with `index` has `address`.
    pub fn is_own(&self, index: u32, address: IpAddr) -> bool {
        self.interface(index).is_some_and(|interface| interface.has(address))
    }

    /// The interface called `name`.
    pub fn interface_named(&self, name: &str) -> Option<&Interface> {
        self.interface(*self.by_name.get(name.to_owned()).next()?)
    }

    /// The subnets of the interface called `name` that hold other hosts and reach beyond the link, the largest first.
    pub(super) fn prefixes_of(&self, name: &str) -> Vec<IpNet> {
        let subnets = self.interface_named(name).into_iter().flat_map(Interface::client_subnets);
        let by_size: BTreeSet<_> = subnets.map(|subnet| (subnet.prefix_len(), subnet)).collect();
        by_size.into_iter().map(|(_, subnet)| subnet).collect()
    }

    /// Whether `address` is link-local or on a subnet of the interface with `index` (RFC 6762 §11).
    pub fn is_on_subnet(&self, index: u32, address: IpAddr) -> bool {
        let mut subnets = self.interface(index).into_iter().flat_map(Interface::subnets);
        is_link_local(address) || subnets.any(|subnet| subnet.contains(&address))
    }

    /// Whether `client` is on this machine, at an RFC 1918 or unique local address, or on one of the router's subnets.
    pub fn is_local(&self, client: IpAddr) -> bool {
        client.is_loopback() || is_site_address(client) || self.by_subnet.covers(client.into())
    }

    /// Whether all of `subnet` is local, for one and the same reason.
    pub(super) fn is_all_local(&self, subnet: IpNet) -> bool {
        // A shorter prefix could start in one private range and end in another.
        let is_site = is_site_address(subnet.network()) && is_site_address(subnet.broadcast());
        (is_site && subnet.prefix_len() >= 8) || self.by_subnet.covers(subnet)
    }

    /// The addresses of one family that a client should use for a server bound to `bound`, which are
    /// those of the interface that it reached, or failing that any that leave the machine.
    pub(super) fn own_addresses(&self, bound: &[IpAddr], viewer: &Viewer, family: Family) -> Vec<IpAddr> {
        let reached = viewer.reached;
        let is_of_family = |address: &IpAddr| Family::of(*address) == family;
        let is_reachable =
            |it: IpAddr| is_routable(it) && (it == reached || !viewer.view.is_outside || !is_private(it));
        let is_bound = |it: &IpAddr| bound.iter().any(|b| b == it || (b.is_unspecified() && is_of_family(b)));
        let of = |interface: &Interface| -> Vec<IpAddr> {
            let addresses = interface.addresses.iter().map(IpNet::addr);
            addresses.filter(|it| is_of_family(it) && is_bound(it) && is_reachable(*it)).collect()
        };
        let nearest = self.by_address.get(reached).next().and_then(|&index| self.interface(index));
        let mut addresses = nearest.map(of).unwrap_or_default();
        if addresses.is_empty() {
            addresses = self.interfaces.iter().flat_map(of).collect();
        }
        if addresses.is_empty() && reached.is_loopback() {
            let loopback = bound.iter().chain([&reached]).filter(|it| it.is_loopback() && is_of_family(it));
            addresses.extend(loopback.take(1));
        }
        addresses.sort_by_key(|&address| (address != reached, address));
        addresses.dedup();
        addresses.truncate(MAX_OWN_ADDRESSES);
        addresses
    }
}

/// Whether `address` is of use on its own link alone.
pub fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    }
}

/// Whether `address` cannot be reached from the Internet.
pub fn is_private(address: IpAddr) -> bool {
    is_site_address(address) || IpNet::V4(SHARED_ADDRESS_SPACE).contains(&address.to_canonical())
}

/// Whether `address` is from RFC 1918 or RFC 4193. The shared address space is not: a carrier's other customers are
/// there too.
fn is_site_address(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.is_private(),
        IpAddr::V6(v6) => v6.is_unique_local(),
    }
}
