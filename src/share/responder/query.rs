//! What a responder does with a query: which answers it plans, when, and for whom.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::channel::Plan;
use super::records::{HOST_TTL, is_domain_list, ttl_of};
use super::{Family, Origin, Responder};
use crate::mdns::PORT;
use crate::wire::{Header, Message, Question, Record, Type};

/// RFC 6762 §7.2: the delay after a query whose known answers run on.
const TRUNCATED_DELAY_MS: RangeInclusive<u64> = 400..=500;
/// A client's SRV and addresses should have this long to live when it next browses.
const MARGIN: Duration = Duration::from_secs(10);

/// One question of a query.
#[derive(Clone, Debug)]
pub struct Request {
    pub question: Question,
    /// RFC 6762 §5.4.
    pub wants_unicast: bool,
    /// What is known of its client, if that has asked the same lately.
    pub regular: Option<Regular>,
}

/// A client that keeps asking one question.
#[derive(Clone, Copy, Debug)]
pub struct Regular {
    /// Since when it has been listening.
    pub since: Instant,
    /// The time between its last two questions.
    pub interval: Duration,
}

/// How much of a service a client has.
enum Knowledge {
    Nothing,
    Text,
    All,
}

impl Responder {
    /// Plans the answers to `requests`, which are from `query`. `false` if a one-shot query had to be dropped.
    pub fn hear_query(&mut self, now: Instant, origin: Origin, query: &Message, requests: &[Request]) -> bool {
        if origin.source.port() != PORT {
            let is_for_us = !requests.is_empty();
            return !is_for_us || self.unicasts.add_one_shot(now, origin.source, query, requests, &self.records);
        }
        let (family, querier) = (origin.family(), origin.source.ip());
        let is_truncated = query.header.has(Header::TC);
        let due = match is_truncated {
            true => now + Duration::from_millis(self.rng.random_range(TRUNCATED_DELAY_MS)),
            false => self.delay(now),
        };
        if is_truncated {
            self.channels[family].hold_back(querier, due);
        }
        let known = self.take_known_answers(origin, query, due);
        let may_unicast = origin.is_on_subnet && !is_truncated && self.unicasts.has_room();
        let mut direct = Vec::new();
        for request in requests {
            let answers = self.records.at(&request.question.name, request.question.rtype);
            for record in answers.filter(|record| !known.contains(*record)).cloned().collect::<Vec<_>>() {
                if request.wants_unicast && may_unicast && self.is_fresh(now, family, &record) {
                    direct.push(record);
                    continue;
                }
                let plan = match self.knowledge(now, family, &record, request) {
                    Knowledge::Nothing => Plan::whole(now, due),
                    Knowledge::Text => Plan::refresh(now, due),
                    Knowledge::All => Plan::bare(due),
                };
                self.channels[family].plan(&record, plan.only_for(querier));
            }
        }
        if let Some(first) = direct.first() {
            // Nobody else has our browse domains to give, so there is no collision to avoid.
            let due = if is_domain_list(first) { now } else { due };
            self.unicasts.add(due, origin.source, direct);
        }
        true
    }

    /// The answers that the querier has and need not hear again (RFC 6762 §7.1). One that has had its goodbye gets
    /// another at `due`.
    fn take_known_answers(&mut self, origin: Origin, query: &Message, due: Instant) -> BTreeSet<Arc<Record>> {
        let (channel, mut known) = (&mut self.channels[origin.family()], BTreeSet::new());
        for listed in &query.answers {
            let Some(record) = self.records.get(&listed.record) else {
                channel.remind(&listed.record, due);
                continue;
            };
            // It may have them from before a restart, and must hear of their changes all the same.
            for given in self.records.parcel(record).records() {
                channel.note_given(given);
            }
            if listed.ttl >= ttl_of(record) / 2 {
                channel.call_off(record, origin.source.ip());
                known.insert(record.clone());
            }
        }
        known
    }

    /// RFC 6762 §5.4: whether the link has heard `record` so lately that one querier may get it alone.
    fn is_fresh(&self, now: Instant, family: Family, record: &Record) -> bool {
        let lately = Duration::from_secs((ttl_of(record) / 4).into());
        self.channels[family].last_multicast(record).is_some_and(|last| now < last + lately)
    }

    /// What the client has heard of the service that `pointer` leads to, and will still have when it next asks.
    fn knowledge(&self, now: Instant, family: Family, pointer: &Record, request: &Request) -> Knowledge {
        let Some((regular, instance)) = request.regular.zip(pointer.data.target()) else { return Knowledge::Nothing };
        // A client asks for unicast when it has just started, and so has an empty cache.
        if request.wants_unicast {
            return Knowledge::Nothing;
        }
        let lasts = |rtype, seconds: u32| {
            let heard = self.records.at(instance, rtype).next().and_then(|it| self.channels[family].last_multicast(it));
            let lapses = heard.filter(|&at| at >= regular.since).map(|at| at + Duration::from_secs(seconds.into()));
            lapses.is_some_and(|lapses| now + regular.interval + MARGIN < lapses)
        };
        // A client that has lost the packet with the TXT gets another after a few minutes, even if it never asks.
        match (lasts(Type::TXT, HOST_TTL * 5), lasts(Type::SRV, HOST_TTL)) {
            (false, _) => Knowledge::Nothing,
            (true, false) => Knowledge::Text,
            (true, true) => Knowledge::All,
        }
    }
}
