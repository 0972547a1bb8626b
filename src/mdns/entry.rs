//! The life of one cached record.

use std::time::{Duration, Instant};

use super::inquiry::INTEREST;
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

/// When a disputed record is asked for again. The RFC wants two queries; four carry a live device over a lossy link.
const DISPUTE_RETRIES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(3), Duration::from_secs(7)];
/// How long one dispute stands for all that follow.
const DISPUTE_PAUSE: Duration = Duration::from_secs(5);

/// What is known about a cached record.
#[derive(Clone, Debug)]
pub struct Entry {
    ttl: u32,
    heard: Instant,
    /// When a client last had a use for it.
    pub(super) wanted: Option<Instant>,
    /// Few records ever have any, so they take no room in the others.
    doubts: Option<Box<Doubts>>,
    fate: Fate,
    families: Families,
    jitter: u8,
}

#[derive(Clone, Copy, Debug, Default)]
struct Doubts {
    /// When the record leaves, if not at the end of its life.
    expires: Option<Instant>,
    /// When another host first asked for the record in vain.
    missed: Option<Instant>,
    /// When a client last disputed it.
    disputed: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Live {
        refreshes: u8,
        /// A refresh point went by with nobody interested.
        overdue: bool,
    },
    /// Said goodbye to, or flushed.
    Withdrawn,
    /// Other hosts ask for it and get no answer.
    Failing,
    /// A client finds it stale.
    Disputed { retries: u8 },
}

/// Why a record left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// Its device said so.
    Withdrawn,
    /// Its device was not heard in time.
    Lapsed,
    /// It was disputed, and its device did not answer.
    Refuted,
    /// The cache was full.
    Evicted,
}

/// What an entry's deadline calls for.
pub(super) enum Due {
    Nothing,
    Query,
    Remove(Loss),
}

impl Entry {
    pub(super) fn new(now: Instant, ttl: u32, family: Family, jitter: u8) -> Self {
        let ttl = ttl.min(MAX_TTL);
        Self {
            ttl,
            heard: now,
            wanted: None,
            doubts: None,
            fate: Fate::Live { refreshes: 0, overdue: false },
            families: Families::NONE.with(family),
            jitter,
        }
    }

    /// The TTL that the device gave.
    pub fn ttl(&self) -> u32 {
        self.ttl
    }

    /// The seconds until the record leaves the cache, rounded up.
    pub fn remaining(&self, now: Instant) -> u32 {
        self.expires().saturating_duration_since(now).as_millis().div_ceil(1000).clamp(1, MAX_TTL.into()) as u32
    }

    /// When the record was last heard.
    pub fn heard(&self) -> Instant {
        self.heard
    }

    /// Starts a new life, from `fresh`.
    pub(super) fn renew(&mut self, fresh: Self) {
        let families = self.families.iter().chain(fresh.families.iter()).collect();
        let doubts = self.disputed().map(|at| Box::new(Doubts { disputed: Some(at), ..Doubts::default() }));
        *self = Self { wanted: self.wanted.max(fresh.wanted), doubts, families, ..fresh };
    }

    /// The TTL with which to list the record as a known answer, if it is fit for that (RFC 6762 §7.1).
    pub(super) fn known_ttl(&self, now: Instant) -> Option<u32> {
        let left = u64::from(self.ttl).saturating_sub(now.duration_since(self.heard).as_secs());
        (matches!(self.fate, Fate::Live { .. }) && left * 2 >= self.ttl.into()).then_some(left as u32)
    }

    pub(super) fn withdraw(&mut self, now: Instant) {
        self.fate = Fate::Withdrawn;
        self.expire_at(self.expires().min(now + ONE_SECOND));
    }

    /// Gives the record ten seconds to be heard. `false` if it is leaving, or was disputed a moment ago.
    pub(super) fn dispute(&mut self, now: Instant) -> bool {
        let is_new = matches!(self.fate, Fate::Live { .. } | Fate::Failing)
            && self.disputed().is_none_or(|at| at + DISPUTE_PAUSE <= now);
        if is_new {
            self.fate = Fate::Disputed { retries: 0 };
            self.expire_at(now + DOUBT);
            self.doubts.get_or_insert_default().disputed = Some(now);
        }
        is_new
    }

    /// Notes another host's query that the device ought to answer (RFC 6762 §10.5).
    pub(super) fn expect_answer(&mut self, now: Instant, family: Family) {
        // A device cannot hear the other family, and may not repeat itself within a second.
        if !self.families.has(family) || now < self.heard + ONE_SECOND || !matches!(self.fate, Fate::Live { .. }) {
            return;
        }
        // One query comes twice from a dual-stack host.
        if now >= *self.doubts.get_or_insert_default().missed.get_or_insert(now) + ONE_SECOND / 2 {
            self.fate = Fate::Failing;
            self.expire_at(self.expires().min(now + DOUBT));
        }
    }

    pub(super) fn is_overdue(&self) -> bool {
        matches!(self.fate, Fate::Live { overdue: true, .. })
    }

    /// Notes a client's use of the record, and returns whether its refresh was overdue.
    pub(super) fn want(&mut self, now: Instant) -> bool {
        self.wanted = Some(now);
        if let Fate::Live { overdue, .. } = &mut self.fate { std::mem::take(overdue) } else { false }
    }

    fn life(&self) -> Duration {
        Duration::from_secs(self.ttl.into()).max(MIN_LIFE)
    }

    fn expires(&self) -> Instant {
        self.doubts.as_ref().and_then(|it| it.expires).unwrap_or(self.heard + self.life())
    }

    fn expire_at(&mut self, at: Instant) {
        self.doubts.get_or_insert_default().expires = Some(at);
    }

    fn disputed(&self) -> Option<Instant> {
        self.doubts.as_ref()?.disputed
    }

    pub(super) fn deadline(&self) -> Instant {
        let next_query = match (self.fate, self.disputed()) {
            (Fate::Live { refreshes, .. }, _) => (REFRESH_POINTS.get(usize::from(refreshes)))
                .map(|point| self.heard + self.life() / 1000 * (point + u32::from(self.jitter))),
            (Fate::Disputed { retries }, Some(at)) => DISPUTE_RETRIES.get(usize::from(retries)).map(|&it| at + it),
            _ => None,
        };
        next_query.into_iter().fold(self.expires(), Instant::min)
    }

    /// Moves past the deadline, which has come. `is_wanted` is whether a client has an interest in the record, and
    /// `is_unasked` whether a query for it is waiting for the link's budget or has only just gone.
    pub(super) fn advance(&mut self, now: Instant, is_wanted: bool, is_unasked: bool) -> Due {
        let is_over = now >= self.expires();
        match &mut self.fate {
            Fate::Withdrawn => Due::Remove(Loss::Withdrawn),
            Fate::Live { refreshes, overdue } if !is_over => {
                *refreshes += 1;
                *overdue = !is_wanted && self.wanted.is_none_or(|at| at + INTEREST <= now);
                if *overdue { Due::Nothing } else { Due::Query }
            }
            Fate::Disputed { retries } if !is_over => {
                *retries += 1;
                Due::Query
            }
            // A device that has not been asked has not failed to answer.
            Fate::Disputed { .. } if is_unasked => {
                self.expire_at(now + ONE_SECOND * 2);
                Due::Nothing
            }
            Fate::Disputed { .. } => Due::Remove(Loss::Refuted),
            _ => Due::Remove(Loss::Lapsed),
        }
    }

    /// A full cache gives up the lowest rank: what nobody asked for, oldest first, then what was asked for longest ago.
    pub(super) fn rank(&self) -> (usize, Instant) {
        self.wanted.map_or((0, self.heard), |at| (1, at))
    }
}
