//! The answers to one question, each judged once, and what one view sees of them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use crate::site::{LinkId, View};
use crate::support::in_turns;
use crate::wire::{InstanceName, Name, Question, Record, Shape, TTL_REMOVE};

/// The hosts of a link with more members than this take turns at a list that may be cut.
const CROWD: usize = 128;

/// A cached record that may be an answer. A zone's own record has the empty name for its link.
pub(super) type Candidate = (LinkId, Arc<Record>);

/// What became of a candidate.
#[derive(Debug)]
pub(super) struct Member {
    /// What subscribers get for it.
    pub shown: Option<Arc<Record>>,
    /// The view of the whole set may not know of it.
    pub is_hidden: bool,
    /// The questions that this rests on, which are held on its link.
    pub needs: Box<[Question]>,
}

/// The members from one link.
#[derive(Debug, Default)]
struct LinkMembers {
    members: BTreeMap<Arc<Record>, Member>,
    /// How many of them lead to an instance of another type than the one browsed, and so fall under other rules.
    strays: usize,
}

/// A record that subscribers may get. Translation can make the members of several links one record.
#[derive(Debug)]
struct Shown {
    ttl: u32,
    /// Sorted.
    by: Vec<Candidate>,
}

/// The members that have begun or ceased to show one record since subscribers were last told.
#[derive(Debug, Default)]
pub(super) struct ShownChange {
    added: Vec<Candidate>,
    removed: Vec<Candidate>,
}

/// How far a subscriber has been told of a set, in the order of its members.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Progress {
    Start,
    At(Candidate),
    End,
}

/// What stands between a set and some subscribers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SubscriberFilter {
    /// The rules that the set was not judged by. There are none if it was judged for this very view.
    pub rules: View,
    pub progress: Progress,
}

#[derive(Debug, Default)]
pub(super) struct Set {
    /// The service type, if this is a browse.
    pub kind: Option<Name>,
    parts: BTreeMap<LinkId, LinkMembers>,
    shown: BTreeMap<Arc<Record>, Shown>,
    changes: BTreeMap<Arc<Record>, ShownChange>,
    /// Many links show each record, as in a group's list of types.
    has_copies: bool,
}

impl Progress {
    fn includes(&self, candidate: &Candidate) -> bool {
        match self {
            Self::Start => false,
            Self::At(last) => candidate <= last,
            Self::End => true,
        }
    }
}

impl SubscriberFilter {
    pub fn admits(&self, (link, record): &Candidate) -> bool {
        link.is_empty() || self.rules.admits(link, record) == Some(true)
    }

    fn shows(&self, candidate: &Candidate) -> bool {
        self.progress.includes(candidate) && self.admits(candidate)
    }
}

impl Set {
    pub fn members_on(&self, link: &LinkId) -> impl Iterator<Item = Candidate> + use<'_> {
        let part = self.parts.get_key_value(link).into_iter();
        part.flat_map(|(link, part)| part.members.keys().map(|record| (link.clone(), record.clone())))
    }

    /// Puts `new` in the place of the member for `candidate`, and returns that.
    pub fn replace(&mut self, candidate: &Candidate, new: Option<Member>, ttl: u32) -> Option<Member> {
        let (link, record) = candidate;
        let is_stray = self.kind.as_ref().zip(record.data.target()).is_some_and(|(kind, to)| !is_of(to, kind));
        let now_shown = new.as_ref().and_then(|member| member.shown.clone());
        let part = self.parts.entry(link.clone()).or_default();
        let before = part.members.len();
        let old = match new {
            Some(member) => part.members.insert(record.clone(), member),
            None => part.members.remove(record),
        };
        if is_stray {
            part.strays = part.strays + part.members.len() - before;
        }
        if part.members.is_empty() {
            self.parts.remove(link);
        }
        let was_shown = old.as_ref().and_then(|member| member.shown.clone());
        if was_shown != now_shown {
            self.has_copies = Shape::of_local(&record.name) == Some(Shape::Types);
            if let Some(shown) = was_shown {
                self.hide(shown, candidate);
            }
            if let Some(shown) = now_shown {
                self.show(shown, ttl, candidate);
            }
        }
        old
    }

    pub fn take_changes(&mut self) -> BTreeMap<Arc<Record>, ShownChange> {
        std::mem::take(&mut self.changes)
    }

    /// What `changes` are to the subscribers behind `filter`: each record with its TTL or [`TTL_REMOVE`].
    pub fn difference(
        &self,
        changes: &BTreeMap<Arc<Record>, ShownChange>,
        filter: &SubscriberFilter,
    ) -> Vec<(Record, u32)> {
        let mut difference = Vec::new();
        for (record, change) in changes {
            let has_gained = change.added.iter().any(|candidate| filter.shows(candidate));
            let has_lost = change.removed.iter().any(|candidate| filter.shows(candidate));
            let shown = self.shown.get(record);
            let mut others = shown.iter().flat_map(|shown| &shown.by).filter(|by| !change.added.contains(by));
            if has_gained != has_lost && !others.any(|by| filter.shows(by)) {
                let ttl = shown.filter(|_| has_gained).map_or(TTL_REMOVE, |shown| shown.ttl);
                difference.push((Record::clone(record), ttl));
            }
        }
        difference
    }

    /// The TTL of `record`, if `filter` shows it.
    pub fn ttl(&self, filter: &SubscriberFilter, record: &Record) -> Option<u32> {
        self.shown.get(record).filter(|shown| shown.by.iter().any(|by| filter.shows(by))).map(|shown| shown.ttl)
    }

    /// The records that `filter` shows, with their TTLs. Links that it hides cost next to nothing.
    pub fn records<'a>(&'a self, filter: &'a SubscriberFilter) -> Box<dyn Iterator<Item = (&'a Record, u32)> + 'a> {
        if self.has_copies {
            return Box::new(self.shown.keys().filter_map(|record| Some((&**record, self.ttl(filter, record)?))));
        }
        let told = self.walk(filter, &Progress::Start).take_while(|(candidate, _)| filter.progress.includes(candidate));
        Box::new(told.filter_map(|(_, first_shown)| first_shown))
    }

    /// At most `most` of the records, with the links taking turns, so that one crowded link cannot fill a cut list.
    pub fn records_in_turns<'a>(&'a self, filter: &'a SubscriberFilter, most: usize) -> Vec<&'a Record> {
        if self.has_copies {
            // A remote may list many links, which the domains of the instances tell apart.
            let domain = |record: &&Record| Some(InstanceName::parse(record.data.target()?)?.domain);
            let records: Vec<_> = self.records(filter).map(|(record, _)| record).collect();
            return if records.len() > most {
                in_turns(records, domain).into_iter().take(most).collect()
            } else {
                records
            };
        }
        let mut lanes: VecDeque<_> =
            self.parts.iter().filter_map(|(link, part)| self.lane(filter, link, part)).collect();
        let mut records = Vec::new();
        while records.len() < most
            && let Some(mut lane) = lanes.pop_front()
        {
            if let Some(record) = lane.next() {
                records.push(record);
                lanes.push_back(lane);
            }
        }
        records
    }

    /// What `filter` shows of `part`, unless it hides all of it.
    fn lane<'a>(
        &'a self,
        filter: &'a SubscriberFilter,
        link: &'a LinkId,
        part: &'a LinkMembers,
    ) -> Option<impl Iterator<Item = &'a Record>> {
        let scope = self.scope(filter, link, part);
        if scope == Some(false) {
            return None;
        }
        let host = |&(_, member): &(_, &'a Member)| member.needs.iter().find(|need| need.rtype.is_address());
        let members: Box<dyn Iterator<Item = _>> = match part.members.len() > CROWD {
            true => Box::new(in_turns(&part.members, host).into_iter()),
            false => Box::new(part.members.iter()),
        };
        Some(members.filter_map(move |(cached, member)| {
            let candidate = (link.clone(), cached.clone());
            let record = member.shown.as_ref().filter(|_| scope.unwrap_or_else(|| filter.admits(&candidate)))?;
            Some(self.first_shown(filter, &candidate, record)?.0)
        }))
    }

    /// The members beyond `progress` on the links that `filter` does not hide whole. With each comes its record, if it
    /// is the first to show that to `filter`.
    pub fn walk<'a>(
        &'a self,
        filter: &'a SubscriberFilter,
        progress: &Progress,
    ) -> impl Iterator<Item = (Candidate, Option<(&'a Record, u32)>)> + use<'a> {
        let (is_over, last) = match progress {
            Progress::At(last) => (false, Some(last.clone())),
            other => (*other == Progress::End, None),
        };
        let from = last.as_ref().map_or(Bound::Unbounded, |(link, _)| Bound::Included(link.clone()));
        let parts = self.parts.range((from, Bound::Unbounded)).take_while(move |_| !is_over);
        let parts = parts.map(|(link, part)| (link, part, self.scope(filter, link, part)));
        parts.filter(|(.., scope)| *scope != Some(false)).flat_map(move |(link, part, scope)| {
            let last_here = last.as_ref().filter(|(last_link, _)| last_link == link);
            let from = last_here.map_or(Bound::Unbounded, |(_, record)| Bound::Excluded(record.clone()));
            part.members.range((from, Bound::Unbounded)).map(move |(cached, member)| {
                let candidate = (link.clone(), cached.clone());
                let is_admitted = scope.unwrap_or_else(|| filter.admits(&candidate));
                let record = member.shown.as_ref().filter(|_| is_admitted);
                let first_shown = record.and_then(|record| self.first_shown(filter, &candidate, record));
                (candidate, first_shown)
            })
        })
    }

    /// What changes for subscribers who move from the filter `old` to `new`. Links that both treat alike are skipped.
    pub fn difference_between(&self, old: &SubscriberFilter, new: &SubscriberFilter) -> Vec<(Record, u32)> {
        let is_alike =
            |link, part| self.scope(old, link, part).is_some_and(|it| Some(it) == self.scope(new, link, part));
        let parts = self.parts.iter().filter(|&(link, part)| !is_alike(link, part));
        let mut difference = BTreeMap::new();
        for record in parts.flat_map(|(_, part)| part.members.values()).filter_map(|member| member.shown.as_ref()) {
            let ttl = match (self.ttl(old, record), self.ttl(new, record)) {
                (None, Some(ttl)) => ttl,
                (Some(_), None) => TTL_REMOVE,
                _ => continue,
            };
            difference.insert(record, ttl);
        }
        difference.into_iter().map(|(record, ttl)| (Record::clone(record), ttl)).collect()
    }

    /// Whether `link` has given an answer that the subscribers behind `filter` may know of, usable or not.
    pub fn has_spoken(&self, filter: &SubscriberFilter, link: &LinkId) -> bool {
        let Some(part) = self.parts.get(link).filter(|part| self.scope(filter, link, part) != Some(false)) else {
            return false;
        };
        part.members.iter().any(|(record, member)| !member.is_hidden && filter.admits(&(link.clone(), record.clone())))
    }

    /// Whether `filter` admits the members of `link`, if that is the same for all of them.
    fn scope(&self, filter: &SubscriberFilter, link: &LinkId, part: &LinkMembers) -> Option<bool> {
        if link.is_empty() || !filter.rules.is_restricted() {
            return Some(true);
        }
        filter.rules.sees_service(link, self.kind.as_ref()?).filter(|&sees| !sees || part.strays == 0)
    }

    fn first_shown<'a>(
        &self,
        filter: &SubscriberFilter,
        candidate: &Candidate,
        record: &'a Record,
    ) -> Option<(&'a Record, u32)> {
        let shown = self.shown.get(record)?;
        let mut earlier = shown.by.iter().take_while(|by| *by != candidate);
        (!earlier.any(|by| filter.admits(by))).then_some((record, shown.ttl))
    }

    fn show(&mut self, record: Arc<Record>, ttl: u32, candidate: &Candidate) {
        let by = &mut self.shown.entry(record.clone()).or_insert(Shown { ttl, by: Vec::with_capacity(1) }).by;
        by.insert(by.partition_point(|other| other < candidate), candidate.clone());
        let ShownChange { added, removed } = self.changes.entry(record).or_default();
        note(candidate, added, removed);
    }

    fn hide(&mut self, record: Arc<Record>, candidate: &Candidate) {
        let Some(shown) = self.shown.get_mut(&record) else { return };
        if let Ok(at) = shown.by.binary_search(candidate) {
            shown.by.remove(at);
        }
        if shown.by.is_empty() {
            self.shown.remove(&record);
        }
        let ShownChange { added, removed } = self.changes.entry(record).or_default();
        note(candidate, removed, added);
    }
}

/// Puts `candidate` on `list`, unless that only undoes its being on `opposite`.
fn note(candidate: &Candidate, list: &mut Vec<Candidate>, opposite: &mut Vec<Candidate>) {
    match opposite.iter().position(|other| other == candidate) {
        Some(at) => {
            opposite.swap_remove(at);
        }
        None => list.push(candidate.clone()),
    }
}

/// Whether `instance`, in whatever domain, is of the type `kind`.
fn is_of(instance: &Name, kind: &Name) -> bool {
    instance.is_within(kind) || InstanceName::parse(instance).is_some_and(|parts| parts.kind == *kind)
}
