//! Decides which questions go on the link, and when.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::entry::Loss;
use super::inquiry::{INTEREST, Inquiry};
use super::queue::{Asker, FairQueue};
use super::{Families, Family, is_shared, other_family};
use crate::support::{Quota, Timers};
use crate::wire::{Question, Shape, Type};

/// Responders spread shared answers over 120 ms (RFC 6762 §6); the rest is for slow links and devices.
const GATHER: Duration = Duration::from_millis(250);
/// What a query with the TC bit adds to that (RFC 6762 §7.2).
const TRUNCATION_DELAY: Duration = Duration::from_millis(400);
/// How long silence counts as an answer, like the negative TTL of RFC 8766 §6.1.
const SILENCE_LASTS: Duration = Duration::from_secs(10);
/// How long a gathered set counts as complete. Newcomers announce themselves, so this only bounds the harm of a lost
/// packet.
const GATHERED_LASTS: Duration = Duration::from_secs(60);

/// The questions of one link.
#[derive(Debug, Default)]
pub(super) struct Querier {
    inquiries: BTreeMap<Question, Inquiry>,
    timers: Timers<Question>,
    queue: FairQueue,
    quota: Quota,
}

impl Querier {
    pub fn get(&self, question: &Question) -> Option<&Inquiry> {
        self.inquiries.get(question)
    }

    /// Whether a client is waiting for, or subscribed to, answers to `question`.
    pub fn is_wanted(&self, now: Instant, question: &Question) -> bool {
        [question.rtype, Type::ANY].into_iter().any(|rtype| {
            self.get(&Question::new(question.name.clone(), rtype)).is_some_and(|it| it.holds > 0 || now < it.until)
        })
    }

    /// Puts `question` for a plain query, unless it was put lately. It is repeated for `interest`. `false` if the
    /// client has used up its share of `cap`.
    pub fn ask(&mut self, now: Instant, question: &Question, client: IpAddr, interest: Duration, cap: usize) -> bool {
        let asker = Asker::Client(client);
        if !self.inquiries.contains_key(question) {
            if !self.quota.take_fairly(client, cap) {
                return false;
            }
            self.inquiries.insert(question.clone(), Inquiry::new(now, asker, Some(client)));
        }
        let joins_late = self.change(question, |it| {
            it.until = it.until.max(it.started + interest);
            if it.holds == 0 {
                it.run(now);
            } else if it.last_sent.is_some_and(|last| last + GATHERED_LASTS <= now) {
                it.nudge(now);
            }
            it.queued && it.first_sent.is_none() && std::mem::replace(&mut it.asker, asker) != asker
        });
        if joins_late == Some(true) {
            self.enqueue(asker, question.clone(), true);
        }
        true
    }

    /// Keeps asking `question`, and refreshing its answers, until it is released as often.
    pub fn hold(&mut self, now: Instant, question: &Question, client: IpAddr, is_answered: bool) {
        self.inquiries.entry(question.clone()).or_insert_with(|| Inquiry::new(now, Asker::Client(client), None));
        self.change(question, |it| {
            it.holds += 1;
            if !is_answered {
                it.run(now);
            }
        });
    }

    pub fn release(&mut self, question: &Question) {
        self.change(question, |it| {
            it.holds = it.holds.saturating_sub(1);
            it.queued &= it.due().is_some();
        });
    }

    /// Asks once more, whatever is cached.
    pub fn refresh(&mut self, now: Instant, question: &Question) {
        self.inquiries.entry(question.clone()).or_insert_with(|| Inquiry::new(now, Asker::Upkeep, None));
        self.change(question, |it| it.nudge(now));
    }

    /// Notes that a device gave an answer to `question`.
    pub fn answered(&mut self, now: Instant, question: &Question) {
        // A device that answers only a retry may have ignored the packet in which the other family was asked for.
        let needed_retry = self.get(question).is_some_and(|it| it.unanswered && it.was_retried());
        let only_went_along = |other: &Question| {
            self.get(other).is_some_and(|it| it.holds == 0 && it.until <= now && it.unanswered && !it.was_retried())
        };
        if let Some(other) = other_family(question).filter(|other| needed_retry && only_went_along(other)) {
            self.forget(&other);
        }
        for question in [question.clone(), Question::new(question.name.clone(), Type::ANY)] {
            self.change(&question, |it| {
                it.unanswered = false;
                if !is_shared(&question) {
                    it.rest();
                }
            });
        }
    }

    /// Notes that an answer to `question` left the cache.
    pub fn lost(&mut self, now: Instant, question: &Question, loss: Loss, cache: &Cache) {
        let Some(inquiry) = self.inquiries.get(question) else { return };
        let shared = is_shared(question);
        if inquiry.holds > 0 {
            // Asking at once for what was evicted would only evict something else.
            let at = if loss == Loss::Evicted { now + GATHERED_LASTS } else { now };
            self.change(question, |it| match loss {
                Loss::Lapsed if shared => it.nudge(now),
                _ if !shared && !cache.has_answer(question) => it.run(at),
                _ => {}
            });
        } else if now >= inquiry.until && (loss == Loss::Evicted || (loss == Loss::Lapsed && shared)) {
            // What was gathered is no longer complete.
            self.forget(question);
        }
    }

    /// Starts over, as the link has changed: what was sent no longer counts.
    pub fn restart(&mut self, at: Instant) {
        self.queue = FairQueue::default();
        for question in self.inquiries.keys().cloned().collect::<Vec<_>>() {
            let still_wanted = self.change(&question, |it| {
                let wanted = it.holds > 0 || at < it.until;
                it.restart(at);
                wanted
            });
            if still_wanted == Some(false) {
                self.forget(&question);
            }
        }
    }

    /// Takes another host's query on `family` for ours (RFC 6762 §7.3). `true` if it stands for all of `families`.
    pub fn cover(&mut self, question: &Question, family: Family, families: Families) -> bool {
        let Some(it) = self.inquiries.get_mut(question).filter(|it| it.due().is_some()) else { return false };
        it.covered = it.covered.with(family);
        families.without(it.covered) == Families::NONE
    }

    /// Takes `question` as sent.
    pub fn sent(&mut self, now: Instant, question: &Question, truncated: bool, cache: &Cache) {
        self.change(question, |it| {
            // While there is no answer, the query that counts may be a later one.
            if it.gathered.is_none() || !cache.has_answer(question) {
                it.gathered = Some(now + GATHER + if truncated { TRUNCATION_DELAY } else { Duration::ZERO });
            }
            it.sent(now);
        });
    }

    /// Until when the answers to a shared `question` may still be coming in.
    pub fn gathering(&self, now: Instant, question: &Question) -> Instant {
        self.get(question).and_then(|it| it.gathered).unwrap_or(now + GATHER)
    }

    /// The question whose turn it is.
    pub fn peek(&mut self) -> Option<(&Question, &Inquiry)> {
        while !self.get(self.queue.peek()?).is_some_and(|it| it.queued) {
            self.queue.pop();
        }
        self.inquiries.get_key_value(self.queue.peek()?)
    }

    /// Takes the question that [`Self::peek`] gave out of the queue.
    pub fn pop(&mut self) {
        if let Some(it) = self.queue.pop().and_then(|question| self.inquiries.get_mut(&question)) {
            it.queued = false;
        }
    }

    pub fn has_queue(&self) -> bool {
        self.queue.len() > 0
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Queues what is due and forgets what is old. Returns the SRV questions that ran their course unanswered.
    pub fn handle_timeout(&mut self, now: Instant, cache: &Cache) -> Vec<Question> {
        let mut dead = Vec::new();
        while let Some(question) = self.timers.pop(now) {
            let Some(it) = self.inquiries.get_mut(&question) else { continue };
            if it.due().is_some() && !it.queued {
                let urgent = it.first_sent.is_none() && !it.is_nudged();
                let asker = if it.is_nudged() { Asker::Upkeep } else { it.asker };
                it.queued = true;
                self.reschedule(&question);
                self.enqueue(asker, question, urgent);
                continue;
            }
            let answered = cache.has_answer(&question);
            match it.last_sent.map(|last| last + GATHERED_LASTS) {
                Some(stale) if answered && is_shared(&question) && now < stale && !it.queued => {
                    self.timers.set(question, stale);
                }
                _ => {
                    let was_retried = it.was_retried();
                    self.forget(&question);
                    let is_instance = Shape::of_local(&question.name) == Some(Shape::Instance);
                    if question.rtype == Type::SRV && is_instance && was_retried && !answered {
                        dead.push(question);
                    }
                }
            }
        }
        dead
    }

    fn enqueue(&mut self, asker: Asker, question: Question, urgent: bool) {
        self.queue.push(asker, question, urgent);
        if self.queue.len() > 64 + 4 * self.inquiries.len() {
            self.queue.prune(|question| self.inquiries.get(question).is_some_and(|it| it.queued));
        }
    }

    fn change<T>(&mut self, question: &Question, change: impl FnOnce(&mut Inquiry) -> T) -> Option<T> {
        let result = change(self.inquiries.get_mut(question)?);
        self.reschedule(question);
        Some(result)
    }

    /// Sets the timer to when the question is to be queued, or else forgotten.
    fn reschedule(&mut self, question: &Question) {
        let Some(it) = self.inquiries.get(question) else { return };
        let at = match it.due() {
            Some(due) if !it.queued => Some(due),
            _ if it.holds > 0 || it.is_nudged() => None,
            Some(due) => Some(due + INTEREST),
            None => Some(it.last_sent.map_or(it.started, |last| last + SILENCE_LASTS)),
        };
        self.timers.set(question.clone(), at);
    }

    fn forget(&mut self, question: &Question) {
        self.timers.set(question.clone(), None);
        if let Some(payer) = self.inquiries.remove(question).and_then(|it| it.payer) {
            self.quota.release(payer);
        }
    }
}
