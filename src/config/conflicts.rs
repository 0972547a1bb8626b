//! Faults that lie between two values, each of which is fine alone.

use super::table::Result;
use super::{Config, Given, Place};
use crate::wire::{Name, reverse_name};

/// Checks `config`, whose name servers were given as `servers`.
pub(super) fn check(config: &Config, servers: &[Given<Name>]) -> Result<()> {
    each_pair(config.links.iter().map(|link| &link.interface), |earlier, later| {
        let is_shadowed = later.value.literal().map_or(earlier.value == later.value, |it| earlier.value.matches(&it));
        let problem = format!("\"{}\" is already served by {}", later.value, describe(&earlier.place));
        fail_if(is_shadowed, &later.place, problem, "give an interface one [[link]], and put patterns last")
    })?;

    let prefixes = config.links.iter().flat_map(|link| &link.reverse);
    each_pair(prefixes.clone(), |earlier, later| {
        let overlap = earlier.value.contains(&later.value) || later.value.contains(&earlier.value);
        let problem = format!("{} overlaps {} of {}", later.value, earlier.value, describe(&earlier.place));
        fail_if(overlap, &later.place, problem, "give each address to one link")
    })?;

    let domains = config.links.iter().flat_map(|link| [&link.domain].into_iter().chain(&link.host_domain));
    let domains = domains.chain(config.groups.iter().map(|group| &group.domain));
    each_pair(domains.clone(), |earlier, later| {
        let (a, b) = (earlier.value.as_name(), later.value.as_name());
        // Two patterns may share a template: their interfaces tell the zones apart.
        let overlap = (a.is_within(b) || b.is_within(a)) && !(a == b && later.value.is_open());
        let (a, b) = (a.readable(), b.readable());
        let problem = format!("the zone \"{b}\" overlaps \"{a}\" of {}", describe(&earlier.place));
        fail_if(overlap, &later.place, problem, "choose domains that neither equal nor lie inside one another")
    })?;

    for domain in domains {
        let zone = domain.value.as_name();
        for prefix in prefixes.clone() {
            let reverse = reverse_name(prefix.value.addr(), prefix.value.prefix_len());
            let problem = format!("the zone \"{}\" overlaps the reverse zone of {}", zone.readable(), prefix.value);
            let overlap = zone.is_within(&reverse) || reverse.is_within(zone);
            fail_if(overlap, &domain.place, problem, "choose a domain outside in-addr.arpa and ip6.arpa")?;
        }
        for server in servers {
            let problem = format!(
                "the host name \"{}\" lies inside the served zone \"{}\" of {}",
                server.value.readable(),
                zone.readable(),
                describe(&domain.place),
            );
            let remedy = "names there belong to the link's devices (RFC 8766 §6.2), so set one outside every zone";
            fail_if(server.value.is_within(zone), &server.place, problem, remedy)?;
        }
    }
    Ok(())
}

fn each_pair<T: Copy>(items: impl Iterator<Item = T> + Clone, check: impl Fn(T, T) -> Result<()>) -> Result<()> {
    let mut numbered = items.clone().enumerate();
    numbered.try_for_each(|(index, later)| items.clone().take(index).try_for_each(|earlier| check(earlier, later)))
}

fn fail_if(is_wrong: bool, place: &Place, problem: String, remedy: &str) -> Result<()> {
    if is_wrong { Err(place.error(problem, remedy)) } else { Ok(()) }
}

fn describe(place: &Place) -> String {
    place.line.map_or_else(|| place.source.clone(), |line| format!("line {line}"))
}
