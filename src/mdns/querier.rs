//! Decides which questions go on the link, and when.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::entry::Loss;
use super::inquiry::{Cost, Inquiry, Purpose};
use super::queue::{FairQueue, LanePlace, Requester};
use super::timing::{GATHER, GATHERED_LASTS, INTEREST, ROUND, TRUNCATION_DELAY};
use super::{Families, Family, is_shared, other_family};
use crate::support::{Index, Quota, Timers};
use crate::wire::{Name, Question, Shape, Type};

/// By then the query that put a question has had its reply, unless `negative-wait` is raised.
const HAS_HAD_ITS_TIME: Duration = Duration::from_secs(2);

/// Takes the gap between revivals past the longest between two queries of a series.
const MAX_DOUBLINGS: u8 = 9;

/// How a plain query puts a question.
#[derive(Clone, Copy, Debug)]
pub(super) struct AskOptions {
    pub client: IpAddr,
    /// The link has named the name, so the question is likely to get an answer and has a lane of its own.
    pub is_known: bool,
    /// The client may not see the answer.
    pub is_blind: bool,
    /// For how long it is repeated.
    pub interest: Duration,
    pub purpose: Purpose,
    /// How many questions all clients together may have.
    pub cap: usize,
}

/// The questions of one link.
#[derive(Debug, Default)]
pub(super) struct Querier {
    inquiries: BTreeMap<Question, Inquiry>,
    timers: Timers<Question>,
    queue: FairQueue,
    quota: Quota,
    /// The questions that each client has paid for, the oldest first.
    by_payer: Index<IpAddr, (Instant, Question)>,
    /// What keeps the back-off out of step with that of the link's clients.
    pub stagger: Duration,
}

impl Querier {
    pub fn get(&self, question: &Question) -> Option<&Inquiry> {
        self.inquiries.get(question)
    }

    /// Whether a client is waiting for, or subscribed to, answers to `question`.
    pub fn is_wanted(&self, now: Instant, question: &Question) -> bool {
        [question.rtype, Type::ANY].into_iter().any(|rtype| {
            self.get(&Question::new(question.name.clone(), rtype))
                .is_some_and(|inquiry| inquiry.holds > 0 || now < inquiry.until)
        })
    }

    /// Until when the answers to our last query for `question` may come, if that is after `now`.
    pub fn answers_due(&self, now: Instant, question: &Question) -> Option<Instant> {
        self.get(question).map(|inquiry| inquiry.answers_due).filter(|&due| now < due)
    }

    /// Puts `question` for a plain query, unless it was put lately. `false` if the client has used up its share.
    pub fn ask(&mut self, now: Instant, question: &Question, terms: AskOptions, cache: &Cache) -> bool {
        let client = terms.client;
        let asker = if terms.is_known { Requester::ClientOfKnownName(client) } else { Requester::Client(client) };
        if !self.inquiries.contains_key(question) {
            if !self.pay(now, client, terms.cap) {
                return false;
            }
            self.by_payer.insert(client, (now, question.clone()));
            self.inquiries.insert(question.clone(), Inquiry::new(now, question.name.clone(), asker, Some(client)));
        }
        self.renew(now, question, asker, terms.purpose);
        self.change(question, |inquiry| {
            inquiry.is_blind |= terms.is_blind;
            let started = inquiry.round.map_or(now, |round| round.started);
            inquiry.until = inquiry.until.max(started + terms.interest);
            if inquiry.holds == 0 && (inquiry.first_sent.is_none() || !cache.has_answer(question)) {
                inquiry.run(now);
            }
        });
        true
    }

    /// Has a question that is on the link put again for `asker`, unless its last round stands for that.
    pub fn renew(&mut self, now: Instant, question: &Question, asker: Requester, purpose: Purpose) {
        let Some(inquiry) = self.inquiries.get_mut(question) else { return };
        inquiry.spelling = question.name.clone();
        if inquiry.round_for(now, purpose).is_none() {
            inquiry.start_round(now, asker, purpose);
        }
        // The first to ask may be stuck behind a flood of its own.
        if inquiry.queued && inquiry.is_urgent() && inquiry.asker != asker {
            inquiry.asker = asker;
            self.enqueue(asker, question.clone(), LanePlace::First);
        }
        self.reschedule(question);
    }

    /// Keeps asking `question`, and refreshing its answers, until it is released as often.
    pub fn hold(&mut self, now: Instant, question: &Question, client: IpAddr, cache: &Cache) {
        let asker = Requester::Client(client);
        self.inquiries.entry(question.clone()).or_insert_with(|| Inquiry::new(now, question.name.clone(), asker, None));
        self.change(question, |inquiry| {
            inquiry.holds += 1;
            if is_shared(question) || !cache.has_answer(question) {
                if inquiry.round.is_none() {
                    inquiry.start_round(now, asker, Purpose::FollowUp);
                }
                inquiry.run(now);
            }
        });
    }

    pub fn holds(&self) -> impl Iterator<Item = (&Question, usize)> {
        self.inquiries
            .iter()
            .map(|(question, inquiry)| (question, inquiry.holds as usize))
            .filter(|&(_, count)| count > 0)
    }

    pub fn release(&mut self, question: &Question) {
        self.change(question, |inquiry| {
            inquiry.holds = inquiry.holds.saturating_sub(1);
            inquiry.queued &= inquiry.due().is_some();
        });
    }

    /// Asks once more, whatever is cached.
    pub fn refresh(&mut self, now: Instant, question: &Question) {
        let new = || Inquiry::new(now, question.name.clone(), Requester::Upkeep, None);
        self.inquiries.entry(question.clone()).or_insert_with(new);
        self.change(question, |inquiry| inquiry.nudge(now));
    }

    /// Whether `question` takes so many packets that the link is spared it for now.
    pub fn is_resting(&self, now: Instant, question: &Question) -> bool {
        self.get(question).is_some_and(|inquiry| now < inquiry.rests_until)
    }

    /// Asks once more if subscribers have long waited for an answer, as its device has shown that it is back. Each time
    /// that this is in vain, the next takes twice as long.
    pub fn revive(&mut self, now: Instant, question: &Question) {
        let Some(inquiry) = self.inquiries.get_mut(question) else { return };
        let gap = ROUND * (1 << inquiry.revivals.min(MAX_DOUBLINGS));
        if inquiry.holds > 0 && inquiry.unanswered && inquiry.last_sent.is_some_and(|last| last + gap <= now) {
            inquiry.revivals = inquiry.revivals.saturating_add(u8::from(!inquiry.is_nudged()));
            self.refresh(now, question);
        }
    }

    /// Notes that a device gave an answer to `question`.
    pub fn answered(&mut self, now: Instant, question: &Question) {
        // A device that answers only a retry may have ignored the packet in which the other family was asked for.
        let needed_retry = self.get(question).is_some_and(|inquiry| inquiry.unanswered && inquiry.was_retried());
        let only_went_along =
            |other: &Inquiry| other.holds == 0 && other.until <= now && other.unanswered && !other.was_retried();
        if needed_retry
            && let Some(other) = other_family(question)
            && self.get(&other).is_some_and(only_went_along)
        {
            self.forget(&other);
        }
        for question in [question.clone(), Question::new(question.name.clone(), Type::ANY)] {
            self.change(&question, |inquiry| {
                inquiry.unanswered = false;
                inquiry.revivals = 0;
                let must_still_go_out = inquiry.is_blind && inquiry.first_sent.is_none();
                if !is_shared(&question) && !must_still_go_out {
                    inquiry.rest(now);
                }
            });
        }
    }

    /// Notes that an answer to `question` left the cache.
    pub fn lost(&mut self, now: Instant, question: &Question, loss: Loss, cache: &Cache) {
        let Some(inquiry) = self.inquiries.get(question) else { return };
        let (shared, has_lapsed) = (is_shared(question), matches!(loss, Loss::Unanswered | Loss::Expired));
        if inquiry.holds > 0 {
            // Asking at once for what was evicted would only evict something else.
            let at = if loss == Loss::Evicted { now + GATHERED_LASTS } else { now };
            self.change(question, |inquiry| {
                if shared && has_lapsed {
                    inquiry.nudge(now);
                } else if !shared && !cache.has_answer(question) {
                    inquiry.run(at);
                }
            });
            return;
        }
        // One host's goodbye to a type does not speak for the others.
        let is_type_list = Shape::of_local(&question.name) == Some(Shape::Types);
        let is_incomplete = loss == Loss::Evicted || (has_lapsed && shared) || is_type_list;
        if now >= inquiry.until && is_incomplete && !inquiry.is_nudged() {
            self.forget(question);
        }
    }

    /// Starts over with the questions at each name that `is_concerned`, as answers to them have been ignored.
    pub fn resume(&mut self, now: Instant, is_concerned: impl Fn(&Name) -> bool) {
        let questions = self.inquiries.keys().filter(|question| is_concerned(&question.name));
        for question in questions.cloned().collect::<Vec<_>>() {
            self.start_over(now, &question);
        }
    }

    /// Asks once more at `at` for all that is wanted. What was gathered for nobody no longer counts as complete.
    pub fn ask_again(&mut self, at: Instant) {
        for question in self.inquiries.keys().cloned().collect::<Vec<_>>() {
            if self.get(&question).is_some_and(|inquiry| inquiry.holds > 0 || at < inquiry.until) {
                self.change(&question, |inquiry| inquiry.plan_extra(at));
            } else if is_shared(&question) {
                self.forget(&question);
            }
        }
    }

    /// Starts over, as the link has changed: what was sent no longer counts.
    pub fn restart(&mut self, at: Instant) {
        self.queue = FairQueue::default();
        for question in self.inquiries.keys().cloned().collect::<Vec<_>>() {
            self.start_over(at, &question);
        }
    }

    /// Asks `question` from `at` on as if it had never been sent, or forgets it if it is no longer wanted.
    fn start_over(&mut self, at: Instant, question: &Question) {
        if self.get(question).is_some_and(|inquiry| inquiry.holds > 0 || at < inquiry.until) {
            self.change(question, |inquiry| inquiry.restart(at));
        } else {
            self.forget(question);
        }
    }

    /// Takes another host's query on `family` for ours (RFC 6762 §7.3). `true` if it stands for all of `families`.
    /// It may never have reached the devices, so it stands only for a repeat that nobody waits for.
    pub fn cover(&mut self, question: &Question, family: Family, families: Families) -> bool {
        let Some(inquiry) = self.inquiries.get_mut(question) else { return false };
        if inquiry.due().is_none() || inquiry.is_nudged() || inquiry.is_urgent() {
            return false;
        }
        inquiry.covered = inquiry.covered.with(family);
        families.without(inquiry.covered) == Families::NONE
    }

    /// Takes `question` as sent.
    pub fn sent(&mut self, now: Instant, question: &Question, cost: Cost, cache: &Cache) {
        let stagger = self.stagger;
        self.change(question, |inquiry| {
            // While there is no answer, the query that counts may be a later one.
            if inquiry.gathered.is_none() || !cache.has_answer(question) {
                let delay = if cost.is_truncated { TRUNCATION_DELAY } else { Duration::ZERO };
                inquiry.gathered = Some(now + GATHER + delay);
            }
            inquiry.sent(now, cost, stagger);
        });
    }

    /// Until when the answers to a shared `question` may still be coming in.
    pub fn gathering(&self, now: Instant, question: &Question) -> Instant {
        self.get(question).and_then(|inquiry| inquiry.gathered).unwrap_or(now + GATHER)
    }

    /// The question whose turn it is.
    pub fn peek(&mut self) -> Option<Question> {
        while !self.get(self.queue.peek()?).is_some_and(|inquiry| inquiry.queued) {
            self.queue.pop();
        }
        self.queue.peek().cloned()
    }

    /// Takes the question that [`Self::peek`] gave out of the queue.
    pub fn pop(&mut self) {
        if let Some(inquiry) = self.queue.pop().and_then(|question| self.inquiries.get_mut(&question)) {
            inquiry.queued = false;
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
            let Some(inquiry) = self.inquiries.get_mut(&question) else { continue };
            if inquiry.due().is_some() && cache.is_closed(&question.name) {
                // No answer would count. It passes for sent, so that what a rule hides takes as long as what is absent.
                inquiry.sent(now, Cost::default(), self.stagger);
                inquiry.rest(now);
                self.reschedule(&question);
            } else if inquiry.due().is_some() && !inquiry.queued {
                let (asker, turn) = place_in_queue(inquiry);
                inquiry.queued = true;
                self.reschedule(&question);
                self.enqueue(asker, question, turn);
            } else if let Some(until) = gathered_until(inquiry, &question, cache).filter(|&until| now < until) {
                self.timers.set(question, until);
            } else {
                let is_service =
                    question.rtype == Type::SRV && Shape::of_local(&question.name) == Some(Shape::Instance);
                let is_dead = is_service && inquiry.was_retried() && !cache.has_answer(&question);
                self.forget(&question);
                if is_dead {
                    dead.push(question);
                }
            }
        }
        dead
    }

    /// Takes one of `cap` for `client`. When its share is used up, its oldest question gives way once that has had its
    /// time, so that many misses through one resolver do not keep its other questions off the link.
    fn pay(&mut self, now: Instant, client: IpAddr, cap: usize) -> bool {
        while !self.quota.take_fairly(client, cap) {
            let oldest = self.by_payer.get(client).next().filter(|(paid, _)| *paid + HAS_HAD_ITS_TIME <= now);
            let Some((paid, question)) = oldest.cloned() else { return false };
            self.by_payer.remove(client, (paid, question.clone()));
            self.quota.release(client);
            let Some(inquiry) = self.inquiries.get_mut(&question) else { continue };
            inquiry.payer = None;
            if inquiry.holds == 0 && !inquiry.is_nudged() {
                self.forget(&question);
            }
        }
        true
    }

    fn enqueue(&mut self, asker: Requester, question: Question, turn: LanePlace) {
        self.queue.push(asker, question, turn);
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
        let Some(inquiry) = self.inquiries.get(question) else { return };
        let at = match inquiry.due() {
            Some(due) if !inquiry.queued => Some(due),
            _ if inquiry.holds > 0 || inquiry.is_nudged() => None,
            Some(due) => Some(due + INTEREST),
            None => Some(inquiry.last_sent.map_or(inquiry.created, |last| last + ROUND)),
        };
        self.timers.set(question.clone(), at);
    }

    fn forget(&mut self, question: &Question) {
        self.timers.set(question.clone(), None);
        if let Some(Inquiry { payer: Some(payer), created, .. }) = self.inquiries.remove(question) {
            self.by_payer.remove(payer, (created, question.clone()));
            self.quota.release(payer);
        }
    }
}

/// The lane and the turn of a question that is due.
fn place_in_queue(inquiry: &Inquiry) -> (Requester, LanePlace) {
    if inquiry.is_urgent() {
        (inquiry.asker, LanePlace::First)
    } else if inquiry.is_nudged() {
        (Requester::Upkeep, LanePlace::Last)
    } else {
        (inquiry.asker, LanePlace::Last)
    }
}

/// Until when the answers that a browse has gathered stand for the next client's, so that its inquiry is worth keeping.
fn gathered_until(inquiry: &Inquiry, question: &Question, cache: &Cache) -> Option<Instant> {
    let has_gathered = !inquiry.queued && is_shared(question) && cache.has_answer(question);
    let last_sent = inquiry.last_sent.filter(|_| has_gathered)?;
    Some(inquiry.rests_until.max(last_sent + GATHERED_LASTS))
}
