//! Tells a link's own clients which domains to browse (RFC 8766 §5.2.2), by the rules for shared records of RFC 6762.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use super::budget::Budget;
use super::timing::ONE_SECOND;
use super::{Families, Family, Origin, PORT};
use crate::wire::{CLASS_ANY, CLASS_IN, Header, MAX_DATAGRAM, Message, Record, Section, Writer};

/// RFC 6762 §10.
const TTL: u32 = 4500;
/// RFC 6762 §6.7.
const LEGACY_TTL: u32 = 10;
/// RFC 6762 §5.4.
const UNICAST_RESPONSE: u16 = 0x8000;
/// Unicast responses a second.
const UNICAST_RATE: usize = 50;
/// RFC 6762 §8.3 asks for two. The first are lost while an IPv6 address is tentative.
const ANNOUNCEMENTS: u8 = 4;
const RESPONSE: Header = Header { id: 0, flags: Header::QR | Header::AA };

/// Where a response goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// The mDNS group.
    Group(Family),
    /// One querier.
    Host(SocketAddr),
}

#[derive(Debug)]
pub(super) struct Responder {
    records: BTreeMap<(Family, Record), Schedule>,
    outbox: VecDeque<(Destination, Vec<u8>)>,
    unicast: Budget,
}

/// When one record is multicast on one family.
#[derive(Debug, Default)]
struct Schedule {
    last: Option<Instant>,
    /// When it is to be sent as an answer.
    due: Option<Instant>,
    /// The one querier that waits for it, whose further known answers can call it off (RFC 6762 §7.2).
    only_for: Option<IpAddr>,
    /// When the next announcement is, and how many were made (RFC 6762 §8.3).
    announcement: Option<(Instant, u8)>,
}

impl Schedule {
    fn next(&self) -> Option<Instant> {
        self.due.into_iter().chain(self.announcement.map(|(at, _)| at)).min()
    }

    /// Notes a multicast, which stands for any answer that was due.
    fn sent(&mut self, now: Instant) {
        let announcement = self.announcement.and_then(|(at, made)| match at <= now {
            true => (made + 1 < ANNOUNCEMENTS).then(|| (now + ONE_SECOND * (1 << made), made + 1)),
            false => Some((at.max(now + ONE_SECOND), made)),
        });
        *self = Self { last: Some(now), announcement, ..Self::default() };
    }
}

impl Responder {
    pub fn new() -> Self {
        Self { records: BTreeMap::new(), outbox: VecDeque::new(), unicast: Budget::new(UNICAST_RATE) }
    }

    /// Publishes `records` on `families`: new ones are announced, and old ones get a goodbye where that can be sent.
    pub fn publish(&mut self, now: Instant, families: Families, records: &[Record]) {
        let mut old = std::mem::take(&mut self.records);
        for family in families.iter() {
            for key in records.iter().map(|record| (family, record.clone())) {
                let new = || Schedule { announcement: Some((now, 0)), ..Schedule::default() };
                let schedule = old.remove(&key).or_else(|| self.records.remove(&key)).unwrap_or_else(new);
                self.records.insert(key, schedule);
            }
            let gone: Vec<_> = old.keys().filter(|key| key.0 == family).map(|key| key.1.clone()).collect();
            self.send(Destination::Group(family), &gone, 0);
        }
    }

    pub fn hear_query(&mut self, now: Instant, origin: Origin, query: &Message, rng: &mut SmallRng) {
        let (source, is_legacy, mut direct) = (origin.source.ip(), origin.source.port() != PORT, Vec::new());
        let delay = if query.header.has(Header::TC) { 400..=500 } else { 20..=120 };
        let due = now + Duration::from_millis(rng.random_range(delay));
        let may_unicast = origin.is_on_subnet && self.unicast.room(now) > 0;
        for ((_, record), schedule) in self.records.iter_mut().filter(|(key, _)| key.0 == origin.family()) {
            if query.header.has(Header::TC) && schedule.only_for == Some(source) {
                schedule.due = schedule.due.map(|old| old.max(due));
            }
            if query.answers.iter().any(|known| known.record == *record && known.ttl >= TTL / 2) {
                schedule.due.take_if(|_| schedule.only_for == Some(source));
                continue;
            }
            let mut questions = query.questions.iter().filter(|asked| asked.question.matches(record));
            let Some(asked) = questions.find(|it| matches!(it.class & !UNICAST_RESPONSE, CLASS_IN | CLASS_ANY)) else {
                continue;
            };
            let is_fresh = schedule.last.is_some_and(|last| now < last + Duration::from_secs((TTL / 4).into()));
            let wants_unicast = asked.class & UNICAST_RESPONSE != 0 && is_fresh && !query.header.has(Header::TC);
            if may_unicast && (is_legacy || wants_unicast) {
                direct.push(record.clone());
            } else if !is_legacy && schedule.due.is_none() {
                // RFC 6762 §6: a record is multicast at most once a second.
                schedule.due = Some(schedule.last.map_or(due, |last| due.max(last + ONE_SECOND)));
                schedule.only_for = Some(source);
            } else {
                schedule.only_for.take_if(|first| *first != source);
            }
        }
        if direct.is_empty() {
            return;
        }
        self.unicast.spend(now);
        if !is_legacy {
            return self.send(Destination::Host(origin.source), &direct, TTL);
        }
        let mut writer = Writer::new(Header { id: query.header.id, ..RESPONSE }, 512);
        let fits = query.questions.iter().all(|asked| writer.question(&asked.question, asked.class))
            && direct.iter().all(|record| writer.record(Section::Answer, record, LEGACY_TTL));
        writer.set(if fits { 0 } else { Header::TC });
        self.outbox.push_back((Destination::Host(origin.source), writer.finish()));
    }

    /// Lets another proxy's answer stand for ours (RFC 6762 §7.4), and rescues what it says goodbye to (§6.6).
    pub fn hear_response(&mut self, now: Instant, origin: Origin, response: &Message) {
        for heard in response.records().filter(|_| !origin.is_own) {
            let Some(schedule) = self.records.get_mut(&(origin.family(), heard.record.clone())) else { continue };
            if heard.ttl >= TTL && schedule.announcement.is_none() {
                schedule.sent(now);
            } else if heard.ttl < TTL / 2 {
                (schedule.due, schedule.only_for) =
                    (Some(schedule.last.map_or(now, |it| now.max(it + ONE_SECOND))), None);
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.records.values().filter_map(Schedule::next).min()
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Destination, Vec<u8>)> {
        for family in Families::BOTH.iter() {
            let mut due = Vec::new();
            for ((_, record), schedule) in self.records.iter_mut().filter(|(key, _)| key.0 == family) {
                if schedule.next().is_some_and(|at| at <= now) {
                    schedule.sent(now);
                    due.push(record.clone());
                }
            }
            self.send(Destination::Group(family), &due, TTL);
        }
        self.outbox.pop_front()
    }

    fn send(&mut self, to: Destination, mut records: &[Record], ttl: u32) {
        while !records.is_empty() {
            let mut writer = Writer::new(RESPONSE, MAX_DATAGRAM);
            let written = records.iter().take_while(|record| writer.record(Section::Answer, record, ttl)).count();
            records = &records[written.max(1)..];
            self.outbox.push_back((to, writer.finish()));
        }
    }
}
