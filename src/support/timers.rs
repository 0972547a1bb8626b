//! Deadlines in order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// At most one deadline for each key.
#[derive(Debug)]
pub struct Timers<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Clone + Ord> Timers<K> {
    /// Sets, moves or with `None` cancels the deadline of `key`.
    pub fn set(&mut self, key: K, at: impl Into<Option<Instant>>) {
        let at = at.into();
        let old = match at {
            Some(at) => self.by_key.insert(key.clone(), at),
            None => self.by_key.remove(&key),
        };
        if old == at {
            return;
        }
        if let Some(old) = old {
            self.by_time.remove(&(old, key.clone()));
        }
        if let Some(at) = at {
            self.by_time.insert((at, key));
        }
    }

    /// Sets the deadline of `key`, unless it has an earlier one.
    pub fn hasten(&mut self, key: K, at: Instant) {
        if self.by_key.get(&key).is_none_or(|&old| at < old) {
            self.set(key, at);
        }
    }

    /// Sets the deadline of `key`, unless it has a later one.
    pub fn postpone(&mut self, key: K, at: Instant) {
        if self.by_key.get(&key).is_none_or(|&old| old < at) {
            self.set(key, at);
        }
    }

    /// Whether `key` has a deadline.
    pub fn has(&self, key: &K) -> bool {
        self.by_key.contains_key(key)
    }

    /// The keys that have one.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &K> {
        self.by_key.keys()
    }

    /// The earliest deadline.
    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    /// Removes and returns a key whose deadline has come.
    pub fn pop(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|&at| at <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
