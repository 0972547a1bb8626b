//! Replies that go to one querier: for QU questions (RFC 6762 §5.4) and for one-shot queries (§6.7).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::packet::{Packet, RESPONSE};
use super::records::{OTHER_TTL, Parcel, Records};
use super::{Request, Transmit};
use crate::mdns::Destination;
use crate::wire::{Asked, Header, Message, Question, Record, Section, Writer};

/// RFC 6762 §6.7, in seconds.
const ONE_SHOT_TTL: u32 = 10;
/// RFC 1035 §2.3.4.
const CLASSIC_DATAGRAM: usize = 512;
/// How long a one-shot query waits for an answer to turn up, and how often it looks.
const PATIENCE: Duration = Duration::from_secs(2);
const RECHECK: Duration = Duration::from_millis(50);
/// How many replies may wait, of each kind, and how many of the one-shot ones for one address.
const MAX_WAITING: usize = 64;
const MAX_PER_QUERIER: usize = 16;
/// A one-shot query with more questions is no resolver's.
const MAX_QUESTIONS: usize = 8;

/// The replies are made when they go, from what is published then.
#[derive(Debug, Default)]
pub(super) struct Unicasts {
    direct: VecDeque<Direct>,
    one_shots: Vec<OneShot>,
}

#[derive(Debug)]
struct Direct {
    due: Instant,
    to: SocketAddr,
    answers: VecDeque<Arc<Record>>,
}

#[derive(Debug)]
struct OneShot {
    due: Instant,
    deadline: Instant,
    to: SocketAddr,
    id: u16,
    asked: Vec<Asked>,
    /// Those of them that we may answer.
    questions: Vec<Question>,
    limit: usize,
}

impl Unicasts {
    pub fn has_room(&self) -> bool {
        self.direct.len() < MAX_WAITING
    }

    pub fn add(&mut self, due: Instant, to: SocketAddr, answers: Vec<Arc<Record>>) {
        self.direct.push_back(Direct { due, to, answers: answers.into() });
    }

    /// `false` if there is no room for it. A query that has no answer yet gives its place to one that has.
    pub fn add_one_shot(
        &mut self,
        now: Instant,
        to: SocketAddr,
        query: &Message,
        requests: &[Request],
        records: &Records,
    ) -> bool {
        let one_shot = OneShot {
            due: now,
            deadline: now + PATIENCE,
            to,
            id: query.header.id,
            asked: query.questions.clone(),
            questions: requests.iter().map(|request| request.question.clone()).collect(),
            limit: query.edns.as_ref().map_or(0, |edns| edns.payload.into()).max(CLASSIC_DATAGRAM),
        };
        let is_own = |other: &OneShot| other.to.ip() == to.ip();
        let is_greedy = self.one_shots.iter().filter(|other| is_own(other)).count() >= MAX_PER_QUERIER;
        let is_full = is_greedy || self.one_shots.len() >= MAX_WAITING;
        if is_full {
            let is_idle = |other: &OneShot| (!is_greedy || is_own(other)) && other.answers(records).next().is_none();
            let Some(oldest_idle) = self.one_shots.iter().position(is_idle) else { return false };
            self.one_shots.remove(oldest_idle);
        }
        let is_sane = query.questions.len() <= MAX_QUESTIONS;
        if is_sane {
            self.one_shots.push(one_shot);
        }
        is_sane && !is_full
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.direct.iter().map(|direct| direct.due).chain(self.one_shots.iter().map(|one_shot| one_shot.due)).min()
    }

    pub fn compose(&mut self, now: Instant, records: &Records, limit: usize) -> Option<Transmit> {
        let (to, packet) = self.next_one_shot(now, records, limit).or_else(|| self.next_direct(now, records, limit))?;
        Some(Transmit { to: Destination::Host(to), packet, records: Vec::new() })
    }

    fn next_one_shot(&mut self, now: Instant, records: &Records, limit: usize) -> Option<(SocketAddr, Vec<u8>)> {
        while let Some(index) = self.one_shots.iter().position(|one_shot| one_shot.due <= now) {
            let one_shot = &mut self.one_shots[index];
            if one_shot.answers(records).next().is_some() {
                let one_shot = self.one_shots.remove(index);
                return Some((one_shot.to, one_shot.reply(records, limit)));
            }
            one_shot.due = now + RECHECK;
            if now >= one_shot.deadline {
                self.one_shots.remove(index);
            }
        }
        None
    }

    fn next_direct(&mut self, now: Instant, records: &Records, limit: usize) -> Option<(SocketAddr, Vec<u8>)> {
        while let Some(index) = self.direct.iter().position(|direct| direct.due <= now) {
            let mut direct = self.direct.remove(index)?;
            let (to, packet) = (direct.to, direct.fill(records, limit));
            if !direct.answers.is_empty() {
                self.direct.push_back(direct);
            }
            if !packet.is_empty() {
                return Some((to, packet.finish()));
            }
        }
        None
    }
}

impl Direct {
    /// Takes as many of its answers as fit in a packet.
    fn fill(&mut self, records: &Records, limit: usize) -> Packet {
        let mut packet = Packet::new(limit);
        while let Some(answer) = self.answers.pop_front() {
            if records.get(&answer).is_none() || packet.add(&records.parcel(&answer), OTHER_TTL) {
                continue;
            }
            if packet.is_empty() {
                // The querier asks for the rest of a service that no packet holds.
                return Packet::oversized(&answer, OTHER_TTL);
            }
            self.answers.push_front(answer);
            break;
        }
        packet
    }
}

impl OneShot {
    fn answers<'a>(&'a self, records: &'a Records) -> impl Iterator<Item = &'a Arc<Record>> {
        self.questions.iter().flat_map(|question| records.at(&question.name, question.rtype))
    }

    /// A reply as a DNS server would give it.
    fn reply(&self, records: &Records, limit: usize) -> Vec<u8> {
        let mut writer = Writer::new(Header { id: self.id, ..RESPONSE }, self.limit.min(limit));
        let fits = self.asked.iter().all(|asked| writer.question(&asked.question, asked.class))
            && self.answers(records).all(|answer| writer.record(Section::Answer, answer, ONE_SHOT_TTL));
        if !fits {
            writer.set(Header::TC);
            return writer.finish();
        }
        let mut written: Vec<_> = self.answers(records).cloned().collect();
        for answer in self.answers(records) {
            let Parcel { mut additionals, .. } = records.parcel(answer);
            additionals.retain(|record| !written.contains(record));
            if !writer.records(Section::Additional, additionals.iter().map(|record| (&**record, ONE_SHOT_TTL))) {
                break;
            }
            written.extend(additionals);
        }
        writer.finish()
    }
}
