//! The reverse zones of a prefix, and where their answers come from (RFC 8766 §5.4).
//!
//! A zone ends at a label, so a small prefix, one longer than /24 or /124, has only a part of the zone around it. It is
//! served there, for resolvers that are sent to us for all of that zone. It also has a classless zone of its own
//! (RFC 2317), such as `64-26.2.0.192.in-addr.arpa`, which can be delegated, and into which the parent has aliases.

use std::net::IpAddr;

use ipnet::IpNet;

use super::locate::feed;
use super::translate::Mapping;
use super::{Kind, LinkId, Site, Source, Zone};
use crate::wire::{Data, Name, Question, Record, Shape, Type, address_of_reverse, domain_list, reverse_name};

impl Zone {
    /// The small prefix whose classless zone this is.
    pub fn classless_prefix(&self) -> Option<IpNet> {
        let Kind::Reverse(parts) = &self.kind else { return None };
        let &(prefix, _) = parts.first()?;
        (classless_zone(prefix)? == self.apex).then_some(prefix)
    }

    /// Whether this is the zone around small prefixes, and has addresses that are not ours.
    pub fn is_partly_ours(&self) -> bool {
        let Kind::Reverse(parts) = &self.kind else { return false };
        let merged = IpNet::aggregate(&parts.iter().map(|&(prefix, _)| prefix).collect());
        self.classless_prefix().is_none() && merged.into_iter().all(is_small)
    }

    /// The CNAME records that lead into a classless zone from the zone above: one for each address, and those for the
    /// lists of domains under the subnet's own address (RFC 6763 §11).
    pub fn aliases(&self) -> Vec<Record> {
        let Some(prefix) = self.classless_prefix() else { return Vec::new() };
        let bits = prefix.max_prefix_len();
        let subnet = reverse_name(prefix.network(), bits);
        let lists = ["b", "db", "lb"].into_iter().filter_map(|list| subnet.prepend(&[list, "_dns-sd", "_udp"]).ok());
        let addresses = prefix.subnets(bits).into_iter().flatten().map(|host| reverse_name(host.addr(), bits));
        let alias = |name: Name| Record::new(name.clone(), Type::CNAME, Data::Name(name_in(&self.apex, name)));
        addresses.chain(lists).map(alias).collect()
    }
}

impl Site {
    /// `None` for an address that shares the zone around a small prefix, but is outside our prefixes.
    pub(super) fn reverse_source(&self, zone: &Zone, parts: &[(IpNet, LinkId)], question: &Question) -> Option<Source> {
        let plan_of = |address: Option<IpAddr>| {
            let (_, id) = parts.iter().find(|(prefix, _)| address.is_none_or(|address| prefix.contains(&address)))?;
            Some(&self.link(id)?.plan)
        };
        let Question { name, rtype } = question;
        let is_classless = zone.classless_prefix().is_some();
        let plain = if is_classless { name.rebase(&zone.apex, &zone.apex.parent()?)? } else { name.clone() };
        if let Some(address) = address_of_reverse(&plain) {
            return match (plan_of(Some(address)), *rtype) {
                (None, _) if !is_classless => None,
                (Some(plan), Type::PTR | Type::ANY | Type::NSEC) => {
                    let mapping = Mapping::new(&zone.apex, &plan.hosts, &plan.hosts);
                    Some(Source::Links(vec![feed(plan, plain, Type::PTR, mapping)]))
                }
                _ => Some(Source::Fixed(Vec::new())),
            };
        }
        // RFC 6763 §11: `b._dns-sd._udp` in front of the subnet's own address.
        let is_domain_list = Shape::of(&name.labels().take(3).collect::<Vec<_>>()) == Shape::Domains;
        let subnet = plain.parent().and_then(|rest| address_of_reverse(&rest.parent()?.parent()?));
        let plan = plan_of(subnet).filter(|_| is_domain_list);
        Some(Source::Fixed(plan.map(|plan| domain_list(name, plan.domains_to_browse())).unwrap_or_default()))
    }
}

/// The zones that cover `prefix`: a /23 is two /24 zones. A small prefix has the zone around it and its classless zone.
pub(super) fn reverse_zones(prefix: IpNet) -> Vec<Name> {
    if is_small(prefix) {
        return [zone_around(prefix)].into_iter().chain(classless_zone(prefix)).collect();
    }
    let bits = prefix.prefix_len().next_multiple_of(label_bits(prefix));
    prefix.subnets(bits).into_iter().flatten().map(|subnet| reverse_name(subnet.addr(), bits)).collect()
}

/// What `name` is called in the zone at `apex`. Only a classless zone has names for what lies outside it.
pub(super) fn name_in(apex: &Name, name: Name) -> Name {
    if name.is_within(apex) {
        return name;
    }
    apex.parent().and_then(|around| name.rebase(&around, apex)).unwrap_or(name)
}

/// The first address's label and the prefix length, joined by a hyphen: not every server takes the slash of RFC 2317.
fn classless_zone(prefix: IpNet) -> Option<Name> {
    if !is_small(prefix) {
        return None;
    }
    let first = match prefix.network() {
        IpAddr::V4(address) => address.octets()[3].to_string(),
        IpAddr::V6(address) => format!("{:x}", address.to_bits() & 0xF),
    };
    zone_around(prefix).prepend(&[format!("{first}-{}", prefix.prefix_len())]).ok()
}

fn zone_around(prefix: IpNet) -> Name {
    reverse_name(prefix.addr(), prefix.max_prefix_len() - label_bits(prefix))
}

fn is_small(prefix: IpNet) -> bool {
    prefix.prefix_len() > prefix.max_prefix_len() - label_bits(prefix)
}

/// How much of an address one label of its reverse name holds.
fn label_bits(prefix: IpNet) -> u8 {
    if prefix.addr().is_ipv4() { 8 } else { 4 }
}
