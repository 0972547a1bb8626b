//! The schedule of one question on the link.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Families;
use super::entry::ONE_SECOND;
use super::queue::Asker;

/// RFC 8766 §5.6: how long a plain query keeps its question on the link.
pub(super) const INTEREST: Duration = Duration::from_secs(6);
/// RFC 6762 §5.2.
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

/// A question that is being asked, or was lately.
#[derive(Debug)]
pub(super) struct Inquiry {
    /// Whose share of the link's questions this takes.
    pub payer: Option<IpAddr>,
    /// In whose lane it was last queued.
    pub asker: Asker,
    /// How many subscriptions keep it going.
    pub holds: u32,
    pub started: Instant,
    /// With no hold, it is not repeated after this.
    pub until: Instant,
    pub first_sent: Option<Instant>,
    pub last_sent: Option<Instant>,
    /// When all devices have had their time to answer.
    pub gathered: Option<Instant>,
    /// Nothing has been heard since it was last sent.
    pub unanswered: bool,
    pub queued: bool,
    /// The families on which another host has asked in our place (RFC 6762 §7.3).
    pub covered: Families,
    /// The next query of the back-off series, and the interval after it.
    series: Option<(Instant, Duration)>,
    /// A query outside the series.
    extra: Option<Instant>,
}

impl Inquiry {
    /// An inquiry with nothing planned.
    pub fn new(now: Instant, asker: Asker, payer: Option<IpAddr>) -> Self {
        Self {
            payer,
            asker,
            holds: 0,
            started: now,
            until: now,
            first_sent: None,
            last_sent: None,
            gathered: None,
            unanswered: false,
            queued: false,
            covered: Families::NONE,
            series: None,
            extra: None,
        }
    }

    /// Starts the back-off series at `at`, unless it runs.
    pub fn run(&mut self, at: Instant) {
        self.series.get_or_insert((self.spaced(at), ONE_SECOND));
    }

    /// Starts a new series at `at`, as if nothing had been sent.
    pub fn restart(&mut self, at: Instant) {
        *self = Self { holds: self.holds, until: self.until, ..Self::new(at, self.asker, self.payer) };
        self.run(at);
    }

    /// Drops every plan.
    pub fn rest(&mut self) {
        (self.series, self.extra, self.queued) = (None, None, false);
    }

    /// Plans one more query, soon.
    pub fn nudge(&mut self, now: Instant) {
        self.extra.get_or_insert(self.spaced(now));
        self.covered = Families::NONE;
    }

    /// Whether the plan is a query outside the series, which goes even though the answer is cached.
    pub fn is_nudged(&self) -> bool {
        self.extra.is_some()
    }

    pub fn was_retried(&self) -> bool {
        self.first_sent != self.last_sent
    }

    /// When to send next.
    pub fn due(&self) -> Option<Instant> {
        let series = self.series.map(|(at, _)| at).filter(|&at| self.holds > 0 || at <= self.until);
        series.into_iter().chain(self.extra).min()
    }

    /// Takes the query that was due as sent.
    pub fn sent(&mut self, now: Instant) {
        let due = self.due();
        self.series = self.series.map(|(at, interval)| match due {
            Some(due) if at <= due.max(now) => (now + interval, (interval * 2).min(MAX_INTERVAL)),
            _ => (at.max(now + ONE_SECOND), interval),
        });
        self.first_sent.get_or_insert(now);
        self.last_sent = Some(now);
        (self.extra, self.covered, self.queued, self.unanswered) = (None, Families::NONE, false, true);
    }

    /// RFC 6762 §5.2: two queries are at least a second apart.
    fn spaced(&self, at: Instant) -> Instant {
        self.last_sent.map_or(at, |last| at.max(last + ONE_SECOND))
    }
}
