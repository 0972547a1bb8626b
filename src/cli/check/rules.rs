//! Finds the rules that likely hide less than their author thinks.

use std::cell::LazyCell;

use ipnet::IpNet;

use super::deny_index::DenyIndex;
use super::interfaces::give_subnets;
use crate::config::{Clients, Rule};
use crate::site::{Interface, Network, Site, Unusable};

/// What is amiss with the rules on today's interfaces, each with its remedy.
pub(super) fn warnings(site: &Site) -> Vec<String> {
    let (rules, mut warnings) = (&site.config.rules, Vec::new());
    for (rule, open) in rules.iter().zip(open_families(rules, &site.network)) {
        let faults = weak_client_links(rule, site).into_iter().chain(open);
        warnings.extend(faults.map(|fault| format!("the rule at line {} {fault}", rule.place.line.unwrap_or(1))));
    }
    warnings
}

/// The patterns in `client-links` that miss clients which they are meant for.
fn weak_client_links(rule: &Rule, site: &Site) -> Vec<String> {
    let mut faults = Vec::new();
    for pattern in &rule.client_links {
        let matching: Vec<_> = site.network.interfaces().iter().filter(|it| pattern.matches(&it.name)).collect();
        if matching.is_empty() && !site.config.subnets.keys().any(|name| pattern.matches(name)) {
            faults.push(format!("names {pattern} in `client-links`, which matches no interface now"));
        }
        for interface in matching {
            let name = interface.name.escape_debug().to_string();
            match &interface.multicast {
                Err(Unusable::Port(master)) if !rule.covers_client_link(master) => {
                    let master = master.escape_debug();
                    faults.push(format!("names {name} in `client-links`, whose packets arrive on {master}; name that"));
                }
                Err(Unusable::Port(_) | Unusable::Loopback) => {}
                _ if !rule.clause.allows && takes_routed_clients(site) => {
                    faults.extend(unknown_family(interface, &site.network).map(|family| {
                        format!(
                            "misses the clients of {name} whose {family} queries another router brings, as those \
                             subnets of {name} are unknown; {}",
                            give_subnets(&name)
                        )
                    }));
                }
                _ => {}
            }
        }
    }
    faults
}

fn takes_routed_clients(site: &Site) -> bool {
    site.config.has_zones() || site.config.listen.status.is_some_and(|address| !address.ip().is_loopback())
}

/// The IP version in which the clients of `interface` can reach this machine from subnets that it does not know of.
fn unknown_family(interface: &Interface, network: &Network) -> Option<&'static str> {
    let has_ipv6 = |interface: &Interface| interface.client_subnets().any(|subnet| subnet.addr().is_ipv6());
    let is_reached_by_ipv6 = network.interfaces().iter().flat_map(Interface::routable_addresses).any(|it| it.is_ipv6());
    // Where the machine has an address it is the link's router, or hears the router's advertisements.
    let is_unnumbered = interface.routable_addresses().next().is_none();
    match interface.has_known_subnets() {
        false => Some("IPv4"),
        true => (is_unnumbered && is_reached_by_ipv6 && !has_ipv6(interface)).then_some("IPv6"),
    }
}

/// For each of `rules`, the interfaces whose clients can get round it by asking in their other address family.
fn open_families(rules: &[Rule], network: &Network) -> Vec<Vec<String>> {
    let mut faults = vec![Vec::new(); rules.len()];
    let denials = || rules.iter().enumerate().filter(|(_, rule)| !rule.clause.allows);
    for interface in network.interfaces() {
        let (v4, v6): (Vec<_>, Vec<_>) = interface.client_subnets().partition(|subnet| subnet.addr().is_ipv4());
        if v4.is_empty() || v6.is_empty() {
            continue;
        }
        for (covered, others, family) in [(&v4, &v6, "IPv4"), (&v6, &v4, "IPv6")] {
            let (closing, rest): (Vec<_>, Vec<_>) = denials().partition(|(_, rule)| reaches(rule, interface, others));
            let closing = LazyCell::new(|| DenyIndex::new(closing.iter().map(|(_, rule)| &rule.clause)));
            for (position, rule) in rest {
                if reaches(rule, interface, covered) && !closing.denies_all_of(&rule.clause) {
                    let name = interface.name.escape_debug();
                    let others = Vec::from_iter(others.iter().map(|subnet| format!("\"{subnet}\""))).join(", ");
                    faults[position].push(format!(
                        "denies clients of {name} over {family} only, and they can also ask from {others}; add that \
                         to `clients`, or replace `clients` with client-links = [\"{name}\"]"
                    ));
                }
            }
        }
    }
    faults
}

/// Whether `rule` is for any client in `subnets` of `interface`.
fn reaches(rule: &Rule, interface: &Interface, subnets: &[IpNet]) -> bool {
    let overlaps = |clients: &Clients| match clients {
        Clients::Local => !subnets.is_empty(),
        Clients::Prefix(prefix) => subnets.iter().any(|subnet| subnet.contains(prefix) || prefix.contains(subnet)),
    };
    rule.covers_client_link(&interface.name) && (rule.clients.is_empty() || rule.clients.iter().any(overlaps))
}
