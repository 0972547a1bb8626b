//! Who a client is to `allow` and to the rules, and so which view it gets.
//!
//! [`Site::identities`] is the one place that works out who is asking. There are several signs of which link a client
//! is on, and they can disagree. Each gives an identity, and the client sees only what all of them may.

use std::net::IpAddr;

use ipnet::IpNet;

use super::interface::EVERYWHERE;
use super::network::{LOOPBACK_INDEX, is_link_local, is_private};
use super::rulebook::Identity;
use super::{Interface, Site, View, Viewer};
use crate::exchange::{Path, Route};
use crate::support::lock;

/// Who asks, or whom an administrator asks about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The client at the far end of this path.
    Client(Path),
    /// Every client that the interface with this index may have.
    Link(u32),
}

impl Site {
    /// The viewer at the far end of `route`.
    pub fn viewer(&self, route: Route) -> Viewer {
        Viewer { view: self.view_of(Subject::Client(route.path)), reached: route.path.local.ip() }
    }

    /// What `subject` may see. `allow` plays no part.
    pub fn view_of(&self, subject: Subject) -> View {
        let mut view = View::default();
        if !self.config.rules.is_empty() {
            view = lock(&self.rulebook).view_of_all(&self.identities(subject));
        }
        if let Subject::Client(path) = subject {
            let is_inside = self.is_local(path.peer.ip()) || is_private(path.peer.ip());
            view.is_outside = self.config.address_realms && self.config.suppress_unusable && !is_inside;
        }
        view
    }

    /// Whether the client at the far end of `path` may ask at all.
    pub fn allows(&self, path: Path) -> bool {
        let address = path.peer.ip();
        if self.allow.has_local {
            return self.is_local(address) || self.allow.has(address);
        }
        self.allow.has(address) && (!is_link_local(address) || self.allow.has_all(&self.subnets_at(path.interface)))
    }

    /// For each stretch of the subject's addresses, whether `allow` lets it ask.
    pub fn admissions(&self, subject: Subject) -> Vec<bool> {
        match subject {
            Subject::Client(path) => vec![self.allows(path)],
            Subject::Link(index) => {
                let stretches = self.allow.stretches(&self.subnets_at(index));
                stretches.map(|address| self.allow.has_local || self.allow.has(address)).collect()
            }
        }
    }

    /// The names of the interfaces whose subnets hold `address`, the narrowest of those that are there first.
    pub fn links_holding(&self, address: IpAddr) -> impl Iterator<Item = &str> {
        self.links_overlapping(address.into()).map(|(_, name)| name)
    }

    /// All that the rules may take `subject` for.
    pub(super) fn identities(&self, subject: Subject) -> Vec<Identity<'_>> {
        let name_of = |index| self.network.interface(index).map(|interface| &*interface.name);
        let mut identities = Vec::new();
        match subject {
            Subject::Client(path) => {
                let address = path.peer.ip();
                let (addresses, is_local) = (address.into(), self.is_local(address));
                let on = |link| Identity { addresses, is_local, link };
                if self.is_this_machine(path) {
                    return vec![on(name_of(LOOPBACK_INDEX))];
                }
                identities.extend([path.interface, path.reply_interface].map(name_of).map(on));
                identities.extend(self.links_holding(address).map(Some).map(on));
                // Any host can take a link-local address, so one that does may be any client of its interface.
                if is_link_local(address) {
                    identities.extend(self.identities(Subject::Link(path.interface)));
                }
            }
            Subject::Link(index) => {
                let on = |(addresses, link)| Identity { addresses, is_local: true, link };
                identities.extend(self.subnets_at(index).into_iter().map(|subnet| on((subnet, name_of(index)))));
                for subnet in self.network.interface(index).into_iter().flat_map(Interface::client_subnets) {
                    identities.extend(self.links_overlapping(subnet).map(|(common, name)| on((common, Some(name)))));
                }
            }
        }
        identities.sort_unstable();
        identities.dedup();
        identities
    }

    /// The kernel reports a packet from this machine as arriving on the interface whose address it was sent to.
    pub fn is_this_machine(&self, path: Path) -> bool {
        path.reply_interface == LOOPBACK_INDEX || self.network.has_address(path.interface, path.peer.ip())
    }

    fn is_local(&self, address: IpAddr) -> bool {
        self.network.is_local(address) || self.configured_subnets.overlapping(address.into()).next().is_some()
    }

    /// The addresses that the clients of the interface with `index` may have.
    fn subnets_at(&self, index: u32) -> Vec<IpNet> {
        self.network.interface(index).map_or(EVERYWHERE.into(), Interface::possible_subnets)
    }

    /// The interfaces that have addresses of `prefix` in their subnets, each with those addresses. A configured subnet
    /// counts while its interface is missing, as its hosts can still ask by way of another router.
    fn links_overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &str)> {
        let present = self.network.overlapping(prefix).map(|(subnet, interface)| (subnet, &*interface.name));
        let subnets = present.chain(self.configured_subnets.overlapping(prefix));
        subnets.map(move |(subnet, name)| (if subnet.contains(&prefix) { prefix } else { subnet }, name))
    }
}
