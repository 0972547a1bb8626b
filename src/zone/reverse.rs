//! Where the answers in a reverse zone come from (RFC 8766 §5.4).

use std::net::IpAddr;

use ipnet::IpNet;

use super::locate::feed;
use super::translate::Mapping;
use super::{LinkId, Site, Source};
use crate::wire::{Question, Shape, Type, address_of_reverse, domain_list};

impl Site {
    /// `None` for an address that shares the zone but is outside our prefixes.
    pub(super) fn reverse_source(&self, parts: &[(IpNet, LinkId)], question: &Question) -> Option<Source> {
        let plan_of = |address: Option<IpAddr>| {
            let (_, id) = parts.iter().find(|(prefix, _)| address.is_none_or(|it| prefix.contains(&it)))?;
            Some(&self.link(id)?.plan)
        };
        let Question { name, rtype } = question;
        if let Some(address) = address_of_reverse(name) {
            let plan = plan_of(Some(address))?;
            let mapping = Mapping::new(&plan.hosts, &plan.hosts, &plan.hosts);
            return Some(match *rtype {
                Type::PTR | Type::ANY | Type::NSEC => Source::Links(vec![feed(plan, name.clone(), Type::PTR, mapping)]),
                _ => Source::Fixed(Vec::new()),
            });
        }
        // RFC 6763 §11: `b._dns-sd._udp` in front of the subnet's own address.
        let is_domain_list = Shape::of(&name.labels().take(3).collect::<Vec<_>>()) == Shape::Domains;
        let subnet = name.parent().and_then(|it| address_of_reverse(&it.parent()?.parent()?));
        let plan = plan_of(subnet).filter(|_| is_domain_list);
        Some(Source::Fixed(plan.map(|it| domain_list(name, it.domains_to_browse())).unwrap_or_default()))
    }
}
