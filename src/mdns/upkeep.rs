//! Keeps wanted records fresh, and lets records go.
//!
//! A wanted record leaves only by its own device's word, or after we have asked for it ourselves and had time for the
//! answer. Every record whose time is up passes [`Engine::expire`], which sees to that. Only a lost link and a full
//! cache take another way.

use std::sync::Arc;
use std::time::Instant;

use super::entry::{Cause, Entry, Fate, Loss};
use super::timing::ONE_SECOND;
use super::{Engine, other_family};
use crate::wire::{Name, Question, Record, Shape, Type};

/// How many of our queries a wanted record must leave unanswered.
const ASKS: u8 = 3;
/// The same where only other hosts' queries speak against it. Those get lost on lossy links, and so do ours.
const ASKS_AFTER_NEIGHBOURS: u8 = 8;
/// How many records that lead to one name are asked for in its place.
const MAX_BRINGERS: usize = 2;

impl Engine {
    /// Does what the deadlines of the cached records call for.
    pub(super) fn keep_up(&mut self, now: Instant) {
        while let Some((deadline, record)) = self.cache.next_deadline().filter(|&&(at, _)| at <= now).cloned() {
            // We were stalled, and have not listened to what answers came meanwhile.
            if deadline + ONE_SECOND < now {
                self.cache.update(&record, |entry| entry.asks = 0);
            }
            let Some(entry) = self.cache.get(&record).map(|(_, entry)| entry.clone()) else { break };
            if entry.expires() <= deadline {
                self.expire(now, &record, &entry);
            } else if self.is_wanted(now, &record, &entry) {
                self.cache.update(&record, Entry::pass_query);
                self.querier.refresh(now, &record.question());
                if matches!(entry.fate(), Fate::Doubted { cause: Cause::Dispute | Cause::RollCall, retries: 0 }) {
                    self.doubt_kin(now, &record);
                }
            } else {
                self.cache.update(&record, Entry::skip_query);
            }
        }
    }

    /// Takes a goodbye for `record`. What others may still use is asked for in the goodbye's second.
    pub(super) fn withdraw(&mut self, now: Instant, record: &Record) {
        let may_leave = |(_, entry): &(_, &Entry)| !entry.is_leaving() && !entry.is_pinned();
        let Some((record, entry)) = self.cache.get(record).filter(may_leave) else { return };
        let (record, is_wanted) = (record.clone(), self.is_wanted(now, record, entry));
        self.cache.update(&record, |entry| entry.leave(now, Fate::Withdrawn));
        if is_wanted && may_serve_others(&record) {
            self.querier.refresh(now, &record.question());
        }
    }

    /// Asks for the records that bring the answers to `question` along, as `question` itself gets no answer. Some
    /// devices give an address only beside an SRV, or an SRV only beside a PTR.
    pub(super) fn seek_bringers(&mut self, now: Instant, question: &Question) {
        let has_other_family = other_family(question).is_some_and(|other| self.cache.has_answer(&other));
        let instances = match question.rtype {
            Type::SRV | Type::TXT => vec![question.name.clone()],
            // A host that has spoken has no address of this family.
            Type::A | Type::AAAA if has_other_family && !self.cache.has_answer(question) => return,
            Type::A | Type::AAAA => {
                let services = self.seek(&question.name, Type::SRV);
                for service in &services {
                    self.querier.refresh(now, &service.question());
                }
                services.iter().map(|service| service.name.clone()).collect()
            }
            _ => return,
        };
        // A browse that takes many packets is put only for a record that is about to go.
        let is_last_chance = self.cache.answers(question).any(|(_, entry)| (ASKS - 1..=ASKS).contains(&entry.asks));
        for instance in instances {
            for browse in self.seek(&instance, Type::PTR).iter().map(|pointer| pointer.question()) {
                if is_last_chance || !self.querier.is_resting(now, &browse) {
                    self.querier.refresh(now, &browse);
                }
            }
        }
    }

    /// Whether a client has an interest in `record`. An NSEC only comes with the answers to other questions.
    pub(super) fn is_wanted(&self, now: Instant, record: &Record, entry: &Entry) -> bool {
        let is_demanded = matches!(entry.fate(), Fate::Doubted { cause, .. } if cause.is_demanded());
        record.rtype != Type::NSEC
            && (is_demanded || entry.is_in_use(now) || self.querier.is_wanted(now, &record.question()))
    }

    /// Removes a record whose time is up, or keeps it until it has had the queries that we owe it.
    fn expire(&mut self, now: Instant, record: &Arc<Record>, entry: &Entry) {
        let (question, owed) = (record.question(), self.asks_owed(now, record, entry));
        let answers_due = self.querier.answers_due(now, &question);
        let failed = entry.asks.saturating_sub(answers_due.is_some().into());
        if failed >= owed {
            let loss = match entry.fate() {
                Fate::Withdrawn | Fate::Flushed => Loss::Withdrawn,
                Fate::Doubted { cause, .. } if cause.is_demanded() => Loss::Refuted,
                _ if owed == 0 => Loss::Expired,
                Fate::Doubted { .. } | Fate::Live { .. } | Fate::Pinned => Loss::Unanswered,
            };
            return self.remove(now, record, loss);
        }
        if entry.asks < owed {
            self.querier.refresh(now, &question);
        }
        self.cache.update(record, |entry| entry.expire_at(answers_due.unwrap_or(now + ONE_SECOND)));
    }

    fn asks_owed(&self, now: Instant, record: &Record, entry: &Entry) -> u8 {
        match entry.fate() {
            _ if !self.is_wanted(now, record, entry) => 0,
            Fate::Withdrawn if self.is_relied_on(record) => ASKS,
            Fate::Withdrawn if may_serve_others(record) => 1,
            Fate::Withdrawn | Fate::Flushed | Fate::Pinned => 0,
            Fate::Doubted { cause: Cause::Neighbours, .. } => ASKS_AFTER_NEIGHBOURS,
            Fate::Doubted { .. } | Fate::Live { .. } => ASKS,
        }
    }

    /// Whether `record` lists the type of a service that stays, or is the last address of its kind at its host.
    fn is_relied_on(&self, record: &Record) -> bool {
        let any_stays = |name, rtype| self.cache.at(name, rtype).any(|(_, entry)| !entry.is_leaving());
        let stays = |service: &Arc<Record>| self.cache.get(service).is_some_and(|(_, entry)| !entry.is_leaving());
        match record.data.target() {
            _ if !may_serve_others(record) => false,
            Some(service_type) => any_stays(service_type, Type::PTR),
            None => !any_stays(&record.name, record.rtype) && self.cache.leading_to(&record.name).any(stays),
        }
    }

    /// A few records of `rtype` that lead to `target`, which from now on are left out of the known answers.
    fn seek(&mut self, target: &Name, rtype: Type) -> Vec<Arc<Record>> {
        let leading = self.cache.leading_to(target).filter(|record| record.rtype == rtype);
        let records: Vec<_> = leading.take(MAX_BRINGERS).cloned().collect();
        for record in &records {
            self.cache.update(record, |entry| entry.is_sought = true);
        }
        records
    }
}

/// Whether the goodbye of one service may name `record` although other services use it.
fn may_serve_others(record: &Record) -> bool {
    record.rtype.is_address() || Shape::of_local(&record.name) == Some(Shape::Types)
}
