//! Faults that lie between two values, each of which is fine alone.

use std::collections::HashSet;

use ipnet::IpNet;

use super::table::Result;
use super::{Config, LinkConfig, Located, Template};
use crate::support::{PrefixIndex, Wildcards};
use crate::wire::{Name, NameIndex, reverse_name};

/// Checks `config`, whose name servers were given as `servers`.
pub(super) fn check(config: &Config, servers: &[Located<Name>]) -> Result<()> {
    let prefixes: Vec<_> = config.links.iter().flat_map(|link| &link.reverse).collect();
    let domains = config.links.iter().flat_map(|link| [&link.domain].into_iter().chain(&link.host_domain));
    let domains: Vec<_> = domains.chain(config.groups.iter().map(|group| &group.domain)).collect();
    check_interfaces(&config.links)?;
    check_prefixes(&prefixes)?;
    check_domains(&domains)?;
    check_reverse_zones(&domains, &prefixes)?;
    check_servers(&domains, servers)
}

fn check_interfaces(links: &[LinkConfig]) -> Result<()> {
    let mut seen = Wildcards::default();
    for (position, LinkConfig { interface, .. }) in links.iter().enumerate() {
        let mut first = *seen.entry(interface.value.wildcard(), || position);
        if let Some(name) = interface.value.literal() {
            first = seen.matching(&name).copied().min().unwrap_or(first);
        }
        if first != position {
            let earlier = links[first].interface.place.describe();
            let problem = format!("\"{}\" is already served by {earlier}", interface.value);
            return Err(interface.place.error(problem, "give an interface one [[link]], and put patterns last"));
        }
    }
    Ok(())
}

fn check_prefixes(prefixes: &[&Located<IpNet>]) -> Result<()> {
    let mut seen = PrefixIndex::<usize>::default();
    for (position, later) in prefixes.iter().enumerate() {
        if let Some(first) = seen.overlapping(later.value).map(|(_, position)| position).min() {
            let earlier = prefixes[first];
            let problem = format!("{} overlaps {} of {}", later.value, earlier.value, earlier.place.describe());
            return Err(later.place.error(problem, "give each address to one link"));
        }
        seen.insert(later.value, position);
    }
    Ok(())
}

fn check_domains(domains: &[&Located<Template>]) -> Result<()> {
    let (mut seen, mut templates) = (NameIndex::<usize>::default(), HashSet::new());
    for (position, later) in domains.iter().enumerate() {
        let zone = later.value.as_name();
        // Two patterns may share a template: their interfaces tell the zones apart.
        if later.value.is_open() && !templates.insert(zone) {
            continue;
        }
        if let Some((other, first)) = seen.overlapping(zone).min_by_key(|&(_, position)| position) {
            let earlier = domains[first].place.describe();
            let problem = format!("the zone \"{}\" overlaps \"{}\" of {earlier}", zone.readable(), other.readable());
            return Err(later.place.error(problem, "choose domains that neither equal nor lie inside one another"));
        }
        seen.insert(zone, position);
    }
    Ok(())
}

fn check_reverse_zones(domains: &[&Located<Template>], prefixes: &[&Located<IpNet>]) -> Result<()> {
    let mut reverse = NameIndex::default();
    for (position, prefix) in prefixes.iter().enumerate() {
        reverse.insert(&reverse_name(prefix.value.addr(), prefix.value.prefix_len()), position);
    }
    for domain in domains {
        let zone = domain.value.as_name();
        if let Some(first) = reverse.overlapping(zone).map(|(_, position)| position).min() {
            let prefix = prefixes[first].value;
            let problem = format!("the zone \"{}\" overlaps the reverse zone of {prefix}", zone.readable());
            return Err(domain.place.error(problem, "choose a domain outside in-addr.arpa and ip6.arpa"));
        }
    }
    Ok(())
}

fn check_servers(domains: &[&Located<Template>], servers: &[Located<Name>]) -> Result<()> {
    for domain in domains {
        let zone = domain.value.as_name();
        if let Some(server) = servers.iter().find(|server| server.value.is_within(zone)) {
            let problem = format!(
                "the host name \"{}\" lies inside the served zone \"{}\" of {}",
                server.value.readable(),
                zone.readable(),
                domain.place.describe(),
            );
            let remedy = "names there belong to the link's devices (RFC 8766 §6.2), so set one outside every zone";
            return Err(server.place.error(problem, remedy));
        }
    }
    Ok(())
}
