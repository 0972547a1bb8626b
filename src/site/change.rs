//! What a change of the interfaces or the configuration has touched, so that nothing else is done again.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::{Interface, LinkId};
use crate::config::{Clients, Rule};
use crate::exchange::Path;
use crate::site::network::LOOPBACK_INDEX;
use crate::wire::Name;

/// With more subnets, it is quicker to look at every client than to tell which are in them.
const MAX_SUBNETS: usize = 64;
/// A client there has the rules of every address of its interface.
const LINK_LOCAL: [IpNet; 2] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 10)),
];

/// The difference between the site before a change and after it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SiteChange {
    /// The links that have come, gone or changed in any way.
    pub links: BTreeSet<LinkId>,
    /// Whether any has come or gone.
    pub has_other_links: bool,
    /// The links whose `[[service]]` entries differ.
    pub configured_services: BTreeSet<LinkId>,
    /// The zones that have come or gone, those around them, and those that now map other links or other names. The
    /// proxy's own name is among them if it may have other addresses.
    pub zones: BTreeSet<Name>,
    /// The clients that may have another view now, or may no longer ask.
    pub clients: Affected,
    /// Whether the configuration was read again. The zones' own records, the shares and the limits may differ.
    pub is_reload: bool,
    /// Whether the same record may now get another verdict for the same view.
    pub has_new_verdicts: bool,
}

/// Some clients.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Affected {
    /// Those on the interfaces with these indexes or on none that is known, and those in these subnets.
    Some(BTreeSet<u32>, Vec<IpNet>),
    /// All.
    All,
}

impl SiteChange {
    /// Notes what the interface with `index` has changed for the clients on it, and for our own name, `hostname`.
    pub(super) fn note_interface(
        &mut self,
        index: u32,
        old: Option<&Interface>,
        new: Option<&Interface>,
        hostname: &Name,
    ) {
        let [old_name, new_name] = [old, new].map(|side| side.map(|interface| &interface.name));
        let [old_subnets, new_subnets]: [BTreeSet<_>; 2] =
            [old, new].map(|side| side.into_iter().flat_map(Interface::subnets).collect());
        if old_name != new_name && index == LOOPBACK_INDEX {
            self.clients = Affected::All;
        } else if old_name != new_name || old_subnets != new_subnets {
            self.clients.add_interface(index);
        }
        // A client at one of our own addresses counts as on loopback.
        let [old_own, new_own]: [BTreeSet<_>; 2] =
            [old, new].map(|side| side.into_iter().flat_map(Interface::working_addresses).collect());
        self.clients.add_subnets(old_own.symmetric_difference(&new_own).map(|&address| address.into()));
        let [old_given, new_given] = [old, new].map(|side| side.map_or(&[][..], |interface| &interface.addresses));
        if old_own != new_own || old_given != new_given {
            self.zones.insert(hostname.clone());
        }
    }
}

impl Default for Affected {
    fn default() -> Self {
        Self::Some(BTreeSet::new(), Vec::new())
    }
}

impl Affected {
    /// Whether it is nobody.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn add_interface(&mut self, index: u32) {
        if let Self::Some(interfaces, _) = self {
            interfaces.insert(index);
        }
    }

    pub(super) fn add_subnets(&mut self, more: impl Iterator<Item = IpNet>) {
        let Self::Some(_, subnets) = self else { return };
        subnets.extend(more);
        subnets.sort();
        subnets.dedup();
        if subnets.len() > MAX_SUBNETS {
            *self = Self::All;
        }
    }

    /// Adds the clients of the rules that lie between the first and the last difference of `old` and `new`.
    pub(super) fn add_audiences(&mut self, old: &[Rule], new: &[Rule]) {
        let head = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let (old, new) = (&old[head..], &new[head..]);
        let tail = old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
        for rule in old[..old.len() - tail].iter().chain(&new[..new.len() - tail]) {
            if rule.clients.is_empty() || rule.clients.contains(&Clients::Local) {
                *self = Self::All;
            }
            self.add_subnets(rule.clients.iter().filter_map(Clients::prefix).chain(LINK_LOCAL));
        }
    }

    /// Whether the client at the far end of `path` is among them.
    pub fn includes(&self, path: Path) -> bool {
        let Self::Some(interfaces, subnets) = self else { return true };
        let is_there =
            |index| interfaces.contains(&index) || (index == Path::UNKNOWN_INTERFACE && !interfaces.is_empty());
        [path.interface, path.reply_interface].into_iter().any(is_there)
            || subnets.iter().any(|subnet| subnet.contains(&path.peer.ip()))
    }
}
