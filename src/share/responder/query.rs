//! What a responder does with a query: which answers it plans, when, and for whom.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::plan::{Form, SendPlan};
use super::{Responder, form_of, is_domain_list, ttl_of};
use crate::mdns::{Origin, PORT};
use crate::share::id::ServiceId;
use crate::wire::{Header, Message, Question, Record, Type};

/// RFC 6762 §7.2: the delay after a query whose known answers run on.
const TRUNCATED_DELAY_MS: RangeInclusive<u64> = 400..=500;
/// Beyond these, a query is answered without waiting for the rest of its known answers.
const MAX_UNFINISHED: usize = 256;
const MAX_REQUESTS: usize = 256;
/// A device that joins a link may browse at once, and probes within 250 ms (RFC 6762 §8.1). Its own old records in
/// between would make it rename itself.
pub const UNTIL_PROBE: Duration = Duration::from_millis(320);
/// A client that asks again within these times of our answer has the record, and doubts it (RFC 6762 §10.4).
const ASKS_AGAIN: RangeInclusive<Duration> = Duration::from_millis(300)..=Duration::from_secs(5);

/// One question of a query.
#[derive(Clone, Debug)]
pub struct AskedQuestion {
    pub question: Question,
    /// RFC 6762 §5.4.
    pub wants_unicast: bool,
    /// When a host that has been asked for a missing address has had its time.
    pub denial_at: Instant,
}

#[derive(Clone, Copy, Debug)]
pub struct Asker {
    pub origin: Origin,
    /// It is a linkzone, this one or another. It wants no answer, but the clients that overhear it drop a record which
    /// is asked for in vain (RFC 6762 §10.5).
    pub is_router: bool,
    /// When it was heard on this link before now.
    pub last_heard: Option<Instant>,
}

/// A query, with the known answers of all its packets so far.
#[derive(Debug)]
pub(super) struct Query {
    asker: Asker,
    since: Instant,
    pub due: Instant,
    requests: Vec<AskedQuestion>,
    known: BTreeSet<Arc<Record>>,
}

impl Responder {
    /// Plans the answers to `requests`, which are from `message`.
    pub fn hear_query(&mut self, now: Instant, asker: Asker, message: &Message, requests: Vec<AskedQuestion>) {
        let (source, burst_bytes) = (asker.origin.source, self.burst_bytes());
        if source.port() != PORT {
            if !requests.is_empty() {
                self.unicasts.add_one_shot(now, source, message, requests);
                self.unicasts.look_again(&self.offers, burst_bytes, true);
            }
            return;
        }
        let known = self.take_known_answers(now, asker.origin, message);
        let earlier = self.unfinished.remove(&source);
        if earlier.is_none() && requests.is_empty() {
            return;
        }
        let mut query = earlier.unwrap_or_else(|| Query {
            asker,
            since: now,
            due: self.delay(now),
            requests: Vec::new(),
            known: BTreeSet::new(),
        });
        query.requests.extend(requests);
        query.known.extend(known);
        let has_room = self.unfinished.len() < MAX_UNFINISHED && query.requests.len() < MAX_REQUESTS;
        if message.header.has(Header::TC) && has_room {
            query.due = now + Duration::from_millis(self.rng.random_range(TRUNCATED_DELAY_MS));
            self.unfinished.insert(source, query);
        } else {
            self.answer(now, &query);
        }
    }

    /// The services that clients have shown doubt of since the last call.
    pub fn take_doubted(&mut self) -> Vec<ServiceId> {
        std::mem::take(&mut self.doubted)
    }

    pub(super) fn answer(&mut self, now: Instant, query: &Query) {
        let Asker { origin, is_router, .. } = query.asker;
        let (family, may_unicast) = (origin.family(), origin.is_on_subnet && self.unicasts.has_room());
        let (mut direct, mut direct_due) = (Vec::new(), now);
        for request in &query.requests {
            let mut answers = self.offers.answers(&request.question);
            answers.extend(self.offers.denial(&request.question).filter(|_| !is_router));
            answers.retain(|it| !query.known.contains(it) && (!is_router || self.offers.is_given(it, family)));
            self.note_doubt(now, query, &answers);
            let form = form_of(&self.offers, &answers, self.burst_bytes());
            for record in answers {
                let due = self.due(query, request, &record);
                let lately = Duration::from_secs((ttl_of(&record) / 4).into());
                let is_fresh = self.offers.last_multicast(&record, family).is_some_and(|last| now < last + lately);
                // RFC 6762 §5.4: one querier may get alone what the link has heard lately.
                if request.wants_unicast && may_unicast && is_fresh {
                    // Nobody else has our browse domains to give, so there is no collision to avoid.
                    direct_due = direct_due.max(if is_domain_list(&record) { now } else { due });
                    direct.push((record, form));
                } else {
                    let form = if is_router && record.rtype == Type::PTR { Form::Bare } else { form };
                    let plan = SendPlan::answer(&record, form, due).only_for(Some(origin.source.ip()));
                    self.plan(family, &record, plan);
                }
            }
        }
        if !direct.is_empty() {
            self.unicasts.add(direct_due, origin.source, direct);
        }
    }

    fn due(&self, query: &Query, request: &AskedQuestion, record: &Record) -> Instant {
        let seen_at = self.offers.owner(record).and_then(|id| self.offers.entry(id)).map(|entry| entry.offer.seen_at);
        let may_be_the_asker = seen_at.is_some_and(|at| query.asker.last_heard < Some(at) && at < query.since);
        match record.rtype {
            // Another router is about to give out the name if it hears nothing.
            Type::SRV if query.asker.is_router => query.since,
            Type::NSEC => query.due.max(request.denial_at),
            _ if may_be_the_asker && !query.asker.is_router => query.due.max(query.since + UNTIL_PROBE),
            _ => query.due,
        }
    }

    fn note_doubt(&mut self, now: Instant, query: &Query, answers: &[Arc<Record>]) {
        let Some(first) = answers.first().filter(|_| !query.asker.is_router) else { return };
        let last = self.offers.last_multicast(first, query.asker.origin.family());
        let is_repeat = last.is_some_and(|last| ASKS_AGAIN.contains(&now.duration_since(last)));
        let owner = self.offers.owner(first);
        if is_repeat && answers.iter().all(|other| self.offers.owner(other) == owner) {
            self.doubted.extend(owner.cloned());
        }
    }

    /// The answers that the querier has and need not hear again (RFC 6762 §7.1). One that has had its goodbye gets
    /// another.
    fn take_known_answers(&mut self, now: Instant, origin: Origin, query: &Message) -> BTreeSet<Arc<Record>> {
        let (family, mut known) = (origin.family(), BTreeSet::new());
        for listed in &query.answers {
            let Some(record) = self.offers.get(&listed.record).cloned() else {
                if let Some(departed) = self.departed.get(&listed.record).cloned() {
                    let due = self.delay(now);
                    self.channel(family).plan(&departed, SendPlan::goodbye(due).once());
                }
                continue;
            };
            // It may have it from another router, and must hear of its changes all the same.
            self.offers.note_given(&record, family, None);
            if listed.ttl >= ttl_of(&record) / 2 {
                self.channel(family).call_off(&record, origin.source.ip());
                known.insert(record);
            }
        }
        self.unicasts.call_off(origin.source, &known);
        known
    }
}
