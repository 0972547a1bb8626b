//! Takes in the changes that a subscription brings, as far as they are believed and there is room.

use std::time::Instant;

use super::follow::RETRY;
use super::{Remote, SubscriptionKey, naming};
use crate::support::{Limit, LimitHit};
use crate::wire::{Notification, Record, Type};

/// The most records at the name of an instance or a host.
const MAX_AT_NAME: usize = 128;

const FULL: &str = "a remote's cache is full, and a record was left out";
const CROWDED: LimitHit = LimitHit::fixed(
    Limit::RecordsPerName,
    "a remote's record was ignored, as its name has 128 records already",
    "look for the device that sends so many",
);
const STRAY: LimitHit = LimitHit::fixed(
    Limit::RemoteStrays,
    "a remote's record was ignored, as it is no answer to what was asked",
    "check that the remote's domain is that of a discovery proxy",
);

impl Remote {
    pub(super) fn apply(&mut self, now: Instant, key: &SubscriptionKey, change: Notification) {
        let domain = &self.config.domain.value;
        let Some(mirror) = self.mirrors.get_mut(key) else { return };
        match change {
            Notification::Add(record, ttl) => match naming::admit(key, domain, &record) {
                Some(record) => self.add(now, key, record, ttl),
                None => {
                    self.counters.strays += 1;
                    self.limit_hits.push(STRAY);
                }
            },
            Notification::Remove(record) => {
                let held = naming::admit(key, domain, &record);
                self.changes.extend(held.and_then(|record| mirror.remove(&record, &mut self.usage)));
            }
            Notification::RemoveAll(question) => {
                let takes = |rtype| question.rtype == Type::ANY || question.rtype == rtype;
                // A browse may be long, and has nothing but PTR records.
                if question.name == mirror.subscribed.name && (takes(Type::PTR) || !naming::is_browse(&key.0)) {
                    self.changes.extend(mirror.remove_if(|held| takes(held.rtype), &mut self.usage));
                }
            }
        }
    }

    /// Gives up what is beyond the limits, as they have been lowered.
    pub(super) fn trim(&mut self, now: Instant) {
        for (key, mirror) in self.mirrors.iter_mut().rev() {
            while let Some(limit) = self.usage.beyond(&self.limits)
                && let Some(record) = mirror.last()
            {
                self.changes.extend(mirror.remove(&record, &mut self.usage));
                mirror.refill.get_or_insert(now + RETRY);
                self.timers.set(key.clone(), mirror.deadline());
                self.counters.dropped += 1;
                self.limit_hits.push(LimitHit::of(limit, FULL));
            }
        }
    }

    /// What is held already stays, and what is new is left out if there is no room.
    fn add(&mut self, now: Instant, key: &SubscriptionKey, record: Record, ttl: u32) {
        let Some(mirror) = self.mirrors.get_mut(key) else { return };
        let limit_hit = if mirror.get(&record).is_some() {
            None
        } else if !naming::is_browse(&key.0) && mirror.records().nth(MAX_AT_NAME - 1).is_some() {
            Some(CROWDED)
        } else {
            self.usage.with(&record).beyond(&self.limits).map(|limit| LimitHit::of(limit, FULL))
        };
        if let Some(limit_hit) = limit_hit {
            mirror.refill.get_or_insert(now + RETRY);
            self.counters.dropped += 1;
            return self.limit_hits.push(limit_hit);
        }
        self.changes.extend(mirror.insert(now, record, ttl, &mut self.usage));
    }
}
