//! Subscribes to what is wanted, and lets go.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::mirror::{Mirror, Phase};
use super::{Command, Hops, News, Remote, State, SubscriptionKey, Ticket, hops, naming};
use crate::config::{Limits, RemoteConfig};
use crate::support::{Limit, LimitHit};
use crate::wire::{Question, Record};

/// How long a browse is kept that nobody wants, as a client that has left often comes back.
const LINGER: Duration = Duration::from_secs(10);
/// How often to ask whether the zone has remotes, and to fetch a set again that found no room.
pub(super) const RETRY: Duration = Duration::from_secs(60);
/// How soon to ask again whether the zone has remotes, if no answer came.
const RETRY_SOON: Duration = Duration::from_secs(10);

const TOO_MANY: LimitHit =
    LimitHit::of(Limit::CacheRecords, "a remote has as many subscriptions as it may have records");
const UNANSWERED: LimitHit = LimitHit::fixed(
    Limit::RemoteQueries,
    "a remote did not answer the plain query that tells whether it has remotes of its own",
    "check that its `server`, or the system's resolver, answers for its domain",
);
const TOO_LONG: LimitHit = LimitHit::fixed(
    Limit::RemoteNames,
    "a browse was not passed on, as its name is too long under the remote's domain",
    "give that zone a shorter domain",
);

impl Remote {
    /// Keeps the answers to `question` up to date until [`Self::release`].
    pub fn hold(&mut self, now: Instant, question: &Question, hops: Hops) {
        *self.holds.entry((question.clone(), hops)).or_default() += 1;
        self.open(now, self.key(question, hops));
    }

    /// Ends one [`Self::hold`].
    pub fn release(&mut self, now: Instant, question: &Question, hops: Hops) {
        let Some(count) = self.holds.get_mut(&(question.clone(), hops)) else { return };
        *count -= 1;
        if *count == 0 {
            self.holds.remove(&(question.clone(), hops));
        }
        let key = self.key(question, hops);
        if !self.is_held(&key) {
            self.expire(key, if naming::is_browse(question) { now + LINGER } else { now });
        }
    }

    /// Follows a new configuration. The records stay unless the domain is another.
    pub fn configure(&mut self, now: Instant, config: RemoteConfig, limits: Limits) {
        let (old, old_limits) = (std::mem::replace(&mut self.config, config), self.limits);
        self.limits = limits;
        let has_more_room =
            limits.cache_records > old_limits.cache_records || limits.cache_bytes > old_limits.cache_bytes;
        for key in self.mirrors.keys().cloned().collect::<Vec<_>>() {
            let is_cut = self.mirrors.get(&key).is_some_and(|mirror| mirror.refill.is_some());
            if old.domain != self.config.domain {
                self.close(now, &key);
            } else if old != self.config || (is_cut && has_more_room) {
                self.resubscribe(now, &key, key.clone());
            }
        }
        if old != self.config {
            self.next_ask = None;
            self.set_state(now, State::Idle);
        }
        self.trim(now);
        self.open_all(now);
        self.review_state(now);
    }

    /// Lets go of everything, as it is no longer configured.
    pub fn close_all(&mut self, now: Instant) {
        for key in self.mirrors.keys().cloned().collect::<Vec<_>>() {
            self.close(now, &key);
        }
        self.commands.extend(self.asking.take().map(Command::Cancel));
    }

    /// Takes what has come of the command with `ticket`.
    pub fn receive(&mut self, now: Instant, ticket: &Ticket, news: News) {
        news.log(ticket);
        if self.asking.as_ref() == Some(ticket) {
            self.asking = None;
            return self.take_answer(now, news);
        }
        let Some(key) = self.by_serial.get(&ticket.serial).cloned() else { return };
        match news {
            News::Subscribed(server) => self.enter(now, &key, Phase::Live { since: now, server }),
            News::Failed(why) => self.enter(now, &key, Phase::Failed(why)),
            News::Changes(changes) => {
                for change in changes {
                    self.apply(now, &key, change);
                }
            }
            News::Answers(_) => {}
        }
        self.schedule(&key);
    }

    /// When to call [`Self::handle_timeout`] and [`Self::take_changes`] next.
    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let changes = (!self.changes.is_empty()).then_some(now);
        let next_ask = self.next_ask.filter(|_| !self.mirrors.is_empty());
        [changes, self.timers.next(), self.disputed.next(), next_ask].into_iter().flatten().min()
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while self.disputed.pop(now).is_some() {}
        while let Some(key) = self.timers.pop(now) {
            let Some(mirror) = self.mirrors.get_mut(&key) else { continue };
            self.changes.extend(mirror.sweep(now, &mut self.usage));
            let [has_expired, must_refill] = [mirror.expires, mirror.refill].map(|at| at.is_some_and(|at| at <= now));
            if has_expired && self.is_last_witness(&key) {
                self.expire(key.clone(), now + LINGER);
            } else if has_expired {
                self.close(now, &key);
                continue;
            }
            if must_refill {
                self.resubscribe(now, &key, key.clone());
            }
            self.schedule(&key);
        }
        if !self.mirrors.is_empty() && self.next_ask.is_none_or(|at| at <= now) {
            self.ask(now);
            // What found no room may have some now.
            self.open_all(now);
        }
    }

    fn is_held(&self, key: &SubscriptionKey) -> bool {
        Hops::each().any(|hops| self.key(&key.0, hops) == *key && self.holds.contains_key(&(key.0.clone(), hops)))
    }

    /// Whether only the attempts for `key` can tell us when the remote is no longer down.
    fn is_last_witness(&self, key: &SubscriptionKey) -> bool {
        matches!(self.state, State::Down(_)) && self.browses.all.iter().eq([key])
    }

    fn open_all(&mut self, now: Instant) {
        let keys = self.holds.keys().map(|(question, hops)| self.key(question, *hops));
        let is_closing = |key: &SubscriptionKey| self.mirrors.get(key).is_none_or(|mirror| mirror.expires.is_some());
        for key in keys.filter(is_closing).collect::<Vec<_>>() {
            self.open(now, key);
        }
    }

    fn open(&mut self, now: Instant, key: SubscriptionKey) {
        if let Some(mirror) = self.mirrors.get_mut(&key) {
            mirror.expires = None;
            return self.schedule(&key);
        }
        let Some(question) = naming::there(&key, &self.config.domain.value) else {
            return self.limit_hits.push(TOO_LONG);
        };
        if self.mirrors.len() >= self.limits.cache_records {
            return self.limit_hits.push(TOO_MANY);
        }
        if self.next_ask.is_none_or(|at| at <= now) {
            self.ask(now);
        }
        let mirror = Mirror::new(now, self.ticket(), question);
        self.subscribe(now, key, mirror);
    }

    fn subscribe(&mut self, now: Instant, key: SubscriptionKey, mirror: Mirror) {
        self.commands.push_back(Command::Subscribe(mirror.ticket.clone(), mirror.subscribed.clone()));
        self.by_serial.insert(mirror.ticket.serial, key.clone());
        self.mirrors.insert(key.clone(), mirror);
        self.schedule(&key);
        self.note_phase(now, &key);
    }

    fn unsubscribe(&mut self, key: &SubscriptionKey) -> Option<Mirror> {
        let mirror = self.mirrors.remove(key)?;
        self.commands.push_back(Command::Cancel(mirror.ticket.clone()));
        self.by_serial.remove(&mirror.ticket.serial);
        self.timers.set(key.clone(), None);
        Some(mirror)
    }

    /// Ends the subscription for `old`, and starts one for `new` that inherits its records.
    fn resubscribe(&mut self, now: Instant, old: &SubscriptionKey, new: SubscriptionKey) {
        let Some(question) = naming::there(&new, &self.config.domain.value) else { return self.close(now, old) };
        let Some(mut mirror) = self.unsubscribe(old) else { return };
        (mirror.ticket, mirror.subscribed, mirror.refill) = (self.ticket(), question, None);
        mirror.enter(now, Phase::Starting);
        self.subscribe(now, new, mirror);
        self.note_phase(now, old);
    }

    fn close(&mut self, now: Instant, key: &SubscriptionKey) {
        let Some(mut mirror) = self.unsubscribe(key) else { return };
        self.changes.extend(mirror.remove_if(|_| true, &mut self.usage));
        self.note_phase(now, key);
    }

    fn expire(&mut self, key: SubscriptionKey, at: Instant) {
        if let Some(mirror) = self.mirrors.get_mut(&key) {
            mirror.expires = Some(at);
        }
        self.schedule(&key);
    }

    fn schedule(&mut self, key: &SubscriptionKey) {
        self.timers.set(key.clone(), self.mirrors.get(key).and_then(Mirror::deadline));
    }

    fn enter(&mut self, now: Instant, key: &SubscriptionKey, phase: Phase) {
        let Some(mirror) = self.mirrors.get_mut(key) else { return };
        mirror.enter(now, phase);
        if !naming::is_browse(&key.0) {
            // What has waited for this name must look again, even if no record comes.
            self.changes.push(Arc::new(key.0.lower_bound()));
        }
        let was_down = matches!(self.state, State::Down(_));
        self.note_phase(now, key);
        self.report_failure(now, key);
        // It may have come back with another configuration.
        if was_down && matches!(self.state, State::Up(_)) {
            self.ask(now);
        }
    }

    /// Asks whether the zone has remotes.
    fn ask(&mut self, now: Instant) {
        self.next_ask = Some(now + RETRY);
        let Some(question) = hops::question(&self.config.domain.value) else { return };
        let ticket = self.ticket();
        self.commands.extend(self.asking.replace(ticket.clone()).map(Command::Cancel));
        self.commands.push_back(Command::Ask(ticket, question));
    }

    fn take_answer(&mut self, now: Instant, news: News) {
        match news {
            News::Answers(records) => {
                let question = hops::question(&self.config.domain.value);
                let is_sign = |record: &Record| question.as_ref().is_some_and(|question| question.matches(record));
                self.set_has_remotes(now, records.iter().any(is_sign));
            }
            News::Failed(_) => {
                self.next_ask = Some(now + RETRY_SOON);
                if matches!(self.state, State::Up(_)) {
                    self.limit_hits.push(UNANSWERED);
                }
            }
            News::Subscribed(_) | News::Changes(_) => {}
        }
    }

    /// Moves the browses to the names that the zone now wants. The one that reaches farthest inherits the records.
    fn set_has_remotes(&mut self, now: Instant, has_remotes: bool) {
        if std::mem::replace(&mut self.has_remotes, has_remotes) == has_remotes {
            return;
        }
        for old in self.browses.all.clone().into_iter().rev() {
            let farthest = Hops::each().filter(|&hops| self.holds.contains_key(&(old.0.clone(), hops))).max();
            let new = farthest.map(|hops| self.key(&old.0, hops)).filter(|new| !self.mirrors.contains_key(new));
            self.changes.extend(self.mirrors.get(&old).into_iter().flat_map(Mirror::records).cloned());
            match new {
                Some(new) => self.resubscribe(now, &old, new),
                None => self.close(now, &old),
            }
        }
        self.open_all(now);
    }
}
