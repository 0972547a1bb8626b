//! Who a client is to `allow` and to the rules, and so which view it gets.

use std::net::IpAddr;

use ipnet::IpNet;

use super::network::{LOOPBACK_INDEX, is_link_local, is_private};
use super::rulebook::Asker;
use super::{Interface, Site, View, Viewer};
use crate::exchange::{Path, Route};
use crate::support::lock;

/// A client's address, and the index of the interface that it is on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Client {
    pub address: IpAddr,
    interface: u32,
}

impl From<Path> for Client {
    fn from(path: Path) -> Self {
        Self { address: path.peer.ip(), interface: path.interface }
    }
}

impl Site {
    /// The viewer at the far end of `route`.
    pub fn viewer(&self, route: Route) -> Viewer {
        let client = Client::from(route.path);
        let is_local = self.network.is_local(client.address);
        let mut view = View::default();
        if !self.config.rules.is_empty() {
            let link = self.interface_of(client).map(|interface| &*interface.name);
            view = lock(&self.rulebook).view_of_client(Asker { address: client.address, is_local, link });
            for interface in self.links_to_answer_for(client) {
                let of_link = self.view_of_link(interface.index);
                view = lock(&self.rulebook).view_of_both(view, of_link);
            }
        }
        let is_inside = is_local || is_private(client.address);
        view.is_outside = self.config.address_realms && self.config.suppress_unusable && !is_inside;
        Viewer { view, reached: route.path.local.ip() }
    }

    /// What every client on the interface with `index` may see, whichever address of its subnets it has. `allow` plays
    /// no part. On an interface that is not known, or has no address, every denial holds and no exception does.
    pub fn view_of_link(&self, index: u32) -> View {
        if self.config.rules.is_empty() {
            return View::default();
        }
        match self.network.interface(index).map(|interface| (&interface.name, subnets_of(interface))) {
            Some((name, subnets)) if !subnets.is_empty() => lock(&self.rulebook).view_of_link(name, subnets),
            _ => lock(&self.rulebook).strictest_view(),
        }
    }

    /// Whether the client at the far end of `path` may ask at all.
    pub fn allows(&self, path: Path) -> bool {
        let client = Client::from(path);
        if self.allow.has_local {
            return self.network.is_local(client.address) || self.allow.has(client.address);
        }
        self.allow.has(client.address)
            && self.links_to_answer_for(client).iter().all(|interface| self.allow.has_all(&subnets_of(interface)))
    }

    /// Any host can take a link-local address, so one that does may be any client of its interface.
    pub(super) fn links_to_answer_for(&self, client: Client) -> &[Interface] {
        if !is_link_local(client.address) {
            return &[];
        }
        self.network.interface(client.interface).map_or(self.network.interfaces(), std::slice::from_ref)
    }

    /// The kernel reports a datagram from this machine as arriving on the interface whose address it was sent to.
    pub(super) fn interface_of(&self, client: Client) -> Option<&Interface> {
        let is_this_machine = self.network.is_own(client.interface, client.address);
        self.network.interface(if is_this_machine { LOOPBACK_INDEX } else { client.interface })
    }
}

/// Where the clients of `interface` have their addresses.
pub(super) fn subnets_of(interface: &Interface) -> Vec<IpNet> {
    let routed: Vec<_> = interface.client_subnets().collect();
    if !routed.is_empty() {
        return routed;
    }
    interface.subnets().filter(|subnet| is_link_local(subnet.addr())).collect()
}
