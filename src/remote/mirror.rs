//! Our copy of one subscription's records, which outlasts a short outage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Ticket;
use crate::config::Limits;
use crate::support::Limit;
use crate::wire::{Question, Record};

/// How long a record stays that no subscription vouches for.
const OUTAGE: Duration = Duration::from_secs(60);
/// How long a new subscription has to repeat the next record. A proxy that has just started must first ask its link,
/// which it does four times within eight seconds (RFC 6762 §5.2).
const GRACE: Duration = Duration::from_secs(8);
/// About what the index and the allocator take for a record, beside its name and data.
const OVERHEAD_BYTES: usize = 200;

/// How much all mirrors of a remote hold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub records: usize,
    pub bytes: usize,
}

impl Usage {
    /// What it would be with `record` too.
    pub fn with(self, record: &Record) -> Self {
        Self { records: self.records + 1, bytes: self.bytes + cost(record) }
    }

    /// The key of the limit that it exceeds, if any.
    pub fn beyond(self, limits: &Limits) -> Option<Limit> {
        let records = (self.records > limits.cache_records).then_some(Limit::CacheRecords);
        records.or((self.bytes > limits.cache_bytes).then_some(Limit::CacheBytes))
    }
}

/// Where a subscription stands.
#[derive(Debug)]
pub(super) enum Phase {
    Starting,
    Live { since: Instant, server: String },
    Failed(String),
}

#[derive(Debug)]
struct Held {
    ttl: u32,
    /// When the subscription that brought it ended.
    orphaned: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Mirror {
    pub ticket: Ticket,
    /// The question at the other proxy.
    pub subscribed: Question,
    pub phase: Phase,
    /// When it was first wanted.
    pub started: Instant,
    /// When to let go, as nobody wants it.
    pub expires: Option<Instant>,
    /// When to subscribe anew, as some records found no room.
    pub refill: Option<Instant>,
    /// When the subscription last repeated an orphan. A large set on a slow line takes long to come.
    repeated: Option<Instant>,
    /// When the next orphan is due to go.
    sweep: Option<Instant>,
    records: BTreeMap<Arc<Record>, Held>,
}

impl Mirror {
    pub fn new(now: Instant, ticket: Ticket, subscribed: Question) -> Self {
        let (expires, refill, repeated, sweep, records) = Default::default();
        Self { ticket, subscribed, phase: Phase::Starting, started: now, expires, refill, repeated, sweep, records }
    }

    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.records.keys()
    }

    pub fn last(&self) -> Option<Arc<Record>> {
        self.records.keys().next_back().cloned()
    }

    pub fn get(&self, record: &Record) -> Option<(&Arc<Record>, u32)> {
        self.records.get_key_value(record).map(|(record, held)| (record, held.ttl))
    }

    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Live { .. })
    }

    pub fn failure(&self) -> Option<&str> {
        if let Phase::Failed(why) = &self.phase { Some(why) } else { None }
    }

    /// Moves to `phase`. Whatever is held must be repeated by the subscription that is live next.
    pub fn enter(&mut self, now: Instant, phase: Phase) {
        (self.phase, self.repeated) = (phase, None);
        for held in self.records.values_mut() {
            held.orphaned.get_or_insert(now);
        }
        self.plan_sweep();
    }

    /// Holds `record`, and returns it if it is new.
    pub fn insert(&mut self, now: Instant, record: Record, ttl: u32, usage: &mut Usage) -> Option<Arc<Record>> {
        let fresh = Held { ttl, orphaned: None };
        if let Some(held) = self.records.get_mut(&record) {
            self.repeated = held.orphaned.map(|_| now).or(self.repeated);
            *held = fresh;
            return None;
        }
        *usage = usage.with(&record);
        let record = Arc::new(record);
        self.records.insert(record.clone(), fresh);
        Some(record)
    }

    pub fn remove(&mut self, record: &Record, usage: &mut Usage) -> Option<Arc<Record>> {
        let (record, _) = self.records.remove_entry(record)?;
        (usage.records, usage.bytes) = (usage.records - 1, usage.bytes - cost(&record));
        Some(record)
    }

    /// Removes and returns the records that `is_gone` picks.
    pub fn remove_if(&mut self, is_gone: impl Fn(&Record) -> bool, usage: &mut Usage) -> Vec<Arc<Record>> {
        let gone: Vec<_> = self.records().filter(|record| is_gone(record)).cloned().collect();
        for record in &gone {
            self.remove(record, usage);
        }
        gone
    }

    /// Removes and returns the orphans whose time is up.
    pub fn sweep(&mut self, now: Instant, usage: &mut Usage) -> Vec<Arc<Record>> {
        if self.sweep.is_none_or(|at| now < at) {
            return Vec::new();
        }
        let due = self.records.iter().filter(|(_, held)| self.end_of(held).is_some_and(|end| end <= now));
        let gone: Vec<_> = due.map(|(record, _)| record.clone()).collect();
        for record in &gone {
            self.remove(record, usage);
        }
        self.plan_sweep();
        gone
    }

    pub fn deadline(&self) -> Option<Instant> {
        [self.expires, self.refill, self.sweep].into_iter().flatten().min()
    }

    fn plan_sweep(&mut self) {
        self.sweep = self.records.values().filter_map(|held| self.end_of(held)).min();
    }

    fn end_of(&self, held: &Held) -> Option<Instant> {
        let end = held.orphaned? + OUTAGE;
        Some(match (&self.phase, self.repeated) {
            (Phase::Live { .. }, Some(repeated)) => repeated + GRACE,
            (Phase::Live { since, .. }, None) => end.min(*since + GRACE),
            _ => end,
        })
    }
}

fn cost(record: &Record) -> usize {
    OVERHEAD_BYTES + record.name.as_wire().len() + record.data.to_wire().len()
}
