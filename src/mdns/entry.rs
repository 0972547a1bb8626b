//! The life of one cached record.

use std::time::{Duration, Instant};

use super::{Families, Family};

/// Some devices give TTLs of a few seconds, and refreshing those on time would make a storm.
const MIN_LIFE: Duration = Duration::from_secs(15);
/// RFC 2181 §8.
const MAX_TTL: u32 = i32::MAX as u32;
/// RFC 6762 §5.2: when to refresh, in thousandths of the life, and the most that is added at random.
const REFRESH_POINTS: [u32; 4] = [800, 850, 900, 950];
pub(super) const MAX_JITTER: u8 = 20;
/// RFC 6762 §6, §10.1, §10.2: the least time between two multicasts of a record, and the time to rescue one.
pub(super) const ONE_SECOND: Duration = Duration::from_secs(1);
/// RFC 6762 §10.4, §10.5: how long a doubted record has to be heard again.
const DOUBT: Duration = Duration::from_secs(10);

/// What is known about a cached record.
#[derive(Clone, Debug)]
pub struct Entry {
    ttl: u32,
    heard: Instant,
    expires: Instant,
    /// When a client last had a use for it.
    pub(super) wanted: Option<Instant>,
    /// When another host first asked for it in vain.
    missed: Option<Instant>,
    fate: Fate,
    families: Families,
    jitter: u8,
    /// A refresh point went by with nobody interested.
    pub(super) overdue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Live {
        refreshes: u8,
    },
    /// Said goodbye to, or flushed.
    Withdrawn,
    /// Other hosts ask for it and get no answer.
    Failing,
}

/// Why a record left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// Its device said so.
    Withdrawn,
    /// Its device was not heard in time.
    Lapsed,
    /// The cache was full.
    Evicted,
}

/// What an entry's deadline calls for.
pub(super) enum Due {
    Refresh,
    Remove(Loss),
}

impl Entry {
    pub(super) fn new(now: Instant, ttl: u32, family: Family, jitter: u8) -> Self {
        let ttl = ttl.min(MAX_TTL);
        Self {
            ttl,
            heard: now,
            expires: now + Duration::from_secs(ttl.into()).max(MIN_LIFE),
            wanted: None,
            missed: None,
            fate: Fate::Live { refreshes: 0 },
            families: Families::NONE.with(family),
            jitter,
            overdue: false,
        }
    }

    /// The TTL that the device gave.
    pub fn ttl(&self) -> u32 {
        self.ttl
    }

    /// The seconds until the record leaves the cache, rounded up.
    pub fn remaining(&self, now: Instant) -> u32 {
        self.expires.saturating_duration_since(now).as_millis().div_ceil(1000).clamp(1, MAX_TTL.into()) as u32
    }

    /// When the record was last heard.
    pub fn heard(&self) -> Instant {
        self.heard
    }

    /// Starts a new life, from `fresh`.
    pub(super) fn renew(&mut self, fresh: Self) {
        let families = self.families.iter().chain(fresh.families.iter()).collect();
        *self = Self { wanted: self.wanted.max(fresh.wanted), families, ..fresh };
    }

    /// The TTL with which to list the record as a known answer, if it is fit for that (RFC 6762 §7.1).
    pub(super) fn known_ttl(&self, now: Instant) -> Option<u32> {
        let left = u64::from(self.ttl).saturating_sub(now.duration_since(self.heard).as_secs());
        (matches!(self.fate, Fate::Live { .. }) && left * 2 >= self.ttl.into()).then_some(left as u32)
    }

    pub(super) fn withdraw(&mut self, now: Instant) {
        self.fate = Fate::Withdrawn;
        self.expires = self.expires.min(now + ONE_SECOND);
    }

    /// Notes another host's query that the device ought to answer (RFC 6762 §10.5).
    pub(super) fn expect_answer(&mut self, now: Instant, family: Family) {
        // A device cannot hear the other family, and may not repeat itself within a second.
        if !self.families.has(family) || now < self.heard + ONE_SECOND || !matches!(self.fate, Fate::Live { .. }) {
            return;
        }
        // One query comes twice from a dual-stack host.
        if now >= *self.missed.get_or_insert(now) + ONE_SECOND / 2 {
            self.fate = Fate::Failing;
            self.expires = self.expires.min(now + DOUBT);
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        let Fate::Live { refreshes } = self.fate else { return self.expires };
        REFRESH_POINTS.get(usize::from(refreshes)).map_or(self.expires, |point| {
            self.heard + (self.expires - self.heard) / 1000 * (point + u32::from(self.jitter))
        })
    }

    /// Moves past the deadline, which has come.
    pub(super) fn advance(&mut self, now: Instant) -> Due {
        match &mut self.fate {
            Fate::Withdrawn => Due::Remove(Loss::Withdrawn),
            Fate::Live { refreshes } if now < self.expires => {
                *refreshes += 1;
                Due::Refresh
            }
            _ => Due::Remove(Loss::Lapsed),
        }
    }

    /// A full cache gives up the lowest rank: what nobody asked for, oldest first, then what was asked for longest ago.
    pub(super) fn rank(&self) -> (bool, Instant) {
        (self.wanted.is_some(), self.wanted.unwrap_or(self.heard))
    }
}
