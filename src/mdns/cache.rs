//! The records of one link, indexed by name, target, deadline and rank.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::entry::Entry;
use crate::support::Index;
use crate::wire::{Data, Name, Question, Record, Srv, Type, nsec_types};

/// About what the indexes and the allocator take for a record, beside its name and data.
const OVERHEAD_BYTES: usize = 320;

/// What one link's devices have said, what is pinned beside that, and which of it changed.
#[derive(Debug, Default)]
pub struct Cache {
    entries: BTreeMap<Arc<Record>, Entry>,
    by_target: Index<Name, Arc<Record>>,
    by_deadline: BTreeSet<(Instant, Arc<Record>)>,
    /// What nobody asked for, and what somebody did.
    by_rank: [BTreeSet<(Instant, Arc<Record>)>; 2],
    bytes: usize,
    /// These are in neither of the two orders above, and count towards no limit.
    pinned: BTreeSet<Arc<Record>>,
    /// The instances and hosts that they describe.
    closed: HashSet<Name>,
    changes: VecDeque<Arc<Record>>,
}

impl Cache {
    /// How many records of devices are held.
    pub fn count(&self) -> usize {
        self.entries.len() - self.pinned.len()
    }

    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Every record.
    pub fn iter(&self) -> impl Iterator<Item = (&Arc<Record>, &Entry)> {
        self.entries.iter()
    }

    /// Whether `name` is that of a pinned instance or host, and so has no other records.
    pub fn is_closed(&self, name: &Name) -> bool {
        self.closed.contains(name)
    }

    /// Makes `names` the closed ones, and returns those that were.
    pub(super) fn close(&mut self, names: HashSet<Name>) -> HashSet<Name> {
        std::mem::replace(&mut self.closed, names)
    }

    pub(super) fn pinned(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.pinned.iter()
    }

    /// The cached form of `record`.
    pub fn get(&self, record: &Record) -> Option<(&Arc<Record>, &Entry)> {
        self.entries.get_key_value(record)
    }

    /// The records that answer `question`. An NSEC answers only a question for NSEC.
    pub fn answers(&self, question: &Question) -> impl Iterator<Item = (&Arc<Record>, &Entry)> + use<'_> {
        let (question, any) = (question.clone(), question.rtype == Type::ANY);
        let first = question.lower_bound();
        self.entries
            .range::<Record, _>(&first..)
            .take_while(move |(record, _)| question.matches(record))
            .filter(move |(record, _)| !any || record.rtype != Type::NSEC)
    }

    /// The records of `rtype` at `name`.
    pub fn at(&self, name: &Name, rtype: Type) -> impl Iterator<Item = (&Arc<Record>, &Entry)> + use<'_> {
        self.answers(&Question::new(name.clone(), rtype))
    }

    /// Whether any record answers `question`.
    pub fn has_answer(&self, question: &Question) -> bool {
        self.answers(question).next().is_some()
    }

    /// Whether the name's owner has said, by an NSEC, that it has no such record (RFC 6762 §6.1).
    pub fn denies(&self, question: &Question) -> bool {
        // Some devices list the absent types, so it takes a record that bears the list out.
        self.denial(question).is_some() && self.at(&question.name, Type::ANY).next().is_some()
    }

    /// The entry of an NSEC that does not list the type of `question`, believable or not.
    pub(super) fn denial(&self, question: &Question) -> Option<&Entry> {
        let (nsec, entry) = self.at(&question.name, Type::NSEC).next()?;
        (!nsec_types(&nsec.data).contains(&question.rtype)).then_some(entry)
    }

    /// The PTR, SRV and CNAME records that lead to `target`.
    pub fn leading_to(&self, target: &Name) -> impl Iterator<Item = &Arc<Record>> + use<'_> {
        self.by_target.get(target.clone())
    }

    /// `name` in the letter case that the link uses.
    pub fn spelling(&self, name: &Name) -> Option<&Name> {
        let owned = self.at(name, Type::ANY).next().map(|(record, _)| &record.name);
        owned.or_else(|| self.leading_to(name).next()?.data.target())
    }

    /// Adds a record that is not held.
    pub(super) fn insert(&mut self, mut record: Record, entry: Entry) {
        self.share_spelling(&mut record.name);
        if let Data::Name(target) | Data::Srv(Srv { target, .. }) = &mut record.data {
            self.share_spelling(target);
        }
        let record = Arc::new(record);
        self.changes.push_back(record.clone());
        self.file(record, entry);
    }

    fn file(&mut self, record: Arc<Record>, entry: Entry) {
        if let Some(target) = record.data.target() {
            self.by_target.insert(target.clone(), record.clone());
        }
        if entry.is_pinned() {
            self.pinned.insert(record.clone());
        } else {
            self.by_deadline.insert((entry.deadline(), record.clone()));
            let (class, time) = entry.rank();
            self.by_rank[class].insert((time, record.clone()));
            self.bytes += cost(&record);
        }
        self.entries.insert(record, entry);
    }

    /// Removes a record, unless it is pinned.
    pub(super) fn remove(&mut self, record: &Record) {
        if self.pinned.contains(record) {
            return;
        }
        let Some((record, entry)) = self.take(record) else { return };
        self.by_deadline.remove(&(entry.deadline(), record.clone()));
        let (class, time) = entry.rank();
        self.by_rank[class].remove(&(time, record.clone()));
        self.bytes -= cost(&record);
    }

    /// Removes a record that is pinned.
    pub(super) fn unpin(&mut self, record: &Record) {
        if self.pinned.remove(record) {
            self.take(record);
        }
    }

    fn take(&mut self, record: &Record) -> Option<(Arc<Record>, Entry)> {
        let (record, entry) = self.entries.remove_entry(record)?;
        if let Some(target) = record.data.target() {
            self.by_target.remove(target.clone(), record.clone());
        }
        self.changes.push_back(record.clone());
        Some((record, entry))
    }

    /// Changes the entry of a record that is held, unless it is pinned.
    pub(super) fn update<T>(&mut self, record: &Arc<Record>, change: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        let entry = self.entries.get_mut(record).filter(|entry| !entry.is_pinned())?;
        let (deadline, rank, was_replaced) = (entry.deadline(), entry.rank(), entry.is_replaced());
        let result = change(entry);
        if entry.is_replaced() != was_replaced {
            self.changes.push_back(record.clone());
        }
        if entry.deadline() != deadline {
            self.by_deadline.remove(&(deadline, record.clone()));
            self.by_deadline.insert((entry.deadline(), record.clone()));
        }
        if entry.rank() != rank {
            let ((old_class, old_time), (class, time)) = (rank, entry.rank());
            self.by_rank[old_class].remove(&(old_time, record.clone()));
            self.by_rank[class].insert((time, record.clone()));
        }
        Some(result)
    }

    /// Changes the entries that answer `question` and pass `filter`.
    pub(super) fn update_answers(
        &mut self,
        question: &Question,
        filter: impl Fn(&Record, &Entry) -> bool,
        mut change: impl FnMut(&mut Entry),
    ) {
        let chosen = self.answers(question).filter(|(record, entry)| !entry.is_pinned() && filter(record, entry));
        let chosen: Vec<_> = chosen.map(|(record, _)| record.clone()).collect();
        for record in chosen {
            self.update(&record, &mut change);
        }
    }

    /// Reports every address as changed.
    pub(super) fn review_addresses(&mut self) {
        self.changes.extend(self.entries.keys().filter(|record| record.rtype.is_address()).cloned());
    }

    /// Removes all that is not pinned.
    pub(super) fn clear(&mut self) {
        let Self { entries, changes, closed, .. } = std::mem::take(self);
        (self.changes, self.closed) = (changes, closed);
        for (record, entry) in entries {
            if entry.is_pinned() {
                self.file(record, entry);
            } else {
                self.changes.push_back(record);
            }
        }
    }

    /// The earliest deadline, and whose it is.
    pub(super) fn next_deadline(&self) -> Option<&(Instant, Arc<Record>)> {
        self.by_deadline.first()
    }

    /// The record to give up first, and whether a client has asked for it.
    pub(super) fn least_valued(&self) -> Option<(Arc<Record>, bool)> {
        self.by_rank.iter().zip([false, true]).find_map(|(class, asked)| Some((class.first()?.1.clone(), asked)))
    }

    /// The next record that came or went.
    pub(super) fn poll_change(&mut self) -> Option<Arc<Record>> {
        let change = self.changes.pop_front();
        if change.is_none() {
            self.changes.shrink_to(16);
        }
        change
    }

    /// Lets records share one copy of a name.
    fn share_spelling(&self, name: &mut Name) {
        if let Some(known) = self.spelling(name).filter(|known| known.as_wire() == name.as_wire()) {
            *name = known.clone();
        }
    }
}

pub(super) fn cost(record: &Record) -> usize {
    OVERHEAD_BYTES + record.name.as_wire().len() + record.data.to_wire().len()
}
