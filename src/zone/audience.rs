//! Who a client is to `allow` and to the rules, and so which view it gets.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::network::{is_link_local, is_private};
use super::{Interface, Site, View, Viewer};
use crate::config::{Clients, Rule};
use crate::transport::{Path, Route};

/// Linux gives the loopback interface this index in every namespace.
const LOOPBACK_INDEX: u32 = 1;

/// A client's address, and the index of the interface that it is on.
#[derive(Clone, Copy, Debug)]
struct Client {
    address: IpAddr,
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
        let mut view = self.view_from(client.address, self.interface_of(client));
        for interface in self.links_to_answer_for(client) {
            view.narrow(self.view_of_link(interface.index));
        }
        Viewer { view, reached: route.path.local.ip() }
    }

    /// What every client on the interface with `index` may see, whichever address of its subnets it has. `allow` plays
    /// no part. On an interface that is not known, or has no address, every denial holds and no exception does.
    pub fn view_of_link(&self, index: u32) -> View {
        let interface = self.network.interface(index);
        let subnets = interface.map(subnets_of).unwrap_or_default();
        if subnets.is_empty() {
            let rules = self.config.rules.iter().zip(&self.clauses);
            return View::of(rules.filter(|(rule, _)| !rule.clause.allows).map(|(_, clause)| clause.clone()).collect());
        }
        let prefixes = self.config.rules.iter().flat_map(|rule| &rule.clients);
        let mut view = View::default();
        for address in representatives(&subnets, prefixes) {
            view.narrow(self.view_from(address, interface));
        }
        view
    }

    /// Whether the client at the far end of `path` may ask at all.
    pub fn allows(&self, path: Path) -> bool {
        let (client, allow) = (Client::from(path), &self.config.allow);
        let allows_all_on = |interface: &Interface| {
            let addresses = representatives(&subnets_of(interface), allow.iter());
            addresses.into_iter().all(|address| self.is_among(address, allow))
        };
        self.is_among(client.address, allow)
            && (allow.contains(&Clients::Local) || self.links_to_answer_for(client).iter().all(allows_all_on))
    }

    /// Any host can take a link-local address, so one that does may be any client of its interface.
    fn links_to_answer_for(&self, client: Client) -> &[Interface] {
        if !is_link_local(client.address) {
            return &[];
        }
        self.network.interface(client.interface).map_or(self.network.interfaces(), std::slice::from_ref)
    }

    /// The kernel reports a datagram from this machine as arriving on the interface whose address it was sent to.
    fn interface_of(&self, client: Client) -> Option<&Interface> {
        let is_this_machine = self.network.is_own(client.interface, client.address);
        self.network.interface(if is_this_machine { LOOPBACK_INDEX } else { client.interface })
    }

    fn view_from(&self, address: IpAddr, interface: Option<&Interface>) -> View {
        let config = &self.config;
        let rules = config.rules.iter().zip(&self.clauses);
        let own = rules.filter(|(rule, _)| self.is_for(rule, address, interface));
        let is_inside = is_private(address) || self.network.is_local(address);
        let mut view = View::of(own.map(|(_, clause)| clause.clone()).collect());
        view.is_outside = config.address_realms && config.suppress_unusable && !is_inside;
        view
    }

    fn is_for(&self, rule: &Rule, address: IpAddr, interface: Option<&Interface>) -> bool {
        let is_on_its_links = match interface {
            Some(interface) => rule.covers_client_link(&interface.name),
            // A client that could be anywhere gets every link's denials, and no link's privileges.
            None => rule.client_links.is_empty() || !rule.clause.allows,
        };
        is_on_its_links && (rule.clients.is_empty() || self.is_among(address, &rule.clients))
    }

    fn is_among(&self, address: IpAddr, ranges: &[Clients]) -> bool {
        ranges.iter().any(|clients| match clients {
            Clients::Local => self.network.is_local(address),
            Clients::Prefix(prefix) => prefix.contains(&address),
        })
    }
}

/// Where the clients of `interface` have their addresses.
fn subnets_of(interface: &Interface) -> Vec<IpNet> {
    let routed: Vec<_> = interface.client_subnets().collect();
    if !routed.is_empty() {
        return routed;
    }
    interface.subnets().filter(|subnet| is_link_local(subnet.addr())).collect()
}

/// One address from each stretch of `subnets` that `ranges` treat alike. A stretch starts with its subnet, with a
/// range, or just after a range.
fn representatives<'a>(subnets: &[IpNet], ranges: impl Iterator<Item = &'a Clients>) -> BTreeSet<IpAddr> {
    let mut starts: BTreeSet<_> = subnets.iter().map(IpNet::network).collect();
    for range in ranges {
        let Clients::Prefix(prefix) = range else { continue };
        let edges = [prefix.network()].into_iter().chain(successor(prefix.broadcast()));
        starts.extend(edges.filter(|edge| subnets.iter().any(|subnet| subnet.contains(edge))));
    }
    starts
}

fn successor(address: IpAddr) -> Option<IpAddr> {
    Some(match address {
        IpAddr::V4(v4) => IpAddr::V4(v4.to_bits().checked_add(1)?.into()),
        IpAddr::V6(v6) => IpAddr::V6(v6.to_bits().checked_add(1)?.into()),
    })
}
