//! What a client may see: its rules and its address realm.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::by_service::{RulesByService, TypeRulings};
use crate::config::{Clause, Instances};
use crate::support::Shared;
use crate::wire::{InstanceName, Name, service_type};

/// All that an answer depends on about the client. Clients with equal views share answers and watches.
///
/// It is known by what its rules say, so that a reload changes only the views whose rules it changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct View {
    /// The classes of clients that it stands for, of which there is at least one. It sees what all of them may.
    classes: Option<Shared<BTreeSet<Class>>>,
    /// The client cannot reach private addresses (RFC 8766 §5.5.2).
    pub(in crate::site) is_outside: bool,
}

/// A client's view, and the address at which it reached us.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Viewer {
    /// What it may see.
    pub view: View,
    /// Decides which of our own addresses it is told.
    pub reached: IpAddr,
}

/// The clauses of one class of clients, in order. At least one denies. Each run is the clauses of one audience, from
/// where its last run ended to the given place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Class(Shared<Vec<(Clauses, usize)>, Filed>);

#[derive(Debug)]
struct Filed {
    /// The clauses, in parts that other classes may have too.
    parts: Vec<Arc<RulesByService>>,
    picks_instances: bool,
}

/// What the rules for the same clients say.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Clauses(Shared<Vec<Clause>, Traits>);

#[derive(Debug)]
struct Traits {
    denies: bool,
    picks_instances: bool,
}

impl Clauses {
    pub fn new(clauses: Vec<Clause>) -> Self {
        let denies = clauses.iter().any(|clause| !clause.allows);
        let picks_instances = clauses.iter().any(|clause| !clause.instances.is_empty());
        Self(Shared::new(clauses, Traits { denies, picks_instances }))
    }

    pub fn denies(&self) -> bool {
        self.0.derived().denies
    }
}

impl View {
    /// The view that leaves only what all of `classes` may see.
    pub(super) fn of(classes: BTreeSet<Class>) -> Self {
        Self { classes: (!classes.is_empty()).then(|| Shared::new(classes, ())), is_outside: false }
    }

    pub(super) fn classes(&self) -> impl Iterator<Item = &Class> {
        self.classes.iter().flat_map(Shared::contents)
    }

    /// Whether any rule keeps something from it.
    pub fn is_restricted(&self) -> bool {
        self.classes.is_some()
    }

    /// The view of a client in the same address realm to whom no rule applies.
    pub fn realm(&self) -> Self {
        Self { is_outside: self.is_outside, ..Self::default() }
    }

    /// The view that has those of its classes which `other` has not.
    pub fn beyond(&self, other: &Self) -> Self {
        let is_new = |class: &&Class| other.classes.as_ref().is_none_or(|known| !known.contents().contains(class));
        Self::of(self.classes().filter(is_new).cloned().collect())
    }

    /// Whether some rule tells the instances of a type apart by their names.
    pub fn picks_instances(&self) -> bool {
        self.classes().any(|class| class.0.derived().picks_instances)
    }

    /// Whether the records of no service may be seen on `link`.
    pub(in crate::site) fn sees_hosts(&self, link: &str) -> bool {
        self.decide(link, None, None)
    }

    /// Whether `instance` may be seen on `link`, and may also be as one of the type `listed_under`.
    pub fn sees_instance(&self, link: &str, instance: &Name, listed_under: Option<&Name>) -> bool {
        if !self.is_restricted() {
            return true;
        }
        let (own, service) = match InstanceName::parse(instance) {
            Some(InstanceName { own, kind, .. }) => (own, Some(kind)),
            None => (instance.labels().next().unwrap_or_default().to_vec(), None),
        };
        let folded = self.picks_instances().then(|| Instances::fold(&own));
        let listing = listed_under.map(service_type).filter(|listing| *listing != service);
        [service].into_iter().chain(listing).all(|service| self.decide(link, service.as_ref(), folded.as_deref()))
    }

    /// Whether the instances of `service` may be seen on `link`, if that is the same for all of them.
    pub fn sees_service(&self, link: &str, service: &Name) -> Option<bool> {
        let mut verdict = Some(true);
        for class in self.classes() {
            match class.sees_service(link, service) {
                Some(false) => return Some(false),
                Some(true) => {}
                None => verdict = None,
            }
        }
        verdict
    }

    /// The service types that the rules allow by name on `link`.
    pub(in crate::site) fn named_services<'a>(&'a self, link: &'a str) -> impl Iterator<Item = &'a Name> {
        self.classes().flat_map(Class::parts).flat_map(|part| part.allowed_types(link))
    }

    fn decide(&self, link: &str, service: Option<&Name>, folded_instance: Option<&str>) -> bool {
        self.classes().all(|class| class.decide(link, service, folded_instance))
    }
}

impl Class {
    /// `parts` has the clauses of `runs`, filed.
    pub fn new(runs: Vec<(Clauses, usize)>, parts: Vec<Arc<RulesByService>>) -> Self {
        let picks_instances = runs.iter().any(|(clauses, _)| clauses.0.derived().picks_instances);
        Self(Shared::new(runs, Filed { parts, picks_instances }))
    }

    /// Whether some view has it.
    pub fn is_in_use(&self) -> bool {
        self.0.has_copies()
    }

    fn sees_service(&self, link: &str, service: &Name) -> Option<bool> {
        let general = self.about(link, Some(service)).filter_map(|topic| topic.general).min();
        let allows = general.is_none_or(|ruling| ruling.allows);
        let exceptions = self.about(link, Some(service)).flat_map(|topic| &topic.exceptions);
        let mut earlier = exceptions.filter(|&&exception| general.is_none_or(|general| exception < general));
        earlier.all(|exception| exception.allows == allows).then_some(allows)
    }

    /// The first match decides, and no match allows.
    fn decide(&self, link: &str, service: Option<&Name>, folded_instance: Option<&str>) -> bool {
        let first = self.parts().iter().filter_map(|part| part.first(link, service, folded_instance)).min();
        first.is_none_or(|ruling| ruling.allows)
    }

    fn about(&self, link: &str, service: Option<&Name>) -> impl Iterator<Item = &TypeRulings> {
        self.parts().iter().flat_map(move |part| part.about(link, service))
    }

    fn parts(&self) -> &[Arc<RulesByService>] {
        &self.0.derived().parts
    }
}
