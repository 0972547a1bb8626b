//! Turns due questions into query packets, within the link's budget.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;

use super::inquiry::Cost;
use super::timing::{GATHER, TRUNCATION_DELAY};
use super::{Cache, Engine, Entry, Families, Role, Sender, mark};
use crate::wire::{CLASS_IN, Header, MAX_DATAGRAM, Name, Question, Record, Section, Shape, Type, Writer};

/// How long a question rests for each of its packets, if they are more than the link takes in a second. Not every
/// device waits for the end of such a list, so each time some answer for nothing.
const REST_PER_PACKET: Duration = Duration::from_secs(4);

type QueryPacket = (Sender, Vec<u8>);

/// The query packets that wait for the budget.
#[derive(Debug, Default)]
pub(super) struct QueryQueue {
    /// These go as fast as the budget allows.
    burst: VecDeque<QueryPacket>,
    /// The rest of long lists of known answers. These go at an even pace, in turns with other queries.
    spread: VecDeque<QueryPacket>,
    /// How many of `spread` go before the next other query.
    turn: usize,
}

/// A question on its way out.
#[derive(Clone)]
struct Outgoing {
    question: Question,
    /// Its name, in each letter case to ask in.
    spellings: Vec<Name>,
    families: Families,
    known: Vec<(Arc<Record>, u32)>,
    is_retry: bool,
}

impl QueryQueue {
    pub fn keep_only(&mut self, senders: &[Sender]) {
        self.burst.retain(|(sender, _)| senders.contains(sender));
        self.spread.retain(|(sender, _)| senders.contains(sender));
    }

    fn pop(&mut self) -> Option<QueryPacket> {
        if self.burst.is_empty() {
            self.turn = self.turn.saturating_sub(1);
            return self.spread.pop_front();
        }
        self.burst.pop_front()
    }
}

impl Engine {
    /// The next query packet to send to the link's group.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Sender, Vec<u8>)> {
        if self.transmit_at(now)? > now {
            return None;
        }
        if self.outbox.burst.is_empty() && (self.outbox.spread.is_empty() || self.outbox.turn == 0) {
            self.compose(now);
        }
        let packet = self.outbox.pop()?;
        self.budget.spend(now);
        self.counters.queries_sent += 1;
        Some(packet)
    }

    /// When there will be both something to send and the budget for it.
    pub(super) fn transmit_at(&self, now: Instant) -> Option<Instant> {
        if !self.outbox.spread.is_empty() {
            Some(self.budget.next_paced().unwrap_or(now))
        } else if !self.outbox.burst.is_empty() {
            Some(self.budget.room_at(1).unwrap_or(now))
        } else if (self.querier.has_queue() || !self.spot_checks.waiting.is_empty()) && self.is_up() {
            Some(self.budget.next_round(self.senders().len()).unwrap_or(now))
        } else {
            None
        }
    }

    /// Fills the outbox with one batch: the same questions from each sender.
    fn compose(&mut self, now: Instant) {
        let others_wait = self.spot_checks.had_turn && self.querier.peek().is_some();
        self.spot_checks.had_turn = !self.spot_checks.waiting.is_empty() && !others_wait;
        if self.spot_checks.had_turn {
            return self.compose_spot_checks(now);
        }
        let batch = self.take_batch(now);
        let cost = match &batch[..] {
            // Some devices ignore a query with several questions.
            [alone] if alone.spellings.len() > 1 && self.budget.is_ample(now) => {
                for name in &alone.spellings {
                    self.post(now, &[Outgoing { spellings: vec![name.clone()], ..alone.clone() }]);
                }
                Cost::default()
            }
            _ => self.post(now, &batch),
        };
        self.outbox.turn = self.senders().len();
        for Outgoing { question, families, is_retry, .. } in batch {
            debug!(%question, "asked");
            self.querier.sent(now, &question, cost, &self.cache);
            if families == self.families && question.rtype != Type::ANY {
                let is_expected = |_: &Record, entry: &Entry| entry.known_ttl(now).is_none();
                self.cache.update_answers(&question, is_expected, |entry| entry.asks = entry.asks.saturating_add(1));
            }
            if is_retry {
                self.seek_bringers(now, &question);
            }
        }
    }

    fn compose_spot_checks(&mut self, now: Instant) {
        let mut writer = new_packet(self.role);
        while self.spot_checks.waiting.front().is_some_and(|question| writer.question(question, CLASS_IN)) {
            self.spot_checks.waiting.pop_front();
        }
        self.spot_checks.note_sent(now);
        let (senders, packet) = (self.senders(), writer.finish());
        self.outbox.turn = senders.len();
        self.outbox.burst.extend(senders.into_iter().map(|sender| (sender, packet.clone())));
    }

    /// Puts the packets of `batch` in the outbox.
    fn post(&mut self, now: Instant, batch: &[Outgoing]) -> Cost {
        let senders = self.senders();
        // A burst leaves room for one more batch.
        let room = if self.outbox.spread.is_empty() { self.budget.room(now) / senders.len() } else { 0 };
        let most_in_burst = room.saturating_sub(1).max(1);
        // Devices wait for a list only while its packets keep coming, with other queries in between.
        let can_spread = self.budget.pace() * 2 * senders.len() as u32 <= TRUNCATION_DELAY;
        let mut packets = Vec::new();
        for sender in senders {
            let asked: Vec<_> = batch.iter().filter(|outgoing| outgoing.families.has(sender.family)).collect();
            let encoded = encode(self.role, &asked, if can_spread { usize::MAX } else { most_in_burst });
            packets.extend(encoded.into_iter().enumerate().map(|(place, packet)| (place, (sender, packet))));
        }
        packets.sort_by_key(|&(place, _)| place);
        let (count, longest) = (packets.len(), packets.last().map_or(0, |(place, _)| place + 1));
        let mut cost = Cost { is_truncated: longest > 1, ..Cost::default() };
        for (place, packet) in packets {
            if place > 0 && longest > most_in_burst {
                self.outbox.spread.push_back(packet);
                cost.duration = self.budget.pace() * 2 * self.outbox.spread.len() as u32;
            } else {
                self.outbox.burst.push_back(packet);
            }
        }
        if cost.is_truncated && (count > self.budget.rate || !can_spread) {
            cost.rest = REST_PER_PACKET * count as u32;
        }
        cost
    }

    /// Takes as many questions as fit in a packet with their known answers, and at least one.
    fn take_batch(&mut self, now: Instant) -> Vec<Outgoing> {
        let (mut batch, mut trial) = (Vec::new(), new_packet(self.role));
        while let Some(question) = self.querier.peek() {
            let Some(inquiry) = self.querier.get(&question) else { break };
            let known = self.known_answers(now, &question);
            let is_retry = inquiry.unanswered;
            let mut spellings = vec![likely_spelling(&self.cache, &inquiry.spelling)];
            if is_retry {
                spellings.extend(own_spelling(&self.cache, &inquiry.spelling));
            }
            let fits = try_to_add(&mut trial, &spellings, question.rtype, &known);
            // Some devices ignore a query with several questions.
            let alone = is_retry && self.budget.is_ample(now);
            if !batch.is_empty() && (alone || !fits) {
                break;
            }
            let families = self.families.without(inquiry.covered);
            batch.push(Outgoing { question, spellings, families, known, is_retry });
            self.querier.pop();
            if alone || !fits {
                break;
            }
        }
        batch
    }

    /// The known answers to `question` with their TTLs (RFC 6762 §7.1). A PTR whose SRV has failed to come is none, so
    /// that its device answers and brings the SRV along.
    fn known_answers(&self, now: Instant, question: &Question) -> Vec<(Arc<Record>, u32)> {
        let lacks_service = |instance: &Name| {
            let service = Question::new(instance.clone(), Type::SRV);
            self.first_asked(&service).is_some_and(|at| at + GATHER <= now) && !self.cache.has_answer(&service)
        };
        let sure = self.cache.answers(question).filter(|(record, _)| !record.data.target().is_some_and(lacks_service));
        sure.filter_map(|(record, entry)| Some((record.clone(), entry.known_ttl(now)?))).collect()
    }
}

fn new_packet(role: Role) -> Writer {
    let edns = (role == Role::Proxy).then(mark);
    Writer::new(Header::default(), MAX_DATAGRAM).with_edns(edns).compressing_all()
}

/// Writes a question in each of its `spellings`, and its known answers. `false` if they do not all fit.
fn try_to_add(packet: &mut Writer, spellings: &[Name], rtype: Type, known: &[(Arc<Record>, u32)]) -> bool {
    for name in spellings {
        if !packet.question(&Question::new(name.clone(), rtype), CLASS_IN) {
            return false;
        }
    }
    for (record, ttl) in known {
        if !packet.record(Section::Answer, record, *ttl) {
            return false;
        }
    }
    true
}

/// One query, whose known answers run on over further packets (RFC 6762 §7.2). Those that find no room only cause
/// answers that were not needed.
fn encode(role: Role, asked: &[&Outgoing], most_packets: usize) -> Vec<Vec<u8>> {
    let (mut packets, mut writer) = (Vec::new(), new_packet(role));
    for outgoing in asked {
        for name in &outgoing.spellings {
            // Always QM: a unicast reply would reach only one of the programs that share the port.
            writer.question(&Question::new(name.clone(), outgoing.question.rtype), CLASS_IN);
        }
    }
    for (record, ttl) in asked.iter().flat_map(|outgoing| &outgoing.known) {
        if writer.record(Section::Answer, record, *ttl) {
            continue;
        }
        if packets.len() + 1 >= most_packets {
            break;
        }
        let mut next = new_packet(role);
        if next.record(Section::Answer, record, *ttl) {
            writer.set(Header::TC);
            packets.push(std::mem::replace(&mut writer, next).finish());
        }
    }
    if !writer.is_empty() {
        packets.push(writer.finish());
    }
    packets
}

/// The likeliest letter case of `name` on the link. Some devices match by exact case, and resolvers scramble it.
fn likely_spelling(cache: &Cache, name: &Name) -> Name {
    if let Some(learned) = cache.spelling(name) {
        return learned.clone();
    }
    match (Shape::of_local(name), name.labels().next(), name.parent()) {
        (Some(Shape::Instance), Some(instance), Some(service)) => {
            let learned = cache.at(&service, Type::PTR).next().map(|(pointer, _)| pointer.name.clone());
            learned.unwrap_or_else(|| service.to_lowercase()).prepend(&[instance]).unwrap_or_else(|_| name.clone())
        }
        _ => name.to_lowercase(),
    }
}

/// A client's own spelling of a host that the link has not named, if it differs from the likeliest.
fn own_spelling(cache: &Cache, name: &Name) -> Option<Name> {
    let is_unknown_host = Shape::of_local(name) == Some(Shape::Host) && cache.spelling(name).is_none();
    (is_unknown_host && name.as_wire() != name.to_lowercase().as_wire()).then(|| name.clone())
}
