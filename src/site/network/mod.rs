//! The router's interfaces, as plain data.

mod interface;
mod subnets;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

pub(super) use self::interface::EVERYWHERE;
use self::interface::holds_others;
pub use self::interface::{Interface, InterfaceChange, ReversePathFilter, Unusable};
use self::subnets::ConfiguredSubnets;
use crate::config::InterfaceSubnets;
use crate::exchange::Path;
use crate::mdns::Family;
use crate::support::{Index, PrefixIndex, is_routable};

/// More addresses of our own would only crowd out the rest of an answer.
const MAX_OWN_ADDRESSES: usize = 8;
/// Linux gives the loopback interface this index in every namespace.
pub(in crate::site) const LOOPBACK_INDEX: u32 = 1;
/// RFC 6598: the addresses behind a carrier's NAT, which VPNs such as Tailscale use too.
const SHARED_ADDRESS_SPACE: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10);

/// Every interface of the router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Network {
    /// Sorted by index.
    interfaces: Vec<Interface>,
    /// Their indexes, by name, by working address and by subnet.
    by_name: Index<String, u32>,
    by_address: Index<IpAddr, u32>,
    by_subnet: PrefixIndex<u32>,
    configured: ConfiguredSubnets,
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
    pub(in crate::site) fn apply(&mut self, change: InterfaceChange) -> Option<Interface> {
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

    pub fn interfaces(&self) -> &[Interface] {
        &self.interfaces
    }

    /// The interface with `index`.
    pub fn interface(&self, index: u32) -> Option<&Interface> {
        let found = self.interfaces.binary_search_by_key(&index, |interface| interface.index);
        found.ok().map(|at| &self.interfaces[at])
    }

    /// Whether the interface with `index` has `address`.
    pub fn has_address(&self, index: u32, address: IpAddr) -> bool {
        self.by_address.get(address).any(|&owner| owner == index)
    }

    /// Whether a multicast from `source` on the interface with `index` is this machine's own. An interface with no IPv4
    /// address borrows another's, and the kernel lets in no IPv4 packet that another host sends from one of ours.
    pub fn is_own(&self, index: u32, source: IpAddr) -> bool {
        match source {
            IpAddr::V4(_) => source.is_unspecified() || self.by_address.get(source).next().is_some(),
            IpAddr::V6(_) => self.has_address(index, source),
        }
    }

    /// The interface called `name`.
    pub fn interface_named(&self, name: &str) -> Option<&Interface> {
        self.interface(*self.by_name.get(name.to_owned()).next()?)
    }

    /// The subnets of the interface called `name` that hold other hosts and reach beyond the link, the largest first.
    pub(in crate::site) fn prefixes_of(&self, name: &str) -> Vec<IpNet> {
        let subnets = self.interface_named(name).into_iter().flat_map(Interface::client_subnets).filter(holds_others);
        let by_size: BTreeSet<_> = subnets.map(|subnet| (subnet.prefix_len(), subnet)).collect();
        by_size.into_iter().map(|(_, subnet)| subnet).collect()
    }

    /// Whether `address` is link-local, or the kernel knows it to be on the link with `index` (RFC 6762 §11).
    pub fn is_on_subnet(&self, index: u32, address: IpAddr) -> bool {
        let mut subnets = self.interface(index).into_iter().flat_map(Interface::attached_subnets);
        is_link_local(address) || subnets.any(|subnet| subnet.contains(&address))
    }

    /// The subnets that share an address with `prefix`, each with its interface. Link-local ones are every link's, and
    /// are left out.
    pub(in crate::site) fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &Interface)> {
        let filed = is_routable(prefix.addr()).then(|| self.by_subnet.overlapping(prefix));
        filed.into_iter().flatten().filter_map(|(subnet, index)| Some((subnet, self.interface(index)?)))
    }

    /// Whether `client` is on this machine, at an RFC 1918 or unique local address, or on one of the router's subnets.
    pub fn is_local(&self, client: IpAddr) -> bool {
        let is_neighbour = client.is_ipv6() && is_link_local(client);
        let is_on_a_link =
            || self.by_subnet.covers(client.into()) || self.configured.overlapping(client.into()).next().is_some();
        client.is_loopback() || is_neighbour || is_site_address(client) || is_on_a_link()
    }

    /// Takes the subnets that `[[interface]]` tables give.
    pub(super) fn configure(&mut self, subnets: &InterfaceSubnets) {
        self.configured = ConfiguredSubnets::new(subnets);
    }

    /// The names of the interfaces whose subnets hold `address`, the narrowest of those that are there first.
    pub fn links_holding(&self, address: IpAddr) -> impl Iterator<Item = &str> {
        self.links_overlapping(address.into()).map(|(_, name)| name)
    }

    /// The kernel reports a packet from this machine as arriving on the interface whose address it was sent to.
    pub fn is_this_machine(&self, path: Path) -> bool {
        path.reply_interface == LOOPBACK_INDEX || self.has_address(path.interface, path.peer.ip())
    }

    /// The addresses that the clients of the interface with `index` may have.
    pub(super) fn subnets_at(&self, index: u32) -> Vec<IpNet> {
        self.interface(index).map_or(EVERYWHERE.into(), Interface::possible_subnets)
    }

    /// The interfaces that have addresses of `prefix` in their subnets, each with those addresses. A configured subnet
    /// counts while its interface is missing, as its hosts can still ask by way of another router.
    pub(super) fn links_overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &str)> {
        let present = self.overlapping(prefix).map(|(subnet, interface)| (subnet, &*interface.name));
        let subnets = present.chain(self.configured.overlapping(prefix));
        subnets.map(move |(subnet, name)| (if subnet.contains(&prefix) { prefix } else { subnet }, name))
    }

    /// The addresses of one family that a client should use for a server bound to `bound`, which are
    /// those of the interface that it reached, or failing that any that leave the machine.
    pub(in crate::site) fn own_addresses(
        &self,
        bound: &[IpAddr],
        reached: IpAddr,
        is_outside: bool,
        family: Family,
    ) -> Vec<IpAddr> {
        let is_of_family = |address: &IpAddr| Family::of(*address) == family;
        let is_reachable = |it: IpAddr| is_routable(it) && (it == reached || !is_outside || !is_private(it));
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
