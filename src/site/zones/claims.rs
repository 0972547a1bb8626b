//! Which link gets a name or a prefix that several want.
//!
//! A link gives way to those of a lesser [`Rank`], and to no other. The outcome is thus the same in whatever order the
//! interfaces came, and a change has to be followed only to the higher ranks that want what changed hands.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ipnet::IpNet;

use super::wishes::{Rank, Wish, Wishes};
use crate::site::{LinkId, Plan};
use crate::support::PrefixIndex;
use crate::wire::{Name, NameIndex, reverse_name};

/// What each link with a `[[link]]` wants, and what it got.
#[derive(Clone, Debug, Default)]
pub(super) struct ZoneClaims {
    by_rank: BTreeMap<Rank, ZoneClaim>,
    ranks: HashMap<LinkId, Rank>,
    /// Who wants each domain, whether or not it got it.
    domains: NameIndex<Rank>,
    /// The same for prefixes.
    prefixes: PrefixIndex<Rank>,
    /// The claims that are to be decided again.
    due: BTreeSet<Rank>,
}

#[derive(Clone, Debug)]
struct ZoneClaim {
    wish: Wish,
    plan: Option<Plan>,
    /// What it did not get, and why.
    problems: Vec<String>,
}

/// What became of a claim that was decided again.
pub(super) struct ClaimOutcome {
    pub old: Option<Plan>,
    pub new: Option<Plan>,
    pub new_problems: Vec<String>,
}

impl ZoneClaims {
    /// No link wants anything yet.
    pub fn new(terms: &Wishes) -> Self {
        let mut claims = Self::default();
        for group in &terms.groups {
            claims.domains.insert(group.domain.value.as_name(), Rank::Reserved);
        }
        for prefix in terms.links.iter().flat_map(|link| &link.reverse) {
            claims.prefixes.insert(prefix.value, Rank::Reserved);
        }
        claims
    }

    pub fn rank(&self, id: &str) -> Option<Rank> {
        self.ranks.get(id).copied()
    }

    pub fn plan(&self, id: &str) -> Option<&Plan> {
        self.plan_at(self.rank(id)?)
    }

    /// By rank.
    pub fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.by_rank.values().filter_map(|claim| claim.plan.as_ref())
    }

    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.by_rank.values().flat_map(|claim| &claim.problems)
    }

    /// Forgets the claim of `id`.
    pub fn withdraw(&mut self, id: &str) {
        let Some(rank) = self.ranks.remove(id) else { return };
        let Some(ZoneClaim { wish, plan, .. }) = self.by_rank.remove(&rank) else { return };
        self.unfile(rank, &wish);
        self.call_rivals(rank, plan.as_ref(), None);
    }

    /// Notes what the link of `rank` wants. If it had another rank, that claim must have been withdrawn.
    pub fn submit(&mut self, rank: Rank, wish: Wish) {
        let (mut plan, mut problems) = (None, Vec::new());
        if let Some(old) = self.by_rank.remove(&rank) {
            self.unfile(rank, &old.wish);
            (plan, problems) = (old.plan, old.problems);
        }
        for domain in wish.domains() {
            self.domains.insert(domain, rank);
        }
        for &prefix in &wish.own_prefixes {
            self.prefixes.insert(prefix, rank);
        }
        self.ranks.insert(wish.id.clone(), rank);
        self.by_rank.insert(rank, ZoneClaim { wish, plan, problems });
        self.due.insert(rank);
    }

    /// Decides the least claim that is due. No domain may hold one of `servers`.
    pub fn decide_next(&mut self, servers: &[Name]) -> Option<ClaimOutcome> {
        let rank = std::iter::from_fn(|| self.due.pop_first()).find(|rank| self.by_rank.contains_key(rank))?;
        let wish = &self.by_rank[&rank].wish;
        let (new, problems) = match self.grant(rank, wish, servers) {
            Ok((plan, problems)) => (Some(plan), problems),
            Err(why) => (None, vec![format!("link {} is not served: {why}", wish.id.escape_debug())]),
        };
        let claim = self.by_rank.get_mut(&rank)?;
        let new_problems = problems.iter().filter(|problem| !claim.problems.contains(problem)).cloned().collect();
        claim.problems = problems;
        let old = std::mem::replace(&mut claim.plan, new.clone());
        self.call_rivals(rank, old.as_ref(), new.as_ref());
        Some(ClaimOutcome { old, new, new_problems })
    }

    /// What `wish` gets, and why it does not get the other prefixes.
    fn grant(&self, rank: Rank, wish: &Wish, servers: &[Name]) -> Result<(Plan, Vec<String>), String> {
        let mut plan = wish.plan.clone().ok_or("its domain would be too long")?;
        for domain in plan.domains() {
            if let Some(other) = self.obstacle_to_domain(rank, domain, servers) {
                return Err(format!("its zone \"{}\" would overlap \"{}\"", domain.readable(), other.readable()));
            }
        }
        let mut problems = Vec::new();
        for &own in &wish.own_prefixes {
            if plan.prefixes.iter().any(|other| own.contains(other) || other.contains(&own)) {
                continue;
            }
            match self.obstacle_to_prefix(rank, own) {
                Some(other) => problems.push(format!("link {:?} does not serve {own}: it overlaps {other}", wish.id)),
                None => plan.prefixes.push(own),
            }
        }
        Ok((plan, problems))
    }

    fn obstacle_to_domain(&self, rank: Rank, domain: &Name, servers: &[Name]) -> Option<Name> {
        let is_taken = |rival| rival == Rank::Reserved || (rival < rank && self.plan_at(rival).is_some());
        let zone = self.domains.overlapping(domain).find(|&(_, rival)| is_taken(rival)).map(|(zone, _)| zone);
        if let Some(other) = zone.or_else(|| servers.iter().find(|server| server.is_within(domain))) {
            return Some(other.clone());
        }
        // Any interface may come to need a reverse zone there.
        let reverse_trees = [[0; 4].into(), [0; 16].into()].into_iter().map(|address| reverse_name(address, 0));
        let mut forbidden = reverse_trees.filter(|_| rank.is_of_pattern());
        forbidden.find(|tree| domain.is_within(tree) || tree.is_within(domain))
    }

    fn obstacle_to_prefix(&self, rank: Rank, prefix: IpNet) -> Option<String> {
        let is_taken = |&(other, rival): &(IpNet, Rank)| {
            let has_it = || self.plan_at(rival).is_some_and(|plan| plan.prefixes.contains(&other));
            rival == Rank::Reserved || (rival < rank && has_it())
        };
        if let Some((other, _)) = self.prefixes.overlapping(prefix).find(is_taken) {
            return Some(other.to_string());
        }
        let reverse = reverse_name(prefix.addr(), prefix.prefix_len());
        let (zone, _) = self.domains.overlapping(&reverse).find(|(_, rival)| !rival.is_of_pattern())?;
        Some(format!("the zone \"{}\"", zone.readable()))
    }

    /// Makes the higher ranks due that want something which `rank` has gained or lost.
    fn call_rivals(&mut self, rank: Rank, old: Option<&Plan>, new: Option<&Plan>) {
        let mut rivals = Vec::new();
        if old.is_some() != new.is_some() {
            for domain in old.or(new).into_iter().flat_map(Plan::domains) {
                rivals.extend(self.domains.overlapping(domain).map(|(_, rival)| rival));
            }
        }
        let prefixes_of =
            |plan: Option<&Plan>| plan.iter().flat_map(|it| &it.prefixes).copied().collect::<BTreeSet<_>>();
        for &prefix in prefixes_of(old).symmetric_difference(&prefixes_of(new)) {
            rivals.extend(self.prefixes.overlapping(prefix).map(|(_, rival)| rival));
        }
        self.due.extend(rivals.into_iter().filter(|&rival| rival > rank));
    }

    fn unfile(&mut self, rank: Rank, wish: &Wish) {
        for domain in wish.domains() {
            self.domains.remove(domain, rank);
        }
        for &prefix in &wish.own_prefixes {
            self.prefixes.remove(prefix, rank);
        }
    }

    fn plan_at(&self, rank: Rank) -> Option<&Plan> {
        self.by_rank.get(&rank)?.plan.as_ref()
    }
}
