//! Who a client is to `allow` and to the rules, and so which view it gets.
//!
//! [`identities`] is the one place that works out who is asking. There are several signs of which link a client
//! is on, and they can disagree. Each gives an identity, and the client sees only what all of them may.

use super::by_client::Identity;
use crate::exchange::Path;
use crate::site::network::{LOOPBACK_INDEX, is_link_local, is_private};
use crate::site::{Interface, Network, Rules, View};
use crate::support::lock;

/// Who asks, or whom an administrator asks about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The client at the far end of this path.
    Client(Path),
    /// Every client that the interface with this index may have.
    Link(u32),
}

impl Rules {
    /// What `subject` may see. `allow` plays no part.
    pub fn view_of(&self, network: &Network, subject: Subject) -> View {
        let mut view = View::default();
        if !self.rules.is_empty() {
            view = lock(&self.by_client).view_of_all(&identities(network, subject));
        }
        if let Subject::Client(path) = subject {
            let is_inside = network.is_local(path.peer.ip()) || is_private(path.peer.ip());
            view.is_outside = self.has_realms && !is_inside;
        }
        view
    }

    /// Whether the client at the far end of `path` may ask at all.
    pub fn allows(&self, network: &Network, path: Path) -> bool {
        let address = path.peer.ip();
        if self.allow.has_local {
            return network.is_local(address) || self.allow.has(address);
        }
        self.allow.has(address) && (!is_link_local(address) || self.allow.has_all(&network.subnets_at(path.interface)))
    }

    /// For each stretch of the subject's addresses, whether `allow` lets it ask.
    pub fn admissions(&self, network: &Network, subject: Subject) -> Vec<bool> {
        match subject {
            Subject::Client(path) => vec![self.allows(network, path)],
            Subject::Link(index) => {
                let stretches = self.allow.stretches(&network.subnets_at(index));
                stretches.map(|address| self.allow.has_local || self.allow.has(address)).collect()
            }
        }
    }
}

/// All that the rules may take `subject` for.
pub(super) fn identities(network: &Network, subject: Subject) -> Vec<Identity<'_>> {
    let name_of = |index| network.interface(index).map(|interface| &*interface.name);
    let mut all = Vec::new();
    match subject {
        Subject::Client(path) => {
            let address = path.peer.ip();
            let (addresses, is_local) = (address.into(), network.is_local(address));
            let on = |link| Identity { addresses, is_local, link };
            if network.is_this_machine(path) {
                return vec![on(name_of(LOOPBACK_INDEX))];
            }
            all.extend([path.interface, path.reply_interface].map(name_of).map(on));
            all.extend(network.links_holding(address).map(Some).map(on));
            // Any host can take a link-local address, so one that does may be any client of its interface.
            if is_link_local(address) {
                all.extend(identities(network, Subject::Link(path.interface)));
            }
        }
        Subject::Link(index) => {
            let on = |(addresses, link)| Identity { addresses, is_local: true, link };
            all.extend(network.subnets_at(index).into_iter().map(|subnet| on((subnet, name_of(index)))));
            for subnet in network.interface(index).into_iter().flat_map(Interface::client_subnets) {
                all.extend(network.links_overlapping(subnet).map(|(common, name)| on((common, Some(name)))));
            }
        }
    }
    all.sort_unstable();
    all.dedup();
    all
}
