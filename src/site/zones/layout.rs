//! Which zones a configuration gives on a network, and which zone a name is in.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ipnet::IpNet;

use super::claims::{ClaimOutcome, ZoneClaims};
use super::reverse_names::reverse_zones;
use super::wishes::{Rank, Wishes};
use crate::config::Config;
use crate::site::{LinkId, Network, Plan};
use crate::wire::Name;

/// A zone that we are the authority for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone {
    /// Its name.
    pub apex: Name,
    /// What it maps.
    pub kind: ZoneKind,
}

/// What a zone maps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ZoneKind {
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
#[derive(Clone, Debug, Default)]
pub struct Layout {
    terms: Wishes,
    claims: ZoneClaims,
    /// The links that only a share names. Their domains are `.local`.
    unzoned: BTreeMap<LinkId, Plan>,
    /// By the apex's wire form in lower case.
    zones: HashMap<Vec<u8>, Zone>,
}

/// How one layout differs from another.
#[derive(Debug, Default)]
pub(in crate::site) struct LayoutChange {
    /// The links that have come or gone, or have another plan.
    pub links: BTreeSet<LinkId>,
    /// The zones that have come or gone, or map other links or other names.
    pub zones: BTreeSet<Name>,
    /// The problems that are new.
    pub problems: Vec<String>,
}

impl Layout {
    /// What `config` gives on `network`. A named interface has its zones even while it is missing.
    pub fn new(config: &Config, network: &Network) -> Self {
        let terms = Wishes::new(config);
        let mut layout = Self { claims: ZoneClaims::new(&terms), terms, ..Self::default() };
        for group in &config.groups {
            layout.add_zone(group.domain.value.as_name(), ZoneKind::Group(Vec::new()));
        }
        let present = network.interfaces().iter().map(|interface| interface.name.clone());
        let interfaces = layout.terms.named_interfaces().chain(present).map(LinkId::from).collect();
        layout.update(network, &interfaces);
        layout
    }

    /// The links that have zones: those that are named, and then those that a pattern matches.
    pub fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.claims.plans()
    }

    /// Every link, with or without zones.
    pub fn links(&self) -> impl Iterator<Item = &Plan> {
        self.plans().chain(self.unzoned.values())
    }

    /// One link, with or without zones.
    pub fn plan(&self, id: &str) -> Option<&Plan> {
        self.claims.plan(id).or_else(|| self.unzoned.get(id))
    }

    /// What a pattern matched but cannot be served, and why.
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.claims.problems()
    }

    /// The zones: the groups, then link by link.
    pub fn zones(&self) -> impl Iterator<Item = &Zone> {
        let groups = self.terms.groups.iter().filter_map(|group| self.zone_of(group.domain.value.as_name()));
        let mut others: Vec<_> = self.zones.values().filter_map(|zone| Some((self.place_of(zone)?, zone))).collect();
        others.sort_unstable_by_key(|&(place, zone)| (place, &zone.apex));
        groups.chain(others.into_iter().map(|(_, zone)| zone))
    }

    /// The zone that `name` is in.
    pub fn zone_of(&self, name: &Name) -> Option<&Zone> {
        name.to_lowercase().suffixes().find_map(|suffix| self.zones.get(suffix))
    }

    /// Whether it was made from no configuration.
    pub(in crate::site) fn is_blank(&self) -> bool {
        self.terms.are_blank()
    }

    /// Whether `config` would give the same links and zones, on any network.
    pub(in crate::site) fn is_for(&self, config: &Config) -> bool {
        self.terms.are_those_of(config)
    }

    /// Follows `network`, in which only the interfaces with the names `changed` are not as they were.
    pub(in crate::site) fn update(&mut self, network: &Network, changed: &BTreeSet<LinkId>) -> LayoutChange {
        let mut revision = LayoutChange::default();
        let wishes: Vec<_> = changed.iter().map(|id| (id, self.terms.wish(network, id))).collect();
        // All withdraw first, as a renamed interface takes the rank of the link that it was.
        for (id, wish) in &wishes {
            if self.claims.rank(id) != wish.as_ref().map(|&(rank, _)| rank) {
                if let Some(plan) = self.claims.plan(id).cloned() {
                    self.exchange(Some(&plan), None, &mut revision);
                }
                self.claims.withdraw(id);
            }
        }
        for (rank, wish) in wishes.into_iter().filter_map(|(_, wish)| wish) {
            self.claims.submit(rank, wish);
        }
        while let Some(ClaimOutcome { old, new, new_problems }) = self.claims.decide_next(&self.terms.servers) {
            revision.problems.extend(new_problems);
            if old != new {
                self.exchange(old.as_ref(), new.as_ref(), &mut revision);
            }
        }
        for id in changed | &revision.links {
            let plan = self.terms.plan_without_zone(network, &id).filter(|_| self.claims.plan(&id).is_none());
            if plan.as_ref() != self.unzoned.get(&id) {
                self.unzoned.remove(&id);
                self.unzoned.extend(plan.map(|plan| (id.clone(), plan)));
                revision.links.insert(id);
            }
        }
        revision
    }

    /// How this differs from `old`.
    pub(in crate::site) fn compare_with(&self, old: &Self) -> LayoutChange {
        let mut revision = LayoutChange::default();
        for (one, other) in [(self, old), (old, self)] {
            for plan in one.links() {
                let counterpart = other.plan(&plan.id);
                let has_other_names = counterpart.is_none_or(|counterpart| !counterpart.has_names_of(plan));
                if has_other_names || counterpart != Some(plan) {
                    revision.links.insert(plan.id.clone());
                }
                if has_other_names && plan.has_zone() {
                    revision.zones.extend(plan.apexes().chain(one.terms.groups_of(&plan.id).cloned()));
                }
            }
            for (key, zone) in &one.zones {
                let is_same = |it: &Zone| it.kind == zone.kind && it.apex.as_wire() == zone.apex.as_wire();
                if !other.zones.get(key).is_some_and(is_same) {
                    revision.zones.insert(zone.apex.clone());
                }
            }
        }
        let known: BTreeSet<_> = old.problems().collect();
        revision.problems = self.problems().filter(|problem| !known.contains(problem)).cloned().collect();
        revision
    }

    /// The rank of the first link of `zone`, and the place of the zone among that link's.
    fn place_of(&self, zone: &Zone) -> Option<(Rank, usize)> {
        let (id, place) = match &zone.kind {
            ZoneKind::Group(_) => return None,
            ZoneKind::Services(id) => (id, 0),
            ZoneKind::Hosts(id) => (id, 1),
            ZoneKind::Reverse(parts) => {
                let (prefix, id) = parts.first()?;
                (id, 2 + self.claims.plan(id)?.prefixes.iter().position(|other| other == prefix)?)
            }
        };
        Some((self.claims.rank(id)?, place))
    }

    /// Gives one link the zones of `new` for those of `old`. Under the same terms, two plans of a link can differ only
    /// in their prefixes.
    fn exchange(&mut self, old: Option<&Plan>, new: Option<&Plan>, revision: &mut LayoutChange) {
        let Some(plan) = new.or(old) else { return };
        revision.links.insert(plan.id.clone());
        if old.is_none() {
            self.add_domains(plan);
        } else if new.is_none() {
            self.remove_domains(plan);
        }
        if old.is_none() || new.is_none() {
            revision.zones.extend(plan.domains().chain(self.terms.groups_of(&plan.id)).cloned());
        }
        let [before, after] = [old, new].map(|plan| plan.map_or(&[][..], |plan| &plan.prefixes));
        for &prefix in before.iter().filter(|prefix| !after.contains(prefix)) {
            for apex in reverse_zones(prefix) {
                self.remove_part(&apex, prefix, &plan.id);
                revision.zones.insert(apex);
            }
        }
        for &prefix in after.iter().filter(|prefix| !before.contains(prefix)) {
            for apex in reverse_zones(prefix) {
                self.add_part(&apex, prefix, &plan.id);
                revision.zones.insert(apex);
            }
        }
    }

    fn add_domains(&mut self, plan: &Plan) {
        let kinds = [ZoneKind::Services(plan.id.clone()), ZoneKind::Hosts(plan.id.clone())];
        for (domain, kind) in plan.domains().zip(kinds) {
            self.add_zone(domain, kind);
        }
        let rank = self.claims.rank(&plan.id);
        for group in self.terms.groups_of(&plan.id) {
            if let Some(Zone { kind: ZoneKind::Group(members), .. }) = self.zones.get_mut(&key_of(group)) {
                members.insert(members.partition_point(|id| self.claims.rank(id) < rank), plan.id.clone());
            }
        }
    }

    fn remove_domains(&mut self, plan: &Plan) {
        for key in plan.domains().map(key_of) {
            // A link of a lesser rank may have taken the name already.
            if let Some(Zone { kind: ZoneKind::Services(id) | ZoneKind::Hosts(id), .. }) = self.zones.get(&key)
                && *id == plan.id
            {
                self.zones.remove(&key);
            }
        }
        let rank = self.claims.rank(&plan.id);
        for group in self.terms.groups_of(&plan.id) {
            if let Some(Zone { kind: ZoneKind::Group(members), .. }) = self.zones.get_mut(&key_of(group))
                && let Ok(at) = members.binary_search_by_key(&rank, |id| self.claims.rank(id))
            {
                members.remove(at);
            }
        }
    }

    fn add_part(&mut self, apex: &Name, prefix: IpNet, id: &LinkId) {
        let empty = || Zone { apex: apex.clone(), kind: ZoneKind::Reverse(Vec::new()) };
        if let ZoneKind::Reverse(parts) = &mut self.zones.entry(key_of(apex)).or_insert_with(empty).kind {
            parts.push((prefix, id.clone()));
            parts.sort_by_key(|(prefix, id)| (self.claims.rank(id), *prefix));
        }
    }

    fn remove_part(&mut self, apex: &Name, prefix: IpNet, id: &LinkId) {
        let key = key_of(apex);
        if let Some(Zone { kind: ZoneKind::Reverse(parts), .. }) = self.zones.get_mut(&key) {
            parts.retain(|part| (part.0, &part.1) != (prefix, id));
            if parts.is_empty() {
                self.zones.remove(&key);
            }
        }
    }

    fn add_zone(&mut self, apex: &Name, kind: ZoneKind) {
        self.zones.insert(key_of(apex), Zone { apex: apex.clone(), kind });
    }
}

fn key_of(apex: &Name) -> Vec<u8> {
    apex.as_wire().to_ascii_lowercase()
}
