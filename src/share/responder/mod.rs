//! Answers mDNS questions on one link from what it is offered, by the rules of RFC 6762 §5 to §10.
//!
//! It never probes and never defends a name. What it may say is its owner's business.

mod channel;
mod offers;
mod packet;
mod plan;
mod query;
mod unicast;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use self::channel::Channel;
pub use self::offers::{Given, OfferEntry, Offers, Told};
pub use self::plan::{Form, SendPlan};
use self::query::Query;
pub use self::query::{AskedQuestion, Asker, UNTIL_PROBE};
use self::unicast::Unicasts;
use super::id::ServiceId;
use crate::mdns::{Budget, Destination, Families, Family, Origin};
use crate::wire::{Data, Message, Name, Record, Shape, Type, service_type};

/// RFC 6762 §10: the TTL in seconds of SRV and address records, and of the others.
pub const HOST_TTL: u32 = 120;
pub const OTHER_TTL: u32 = 4500;
/// RFC 6762 §6: the delay of an answer that others may give too. Ours always is one, as another router may.
const DELAY_MS: RangeInclusive<u64> = 20..=120;
/// Android takes no packet over 2,048 bytes, so a jumbo frame is of no use.
const MAX_MTU: u32 = 1500;
/// The IPv6 and UDP headers.
const HEADER_BYTES: u32 = 48;
/// How many PTR records are remembered after their goodbye, for the clients that have missed it.
const MAX_DEPARTED: usize = 1024;
/// With no more records than these waiting, an arrival goes whole even if its list is long.
const SHORT_BACKLOG: usize = 8;

/// A packet for the link.
#[derive(Debug)]
pub struct Transmit {
    pub to: Destination,
    pub packet: Vec<u8>,
    /// The records that it multicasts, but for goodbyes.
    pub records: Vec<Arc<Record>>,
}

#[derive(Debug)]
pub struct Responder {
    pub offers: Offers,
    channels: [Channel; 2],
    unicasts: Unicasts,
    /// The queries whose known answers are still coming.
    unfinished: BTreeMap<SocketAddr, Query>,
    departed: Departed,
    doubted: Vec<ServiceId>,
    budget: Budget,
    families: Families,
    packet_bytes: usize,
    /// IPv4, IPv6 and unicast take turns at the budget.
    turn: usize,
    /// When the last delayed answers are due, so that the next can join them.
    next_batch: Option<Instant>,
    rng: SmallRng,
}

/// The PTR records that have had their goodbye.
#[derive(Debug, Default)]
struct Departed {
    records: BTreeSet<Arc<Record>>,
    order: VecDeque<Arc<Record>>,
}

impl Responder {
    /// A responder for a link that is down.
    pub fn new(rng: SmallRng) -> Self {
        Self {
            offers: Offers::default(),
            channels: [Family::V4, Family::V6].map(Channel::new),
            unicasts: Unicasts::default(),
            unfinished: BTreeMap::new(),
            departed: Departed::default(),
            doubted: Vec::new(),
            budget: Budget::new(1),
            families: Families::NONE,
            packet_bytes: 0,
            turn: 0,
            next_batch: None,
            rng,
        }
    }

    /// Sets the packets a second, and what the link carries. Returns the families that are new.
    pub fn configure(&mut self, rate: usize, families: Families, mtu: u32) -> Families {
        let gained = families.without(self.families);
        (self.budget.rate, self.families) = (rate, families);
        self.packet_bytes = mtu.min(MAX_MTU).saturating_sub(HEADER_BYTES).max(512) as usize;
        gained
    }

    /// Has `record` multicast on `family`. It counts as given from now on, so that a change which overtakes it is sent.
    pub fn plan(&mut self, family: Family, record: &Arc<Record>, plan: SendPlan) {
        if !plan.is_goodbye() {
            self.offers.note_given(record, family, None);
        } else if record.rtype == Type::PTR {
            self.departed.insert(record);
        }
        self.channel(family).plan(record, plan);
    }

    /// The form in which `pointer` joins its list on `family`.
    pub fn form_of_arrival(&mut self, family: Family, pointer: &Record) -> Form {
        let has_backlog = self.channel(family).backlog() > SHORT_BACKLOG;
        let kind = service_type(&pointer.name).filter(|_| has_backlog);
        let services = kind.iter().flat_map(|kind| self.offers.of_type(kind));
        let list = services.filter_map(|(_, entry)| entry.offer.of_type(Type::PTR).find(|it| it.name == pointer.name));
        if self.offers.exceed(list, self.burst_bytes()) { Form::NameFirst } else { Form::Whole }
    }

    /// Gives the one-shot queries that wait what has been offered since.
    pub fn answer_one_shots(&mut self) {
        self.unicasts.look_again(&self.offers, self.burst_bytes(), false);
    }

    /// How many one-shot queries have got less than there was since the last call.
    pub fn take_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.unicasts.dropped)
    }

    /// Holds back the goodbyes at `name`, for which a device probes.
    pub fn hold_goodbyes(&mut self, name: &Name, until: Instant) {
        self.channels.iter_mut().for_each(|channel| channel.hold_goodbyes(name, Some(until)));
    }

    /// Lets another's answer stand for ours (RFC 6762 §7.4), rescues what it says goodbye to (§6.6), and calls off our
    /// goodbyes for what it gives.
    pub fn hear_response(&mut self, now: Instant, origin: Origin, response: &Message) {
        let family = origin.family();
        for heard in response.records() {
            match self.offers.get(&heard.record).cloned() {
                Some(own) if is_domain_list(&own) && heard.ttl < OTHER_TTL / 2 => {
                    self.plan(family, &own, SendPlan::answer(&own, Form::Bare, now));
                }
                // Clients keep it for one more second, in which hundreds may have to be rescued.
                Some(own) if heard.ttl == 0 => {
                    let due = self.delay(now);
                    self.plan(
                        family,
                        &own,
                        SendPlan { urgency: plan::Urgency::First, ..SendPlan::answer(&own, Form::Bare, due) },
                    );
                }
                Some(own) => self.channels[index_of(family)].hear(now, &mut self.offers, &own, heard.ttl),
                None if heard.ttl == 0 => {
                    self.channel(family).cancel_goodbye(&heard.record, Some(now + Duration::from_secs(1)));
                }
                None => self.give_way(&heard.record),
            }
        }
    }

    /// How many goodbyes have not gone out even once.
    pub fn goodbyes_owed(&self) -> usize {
        self.open_channels().map(Channel::goodbyes_owed).sum()
    }

    pub fn is_idle(&self) -> bool {
        self.open_channels().all(|channel| channel.backlog() == 0)
    }

    /// When to call [`Self::poll_transmit`] next.
    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let due = self.open_channels().filter_map(Channel::next_due).chain(self.unicasts.next_due()).min();
        let sweeps = self.channels.iter().filter_map(Channel::next_sweep).chain(self.unicasts.next_sweep());
        let unfinished = self.unfinished.values().map(|query| query.due);
        due.map(|due| due.max(self.room_at(now))).into_iter().chain(sweeps).chain(unfinished).min()
    }

    /// The next packet to send, as far as the budget allows.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        self.channels.iter_mut().for_each(|channel| channel.sweep(now));
        self.unicasts.sweep(now);
        for (_, query) in self.unfinished.extract_if(.., |_, query| query.due <= now).collect::<Vec<_>>() {
            self.answer(now, &query);
        }
        while self.room_at(now) <= now {
            let sender = self.whose_turn(now)?;
            let transmit = match self.channels.get_mut(sender) {
                Some(channel) => {
                    let packet = channel.compose(now, &mut self.offers, self.packet_bytes);
                    (!packet.is_empty()).then(|| packet.finish(Destination::Group(channel.family())))
                }
                None => self.unicasts.compose(now, &self.offers, self.packet_bytes),
            };
            self.turn += 1;
            if transmit.is_some() {
                self.budget.spend(now);
                return transmit;
            }
        }
        None
    }

    /// When an answer that arises now is due. Those that arise together share their packets (RFC 6762 §6.4).
    pub fn delay(&mut self, now: Instant) -> Instant {
        let earliest = now + Duration::from_millis(*DELAY_MS.start());
        let joined = self.next_batch.filter(|&batch| batch >= earliest);
        let due = joined.unwrap_or_else(|| now + Duration::from_millis(self.rng.random_range(DELAY_MS)));
        self.next_batch = Some(due);
        due
    }

    /// The index of the channel with the most urgent record, or the one beyond them for the unicasts.
    fn whose_turn(&self, now: Instant) -> Option<usize> {
        let urgency = |index: usize| match self.channels.get(index) {
            Some(channel) => channel.urgency(now).filter(|_| self.families.has(channel.family())),
            None => self.unicasts.urgency(now),
        };
        let senders = self.channels.len() + 1;
        let in_turn = (0..senders).map(|place| (self.turn + place) % senders);
        in_turn
            .filter_map(|index| Some((index, urgency(index)?)))
            .min_by_key(|&(_, urgency)| urgency)
            .map(|(index, _)| index)
    }

    /// Calls off the goodbyes that would hit `record`, which is someone else's.
    fn give_way(&mut self, record: &Record) {
        let pointer = match (record.rtype, service_type(&record.name)) {
            (Type::SRV, Some(kind)) => Record::new(kind, Type::PTR, Data::Name(record.name.clone())),
            _ => record.clone(),
        };
        self.departed.records.remove(&pointer);
        for channel in &mut self.channels {
            channel.cancel_goodbye(&pointer, None);
            if record.rtype != Type::PTR {
                channel.hold_goodbyes(&record.name, None);
            }
        }
    }

    fn channel(&mut self, family: Family) -> &mut Channel {
        &mut self.channels[index_of(family)]
    }

    fn open_channels(&self) -> impl Iterator<Item = &Channel> {
        self.channels.iter().filter(|channel| self.families.has(channel.family()))
    }

    /// Half the budget may go at once. The rest is spread over the second, so that a new answer finds some left.
    fn room_at(&self, now: Instant) -> Instant {
        if self.budget.is_ample(now) { now } else { self.budget.next_round(1).unwrap_or(now) }
    }

    fn burst_bytes(&self) -> usize {
        self.budget.rate.div_ceil(2) * self.packet_bytes
    }
}

impl Departed {
    fn get(&self, record: &Record) -> Option<&Arc<Record>> {
        self.records.get(record)
    }

    fn insert(&mut self, record: &Arc<Record>) {
        if self.records.insert(record.clone()) {
            self.order.push_back(record.clone());
        }
        if self.order.len() > MAX_DEPARTED {
            self.order.pop_front().map(|oldest| self.records.remove(&oldest));
        }
    }
}

/// A list is long if its whole services would take more than one burst.
fn form_of(offers: &Offers, answers: &[Arc<Record>], burst_bytes: usize) -> Form {
    let is_list = answers.len() > 1 && answers.iter().all(|answer| answer.rtype == Type::PTR);
    if is_list && offers.exceed(answers, burst_bytes) { Form::NameFirst } else { Form::Whole }
}

fn index_of(family: Family) -> usize {
    usize::from(family == Family::V6)
}

fn ttl_of(record: &Record) -> u32 {
    if matches!(record.rtype, Type::PTR | Type::TXT) { OTHER_TTL } else { HOST_TTL }
}

/// Whether `record` names a domain to browse (RFC 8766 §5.2.2). These are our own, and are announced unasked.
pub fn is_domain_list(record: &Record) -> bool {
    record.rtype == Type::PTR && Shape::of_local(&record.name) == Some(Shape::Domains)
}
