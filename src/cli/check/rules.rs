//! Finds the rules that likely hide less than their author thinks.

use ipnet::IpNet;

use crate::config::{Clause, Clients, Rule};
use crate::zone::{Interface, Network, Unusable};

/// What is amiss with `rules` on `network`, each with its remedy.
pub(super) fn warnings(rules: &[Rule], network: &Network) -> Vec<String> {
    let mut warnings = Vec::new();
    for rule in rules {
        let faults = idle_client_links(rule, network).into_iter().chain(open_families(rule, rules, network));
        warnings.extend(faults.map(|fault| format!("the rule at line {} {fault}", rule.place.line.unwrap_or(1))));
    }
    warnings
}

/// The patterns in `client-links` that no client can match.
fn idle_client_links(rule: &Rule, network: &Network) -> Vec<String> {
    let mut faults = Vec::new();
    for pattern in &rule.client_links {
        let matching: Vec<_> = network.interfaces().iter().filter(|it| pattern.matches(&it.name)).collect();
        if matching.is_empty() {
            faults.push(format!("names {pattern} in `client-links`, which matches no interface now"));
        }
        for interface in matching {
            if let Err(Unusable::Port(master)) = &interface.multicast
                && !rule.covers_client_link(master)
            {
                let (port, master) = (interface.name.escape_debug(), master.escape_debug());
                faults.push(format!("names {port} in `client-links`, whose packets arrive on {master}; name that"));
            }
        }
    }
    faults
}

/// The interfaces whose clients can get round `rule` by asking in their other address family.
fn open_families(rule: &Rule, rules: &[Rule], network: &Network) -> Vec<String> {
    let mut faults = Vec::new();
    if rule.clause.allows {
        return faults;
    }
    for interface in network.interfaces() {
        let (v4, v6): (Vec<_>, Vec<_>) = interface.client_subnets().partition(|subnet| subnet.addr().is_ipv4());
        for (covered, others, family) in [(&v4, &v6, "IPv4"), (&v6, &v4, "IPv6")] {
            let closes_the_gap = |by: &Rule| denies_as_much(&by.clause, &rule.clause) && reaches(by, interface, others);
            if !others.is_empty() && reaches(rule, interface, covered) && !rules.iter().any(closes_the_gap) {
                let name = interface.name.escape_debug();
                let others = Vec::from_iter(others.iter().map(|subnet| format!("\"{subnet}\""))).join(", ");
                faults.push(format!(
                    "denies clients of {name} over {family} only, and they can also ask from {others}; add that to \
                     `clients`, or replace `clients` with client-links = [\"{name}\"]"
                ));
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

fn denies_as_much(wide: &Clause, narrow: &Clause) -> bool {
    !wide.allows
        && includes(&wide.links, &narrow.links)
        && includes(&wide.services, &narrow.services)
        && includes(&Vec::from_iter(wide.instances.patterns()), &Vec::from_iter(narrow.instances.patterns()))
}

/// An empty list stands for everything.
fn includes<T: PartialEq>(wide: &[T], narrow: &[T]) -> bool {
    wide.is_empty() || (!narrow.is_empty() && narrow.iter().all(|item| wide.contains(item)))
}
