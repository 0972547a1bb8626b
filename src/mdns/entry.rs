//! The life of one cached record.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use super::timing::{INTEREST, ONE_SECOND};
use super::{Families, Family, PerFamily};

/// Some devices give TTLs of a few seconds, and refreshing those on time would make a storm.
const MIN_LIFE: Duration = Duration::from_secs(15);
/// RFC 2181 §8.
const MAX_TTL: u32 = i32::MAX as u32;
/// RFC 6762 §5.2: when to refresh, in thousandths of the life, and the most that is added to that.
const REFRESH_POINTS: [u32; 4] = [800, 850, 900, 950];
const MAX_JITTER: u32 = 20;
/// RFC 6762 §10.4, §10.5: how long a doubted record has to be heard again.
const DOUBT: Duration = Duration::from_secs(10);
/// When a doubted record is asked for again. The RFC wants two queries; four carry a live device over a lossy link.
const DOUBT_RETRIES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(3), Duration::from_secs(7)];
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
    /// How many queries of our own it has left unanswered.
    pub(super) asks: u8,
    /// We want to hear it again for the records that come with it, so it is no known answer.
    pub(super) is_sought: bool,
    /// It last came from an address of the link's own.
    pub(super) is_from_link: bool,
    /// A digest of the address that it last came from.
    senders: PerFamily<Option<NonZeroU16>>,
    jitter_ms: u16,
}

#[derive(Clone, Copy, Debug, Default)]
struct Doubts {
    /// When the record leaves, if not at the end of its life.
    expires: Option<Instant>,
    /// When another host first asked for the record in vain.
    missed: Option<Instant>,
    /// When it last fell into doubt.
    since: Option<Instant>,
}

/// Where a record stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Live {
        refreshes: u8,
        /// A refresh point went by with nobody interested.
        overdue: bool,
    },
    Doubted {
        cause: Cause,
        retries: u8,
    },
    /// A goodbye has named it.
    Withdrawn,
    /// Its device has given the whole set without it (RFC 6762 §10.2).
    Flushed,
    /// The configuration gives it, and it has no end.
    Pinned,
}

/// Why a record is in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// A client finds it stale (RFC 6762 §10.4).
    Dispute,
    /// A share must know whether the device is there now, however lately that was asked.
    RollCall,
    /// A disputed record of the same device does not answer.
    Kin,
    /// Other hosts ask for it and get no answer (RFC 6762 §10.5).
    Neighbours,
    /// Another record has come where devices have only one.
    Rival,
}

/// Why a record left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// Its device said so.
    Withdrawn,
    /// Its device did not answer our queries.
    Unanswered,
    /// Its life ran out while nobody wanted it.
    Expired,
    /// It was disputed, and its device did not answer.
    Refuted,
    /// The cache was full.
    Evicted,
    /// The link went down.
    LinkDown,
}

impl Cause {
    /// Whether a client has had us check, so that the link is asked even if nobody is subscribed.
    pub fn is_demanded(self) -> bool {
        matches!(self, Self::Dispute | Self::RollCall | Self::Kin)
    }
}

impl Entry {
    /// The entry of a record that `sender` has just given. Its first refresh is put off to a grid through `epoch`.
    pub(super) fn new(now: Instant, ttl: u32, sender: IpAddr, epoch: Instant) -> Self {
        let mut entry = Self::with_fate(now, ttl, Fate::Live { refreshes: 0, overdue: false });
        entry.senders[Family::of(sender)] = Some(digest(sender));
        let (first, step) = (entry.deadline(), (entry.life() / 1000 * MAX_JITTER).as_millis().min(u16::MAX.into()));
        let ahead =
            epoch.duration_since(first).as_millis() % step + step - first.duration_since(epoch).as_millis() % step;
        entry.jitter_ms = (ahead % step) as u16;
        entry
    }

    /// The entry of a record that the configuration gives.
    pub(super) fn pinned(now: Instant, ttl: u32) -> Self {
        Self::with_fate(now, ttl, Fate::Pinned)
    }

    fn with_fate(now: Instant, ttl: u32, fate: Fate) -> Self {
        Self {
            ttl: ttl.min(MAX_TTL),
            heard: now,
            wanted: None,
            doubts: None,
            fate,
            asks: 0,
            is_sought: false,
            is_from_link: false,
            senders: PerFamily::default(),
            jitter_ms: 0,
        }
    }

    /// Whether the configuration gives the record.
    pub fn is_pinned(&self) -> bool {
        self.fate == Fate::Pinned
    }

    /// The TTL that the device gave.
    pub fn ttl(&self) -> u32 {
        self.ttl
    }

    /// The seconds until the record leaves the cache, rounded up.
    pub fn remaining(&self, now: Instant) -> u32 {
        if self.is_pinned() {
            return self.ttl;
        }
        self.expires().saturating_duration_since(now).as_millis().div_ceil(1000).clamp(1, MAX_TTL.into()) as u32
    }

    /// When the record was last heard.
    pub fn heard(&self) -> Instant {
        self.heard
    }

    /// Whether a goodbye or a newer set has named the record as gone.
    pub fn is_leaving(&self) -> bool {
        matches!(self.fate, Fate::Withdrawn | Fate::Flushed)
    }

    /// Whether its device has given another record in its place.
    pub fn is_replaced(&self) -> bool {
        matches!(self.fate, Fate::Flushed | Fate::Doubted { cause: Cause::Rival, .. })
    }

    /// Whether it last came from an address on its link's subnets, or a link-local one.
    pub fn is_from_link(&self) -> bool {
        self.is_from_link
    }

    /// Whether it last came from `sender`, if it has ever come by that IP version.
    pub fn is_from(&self, sender: IpAddr) -> Option<bool> {
        self.senders[Family::of(sender)].map(|last| last == digest(sender))
    }

    pub(super) fn fate(&self) -> Fate {
        self.fate
    }

    /// Starts a new life, from `fresh`.
    pub(super) fn renew(&mut self, fresh: Self) {
        let mut senders = fresh.senders;
        for family in Families::BOTH.iter() {
            senders[family] = senders[family].or(self.senders[family]);
        }
        let recent_doubt = self.doubted_since().filter(|&since| fresh.heard < since + DISPUTE_PAUSE);
        let doubts = recent_doubt.map(|since| Box::new(Doubts { since: Some(since), ..Doubts::default() }));
        *self = Self { wanted: self.wanted.max(fresh.wanted), doubts, senders, ..fresh };
    }

    /// Takes the record to have come with the shorter `ttl`.
    pub(super) fn shorten(&mut self, ttl: u32) {
        (self.ttl, self.jitter_ms) = (ttl, 0);
    }

    /// The TTL with which to list the record as a known answer, if it is fit for that (RFC 6762 §7.1).
    pub(super) fn known_ttl(&self, now: Instant) -> Option<u32> {
        let left = u64::from(self.ttl).saturating_sub(now.duration_since(self.heard).as_secs());
        let is_sure = matches!(self.fate, Fate::Live { .. }) && !self.is_sought;
        (is_sure && left * 2 >= self.ttl.into()).then_some(left as u32)
    }

    /// Gives the record the second that follows a goodbye or a flush, which is its `fate`.
    pub(super) fn leave(&mut self, now: Instant, fate: Fate) {
        if self.fate != fate && self.fate != Fate::Flushed {
            (self.fate, self.asks) = (fate, 0);
            self.expire_at(self.expires().min(now + ONE_SECOND));
        }
    }

    /// Gives the record ten seconds to be heard. `false` if it is leaving or in doubt already, or was disputed a
    /// moment ago.
    pub(super) fn doubt(&mut self, now: Instant, cause: Cause) -> bool {
        let is_new = match self.fate {
            Fate::Live { .. } if matches!(cause, Cause::Dispute | Cause::Kin) => {
                self.doubted_since().is_none_or(|at| at + DISPUTE_PAUSE <= now)
            }
            Fate::Live { .. } => true,
            Fate::Doubted { cause: earlier, .. } => cause.is_demanded() && !earlier.is_demanded(),
            Fate::Withdrawn | Fate::Flushed | Fate::Pinned => false,
        };
        if is_new {
            (self.fate, self.asks) = (Fate::Doubted { cause, retries: 0 }, 0);
            self.expire_at(if cause.is_demanded() { now + DOUBT } else { self.expires().min(now + DOUBT) });
            self.doubts.get_or_insert_default().since = Some(now);
        }
        is_new
    }

    /// Notes another host's query that the device ought to answer. `true` if an earlier one went unanswered.
    pub(super) fn expect_answer(&mut self, now: Instant, family: Family) -> bool {
        // A device cannot hear the other family, and may not repeat itself within a second.
        if self.senders[family].is_none() || now < self.heard + ONE_SECOND || !matches!(self.fate, Fate::Live { .. }) {
            return false;
        }
        let first_missed = *self.doubts.get_or_insert_default().missed.get_or_insert(now);
        // One query comes twice from a dual-stack host.
        now >= first_missed + ONE_SECOND / 2
    }

    pub(super) fn is_overdue(&self) -> bool {
        matches!(self.fate, Fate::Live { overdue: true, .. })
    }

    /// Notes a client's use of the record, and returns whether its refresh was overdue.
    pub(super) fn want(&mut self, now: Instant) -> bool {
        self.wanted = Some(now);
        if let Fate::Live { overdue, .. } = &mut self.fate { std::mem::take(overdue) } else { false }
    }

    /// Whether a client has had a use for it in the last few seconds.
    pub(super) fn is_in_use(&self, now: Instant) -> bool {
        self.wanted.is_some_and(|at| now < at + INTEREST)
    }

    /// When the record leaves, unless it is heard or has yet to be asked for.
    pub(super) fn expires(&self) -> Instant {
        self.doubts.as_ref().and_then(|doubts| doubts.expires).unwrap_or(self.heard + self.life())
    }

    pub(super) fn expire_at(&mut self, at: Instant) {
        self.doubts.get_or_insert_default().expires = Some(at);
    }

    /// When the next query for the record is planned, or else when it expires.
    pub(super) fn deadline(&self) -> Instant {
        let next_query = match (self.fate, self.doubted_since()) {
            (Fate::Live { refreshes, .. }, _) => (REFRESH_POINTS.get(usize::from(refreshes)))
                .map(|point| self.heard + self.life() / 1000 * *point + Duration::from_millis(self.jitter_ms.into())),
            (Fate::Doubted { retries, .. }, Some(since)) => {
                DOUBT_RETRIES.get(usize::from(retries)).map(|&delay| since + delay)
            }
            _ => None,
        };
        next_query.into_iter().fold(self.expires(), Instant::min)
    }

    /// Moves past the query that was planned for the deadline.
    pub(super) fn pass_query(&mut self) {
        match &mut self.fate {
            Fate::Live { refreshes, overdue } => (*refreshes, *overdue) = (*refreshes + 1, false),
            Fate::Doubted { retries, .. } => *retries += 1,
            Fate::Withdrawn | Fate::Flushed | Fate::Pinned => {}
        }
    }

    /// Moves past that query without making it. The next client to use the record makes up for it.
    pub(super) fn skip_query(&mut self) {
        self.pass_query();
        if let Fate::Live { overdue, .. } = &mut self.fate {
            *overdue = true;
        }
    }

    /// A full cache gives up the lowest rank: what nobody asked for, oldest first, then what was asked for longest ago.
    pub(super) fn rank(&self) -> (usize, Instant) {
        self.wanted.map_or((0, self.heard), |at| (1, at))
    }

    fn life(&self) -> Duration {
        Duration::from_secs(self.ttl.into()).max(MIN_LIFE)
    }

    fn doubted_since(&self) -> Option<Instant> {
        self.doubts.as_ref()?.since
    }
}

fn digest(address: IpAddr) -> NonZeroU16 {
    let mut hasher = DefaultHasher::new();
    address.hash(&mut hasher);
    NonZeroU16::new(hasher.finish() as u16).unwrap_or(NonZeroU16::MIN)
}
