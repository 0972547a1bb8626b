//! One live answer set.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::wire::{Question, Record, TTL_REMOVE};
use crate::zone::LinkId;

/// A cached record that may be an answer.
pub(super) type Candidate = (LinkId, Arc<Record>);

/// What became of a candidate.
#[derive(Debug)]
pub(super) struct Member {
    /// What subscribers get for it, with the TTL.
    pub shown: Option<(Record, u32)>,
    /// The questions that this rests on, which are held on its link.
    pub needs: Vec<Question>,
}

/// The records that subscribers have, and what has changed since they were last told.
#[derive(Debug, Default)]
pub(super) struct LiveSet {
    /// With each record its TTL, and how many members show it: translation can make two records one.
    records: BTreeMap<Record, (u32, usize)>,
    /// For each record touched, whether subscribers have it.
    told: BTreeMap<Record, bool>,
}

impl LiveSet {
    pub fn iter(&self) -> impl Iterator<Item = (&Record, u32)> {
        self.records.iter().map(|(record, &(ttl, _))| (record, ttl))
    }

    pub fn ttl(&self, record: &Record) -> Option<u32> {
        self.records.get(record).map(|&(ttl, _)| ttl)
    }

    pub fn add(&mut self, record: Record, ttl: u32) {
        self.told.entry(record.clone()).or_insert_with(|| self.records.contains_key(&record));
        self.records.entry(record).or_insert((ttl, 0)).1 += 1;
    }

    pub fn remove(&mut self, record: &Record) {
        let Some((_, count)) = self.records.get_mut(record) else { return };
        *count -= 1;
        if *count == 0 {
            self.records.remove(record);
        }
        self.told.entry(record.clone()).or_insert(true);
    }

    /// What subscribers must be told: each record with its TTL or [`TTL_REMOVE`].
    pub fn take_difference(&mut self) -> Vec<(Record, u32)> {
        let change = |(record, was_there): (Record, bool)| match (was_there, self.records.get(&record)) {
            (false, Some(&(ttl, _))) => Some((record, ttl)),
            (true, None) => Some((record, TTL_REMOVE)),
            _ => None,
        };
        std::mem::take(&mut self.told).into_iter().filter_map(change).collect()
    }
}
