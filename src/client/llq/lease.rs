//! One LLQ, from its setup request to its end (RFC 8764 §5 to §7). It has no socket and no clock.

use std::time::{Duration, Instant};

use super::seen::{Novelty, Seen};
use crate::wire::{
    CLASS_IN, Header, Llq, MAX_DATAGRAM, Message, Notification, Opcode, Question, Rcode, TTL_REMOVE, Writer,
};

/// In seconds. Only a refresh shows that the server has dropped an LLQ, so the lease is short.
const LEASE: u32 = 20;
/// How long each transmission of the handshake waits (RFC 8764 §5.1).
const SETUP_WAITS: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(4), Duration::from_secs(8)];
/// Within this time, a server has either got an event through or dropped the LLQ (RFC 8764 §6).
const EVENT_LIFETIME: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub struct Lease {
    question: Question,
    request: LeaseRequest,
    acknowledgment: Option<Vec<u8>>,
    seen: Seen,
    /// When the server last gave answers.
    heard: Instant,
}

/// The request that is under way, or the refresh that is next.
#[derive(Debug)]
struct LeaseRequest {
    /// Each request has its own, as nothing else tells a repeated challenge from an ACK with no answers.
    message_id: u16,
    option: Llq,
    waits: [Duration; 3],
    transmissions: usize,
    first_sent: Option<Instant>,
    due: Instant,
}

#[derive(Debug, PartialEq)]
pub enum LeaseNews {
    /// The first of these is the ACK. What did not fit in it follows like any other change.
    Changes(Vec<Notification>),
    /// The server has no answers left to tell.
    Whole,
}

/// Why an LLQ is over, or never began.
#[derive(Debug, PartialEq)]
pub enum LeaseEnd {
    /// Three transmissions had no reply.
    Silent,
    /// The server knows no such LLQ.
    Forgotten,
    /// The server has no room, and asks us to stay away this long.
    Full(Duration),
    /// The records do not change.
    Static,
    /// The header had an error.
    Refused(Rcode),
    /// Any other error, in words.
    Declined(&'static str),
}

impl Lease {
    /// `message_id` must be unguessable.
    pub fn new(now: Instant, question: Question, message_id: u16) -> Self {
        let request = LeaseRequest::new(message_id, Llq::new(Llq::SETUP, 0, LEASE), now, SETUP_WAITS);
        Self { question, request, acknowledgment: None, seen: Seen::default(), heard: now }
    }

    /// When to call [`Self::poll_transmit`] even if nothing arrives.
    pub fn poll_timeout(&self) -> Instant {
        self.request.due
    }

    /// The next packet to send. Take them all after each [`Self::receive`].
    pub fn poll_transmit(&mut self, now: Instant) -> Result<Option<Vec<u8>>, LeaseEnd> {
        let request = &mut self.request;
        if self.acknowledgment.is_some() || now < request.due {
            return Ok(self.acknowledgment.take());
        }
        request.due = now + *request.waits.get(request.transmissions).ok_or(LeaseEnd::Silent)?;
        request.transmissions += 1;
        request.first_sent.get_or_insert(now);
        Ok(Some(self.write(Header::new(self.request.message_id, Opcode::QUERY), self.request.option)))
    }

    /// The packet that ends the LLQ, if the server has granted one.
    pub fn cancellation(&self) -> Option<Vec<u8>> {
        let LeaseRequest { message_id, option: Llq { id, .. }, .. } = self.request;
        (id != 0).then(|| self.write(Header::new(message_id, Opcode::QUERY), Llq::new(Llq::REFRESH, id, 0)))
    }

    pub fn receive(&mut self, now: Instant, packet: &[u8]) -> Result<Option<LeaseNews>, LeaseEnd> {
        let Some(message) = Message::parse(packet).ok().filter(|it| it.header.has(Header::QR)) else { return Ok(None) };
        let is_bare_error = message.header.rcode() != Rcode::NOERROR;
        if !message.questions.first().map_or(is_bare_error, |it| it.question == self.question) {
            return Ok(None);
        }
        let option = message.edns.as_ref().and_then(|edns| Llq::all_in(edns).next()?.ok());
        match (option, self.request.first_sent) {
            (Some(option @ Llq { opcode: Llq::EVENT, .. }), _) => Ok(self.take_event(now, message, option)),
            (_, Some(sent)) if message.header.id == self.request.message_id => {
                let grant = grant(message.header.rcode(), option)?;
                Ok(self.take_grant(now, sent, message, grant))
            }
            _ => Ok(None),
        }
    }

    fn take_grant(&mut self, now: Instant, sent: Instant, message: Message, grant: Llq) -> Option<LeaseNews> {
        let (asked, next_id) = (self.request.option, self.request.message_id.wrapping_add(1));
        if grant.opcode != asked.opcode || ![0, grant.id].contains(&asked.id) {
            return None;
        }
        if asked.id == 0 {
            self.request = LeaseRequest::new(next_id, grant, now, SETUP_WAITS);
            return None;
        }
        // RFC 8764 §7.1: at 80 %, 90 % and 95 % of the lease, which may have begun with our first transmission.
        let step = Duration::from_secs(grant.lease.into()) / 20;
        let refresh = Llq::new(Llq::REFRESH, grant.id, asked.lease);
        self.request = LeaseRequest::new(next_id, refresh, sent + step * 16, [step * 2, step, step]);
        if asked.opcode == Llq::REFRESH {
            return (self.heard + EVENT_LIFETIME <= sent).then_some(LeaseNews::Whole);
        }
        self.heard = now;
        Some(self.changes(message))
    }

    fn take_event(&mut self, now: Instant, message: Message, option: Llq) -> Option<LeaseNews> {
        // An ACK that an event has overtaken would undo it. Unacknowledged, the event comes again.
        if self.request.option.opcode != Llq::REFRESH || option.id != self.request.option.id {
            return None;
        }
        self.heard = now;
        let contents: Vec<_> = message.answers.iter().map(|it| (&it.record, it.ttl == TTL_REMOVE)).collect();
        let is_new = match self.seen.note(now, (message.header.id, contents)) {
            Novelty::New => true,
            Novelty::Copy => false,
            // Silence is right for a copy. For a new event it costs the LLQ, and the next one starts from the truth.
            Novelty::Unsure => return None,
        };
        self.acknowledgment = Some(self.write(Header { id: message.header.id, flags: Header::QR }, option));
        is_new.then(|| self.changes(message))
    }

    fn changes(&self, message: Message) -> LeaseNews {
        let answers =
            message.answers.into_iter().filter(|it| it.class == CLASS_IN && self.question.is_answered_by(&it.record));
        let changes = answers.map(|it| match it.ttl {
            TTL_REMOVE => Notification::Remove(it.record),
            ttl => Notification::Add(it.record, ttl),
        });
        LeaseNews::Changes(changes.collect())
    }

    fn write(&self, header: Header, option: Llq) -> Vec<u8> {
        let mut writer = Writer::new(header, MAX_DATAGRAM).with_edns(Some(Llq::edns([option])));
        writer.question(&self.question, CLASS_IN);
        writer.finish()
    }
}

impl LeaseRequest {
    fn new(message_id: u16, option: Llq, due: Instant, waits: [Duration; 3]) -> Self {
        Self { message_id, option, waits, transmissions: 0, first_sent: None, due }
    }
}

/// The option of a reply, if it gives an ID and a lease.
fn grant(rcode: Rcode, option: Option<Llq>) -> Result<Llq, LeaseEnd> {
    if rcode != Rcode::NOERROR {
        return Err(LeaseEnd::Refused(rcode));
    }
    let option = option.ok_or(LeaseEnd::Declined("it does not speak LLQ"))?;
    match if option.version == Llq::VERSION { option.error } else { Llq::BAD_VERS } {
        Llq::NO_ERROR if option.id != 0 && option.lease != 0 => Ok(option),
        Llq::NO_ERROR | Llq::NO_SUCH_LLQ => Err(LeaseEnd::Forgotten),
        Llq::SERV_FULL => Err(LeaseEnd::Full(Duration::from_secs(option.lease.into()))),
        Llq::STATIC => Err(LeaseEnd::Static),
        Llq::FORMAT_ERR => Err(LeaseEnd::Declined("it finds the request malformed")),
        Llq::BAD_VERS => Err(LeaseEnd::Declined("it speaks another version of LLQ")),
        _ => Err(LeaseEnd::Declined("it gives no reason")),
    }
}
