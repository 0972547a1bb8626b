//! The rules, filed by whom they are for, and the views that they have given so far.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::by_service::RulesByService;
use super::ranges::representatives;
use super::view::{Class, Clauses, View};
use crate::config::{Clause, Clients, Rule};
use crate::support::{PrefixIndex, Wildcards};

/// How much the remembered views may weigh together. A unit is about eight bytes.
const MAX_WEIGHT: usize = 4 << 20;
/// What a remembered view weighs apart from its clauses.
const VIEW_WEIGHT: usize = 64;
const RUN_WEIGHT: usize = 2;
/// What a clause weighs where it is filed for one class alone.
const FILING_WEIGHT: usize = 64;
/// A class that is in more audiences has its clauses filed together, so that no decision has to ask more parts.
const MAX_PARTS: usize = 8;

/// Finds the view of a client. It knows nothing of the network, so no change there outdates what it remembers.
#[derive(Debug, Default)]
pub(super) struct RulesByClient {
    /// What each rule says.
    clauses: Vec<Clause>,
    audiences: Vec<Audience>,
    /// The audiences, by the prefixes that they name.
    by_prefix: PrefixIndex<usize>,
    /// The audiences that name `local`.
    local: Vec<usize>,
    /// The audiences that name links and no addresses, by those links.
    by_link: Wildcards<Vec<usize>>,
    /// The audiences that name neither.
    universal: Vec<usize>,
    names_links: bool,
    views: HashMap<ViewKey, View>,
    weight: usize,
    /// One copy of each class, so that equal views are equal at a glance.
    classes: HashSet<Class>,
}

/// All that the rules can know of a client, or of each client in a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity<'a> {
    pub addresses: IpNet,
    /// Whether `local` covers them.
    pub is_local: bool,
    /// The interface that it is on, if that is known.
    pub link: Option<&'a str>,
}

/// The rules that are for the same clients.
#[derive(Debug)]
struct Audience {
    positions: Vec<usize>,
    /// What those say. Made once all rules are filed.
    clauses: Clauses,
    client_links: Wildcards<()>,
    /// A client that could be anywhere gets every link's denials, and no link's privileges.
    takes_unplaced: bool,
    names_addresses: bool,
    /// Made when a client first needs it.
    rulings: Option<Arc<RulesByService>>,
}

/// All that a view depends on. A flood from many addresses has no more keys than the rules have prefixes.
#[derive(Debug, PartialEq, Eq, Hash)]
enum ViewKey {
    /// The longest prefix of any rule that holds its address, whether that is local, and its interface.
    Client(Option<IpNet>, bool, Option<String>),
    /// A range of addresses, whether they are local, and their interface.
    Range(IpNet, bool, Option<String>),
    /// What all of these may see.
    All(Vec<View>),
}

impl RulesByClient {
    /// Takes `rules` in the place of its own.
    pub fn replace(&mut self, rules: &[Rule]) {
        let mut classes = std::mem::take(self).classes;
        classes.retain(Class::is_in_use);
        self.classes = classes;
        let mut known = HashMap::new();
        for (position, rule) in rules.iter().enumerate() {
            let takes_unplaced = rule.client_links.is_empty() || !rule.clause.allows;
            let whom = (&rule.clients, &rule.client_links, takes_unplaced);
            let audience = *known.entry(whom).or_insert_with(|| self.add_audience(rule, takes_unplaced));
            self.audiences[audience].positions.push(position);
        }
        self.clauses = rules.iter().map(|rule| rule.clause.clone()).collect();
        for Audience { positions, clauses, .. } in &mut self.audiences {
            *clauses = Clauses::new(positions.iter().map(|&position| rules[position].clause.clone()).collect());
        }
    }

    /// What every one of `identities` may see.
    pub fn view_of_all(&mut self, identities: &[Identity]) -> View {
        let mut views: Vec<_> = identities.iter().map(|&identity| self.view_of(identity)).collect();
        views.retain(View::is_restricted);
        views.dedup();
        if views.len() < 2 {
            return views.pop().unwrap_or_default();
        }
        self.remember(ViewKey::All(views.clone()), |book| book.intersect(&views))
    }

    /// One address from each stretch of `ranges` that the rules treat alike.
    pub fn stretches(&self, ranges: &[IpNet]) -> BTreeSet<IpAddr> {
        representatives(ranges, &self.by_prefix)
    }

    /// The rules for one client, with their present positions. Those in a view may be from before a reload.
    pub fn rulings_for(&mut self, client: Identity) -> Vec<Arc<RulesByService>> {
        self.audiences_of(client).into_iter().map(|audience| self.rulings_of(audience)).collect()
    }

    fn view_of(&mut self, identity: Identity) -> View {
        let identity = Identity { link: identity.link.filter(|_| self.names_links), ..identity };
        let Identity { addresses, is_local, link } = identity;
        if addresses.prefix_len() < addresses.max_prefix_len() {
            return self.remember(ViewKey::Range(addresses, is_local, link.map(str::to_owned)), |book| {
                let clients = book.stretches(&[addresses]).into_iter().map(IpNet::from);
                let views: Vec<_> = clients.map(|addresses| book.view_of(Identity { addresses, ..identity })).collect();
                book.intersect(&views)
            });
        }
        let prefix = self.by_prefix.around(addresses).next().map(|(prefix, _)| prefix);
        self.remember(ViewKey::Client(prefix, is_local, link.map(str::to_owned)), |book| {
            let audiences = book.audiences_of(identity);
            book.view_of_audiences(&audiences)
        })
    }

    fn add_audience(&mut self, rule: &Rule, takes_unplaced: bool) -> usize {
        let audience = self.audiences.len();
        for clients in &rule.clients {
            match clients {
                Clients::Local => self.local.push(audience),
                Clients::Prefix(prefix) => self.by_prefix.insert(*prefix, audience),
            }
        }
        let names_addresses = !rule.clients.is_empty();
        if !names_addresses {
            for pattern in &rule.client_links {
                self.by_link.entry(pattern.wildcard(), Vec::new).push(audience);
            }
            if rule.client_links.is_empty() {
                self.universal.push(audience);
            }
        }
        self.names_links |= !rule.client_links.is_empty();
        let client_links = rule.client_links.iter().map(|pattern| pattern.wildcard()).collect();
        let (positions, clauses, rulings) = (Vec::new(), Clauses::new(Vec::new()), None);
        self.audiences.push(Audience { positions, clauses, client_links, takes_unplaced, names_addresses, rulings });
        audience
    }

    fn audiences_of(&self, Identity { addresses, is_local, link }: Identity) -> BTreeSet<usize> {
        let mut audiences: BTreeSet<_> = self.by_prefix.around(addresses).map(|(_, audience)| audience).collect();
        audiences.extend(&self.universal);
        if is_local {
            audiences.extend(&self.local);
        }
        match link {
            Some(link) => audiences.extend(self.by_link.matching(link).flatten()),
            None if self.names_links => {
                audiences.extend((0..self.audiences.len()).filter(|&at| !self.audiences[at].names_addresses));
            }
            None => {}
        }
        audiences.retain(|&audience| self.audiences[audience].takes(link));
        audiences
    }

    fn view_of_audiences(&mut self, audiences: &BTreeSet<usize>) -> View {
        if audiences.iter().all(|&at| !self.audiences[at].clauses.denies()) {
            return View::default();
        }
        let parts = if audiences.len() > MAX_PARTS {
            let mut positions: Vec<_> =
                audiences.iter().flat_map(|&at| &self.audiences[at].positions).copied().collect();
            positions.sort_unstable();
            self.weight += FILING_WEIGHT * positions.len();
            vec![self.file(&positions)]
        } else {
            audiences.iter().map(|&audience| self.rulings_of(audience)).collect()
        };
        let runs = self.runs(audiences);
        self.weight += RUN_WEIGHT * runs.len();
        let class = Class::new(runs, parts);
        let class = self.classes.get(&class).cloned().unwrap_or(class);
        self.classes.insert(class.clone());
        View::of([class].into())
    }

    /// The rules of `audiences` in order, as runs from one audience each. Rules that many classes have are thus not
    /// gone through for each of them.
    fn runs(&self, audiences: &BTreeSet<usize>) -> Vec<(Clauses, usize)> {
        let mut next: BTreeSet<_> = audiences.iter().map(|&at| (self.audiences[at].positions[0], at)).collect();
        let mut runs = Vec::new();
        while let Some((_, at)) = next.pop_first() {
            let Audience { positions, clauses, .. } = &self.audiences[at];
            let end = positions.partition_point(|&position| next.first().is_none_or(|&(other, _)| position < other));
            next.extend(positions.get(end).map(|&position| (position, at)));
            runs.push((clauses.clone(), end));
        }
        runs
    }

    fn intersect(&mut self, views: &[View]) -> View {
        let classes: BTreeSet<_> = views.iter().flat_map(View::classes).cloned().collect();
        self.weight += classes.len();
        View::of(classes)
    }

    fn rulings_of(&mut self, audience: usize) -> Arc<RulesByService> {
        let Audience { rulings, positions, .. } = &self.audiences[audience];
        let rulings = rulings.clone().unwrap_or_else(|| self.file(positions));
        self.audiences[audience].rulings = Some(rulings.clone());
        rulings
    }

    fn file(&self, positions: &[usize]) -> Arc<RulesByService> {
        Arc::new(RulesByService::new(positions.iter().map(|&position| (position, &self.clauses[position]))))
    }

    /// Forgetting costs only the time to make a view again.
    fn remember(&mut self, key: ViewKey, make: impl FnOnce(&mut Self) -> View) -> View {
        if let Some(view) = self.views.get(&key) {
            return view.clone();
        }
        if self.weight > MAX_WEIGHT {
            self.views.clear();
            self.classes.retain(Class::is_in_use);
            self.weight = 0;
        }
        let view = make(self);
        self.weight += VIEW_WEIGHT;
        self.views.insert(key, view.clone());
        view
    }
}

impl Audience {
    fn takes(&self, link: Option<&str>) -> bool {
        match link {
            Some(link) => self.client_links.is_empty() || self.client_links.matches(link),
            None => self.takes_unplaced,
        }
    }
}
