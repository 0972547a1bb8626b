//! Whether a remote can be reached, and how long its answers are worth waiting for.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::mirror::{Mirror, Phase};
use super::{Hops, Remote, SubscriptionKey, naming};
use crate::mdns::GATHER;
use crate::wire::Question;

/// How long a list waits for a subscription to be made. With the link's time to answer, a client then waits no longer
/// than for a link of ours whose known answers take several packets.
const CONNECTING: Duration = Duration::from_millis(500);
/// How soon to look again while a subscription is being made.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// How a remote is followed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// Nobody here wants anything of it.
    Idle,
    /// A first subscription is being made.
    Connecting,
    /// The server with this name and port tells us of each change.
    Up(String),
    /// No server does, for this reason.
    Down(String),
}

/// The subscriptions in a remote's own domain. An instance or a host may be at another server, and says nothing of
/// this.
#[derive(Debug, Default)]
pub(super) struct Browses {
    pub all: BTreeSet<SubscriptionKey>,
    pub live: BTreeSet<SubscriptionKey>,
    failed: BTreeSet<SubscriptionKey>,
}

impl Remote {
    /// Until when more answers to `question` may come, if that is after `now`.
    pub fn gathering(&self, now: Instant, question: &Question, hops: Hops) -> Option<Instant> {
        let mirror = self.awaited(question, hops)?;
        let latest = mirror.started + CONNECTING;
        let until = match mirror.phase {
            Phase::Live { since, .. } => since.min(latest) + GATHER,
            _ => latest.min(now + LOOK_AGAIN),
        };
        (now < until).then_some(until)
    }

    /// Until when a first answer to `question`, which gets `patience`, is to be awaited, if that is after `now`.
    pub fn awaiting(&self, now: Instant, question: &Question, hops: Hops, patience: Duration) -> Option<Instant> {
        let mirror = self.awaited(question, hops)?;
        let latest = mirror.started + patience;
        let until = if mirror.is_live() { latest } else { latest.min(now + LOOK_AGAIN) };
        (now < until).then_some(until)
    }

    /// Whether a subscription to `question` is still being tried for the first time, so that silence means nothing.
    pub fn is_starting(&self, question: &Question, hops: Hops) -> bool {
        self.awaited(question, hops).is_some_and(|mirror| !mirror.is_live())
    }

    /// Since when the subscription to `question` is live, if it is.
    pub fn live_since(&self, question: &Question, hops: Hops) -> Option<Instant> {
        if let Phase::Live { since, .. } = self.mirror(question, hops)?.phase { Some(since) } else { None }
    }

    /// Whether the subscription to `question` has failed.
    pub fn has_failed(&self, question: &Question, hops: Hops) -> bool {
        self.mirror(question, hops).is_some_and(|mirror| mirror.failure().is_some())
    }

    /// Notes that the mirror for `key` has come, gone or entered another phase.
    pub(super) fn note_phase(&mut self, now: Instant, key: &SubscriptionKey) {
        if !naming::is_browse(&key.0) {
            return;
        }
        let mirror = self.mirrors.get(key);
        let Browses { all, live, failed } = &mut self.browses;
        let has_failed = mirror.and_then(Mirror::failure).is_some();
        for (set, belongs) in
            [(all, mirror.is_some()), (live, mirror.is_some_and(Mirror::is_live)), (failed, has_failed)]
        {
            match belongs {
                true => set.insert(key.clone()),
                false => set.remove(key),
            };
        }
        self.review_state(now);
    }

    pub(super) fn review_state(&mut self, now: Instant) {
        let witness = self.browses.live.first().or(self.browses.failed.first());
        let state = match witness.and_then(|key| self.mirrors.get(key)).map(|mirror| &mirror.phase) {
            Some(Phase::Live { server, .. }) => State::Up(server.clone()),
            Some(Phase::Failed(why)) => State::Down(why.clone()),
            _ if self.browses.all.is_empty() => State::Idle,
            _ if self.state == State::Idle => State::Connecting,
            _ => return,
        };
        self.set_state(now, state);
    }

    pub(super) fn set_state(&mut self, now: Instant, state: State) {
        let name = &self.config.name.value;
        match (&self.state, &state) {
            (State::Down(_), State::Down(_)) | (State::Up(_), State::Up(_)) => {}
            (old, new) if old == new => {}
            (_, State::Down(why)) => {
                (self.since, self.counters.outages) = (now, self.counters.outages + 1);
                warn!("remote {name} is down: {why}");
            }
            (State::Down(_), State::Up(server)) => {
                self.since = now;
                info!("remote {name} is up again, at {server}");
            }
            _ => self.since = now,
        }
        self.state = state;
    }

    /// Tells the administrator of a subscription that fails although the remote is not down.
    pub(super) fn report_failure(&mut self, now: Instant, key: &SubscriptionKey) {
        let Some(mirror) = self.mirrors.get(key).filter(|_| matches!(self.state, State::Up(_))) else { return };
        // When a session ends, all its subscriptions fail, one after the other. Those have had records or time.
        let is_new = now < mirror.started + Duration::from_secs(10) && mirror.records().next().is_none();
        if let Some(why) = mirror.failure().filter(|_| is_new)
            && self.log.allows(now)
        {
            warn!("remote {}: cannot follow {}: {why}", self.config.name.value, mirror.subscribed);
        }
    }

    /// The mirror for `question`, unless nothing can be expected of it now.
    fn awaited(&self, question: &Question, hops: Hops) -> Option<&Mirror> {
        let is_down = naming::is_browse(question) && matches!(self.state, State::Down(_));
        self.mirror(question, hops).filter(|mirror| !is_down && mirror.failure().is_none())
    }
}
