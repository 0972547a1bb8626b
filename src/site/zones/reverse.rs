//! Where the answers of a reverse zone come from (RFC 8766 §5.4).

use std::net::IpAddr;

use ipnet::IpNet;

use super::feed::feed;
use super::reverse_names::{classless_zone, is_small, name_in};
use super::translate::Mapping;
use crate::site::{AnswerSource, LinkId, Zone, ZoneKind, Zones};
use crate::wire::{Data, Name, Question, Record, Shape, Type, address_of_reverse, domain_list, reverse_name};

impl Zone {
    /// The small prefix whose classless zone this is.
    pub fn classless_prefix(&self) -> Option<IpNet> {
        let ZoneKind::Reverse(parts) = &self.kind else { return None };
        let &(prefix, _) = parts.first()?;
        (classless_zone(prefix)? == self.apex).then_some(prefix)
    }

    /// Whether this is the zone around small prefixes, and has addresses that are not ours.
    pub fn is_partly_ours(&self) -> bool {
        let ZoneKind::Reverse(parts) = &self.kind else { return false };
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

impl Zones {
    /// `None` for an address that shares the zone around a small prefix, but is outside our prefixes.
    pub(super) fn reverse_source(
        &self,
        zone: &Zone,
        parts: &[(IpNet, LinkId)],
        question: &Question,
    ) -> Option<AnswerSource> {
        let plan_of = |address: Option<IpAddr>| {
            let (_, id) = parts.iter().find(|(prefix, _)| address.is_none_or(|address| prefix.contains(&address)))?;
            self.layout.plan(id)
        };
        let Question { name, rtype } = question;
        let is_classless = zone.classless_prefix().is_some();
        let plain = if is_classless { name.rebase(&zone.apex, &zone.apex.parent()?)? } else { name.clone() };
        if let Some(address) = address_of_reverse(&plain) {
            return match (plan_of(Some(address)), *rtype) {
                (None, _) if !is_classless => None,
                (Some(plan), Type::PTR | Type::ANY | Type::NSEC) => {
                    let mapping = Mapping::new(&zone.apex, &plan.hosts, &plan.hosts);
                    Some(AnswerSource::Links(vec![feed(plan, plain, Type::PTR, mapping)]))
                }
                _ => Some(AnswerSource::Fixed(Vec::new())),
            };
        }
        // RFC 6763 §11: `b._dns-sd._udp` in front of the subnet's own address.
        let is_domain_list = Shape::of(&name.labels().take(3).collect::<Vec<_>>()) == Shape::Domains;
        let subnet = plain.parent().and_then(|rest| address_of_reverse(&rest.parent()?.parent()?));
        let plan = plan_of(subnet).filter(|_| is_domain_list);
        Some(AnswerSource::Fixed(plan.map(|plan| domain_list(name, plan.domains_to_browse())).unwrap_or_default()))
    }
}
