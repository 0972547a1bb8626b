//! What the configuration asks for an interface, before any overlap is considered.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::config::{Config, DEFAULT_QUERY_RATE, GroupConfig, LinkConfig, Pattern, ShareConfig};
use crate::site::{LinkId, Network, Plan, Unusable};
use crate::support::Wildcards;
use crate::wire::Name;

/// The part of a configuration that decides the links and zones.
#[derive(Clone, Debug, Default)]
pub(super) struct Wishes {
    pub links: Vec<LinkConfig>,
    pub groups: Vec<GroupConfig>,
    /// Our own name and those of our peers, which must stay outside every zone.
    pub servers: Vec<Name>,
    /// The interfaces that shares name.
    shared: Vec<Pattern>,
    /// The interfaces that a `[[service]]` names, sorted. They are links even while they are missing.
    kept: Vec<String>,
    /// The names that stand for remotes, and so for no interface.
    remotes: BTreeSet<LinkId>,
    /// The position of each `[[link]]`, by its interface.
    link_positions: Wildcards<usize>,
    /// The positions of the groups, by the links that they list.
    group_positions: Wildcards<Vec<usize>>,
    groups_of_all: Vec<usize>,
    /// For each of `shared`, whether it is a name and no pattern.
    sharing: Wildcards<bool>,
}

/// Where two want the same name or addresses, the lesser rank gets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// What the configuration spells out: a group's domain, a link's prefix.
    Reserved,
    /// A link that is named, by its position in the file.
    Named(usize),
    /// A link that a pattern matches and a `[[service]]` names, by the order of those names.
    Kept(usize),
    /// Any other link that a pattern matches, by its interface's index.
    Matched(u32),
}

impl Rank {
    pub fn is_of_pattern(self) -> bool {
        matches!(self, Self::Kept(_) | Self::Matched(_))
    }
}

/// What one link would serve if it were alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Wish {
    pub id: LinkId,
    /// With the configured prefixes. `None` if a domain would be too long.
    pub plan: Option<Plan>,
    /// The prefixes of its interface, if it is to serve those too, the largest first.
    pub own_prefixes: Vec<IpNet>,
}

impl Wishes {
    pub fn new(config: &Config) -> Self {
        let mut terms = Self {
            links: config.links.clone(),
            groups: config.groups.clone(),
            servers: servers_of(config).cloned().collect(),
            shared: shared_by(config).cloned().collect(),
            kept: config.services.keys().cloned().collect(),
            remotes: remotes_of(config),
            ..Self::default()
        };
        for (position, link) in config.links.iter().enumerate() {
            terms.link_positions.entry(link.interface.value.wildcard(), || position);
        }
        for (position, group) in config.groups.iter().enumerate() {
            if group.links.is_empty() {
                terms.groups_of_all.push(position);
            }
            for pattern in &group.links {
                terms.group_positions.entry(pattern.wildcard(), Vec::new).push(position);
            }
        }
        for pattern in shared_by(config) {
            terms.sharing.entry(pattern.wildcard(), || pattern.literal().is_some());
        }
        terms
    }

    /// Whether `config` has the same terms.
    pub fn are_those_of(&self, config: &Config) -> bool {
        self.links == config.links
            && self.groups == config.groups
            && self.servers.iter().eq(servers_of(config))
            && self.shared.iter().eq(shared_by(config))
            && self.kept.iter().eq(config.services.keys())
            && self.remotes == remotes_of(config)
    }

    /// Whether they name no interface, as those of no configuration do.
    pub fn are_blank(&self) -> bool {
        self.links.is_empty() && self.shared.is_empty() && self.groups.is_empty()
    }

    /// The interfaces that are links even while they are missing.
    pub fn named_interfaces(&self) -> impl Iterator<Item = String> {
        let patterns = self.links.iter().map(|link| &link.interface.value).chain(&self.shared);
        patterns.filter_map(Pattern::literal).chain(self.kept.iter().cloned())
    }

    /// What the first `[[link]]` that matches `id` asks for.
    pub fn wish(&self, network: &Network, id: &LinkId) -> Option<(Rank, Wish)> {
        let position = *self.link_positions.matching(id).min().filter(|_| !self.remotes.contains(id))?;
        let link = &self.links[position];
        let rank = match (link.interface.value.literal(), self.place_among_kept(id)) {
            (Some(_), _) => Rank::Named(position),
            (None, Some(place)) => Rank::Kept(place),
            (None, None) => Rank::Matched(index_of_matchable(network, id)?),
        };
        let own_prefixes = if link.auto_reverse { network.prefixes_of(id) } else { Vec::new() };
        Some((rank, Wish { id: id.clone(), plan: plan_of(link, id), own_prefixes }))
    }

    /// The domains of the groups that list `id`.
    pub fn groups_of(&self, id: &str) -> impl Iterator<Item = &Name> {
        let positions: BTreeSet<_> = self.group_positions.matching(id).flatten().chain(&self.groups_of_all).collect();
        positions.into_iter().map(|&position| self.groups[position].domain.value.as_name())
    }

    /// The plan that `id` has if a share names it and it has no zone.
    pub fn plan_without_zone(&self, network: &Network, id: &LinkId) -> Option<Plan> {
        let is_matchable = self.place_among_kept(id).is_some() || index_of_matchable(network, id).is_some();
        let is_shared = self.sharing.matching(id).any(|&is_named| is_named || is_matchable);
        (is_shared && !self.remotes.contains(id)).then(|| Plan {
            id: id.clone(),
            domain: Name::local().clone(),
            hosts: Name::local().clone(),
            prefixes: Vec::new(),
            browse_domains: Vec::new(),
            query_rate: DEFAULT_QUERY_RATE,
        })
    }

    fn place_among_kept(&self, id: &str) -> Option<usize> {
        self.kept.binary_search_by(|kept| kept.as_str().cmp(id)).ok()
    }
}

impl Wish {
    pub fn domains(&self) -> impl Iterator<Item = &Name> {
        self.plan.iter().flat_map(Plan::domains)
    }
}

fn plan_of(link: &LinkConfig, id: &LinkId) -> Option<Plan> {
    Some(Plan {
        id: id.clone(),
        domain: link.domain.value.fill(id)?,
        hosts: link.host_domain.as_ref().unwrap_or(&link.domain).value.fill(id)?,
        prefixes: link.reverse.iter().map(|prefix| prefix.value).collect(),
        browse_domains: link.browse_domains.iter().filter_map(|template| template.fill(id)).collect(),
        query_rate: link.query_rate,
    })
}

/// A pattern matches only an interface that is there, and never loopback.
fn index_of_matchable(network: &Network, name: &str) -> Option<u32> {
    let interface = network.interface_named(name)?;
    (interface.multicast != Err(Unusable::Loopback)).then_some(interface.index)
}

fn servers_of(config: &Config) -> impl Iterator<Item = &Name> {
    [&config.hostname].into_iter().chain(&config.peers)
}

fn shared_by(config: &Config) -> impl Iterator<Item = &Pattern> {
    config.shares.iter().flat_map(ShareConfig::interfaces)
}

fn remotes_of(config: &Config) -> BTreeSet<LinkId> {
    config.remotes.iter().map(|remote| remote.name.value.clone()).collect()
}
