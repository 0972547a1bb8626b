//! Which zones a configuration gives on a network, and which zone a name is in.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use ipnet::IpNet;

use super::reverse::reverse_zones;
use super::{Network, Unusable};
use crate::config::{Config, DEFAULT_QUERY_RATE, LinkConfig, Pattern, ShareConfig, Template};
use crate::wire::Name;

/// Names a link by its interface.
pub type LinkId = Arc<str>;

/// The names of one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The interface.
    pub id: LinkId,
    /// The domain of its services.
    pub domain: Name,
    /// The domain of its hosts, which may be the same.
    pub hosts: Name,
    /// The prefixes whose reverse zones it serves.
    pub prefixes: Vec<IpNet>,
    /// The domains that its own clients are told to browse.
    pub browse_domains: Vec<Name>,
    /// Query packets a second.
    pub query_rate: usize,
}

/// A zone that we are the authority for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone {
    /// Its name.
    pub apex: Name,
    /// What it maps.
    pub kind: Kind,
}

/// What a zone maps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A link's `.local`, for services (RFC 8766 §5.1).
    Services(LinkId),
    /// A link's `.local`, for hosts (RFC 8766 §5.3).
    Hosts(LinkId),
    /// The services of several links, each under its own link's domain.
    Group(Vec<LinkId>),
    /// Addresses (RFC 8766 §5.4). Small prefixes of several links can share one zone, and each has its own too.
    Reverse(Vec<(IpNet, LinkId)>),
}

/// Every link and zone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    /// The links that have zones.
    pub plans: Vec<Plan>,
    /// The links that only a share names. Their domains are `.local`.
    pub unzoned: Vec<Plan>,
    /// What a pattern matched but cannot be served, and why.
    pub problems: Vec<String>,
    zones: Vec<Zone>,
    /// By the apex's wire form in lower case.
    by_apex: HashMap<Vec<u8>, usize>,
}

impl Plan {
    /// Whether DNS clients can browse it.
    pub fn has_zone(&self) -> bool {
        self.domain != *Name::local()
    }

    /// What its own clients should browse: what is configured, or else its own domain.
    pub(super) fn domains_to_browse(&self) -> &[Name] {
        if self.browse_domains.is_empty() { std::slice::from_ref(&self.domain) } else { &self.browse_domains }
    }
}

impl Layout {
    /// What `config` gives on `network`. A named interface has its zones even while it is missing.
    pub fn new(config: &Config, network: &Network) -> Self {
        let mut layout = Self::default();
        for group in &config.groups {
            layout.add_zone(group.domain.value.as_name().clone(), Kind::Group(Vec::new()));
        }
        let named = config.links.iter().filter_map(|link| link.interface.value.literal());
        let present = network.interfaces().iter().filter(|it| it.multicast != Err(Unusable::Loopback));
        // Named interfaces come first: their zones are known not to overlap, and a pattern's must give way.
        for interface in named.chain(present.map(|it| it.name.clone())) {
            let link = config.links.iter().find(|link| link.interface.value.matches(&interface));
            if let Some(link) = link.filter(|_| layout.plans.iter().all(|plan| *plan.id != interface))
                && let Err(why) = layout.add_link(config, network, link, &interface)
            {
                layout.problems.push(format!("link {} is not served: {why}", interface.escape_debug()));
            }
        }
        for (group, zone) in config.groups.iter().zip(&mut layout.zones) {
            let is_member = |id: &LinkId| group.links.is_empty() || group.links.iter().any(|it| it.matches(id));
            zone.kind = Kind::Group(layout.plans.iter().map(|plan| plan.id.clone()).filter(is_member).collect());
        }
        layout.add_unzoned(config, network);
        layout
    }

    /// Every link, with or without zones.
    pub fn links(&self) -> impl Iterator<Item = &Plan> {
        self.plans.iter().chain(&self.unzoned)
    }

    /// The zones: the groups, then link by link.
    pub fn zones(&self) -> &[Zone] {
        &self.zones
    }

    /// The zone that `name` is in.
    pub fn zone_of(&self, name: &Name) -> Option<&Zone> {
        name.to_lowercase().suffixes().find_map(|suffix| self.by_apex.get(suffix)).map(|&index| &self.zones[index])
    }

    fn add_link(
        &mut self,
        config: &Config,
        network: &Network,
        link: &LinkConfig,
        interface: &str,
    ) -> Result<(), String> {
        let fill = |template: &Template| template.fill(interface).ok_or("its domain would be too long");
        let domain = fill(&link.domain.value)?;
        let hosts = link.host_domain.as_ref().map_or(Ok(domain.clone()), |template| fill(&template.value))?;
        for apex in [&domain, &hosts] {
            let zones = self.zones.iter().map(|zone| &zone.apex).filter(|other| apex.is_within(other));
            let inside = self.zones.iter().map(|zone| &zone.apex).chain([&config.hostname]).chain(&config.peers);
            if let Some(other) = zones.chain(inside.filter(|other| other.is_within(apex))).next() {
                return Err(format!("its zone \"{}\" would overlap \"{}\"", apex.readable(), other.readable()));
            }
        }
        let id = LinkId::from(interface);
        self.add_zone(domain.clone(), Kind::Services(id.clone()));
        if hosts != domain {
            self.add_zone(hosts.clone(), Kind::Hosts(id.clone()));
        }
        let mut prefixes: Vec<_> = link.reverse.iter().map(|prefix| prefix.value).collect();
        for own in network.prefixes_of(interface).filter(|_| link.auto_reverse) {
            let overlaps = |other: &IpNet| own.contains(other) || other.contains(&own);
            let configured = config.links.iter().flat_map(|link| &link.reverse).map(|prefix| &prefix.value);
            let mut taken = configured.chain(self.plans.iter().flat_map(|plan| &plan.prefixes));
            match taken.find(|other| overlaps(other)) {
                _ if prefixes.iter().any(overlaps) => {}
                None => prefixes.push(own),
                Some(other) => {
                    self.problems.push(format!("link {interface:?} does not serve {own}: it overlaps {other}"))
                }
            }
        }
        for &prefix in &prefixes {
            for apex in reverse_zones(prefix) {
                match self.by_apex.get(apex.as_wire()).map(|&index| &mut self.zones[index].kind) {
                    Some(Kind::Reverse(parts)) => parts.push((prefix, id.clone())),
                    _ => self.add_zone(apex, Kind::Reverse(vec![(prefix, id.clone())])),
                }
            }
        }
        let browse_domains = link.browse_domains.iter().filter_map(|template| template.fill(interface)).collect();
        self.plans.push(Plan { id, domain, hosts, prefixes, browse_domains, query_rate: link.query_rate });
        Ok(())
    }

    fn add_unzoned(&mut self, config: &Config, network: &Network) {
        let patterns = || config.shares.iter().flat_map(ShareConfig::interfaces);
        let present = network.interfaces().iter().filter(|it| it.multicast != Err(Unusable::Loopback));
        let matched = present.map(|it| it.name.clone()).filter(|name| patterns().any(|it| it.matches(name)));
        let mut interfaces: BTreeSet<_> = patterns().filter_map(Pattern::literal).chain(matched).collect();
        for plan in &self.plans {
            interfaces.remove(&*plan.id);
        }
        let plan = |interface: String| Plan {
            id: interface.into(),
            domain: Name::local().clone(),
            hosts: Name::local().clone(),
            prefixes: Vec::new(),
            browse_domains: Vec::new(),
            query_rate: DEFAULT_QUERY_RATE,
        };
        self.unzoned = interfaces.into_iter().map(plan).collect();
    }

    fn add_zone(&mut self, apex: Name, kind: Kind) {
        self.by_apex.insert(apex.to_lowercase().as_wire().to_vec(), self.zones.len());
        self.zones.push(Zone { apex, kind });
    }
}
