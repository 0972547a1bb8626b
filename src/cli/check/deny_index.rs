//! Finds whether one of many deny rules hides all that another does, without comparing it with each.

use std::collections::{HashMap, HashSet};

use crate::config::{Clause, Pattern};
use crate::wire::Name;

/// Which of `links`, `services` and `instances` a clause restricts. A list that it leaves empty stands for everything.
type Restricted = [bool; 3];

/// An item of one of those lists.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item<'a> {
    Link(&'a Pattern),
    Service(&'a Name),
    Instance(&'a [char]),
}

pub(super) struct DenyIndex<'a> {
    clauses: HashSet<&'a Clause>,
    /// The numbers of the clauses that list each item, in rising order.
    by_item: HashMap<Restricted, HashMap<Item<'a>, Vec<usize>>>,
}

impl<'a> DenyIndex<'a> {
    pub fn new(clauses: impl Iterator<Item = &'a Clause>) -> Self {
        let clauses: HashSet<_> = clauses.collect();
        let mut by_item: HashMap<_, HashMap<_, Vec<_>>> = HashMap::new();
        for (number, clause) in clauses.iter().enumerate() {
            let lists = lists(clause);
            let alike = by_item.entry(lists.each_ref().map(|list| !list.is_empty())).or_default();
            for item in lists.into_iter().flatten() {
                alike.entry(item).or_default().push(number);
            }
        }
        Self { clauses, by_item }
    }

    /// Whether one clause has, in each list that it restricts, every item that `narrow` has there.
    pub fn denies_all_of(&self, narrow: &'a Clause) -> bool {
        let lists = lists(narrow);
        let has_wider = |(restricted, alike): (&Restricted, &HashMap<Item<'a>, Vec<usize>>)| {
            let compared = || lists.iter().zip(restricted).filter_map(|(list, &counts)| counts.then_some(list));
            let holders: Option<Vec<_>> = compared().flatten().map(|item| alike.get(item)).collect();
            !compared().any(Vec::is_empty) && holders.is_some_and(|holders| have_one_in_common(&holders))
        };
        self.clauses.contains(narrow) || self.by_item.iter().any(has_wider)
    }
}

fn lists(clause: &Clause) -> [Vec<Item<'_>>; 3] {
    [
        clause.links.iter().map(Item::Link).collect(),
        clause.services.iter().map(Item::Service).collect(),
        clause.instances.patterns().map(|pattern| Item::Instance(pattern.pattern_chars())).collect(),
    ]
}

/// Tries only the numbers of the shortest list. With no list, nothing is asked of a clause.
fn have_one_in_common(lists: &[&Vec<usize>]) -> bool {
    let is_in_all = |number| lists.iter().all(|list| list.binary_search(number).is_ok());
    lists.iter().min_by_key(|list| list.len()).is_none_or(|shortest| shortest.iter().any(is_in_all))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, ConfigContext};

    /// A clause for each way to give its three lists with up to two items.
    fn clauses() -> Vec<Clause> {
        let lines = |key, a, b| {
            ["".into(), format!("{key} = '{a}'"), format!("{key} = '{b}'"), format!("{key} = ['{a}', '{b}']")]
        };
        let mut file = "[[share]]\nservices = 'cast'\nfrom = 'a'\nto = 'b'\n".to_owned();
        for links in lines("links", "a", "b") {
            for services in lines("services", "_a._tcp", "_b._tcp") {
                for instances in lines("instances", "a", "b*") {
                    file += &format!("[[rule]]\naction = 'deny'\n{links}\n{services}\n{instances}\n");
                }
            }
        }
        Config::parse("FILE", &file, &ConfigContext::default())
            .unwrap()
            .rules
            .into_iter()
            .map(|rule| rule.clause)
            .collect()
    }

    fn includes(wide: &Clause, narrow: &Clause) -> bool {
        let mut pairs = lists(wide).into_iter().zip(lists(narrow));
        pairs.all(|(wide, narrow)| wide.is_empty() || (!narrow.is_empty() && narrow.iter().all(|it| wide.contains(it))))
    }

    #[test]
    fn it_finds_what_a_comparison_with_each_clause_does() {
        let clauses = clauses();
        for pair in clauses.iter().flat_map(|one| clauses.iter().step_by(3).map(move |other| [one, other])) {
            let index = DenyIndex::new(pair.into_iter());
            for narrow in &clauses {
                assert_eq!(index.denies_all_of(narrow), pair.iter().any(|wide| includes(wide, narrow)));
            }
        }
    }
}
