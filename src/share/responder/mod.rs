//! Answers mDNS questions on one link from a set of records, by the rules of RFC 6762 §5 to §10.
//!
//! It never probes and never defends a name. What it may say is its owner's business.

mod channel;
mod packet;
mod query;
mod records;
mod unicast;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use self::channel::{Channel, Plan};
pub use self::query::{Regular, Request};
pub use self::records::{HOST_TTL, OTHER_TTL};
use self::records::{Records, is_domain_list};
use self::unicast::Unicasts;
use crate::mdns::{Budget, Destination, Families, Family, Origin, PerFamily};
use crate::wire::{CACHE_FLUSH, Data, Message, Name, Question, Record, Type, service_type};

/// RFC 6762 §6: the delay of an answer that others may give too. Ours always is one, as another router may.
const DELAY_MS: RangeInclusive<u64> = 20..=120;
/// By then a device that probes has finished and announced itself (RFC 6762 §8).
const YIELD_DELAY: Duration = Duration::from_secs(3);
/// Android takes no packet over 2,048 bytes, so a jumbo frame is of no use.
const MAX_MTU: u32 = 1500;
/// The IPv6 and UDP headers.
const HEADER_BYTES: u32 = 48;

/// How clients learn that a record is no longer published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parting {
    /// By a goodbye, unless the rest of its set replaces it.
    Goodbye,
    /// By a goodbye that waits for nothing, as the link or the proxy is about to go.
    AtOnce,
    /// A device on the link has taken the name. The goodbye waits, and is only for what the device does not replace.
    Yield,
    /// By no goodbye: the rest of its set replaces it, or its TTL runs out.
    Quiet,
}

/// A packet for the link.
#[derive(Debug)]
pub struct Transmit {
    pub to: Destination,
    pub packet: Vec<u8>,
    /// The records that it multicasts, but for goodbyes.
    pub records: Vec<Arc<Record>>,
}

/// The records that one link is offered, and when each is sent.
#[derive(Debug)]
pub struct Responder {
    records: Records,
    channels: PerFamily<Channel>,
    unicasts: Unicasts,
    budget: Budget,
    families: Families,
    packet_bytes: usize,
    /// IPv4, IPv6 and unicast take turns at the budget.
    turn: usize,
    /// When the last delayed answers are due, so that the next can join them.
    next_batch: Option<Instant>,
    rng: SmallRng,
}

impl Responder {
    /// A responder for a link that is down.
    pub fn new(rng: SmallRng) -> Self {
        Self {
            records: Records::default(),
            channels: PerFamily::default(),
            unicasts: Unicasts::default(),
            budget: Budget::new(1),
            families: Families::NONE,
            packet_bytes: 0,
            turn: 0,
            next_batch: None,
            rng,
        }
    }

    /// Sets the packets a second, and what the link carries. A family that returns hears the browse domains again.
    pub fn configure(&mut self, now: Instant, rate: usize, families: Families, mtu: u32) {
        let gained = families.without(self.families);
        (self.budget.rate, self.families) = (rate, families);
        self.packet_bytes = mtu.min(MAX_MTU).saturating_sub(HEADER_BYTES).max(512) as usize;
        for family in gained.iter() {
            for record in self.records.iter().filter(|record| is_domain_list(record)) {
                self.channels[family].plan(record, Plan::standing(now));
            }
        }
    }

    /// Whether a record at `name` is published, or was a moment ago.
    pub fn speaks_for(&self, now: Instant, name: &Name) -> bool {
        let soon = now + Duration::from_millis(*DELAY_MS.end());
        self.records.at(name, Type::ANY).next().is_some() || self.channels.iter().any(|it| it.has_due(name, soon))
    }

    /// Answers for `record` until it is retracted as often. Clients that have the rest of its set are told at once.
    /// `true` if it is new.
    pub fn publish(&mut self, now: Instant, record: &Arc<Record>) -> bool {
        if !self.records.insert(record) {
            return false;
        }
        for family in Families::BOTH.iter() {
            self.channels[family].cancel_goodbye(record);
            if is_domain_list(record) {
                self.channels[family].plan(record, Plan::standing(now));
            } else if record.rtype != Type::PTR {
                // The record flushes those that it follows, whose goodbyes would make Android drop the service.
                let departing = self.departing(family, &record.question());
                for old in &departing {
                    self.channels[family].forget(old);
                }
                if !departing.is_empty() || self.records.kin(record).any(|kin| self.channels[family].was_given(kin)) {
                    self.announce_change(now, family, record);
                }
            }
        }
        true
    }

    /// Holds back the goodbyes at `name`, for which a device probes.
    pub fn hold_goodbyes(&mut self, now: Instant, name: &Name) {
        for family in Families::BOTH.iter() {
            for record in self.departing(family, &Question::new(name.clone(), Type::ANY)) {
                self.channels[family].postpone(&record, now + YIELD_DELAY);
            }
        }
    }

    /// The answers to `question` that are no longer published, and may still get a goodbye.
    fn departing(&self, family: Family, question: &Question) -> Vec<Arc<Record>> {
        let mut records = self.channels[family].records_for(question);
        records.retain(|record| self.records.get(record).is_none());
        records
    }

    /// Announces `record` in the place of what clients have. If it changes again before it is sent, they are still owed
    /// that.
    fn announce_change(&mut self, now: Instant, family: Family, record: &Arc<Record>) {
        self.channels[family].note_given(record);
        self.announce(now, family, record, OTHER_TTL);
    }

    /// Tells the link of a published record, unasked, with a TTL of at most `ttl` (RFC 6762 §8.3).
    pub fn announce(&mut self, now: Instant, family: Family, record: &Arc<Record>, ttl: u32) {
        let due = self.delay(now);
        self.channels[family].plan(record, Plan::announcement(now, due, ttl));
    }

    /// Multicasts a published record once, for a question that came before it did.
    pub fn answer_late(&mut self, now: Instant, family: Family, record: &Arc<Record>) {
        let due = self.delay(now);
        self.channels[family].plan(record, Plan::whole(now, due));
    }

    /// Ends one [`Self::publish`] of each record.
    pub fn retract(&mut self, now: Instant, records: &[(Arc<Record>, Parting)]) {
        // All go before any heir is looked for, so that none of them is taken for one.
        let mut gone = Vec::new();
        for (record, parting) in records {
            if self.records.remove(record) {
                gone.push((record, parting));
            }
        }
        for (record, parting) in gone {
            let heir = self.records.kin(record).next().cloned();
            let due = match parting {
                Parting::Quiet => None,
                _ if heir.is_some() => None,
                Parting::Goodbye if !is_domain_list(record) => Some(self.delay(now)),
                Parting::Goodbye | Parting::AtOnce => Some(now),
                Parting::Yield => Some(now + YIELD_DELAY),
            };
            for family in Families::BOTH.iter() {
                let was_given = self.channels[family].was_given(record);
                self.channels[family].forget(record);
                match (due, &heir) {
                    (Some(due), _) if was_given => self.channels[family].plan(record, Plan::goodbye(due)),
                    (None, Some(heir)) if was_given => self.announce_change(now, family, heir),
                    _ => {}
                }
            }
        }
    }

    /// Lets another's answer stand for ours (RFC 6762 §7.4), rescues what it says goodbye to (§6.6), and calls off our
    /// goodbyes for what it gives.
    pub fn hear_response(&mut self, now: Instant, origin: Origin, response: &Message) {
        for heard in response.records() {
            let family = origin.family();
            match self.records.get(&heard.record).cloned() {
                Some(own) if is_domain_list(&own) && heard.ttl < OTHER_TTL / 2 => {
                    self.channels[family].plan(&own, Plan::bare(now));
                }
                Some(own) if heard.ttl == 0 => self.answer_late(now, family, &own),
                Some(own) => self.channels[family].hear(now, &own, heard.ttl),
                None if heard.ttl == 0 => self.channels[family].hear_goodbye(now, &heard.record),
                None => self.give_way(&heard.record, heard.class),
            }
        }
    }

    /// Calls off the goodbyes that would hit `record`, which is someone else's, or that it makes needless.
    fn give_way(&mut self, record: &Record, class: u16) {
        let mut needless = vec![record.clone()];
        if let (Type::SRV, Some(listed_under)) = (record.rtype, service_type(&record.name)) {
            needless.push(Record::new(listed_under, Type::PTR, Data::Name(record.name.clone())));
        }
        for channel in self.channels.iter_mut() {
            let is_flush = class & CACHE_FLUSH != 0 && record.rtype != Type::PTR;
            let flushed = if is_flush { channel.records_for(&record.question()) } else { Vec::new() };
            for old in needless.iter().chain(flushed.iter().map(Arc::as_ref)) {
                if self.records.get(old).is_none() {
                    channel.forget(old);
                }
            }
        }
    }

    /// How many goodbyes have not gone out even once.
    pub fn goodbyes_owed(&self) -> usize {
        self.families.iter().map(|family| self.channels[family].goodbyes_owed()).sum()
    }

    /// When to call [`Self::poll_transmit`] next.
    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let multicasts = self.families.iter().filter_map(|family| self.channels[family].next_due(now));
        let due = multicasts.chain(self.unicasts.next_due()).min()?;
        Some(due.max(self.room_at(now)))
    }

    /// The next packet to send, as far as the budget allows.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        if self.room_at(now) > now {
            return None;
        }
        let transmit = self.compose(now)?;
        self.budget.spend(now);
        Some(transmit)
    }

    /// All that the budget's hard limit allows at once, for a link that is about to go.
    pub fn drain(&mut self, now: Instant) -> Vec<Transmit> {
        let room = self.budget.room(now);
        std::iter::from_fn(|| self.compose(now)).take(room).collect()
    }

    fn compose(&mut self, now: Instant) -> Option<Transmit> {
        let kinds = [Some(Family::V4), Some(Family::V6), None];
        for _ in kinds {
            let kind = kinds[self.turn];
            self.turn = (self.turn + 1) % kinds.len();
            let transmit = match kind {
                Some(family) if self.families.has(family) => {
                    self.channels[family].compose(now, &self.records, self.packet_bytes).map(|it| it.multicast(family))
                }
                Some(_) => None,
                None => self.unicasts.compose(now, &self.records, self.packet_bytes),
            };
            if transmit.is_some() {
                return transmit;
            }
        }
        None
    }

    /// Half the budget may go at once. The rest is spread over the second, so that a new answer finds some left.
    fn room_at(&self, now: Instant) -> Instant {
        if self.budget.is_ample(now) { now } else { self.budget.next_round(1).unwrap_or(now) }
    }

    /// When an answer that arises now is due. Those that arise together share their packets (RFC 6762 §6.4).
    fn delay(&mut self, now: Instant) -> Instant {
        let earliest = now + Duration::from_millis(*DELAY_MS.start());
        let joined = self.next_batch.filter(|&batch| batch >= earliest);
        let due = joined.unwrap_or_else(|| now + Duration::from_millis(self.rng.random_range(DELAY_MS)));
        self.next_batch = Some(due);
        due
    }
}
