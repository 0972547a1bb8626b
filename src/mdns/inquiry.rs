//! The schedule of one question on the link.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Families;
use super::queue::Requester;
use super::timing::{GATHERED_LASTS, ONE_SECOND, ROUND};
use crate::wire::Name;

/// RFC 6762 §5.2.
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

/// A question that is being asked, or was lately.
#[derive(Debug)]
pub(super) struct Inquiry {
    /// Whose share of the link's questions this takes.
    pub payer: Option<IpAddr>,
    /// In whose lane it was last queued.
    pub asker: Requester,
    /// The name as the last client spelled it.
    pub spelling: Name,
    /// How many subscriptions keep it going.
    pub holds: u32,
    pub created: Instant,
    /// With no hold, it is not repeated after this.
    pub until: Instant,
    /// The last time that a client had it put. Our own upkeep is no round, as that would tell what is cached.
    pub round: Option<Round>,
    pub first_sent: Option<Instant>,
    pub last_sent: Option<Instant>,
    /// When all devices have had their time to answer the first query.
    pub gathered: Option<Instant>,
    /// When they have had a second to answer the last query. The next one waits for that (RFC 6762 §5.2).
    pub answers_due: Instant,
    /// Until then it is asked only for a record that depends on it, as its known answers take many packets.
    pub rests_until: Instant,
    /// Nothing has been heard since it was last sent.
    pub unanswered: bool,
    /// A client has asked that may not see the answer. The question then goes out even if the answer comes first, as it
    /// would if there were none.
    pub is_blind: bool,
    /// How often it has been asked in vain because its device seemed to be back.
    pub revivals: u8,
    pub queued: bool,
    /// The families on which another host has asked in our place (RFC 6762 §7.3).
    pub covered: Families,
    /// The next query of the back-off series, and the interval after it.
    series: Option<(Instant, Duration)>,
    /// A query outside the series.
    extra: Option<Instant>,
}

/// One client's question, which stands for those of the clients that follow it closely.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub started: Instant,
    pub sent: Option<Instant>,
    purpose: Purpose,
}

/// Why a client has a question put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Asked,
    /// It follows from an answer. That tells what is cached, so such a round stands for no client's own question.
    FollowUp,
}

/// What it took to send a question with its known answers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cost {
    /// It took several packets.
    pub is_truncated: bool,
    /// How long it takes until the last has gone.
    pub duration: Duration,
    /// How long the link is then spared the question.
    pub rest: Duration,
}

impl Inquiry {
    /// An inquiry with nothing planned.
    pub fn new(now: Instant, spelling: Name, asker: Requester, payer: Option<IpAddr>) -> Self {
        Self {
            payer,
            asker,
            spelling,
            holds: 0,
            created: now,
            until: now,
            round: None,
            first_sent: None,
            last_sent: None,
            gathered: None,
            answers_due: now,
            rests_until: now,
            unanswered: false,
            is_blind: false,
            revivals: 0,
            queued: false,
            covered: Families::NONE,
            series: None,
            extra: None,
        }
    }

    /// The last round, if it stands for one with `purpose` now.
    pub fn round_for(&self, now: Instant, purpose: Purpose) -> Option<Round> {
        let round = self.round.filter(|round| purpose == Purpose::FollowUp || round.purpose == Purpose::Asked)?;
        let lasting = if purpose == Purpose::FollowUp { GATHERED_LASTS } else { ROUND };
        round.sent.is_none_or(|sent| now < sent + lasting).then_some(round)
    }

    /// Starts a round for `asker`. If the question was sent before, it goes once more.
    pub fn start_round(&mut self, now: Instant, asker: Requester, purpose: Purpose) {
        let is_resting = now < self.rests_until;
        self.round = Some(Round { started: now, sent: is_resting.then_some(now), purpose });
        if self.first_sent.is_none() || is_resting {
            return;
        }
        if !self.queued {
            self.asker = asker;
        }
        if self.holds == 0 {
            self.series = None;
        }
        self.nudge(now);
    }

    /// Whether a client waits for it to go out.
    pub fn is_urgent(&self) -> bool {
        self.round.is_some_and(|round| round.sent.is_none())
    }

    /// Starts the back-off series at `at`, unless it runs.
    pub fn run(&mut self, at: Instant) {
        self.series.get_or_insert((at.max(self.answers_due).max(self.rests_until), ONE_SECOND));
    }

    /// Starts a new series at `at`, as if nothing had been sent.
    pub fn restart(&mut self, at: Instant) {
        let round = Some(Round { started: at, sent: None, purpose: Purpose::Asked });
        let fresh = Self::new(at, self.spelling.clone(), self.asker, self.payer);
        *self = Self {
            holds: self.holds,
            is_blind: self.is_blind,
            created: self.created,
            until: self.until,
            round,
            ..fresh
        };
        self.run(at);
    }

    /// Drops every plan, as the one device that can answer has done so at `now`.
    pub fn rest(&mut self, now: Instant) {
        self.series = None;
        self.extra = None;
        self.queued = false;
        if let Some(round) = &mut self.round {
            round.sent.get_or_insert(now);
        }
    }

    /// Plans one more query, soon.
    pub fn nudge(&mut self, now: Instant) {
        self.plan_extra(now);
        self.covered = Families::NONE;
    }

    /// Plans one more query at `at`, unless one is planned before.
    pub fn plan_extra(&mut self, at: Instant) {
        let at = at.max(self.answers_due);
        self.extra = Some(self.extra.map_or(at, |planned| planned.min(at)));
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

    /// Takes the query that was due as sent. `stagger` is added to the second interval of a held question.
    pub fn sent(&mut self, now: Instant, cost: Cost, stagger: Duration) {
        let due = self.due();
        (self.answers_due, self.rests_until) = (now + cost.duration + ONE_SECOND, now + cost.rest);
        if let Some((at, interval)) = &mut self.series {
            if due.is_some_and(|due| *at <= due.max(now)) {
                let extra = if *interval == ONE_SECOND && self.holds > 0 { stagger } else { Duration::ZERO };
                (*at, *interval) = (now + *interval, (*interval * 2 + extra).min(MAX_INTERVAL));
            }
            *at = self.answers_due.max(self.rests_until).max(*at);
        }
        if let Some(round) = &mut self.round {
            round.sent.get_or_insert(now);
        }
        self.first_sent.get_or_insert(now);
        self.last_sent = Some(now);
        self.extra = None;
        self.covered = Families::NONE;
        self.queued = false;
        self.unanswered = true;
    }
}
