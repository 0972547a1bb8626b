//! Our copy of one question's answers. Whatever feeds it, only true differences come out. It has no clock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use crate::client::{Event, Record};
use crate::support::Timers;
use crate::wire::Notification;

/// How long a new subscription has to repeat a record. A proxy that has just started must first ask its link, which
/// it does three times within four seconds (RFC 6762 §5.2).
const GRACE: Duration = Duration::from_secs(5);
/// The answers of a new LLQ may take many events, and each of those several tries.
const LLQ_GRACE: Duration = Duration::from_mins(1);
/// However short its TTL, a record outlasts a restart of the server.
const MIN_LIFETIME: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Default)]
pub(crate) struct AnswerSet {
    ttls: BTreeMap<Record, u32>,
    /// When each record goes that no server vouches for.
    doubts: Timers<Record>,
    bytes: usize,
    events: VecDeque<Event>,
}

/// The answers are more than a mirror holds.
#[derive(Debug, PartialEq)]
pub(crate) struct TooManyAnswers;

impl AnswerSet {
    pub fn apply(&mut self, notification: Notification) -> Result<(), TooManyAnswers> {
        match notification {
            Notification::Add(record, ttl) => return self.add(record, ttl),
            Notification::Remove(record) => self.remove(&record),
            Notification::RemoveAll(question) => self.remove_if(|it| question.matches(it)),
        }
        Ok(())
    }

    /// Takes the whole set, as a poll gives it.
    pub fn replace(&mut self, records: Vec<(Record, u32)>) -> Result<(), TooManyAnswers> {
        let kept: BTreeSet<_> = records.iter().map(|(record, _)| record).collect();
        self.remove_if(|it| !kept.contains(it));
        for (record, ttl) in records {
            self.add(record, ttl)?;
        }
        Ok(())
    }

    /// Nothing feeds us any more, so the records age (RFC 8765 §6.3.1).
    pub fn interrupt(&mut self, now: Instant) {
        for (record, &ttl) in &self.ttls {
            self.doubts.set(record.clone(), now + Duration::from_secs(ttl.into()).max(MIN_LIFETIME));
        }
    }

    /// A record that was pushed with a TTL of zero goes with its subscription (RFC 8765 §6.3.1).
    pub fn end_subscription(&mut self) {
        let fleeting: Vec<_> =
            self.ttls.iter().filter(|(_, ttl)| **ttl == 0).map(|(record, _)| record.clone()).collect();
        for record in &fleeting {
            self.remove(record);
        }
    }

    /// A new subscription will repeat what is still there, but never says when it is done.
    pub fn resume(&mut self, now: Instant) {
        self.doubt_all(now + GRACE);
    }

    /// The same for a new LLQ, which is slower, but most often ends the wait with [`Self::conclude`].
    pub fn resume_slowly(&mut self, now: Instant) {
        self.doubt_all(now + LLQ_GRACE);
    }

    /// What has not been repeated by now is gone.
    pub fn conclude(&mut self) {
        while let Some(deadline) = self.poll_timeout() {
            self.handle_timeout(deadline);
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.doubts.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(record) = self.doubts.pop(now) {
            self.remove(&record);
        }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn doubt_all(&mut self, deadline: Instant) {
        for record in self.ttls.keys() {
            self.doubts.set(record.clone(), deadline);
        }
    }

    fn add(&mut self, record: Record, ttl: u32) -> Result<(), TooManyAnswers> {
        if !self.ttls.contains_key(&record) {
            if self.bytes + size(&record) > MAX_BYTES {
                return Err(TooManyAnswers);
            }
            self.bytes += size(&record);
            self.events.push_back(Event::Added(record.clone()));
        }
        self.doubts.set(record.clone(), None);
        self.ttls.insert(record, ttl);
        Ok(())
    }

    fn remove(&mut self, record: &Record) {
        let Some((record, _)) = self.ttls.remove_entry(record) else { return };
        self.bytes -= size(&record);
        self.doubts.set(record.clone(), None);
        self.events.push_back(Event::Removed(record));
    }

    fn remove_if(&mut self, is_gone: impl Fn(&Record) -> bool) {
        let gone: Vec<_> = self.ttls.keys().filter(|it| is_gone(it)).cloned().collect();
        for record in &gone {
            self.remove(record);
        }
    }
}

/// About how much memory `record` takes.
pub(crate) fn size(record: &Record) -> usize {
    size_of::<Record>() + record.name.as_wire().len() + record.data.to_wire().len()
}
