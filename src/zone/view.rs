//! What a client may see: its rules and its address realm.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

use crate::config::Clause;
use crate::wire::{Name, service_type};

/// All that an answer depends on about the client. Clients with equal views share answers and watches.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct View {
    /// The rules of each class of clients that it stands for. It sees what all of them allow.
    classes: BTreeSet<Clauses>,
    /// The client cannot reach private addresses (RFC 8766 §5.5.2).
    pub(super) is_outside: bool,
}

/// A client's view, and the address at which it reached us.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Viewer {
    /// What it may see.
    pub view: View,
    /// Decides which of our own addresses it is told.
    pub reached: IpAddr,
}

/// The rules of one class of clients, in order. At least one denies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Clauses(Vec<SharedClause>);

/// A clause that is known by its contents, so that a reload changes only the views whose rules it changes.
#[derive(Clone, Debug)]
pub(super) struct SharedClause(u64, Arc<Clause>);

impl View {
    /// The view of the clients whose rules say `clauses`.
    pub(super) fn of(clauses: Vec<SharedClause>) -> Self {
        let mut view = Self::default();
        if clauses.iter().any(|clause| !clause.1.allows) {
            view.classes.insert(Clauses(clauses));
        }
        view
    }

    /// Leaves only what `other` may see too.
    pub(super) fn narrow(&mut self, other: Self) {
        self.classes.extend(other.classes);
        self.is_outside |= other.is_outside;
    }

    /// Whether any rule keeps something from it.
    pub fn is_restricted(&self) -> bool {
        !self.classes.is_empty()
    }

    /// The view of a client in the same address realm to whom no rule applies.
    pub fn realm(&self) -> Self {
        Self { is_outside: self.is_outside, ..Self::default() }
    }

    /// Whether some rule tells the instances of a type apart by their names.
    pub fn picks_instances(&self) -> bool {
        self.classes.iter().flat_map(|class| &class.0).any(|clause| !clause.1.instances.is_empty())
    }

    /// Whether the records of no service may be seen on `link`.
    pub(super) fn sees_hosts(&self, link: &str) -> bool {
        self.decide(link, None, None)
    }

    /// Whether `instance` may be seen on `link`, and may also be as one of the type `listed_under`.
    pub fn sees_instance(&self, link: &str, instance: &Name, listed_under: Option<&Name>) -> bool {
        let labels = instance.labels().collect::<Vec<_>>();
        // Some devices split their name at its dots. Under a foreign domain it is the first label.
        let length = if instance.is_within(Name::local()) { labels.len().saturating_sub(3) } else { 1 };
        let (own, rest) = labels.split_at(length.min(labels.len()));
        let own = own.join(&b'.');
        let service = Name::local().prepend(&rest[..rest.len().min(2)]).ok();
        let listing = listed_under.map(service_type);
        [service].into_iter().chain(listing).all(|service| self.decide(link, service.as_ref(), Some(&own)))
    }

    /// Whether the instances of `service` may be seen on `link`, if that is the same for all of them.
    pub fn sees_service(&self, link: &str, service: &Name) -> Option<bool> {
        let mut verdict = Some(true);
        for class in &self.classes {
            match class.sees_service(link, service) {
                Some(false) => return Some(false),
                Some(true) => {}
                None => verdict = None,
            }
        }
        verdict
    }

    /// The service types that the rules allow by name on `link`.
    pub(super) fn named_services<'a>(&'a self, link: &'a str) -> impl Iterator<Item = &'a Name> {
        let clauses = self.classes.iter().flat_map(|class| &class.0).map(|clause| &clause.1);
        clauses.filter(|clause| clause.allows && clause.covers_link(link)).flat_map(|clause| &clause.services)
    }

    fn decide(&self, link: &str, service: Option<&Name>, instance: Option<&[u8]>) -> bool {
        self.classes.iter().all(|class| class.decide(link, service, instance))
    }
}

impl Clauses {
    fn sees_service(&self, link: &str, service: &Name) -> Option<bool> {
        let general = self.decide(link, Some(service), None);
        let mut exceptions = self.about(link, Some(service)).take_while(|clause| !clause.instances.is_empty());
        exceptions.all(|clause| clause.allows == general).then_some(general)
    }

    /// The first match decides, and no match allows.
    fn decide(&self, link: &str, service: Option<&Name>, instance: Option<&[u8]>) -> bool {
        self.about(link, service).find(|clause| clause.instances.covers(instance)).is_none_or(|clause| clause.allows)
    }

    fn about(&self, link: &str, service: Option<&Name>) -> impl Iterator<Item = &Clause> {
        self.0.iter().map(|it| &*it.1).filter(move |it| it.covers_link(link) && it.covers_service(service))
    }
}

impl SharedClause {
    pub(super) fn new(clause: &Clause) -> Self {
        let mut hasher = DefaultHasher::new();
        format!("{clause:?}").hash(&mut hasher);
        Self(hasher.finish(), Arc::new(clause.clone()))
    }
}

impl PartialEq for SharedClause {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for SharedClause {}

impl Ord for SharedClause {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for SharedClause {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for SharedClause {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}
