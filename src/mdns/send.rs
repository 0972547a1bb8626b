//! Turns due questions into query packets, within the link's budget.

use std::sync::Arc;
use std::time::Instant;

use super::{Destination, Engine, Families, Family};
use crate::wire::{CLASS_IN, Header, MAX_DATAGRAM, Question, Record, Section, Shape, Type, Writer};

/// A question on its way out.
struct Outgoing {
    question: Question,
    families: Families,
    known: Vec<(Arc<Record>, u32)>,
}

impl Engine {
    /// The next packet to send on the link.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Destination, Vec<u8>)> {
        self.responder
            .poll_transmit(now)
            .or_else(|| self.poll_query(now).map(|(family, it)| (Destination::Group(family), it)))
    }

    fn poll_query(&mut self, now: Instant) -> Option<(Family, Vec<u8>)> {
        if self.transmit_at(now)? > now {
            return None;
        }
        if self.outbox.is_empty() {
            self.compose(now);
        }
        let packet = self.outbox.pop_front()?;
        self.budget.spend(now);
        self.counters.queries_sent += 1;
        Some(packet)
    }

    /// When there will be both something to send and the budget for it.
    pub(super) fn transmit_at(&self, now: Instant) -> Option<Instant> {
        if !self.outbox.is_empty() {
            Some(self.budget.room_at(1).unwrap_or(now))
        } else if self.querier.has_queue() && self.is_up() {
            Some(self.budget.next_round(self.families.iter().count()).unwrap_or(now))
        } else {
            None
        }
    }

    /// Fills the outbox with one round: the same questions on each family.
    fn compose(&mut self, now: Instant) {
        let round = self.take_round(now);
        // A long known-answer list leaves room for one more round.
        let most_packets = (self.budget.room(now) / self.families.iter().count()).saturating_sub(1).max(1);
        let mut truncated = false;
        for family in self.families.iter() {
            let asked: Vec<_> = round.iter().filter(|outgoing| outgoing.families.has(family)).collect();
            let packets = self.encode(&asked, most_packets);
            truncated |= packets.len() > 1;
            self.outbox.extend(packets.into_iter().map(|packet| (family, packet)));
        }
        for outgoing in round {
            self.querier.sent(now, &outgoing.question, truncated, &self.cache);
        }
    }

    /// Takes as many questions as fit in a packet with their known answers, and at least one.
    fn take_round(&mut self, now: Instant) -> Vec<Outgoing> {
        let (mut round, mut bytes) = (Vec::new(), Header::LENGTH);
        while let Some((question, inquiry)) = self.querier.peek() {
            let known: Vec<_> = (self.cache.answers(question))
                .filter_map(|(record, entry)| Some((record.clone(), entry.known_ttl(now)?)))
                .collect();
            let name_bytes = question.name.as_wire().len();
            bytes += name_bytes + 4 + known.iter().map(|(record, _)| 12 + record.data.to_wire().len()).sum::<usize>();
            // Some devices ignore a query with several questions.
            let alone = inquiry.unanswered && self.budget.is_ample(now);
            if !round.is_empty() && (alone || bytes > MAX_DATAGRAM) {
                break;
            }
            let families = self.families.without(inquiry.covered);
            round.push(Outgoing { question: question.clone(), families, known });
            self.querier.pop();
            if alone {
                break;
            }
        }
        round
    }

    /// One query, whose known answers run on over further packets (RFC 6762 §7.2). Those that find no room only cause
    /// answers that were not needed.
    fn encode(&self, asked: &[&Outgoing], most_packets: usize) -> Vec<Vec<u8>> {
        let new_packet = || Writer::new(Header::default(), MAX_DATAGRAM).compressing_all();
        let (mut packets, mut writer) = (Vec::new(), new_packet());
        for outgoing in asked {
            // Always QM: a unicast reply would reach only one of the programs that share the port.
            writer.question(&self.spelled(&outgoing.question), CLASS_IN);
        }
        for (record, ttl) in asked.iter().flat_map(|outgoing| &outgoing.known) {
            if writer.record(Section::Answer, record, *ttl) {
                continue;
            }
            if packets.len() + 1 >= most_packets {
                break;
            }
            let mut next = new_packet();
            if next.record(Section::Answer, record, *ttl) {
                writer.set(Header::TC);
                packets.push(std::mem::replace(&mut writer, next).finish());
            }
        }
        packets.extend((!writer.is_empty()).then(|| writer.finish()));
        packets
    }

    /// `question` in the letter case to use on the link. Some devices match by exact case, and resolvers scramble it.
    fn spelled(&self, question: &Question) -> Question {
        let Question { name, rtype } = question;
        let guess = || match (Shape::of_local(name), name.labels().next(), name.parent()) {
            (Some(Shape::Instance), Some(instance), Some(service)) => {
                let service = self
                    .cache
                    .at(&service, Type::PTR)
                    .next()
                    .map_or_else(|| service.to_lowercase(), |(record, _)| record.name.clone());
                service.prepend(&[instance]).unwrap_or_else(|_| name.clone())
            }
            _ => name.to_lowercase(),
        };
        Question::new(self.cache.spelling(name).cloned().unwrap_or_else(guess), *rtype)
    }
}
