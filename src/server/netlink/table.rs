//! The interfaces and their addresses, updated message by message.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use ipnet::IpNet;
use netlink_packet_route::link::LinkFlags;

use super::message::{Address, AddressState, KernelMessage, LinkMessage};
use crate::mdns::{Families, Family};
use crate::site::{Interface, ReversePathFilter, Unusable};
use crate::support::Index;

#[derive(Debug, Default)]
pub(super) struct Table {
    entries: BTreeMap<u32, InterfaceEntry>,
    /// The ports of each bridge or bond. They are described by its name.
    ports: Index<u32, u32>,
    /// The `rp_filter` of each interface that has one, and under `None` that of all. It is not in an entry, as the
    /// kernel tells it before it tells of the interface.
    filters: BTreeMap<Option<u32>, u32>,
    changes: Changes,
}

/// What has happened, by interface index. Much of it leaves no trace in the table, such as a quick flap.
#[derive(Debug, Default)]
pub(in crate::server) struct Changes {
    /// The interfaces that came, went or changed in any way.
    pub touched: BTreeSet<u32>,
    /// Those that were down or gone for a time, and so may now be on another network.
    pub flapped: BTreeSet<u32>,
    /// Where the kernel may have forgotten our membership of the group.
    pub interrupted: BTreeSet<(u32, Family)>,
}

#[derive(Debug)]
struct InterfaceEntry {
    link: LinkMessage,
    /// In the order in which they came.
    addresses: Vec<Address>,
}

impl Table {
    pub fn apply(&mut self, message: KernelMessage) {
        match message {
            KernelMessage::Link(index, link) => self.set_link(index, link),
            KernelMessage::LinkGone(index) => {
                if let Some(master) = self.entries.remove(&index).and_then(|entry| entry.link.port_of) {
                    self.ports.remove(master, index);
                }
                self.filters.remove(&Some(index));
                self.changes.touched.extend(self.ports.get(index));
                self.changes.note_flap(index);
            }
            KernelMessage::Address(index, address) => self.set_address(index, address),
            KernelMessage::AddressGone(index, address) => self.remove_address(index, address),
            KernelMessage::ReversePathFilter(index, mode) => self.set_filter(index, mode),
            KernelMessage::Route(_) | KernelMessage::Other => {}
        }
    }

    /// Takes a new listing after news was lost. Any interface may have been made anew in that time.
    pub fn replace(&mut self, listing: Self) {
        let old = mem::replace(&mut self.entries, listing.entries);
        (self.ports, self.filters) = (listing.ports, listing.filters);
        self.changes.touched.extend(self.entries.keys());
        for (index, InterfaceEntry { link: before, .. }) in old {
            let is_steady = self.entries.get(&index).is_some_and(|InterfaceEntry { link, .. }| {
                link.carrier_changes == before.carrier_changes && link.hardware_address == before.hardware_address
            });
            if is_steady {
                self.changes.interrupted.extend(Families::BOTH.iter().map(|family| (index, family)));
            } else {
                self.changes.note_flap(index);
            }
        }
    }

    pub fn take_changes(&mut self) -> Changes {
        mem::take(&mut self.changes)
    }

    pub fn interfaces(&self) -> Vec<Interface> {
        self.entries.iter().map(|(&index, entry)| self.interface(index, entry)).collect()
    }

    pub fn indexes(&self) -> impl Iterator<Item = u32> {
        self.entries.keys().copied()
    }

    pub fn get(&self, index: u32) -> Option<Interface> {
        self.entries.get(&index).map(|entry| self.interface(index, entry))
    }

    fn interface(&self, index: u32, entry: &InterfaceEntry) -> Interface {
        let filter = |index| self.filters.get(&index).copied().unwrap_or(0);
        Interface {
            peers: entry.addresses.iter().filter_map(|address| Some(address.peer?.trunc())).collect(),
            reverse_path_filter: ReversePathFilter { own: filter(Some(index)), all: filter(None) },
            transient: entry.addresses_that_are(AddressState::Transient),
            unconfirmed: entry.addresses_that_are(AddressState::Unconfirmed),
            mtu: entry.link.mtu,
            ..Interface::new(
                &entry.link.name,
                index,
                entry.addresses_that_are(AddressState::Preferred),
                self.multicast(entry),
            )
        }
    }

    fn multicast(&self, entry: &InterfaceEntry) -> Result<Families, Unusable> {
        let flags = entry.link.flags;
        if let Some(index) = entry.link.port_of {
            let name = self.entries.get(&index).map(|master| master.link.name.clone());
            return Err(Unusable::Port(name.unwrap_or_else(|| format!("interface {index}"))));
        }
        let faults = [
            (flags.contains(LinkFlags::Loopback), Unusable::Loopback),
            (!flags.contains(LinkFlags::Up), Unusable::Down),
            (!flags.contains(LinkFlags::Running), Unusable::NoCarrier),
            (!flags.contains(LinkFlags::Multicast), Unusable::NoMulticast(entry.link.name.clone())),
        ];
        match faults.into_iter().find(|(applies, _)| *applies) {
            Some((_, fault)) => Err(fault),
            // IPv4 borrows the address of another interface to send from.
            None => Ok(entry.families().with(Family::V4)),
        }
    }

    fn set_filter(&mut self, index: Option<u32>, mode: u32) {
        if self.filters.insert(index, mode) == Some(mode) {
            return;
        }
        match index {
            Some(index) => self.changes.touched.extend(self.entries.contains_key(&index).then_some(index)),
            None => self.changes.touched.extend(self.entries.keys()),
        }
    }

    fn set_link(&mut self, index: u32, link: LinkMessage) {
        let old = self.entries.get(&index).map(|entry| &entry.link);
        if old.is_none_or(|old| old.name != link.name) {
            self.changes.touched.extend(self.ports.get(index));
        }
        if let Some(master) = old.and_then(|old| old.port_of) {
            self.ports.remove(master, index);
        }
        if let Some(master) = link.port_of {
            self.ports.insert(master, index);
        }
        match self.entries.get_mut(&index) {
            Some(entry) if entry.link == link => return,
            Some(entry) => {
                if !link.flags.contains(LinkFlags::Running) {
                    self.changes.note_flap(index);
                }
                entry.link = link;
            }
            None => {
                self.entries.insert(index, InterfaceEntry { link, addresses: Vec::new() });
            }
        }
        self.changes.touched.insert(index);
    }

    fn set_address(&mut self, index: u32, address: Address) {
        let Some(entry) = self.entries.get_mut(&index) else { return };
        match entry.addresses.iter_mut().find(|known| known.is_same(&address)) {
            // Each router advertisement renews lifetimes, which we do not keep.
            Some(known) if *known == address => return,
            Some(known) => *known = address,
            None => entry.addresses.push(address),
        }
        self.changes.touched.insert(index);
    }

    fn remove_address(&mut self, index: u32, address: Address) {
        let Some(entry) = self.entries.get_mut(&index) else { return };
        entry.addresses.retain(|known| !known.is_same(&address));
        self.changes.touched.insert(index);
        // The loss of the last address is the only sign that the kernel has taken a family off an interface.
        let family = Family::of(address.own.addr());
        if !entry.families().has(family) {
            self.changes.interrupted.insert((index, family));
        }
    }
}

impl Changes {
    fn note_flap(&mut self, index: u32) {
        self.touched.insert(index);
        self.flapped.insert(index);
        self.interrupted.extend(Families::BOTH.iter().map(|family| (index, family)));
    }
}

impl InterfaceEntry {
    /// The families in which it has an address to send from.
    fn families(&self) -> Families {
        let usable = self.addresses.iter().filter(|address| address.standing != AddressState::Unconfirmed);
        usable.map(|address| Family::of(address.own.addr())).collect()
    }

    fn addresses_that_are(&self, standing: AddressState) -> Vec<IpNet> {
        self.addresses.iter().filter(|address| address.standing == standing).map(|address| address.own).collect()
    }
}
