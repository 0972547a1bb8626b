//! Gets one LLQ's changes to its client over a link that loses and reorders (RFC 8764 §6).
//!
//! One event is under way at a time, so none overtakes another. Only a late copy can: a client that remembers message
//! IDs ignores it, and one that does not is told the truth again if its acknowledgment of the copy arrives.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;

use super::Grant;
use crate::wire::{CLASS_IN, Header, Llq, MAX_MESSAGE, Record, Section, TTL_REMOVE, Writer};

/// How long each transmission waits for the acknowledgment.
const WAITS: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(4), Duration::from_secs(8)];
/// How many acknowledged events are remembered.
const HISTORY: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Events {
    /// The records of which the client may have a wrong idea.
    pub backlog: BTreeSet<Record>,
    flying: Option<(SentEvent, Flight)>,
    history: VecDeque<SentEvent>,
}

#[derive(Debug)]
struct SentEvent {
    id: u16,
    /// Each record, and whether it was added.
    changes: Vec<(Record, bool)>,
}

#[derive(Debug)]
struct Flight {
    packet: Vec<u8>,
    transmissions: usize,
    deadline: Instant,
}

/// The client has not acknowledged an event.
pub(super) struct Unreachable;

impl Events {
    pub fn deadline(&self) -> Option<Instant> {
        self.flying.as_ref().map(|(_, flight)| flight.deadline)
    }

    /// Takes the acknowledgment of the event with message ID `id`. `ttl_of` tells what is in the set now.
    pub fn acknowledge(&mut self, id: u16, ttl_of: impl Fn(&Record) -> Option<u32>) {
        let is_under_way = self.flying.as_ref().is_some_and(|(event, _)| event.id == id);
        if is_under_way && let Some((event, _)) = self.flying.take() {
            self.history.truncate(HISTORY - 1);
            self.history.push_front(event);
        } else if let Some(late) = self.history.iter().find(|event| event.id == id) {
            let undone = late.changes.iter().filter(|(record, added)| ttl_of(record).is_some() != *added);
            self.backlog.extend(undone.map(|(record, _)| record.clone()));
        }
    }

    /// The packet to send now, if any.
    pub fn poll(
        &mut self,
        now: Instant,
        (llq, terms): (u64, &Grant),
        rng: &mut StdRng,
        ttl_of: impl Fn(&Record) -> Option<u32>,
    ) -> Result<Option<Vec<u8>>, Unreachable> {
        if self.flying.is_none() && !self.backlog.is_empty() {
            let is_fresh = |&id: &u16| id != 0 && self.history.iter().all(|event| event.id != id);
            let id = std::iter::repeat_with(|| rng.random()).find(is_fresh).unwrap_or_default();
            let (event, packet) = self.compose(id, llq, terms, ttl_of);
            self.flying = Some((event, Flight { packet, transmissions: 0, deadline: now }));
        }
        let Some((_, flight)) = self.flying.as_mut().filter(|(_, flight)| flight.deadline <= now) else {
            return Ok(None);
        };
        flight.deadline = now + *WAITS.get(flight.transmissions).ok_or(Unreachable)?;
        flight.transmissions += 1;
        Ok(Some(flight.packet.clone()))
    }

    /// An event with as much of the backlog as fits. A record too large for any datagram goes alone, in fragments.
    fn compose(
        &mut self,
        id: u16,
        llq: u64,
        terms: &Grant,
        ttl_of: impl Fn(&Record) -> Option<u32>,
    ) -> (SentEvent, Vec<u8>) {
        let start = |limit| {
            let edns = Llq::edns([Llq::new(Llq::EVENT, llq, 0)]);
            let mut writer = Writer::new(Header { id, flags: Header::QR | Header::AA }, limit).with_edns(Some(edns));
            writer.question(&terms.question, CLASS_IN);
            writer
        };
        let (mut writer, mut changes) = (start(terms.limit), Vec::new());
        while let Some(record) = self.backlog.pop_first() {
            let ttl = ttl_of(&record);
            let fits = writer.record(Section::Answer, &record, ttl.unwrap_or(TTL_REMOVE));
            if !fits && !changes.is_empty() {
                self.backlog.insert(record);
                break;
            }
            if !fits {
                writer = start(MAX_MESSAGE);
                writer.record(Section::Answer, &record, ttl.unwrap_or(TTL_REMOVE));
            }
            changes.push((record, ttl.is_some()));
            if !fits {
                break;
            }
        }
        (SentEvent { id, changes }, writer.finish())
    }
}
