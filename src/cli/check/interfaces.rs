//! What is amiss with the interfaces that the configuration names.

use std::collections::BTreeSet;

use crate::config::{Rule, ShareConfig};
use crate::site::{Site, Sources};

pub(super) fn warnings(site: &Site, sources: &Sources) -> Vec<String> {
    let impaired = sources.links().filter_map(|link| {
        Some(format!("link {} works only in part: {}", link.plan.id.escape_debug(), link.impairment.as_ref()?))
    });
    let missing = site.config.subnets.keys().filter(|name| site.network.interface_named(name).is_none());
    let missing = missing.filter(|name| !site.config.rules.iter().any(|rule| names_client_link(rule, name)));
    let missing =
        missing.map(|name| format!("the [[interface]] {name} matches no interface now; `ip link` lists them"));
    impaired.chain(missing).chain(without_reverse_zones(site)).chain(with_parents(site)).collect()
}

fn without_reverse_zones(site: &Site) -> impl Iterator<Item = String> {
    let is_auto = |name: &str| {
        let table = site.config.links.iter().find(|link| link.interface.value.matches(name));
        table.is_some_and(|link| link.auto_reverse)
    };
    let usable = site.network.interfaces().iter().filter(|interface| interface.multicast.is_ok());
    usable.filter(move |interface| is_auto(&interface.name) && interface.client_subnets().next().is_none()).map(|it| {
        let name = it.name.escape_debug().to_string();
        format!("link {name} has no reverse zone, as its subnets are unknown; {}", give_subnets(&name))
    })
}

/// The remedy for the interface `name`, whose subnets are unknown.
pub(super) fn give_subnets(name: &str) -> String {
    format!("add an [[interface]] with name = \"{name}\" and its `subnets`, or give this machine an address there")
}

fn names_client_link(rule: &Rule, name: &str) -> bool {
    rule.client_links.iter().any(|pattern| pattern.matches(name))
}

/// Names that were copied whole from `ip link`, which shows a VLAN as `vlan10@eth0`.
fn with_parents(site: &Site) -> Vec<String> {
    let config = &site.config;
    let of_links = config.links.iter().map(|link| &link.interface.value);
    let of_shares = config.shares.iter().flat_map(ShareConfig::interfaces);
    let of_rules = config.rules.iter().flat_map(|rule| &rule.client_links);
    let mut warnings = Vec::new();
    for pattern in of_links.chain(of_shares).chain(of_rules).collect::<BTreeSet<_>>() {
        if let Some((name, _parent)) = pattern.to_string().split_once('@')
            && !site.network.interfaces().iter().any(|interface| pattern.matches(&interface.name))
        {
            warnings
                .push(format!("what follows the @ of {pattern} is no part of an interface's name; write \"{name}\""));
        }
    }
    warnings
}
