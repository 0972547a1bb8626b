//! What a limit has refused, cut or dropped.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::warn;

/// How often each limit may be logged.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// One limit, and what an administrator is told when it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow {
    /// The key under `[limits]`, or another word for a limit that has none.
    pub limit: &'static str,
    /// What happened.
    pub effect: &'static str,
    /// What to do, unless that is to raise the key.
    pub remedy: Option<&'static str>,
}

/// How often each limit has been reached.
#[derive(Debug, Default)]
pub struct Overflows(BTreeMap<&'static str, Tally>);

#[derive(Debug)]
struct Tally {
    overflow: Overflow,
    count: u64,
    next_log: Instant,
}

impl Overflow {
    /// The limit that the key `limit` under `[limits]` sets.
    pub const fn of(limit: &'static str, effect: &'static str) -> Self {
        Self { limit, effect, remedy: None }
    }

    /// A limit that no key sets.
    pub const fn fixed(limit: &'static str, effect: &'static str, remedy: &'static str) -> Self {
        Self { limit, effect, remedy: Some(remedy) }
    }

    /// What happened and what to do, in one sentence.
    pub fn advice(&self) -> String {
        match self.remedy {
            Some(remedy) => format!("{}; {remedy}", self.effect),
            None => format!("{}; raise `{}` under [limits]", self.effect, self.limit),
        }
    }
}

impl Overflows {
    /// Counts `count` cases of `overflow`, and logs it once a minute. `whom` is the client or the link concerned.
    pub fn note(&mut self, now: Instant, overflow: Overflow, count: u64, whom: impl std::fmt::Display) {
        if count == 0 {
            return;
        }
        let tally = self.0.entry(overflow.limit).or_insert(Tally { overflow, count: 0, next_log: now });
        (tally.overflow, tally.count) = (overflow, tally.count + count);
        if tally.next_log <= now {
            tally.next_log = now + LOG_INTERVAL;
            warn!("{whom}: {} ({} since the start)", overflow.advice(), tally.count);
        }
    }

    /// Each limit that has been reached, and how often.
    pub fn iter(&self) -> impl Iterator<Item = (Overflow, u64)> {
        self.0.values().map(|tally| (tally.overflow, tally.count))
    }
}
