//! Clauses filed by type, link and instance, so that the first that matches is found without trying the others.

use std::collections::BTreeMap;

use wildmatch::WildMatch;

use crate::config::Clause;
use crate::support::Wildcards;
use crate::wire::Name;

/// What one clause says. Of several that match, the least decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ruling {
    /// The place of its rule in the file.
    pub position: usize,
    pub allows: bool,
}

/// Some clauses, by service type and then by link.
#[derive(Debug, Default)]
pub(super) struct RulesByService {
    for_all_types: Wildcards<TypeRulings>,
    by_type: BTreeMap<Name, Wildcards<TypeRulings>>,
}

/// What is said about one type on some links. Of the clauses that are about the same, only the first can ever decide.
#[derive(Debug, Default)]
pub(super) struct TypeRulings {
    /// The clause that names no instance.
    pub general: Option<Ruling>,
    pub by_instance: Wildcards<Ruling>,
    /// Of the clauses that name instances, the first that allows and the first that denies.
    pub exceptions: Vec<Ruling>,
    has_allowance: bool,
}

impl RulesByService {
    /// Files `clauses`, which come in order, each with its position.
    pub fn new<'a>(clauses: impl Iterator<Item = (usize, &'a Clause)>) -> Self {
        let mut rulings = Self::default();
        for (position, clause) in clauses {
            if clause.services.is_empty() {
                file(&mut rulings.for_all_types, position, clause);
            }
            for service in &clause.services {
                file(rulings.by_type.entry(service.clone()).or_default(), position, clause);
            }
        }
        rulings
    }

    /// What is said about `service` on `link`, or with `None` about the records of no service.
    pub fn about(&self, link: &str, service: Option<&Name>) -> impl Iterator<Item = &TypeRulings> {
        let of_type = service.and_then(|service| self.by_type.get(service));
        [&self.for_all_types].into_iter().chain(of_type).flat_map(|by_link| by_link.matching(link))
    }

    /// The first clause that matches an instance of `service` on `link`, or with `None` the records of no service.
    pub fn first(&self, link: &str, service: Option<&Name>, folded_instance: Option<&str>) -> Option<Ruling> {
        let first_of = |topic: &TypeRulings| {
            let particular = folded_instance.and_then(|instance| topic.by_instance.matching(instance).copied().min());
            particular.into_iter().chain(topic.general).min()
        };
        self.about(link, service).filter_map(first_of).min()
    }

    /// The types that some clause allows by name on `link`.
    pub fn allowed_types(&self, link: &str) -> impl Iterator<Item = &Name> {
        let allowed = self.by_type.iter().filter(|(_, by_link)| by_link.matching(link).any(|it| it.has_allowance));
        allowed.map(|(service, _)| service)
    }
}

impl TypeRulings {
    fn add(&mut self, position: usize, clause: &Clause) {
        let ruling = Ruling { position, allows: clause.allows };
        self.has_allowance |= clause.allows;
        if clause.instances.is_empty() {
            self.general.get_or_insert(ruling);
        } else if self.exceptions.iter().all(|earlier| earlier.allows != ruling.allows) {
            self.exceptions.push(ruling);
        }
        for pattern in clause.instances.patterns() {
            self.by_instance.entry(pattern, || ruling);
        }
    }
}

fn file(by_link: &mut Wildcards<TypeRulings>, position: usize, clause: &Clause) {
    if clause.links.is_empty() {
        by_link.entry(&WildMatch::new("*"), TypeRulings::default).add(position, clause);
    }
    for pattern in &clause.links {
        by_link.entry(pattern.wildcard(), TypeRulings::default).add(position, clause);
    }
}
