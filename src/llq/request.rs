//! Setup, challenge response and refresh (RFC 8764 §5, §7). Message IDs play no part: Apple's client has one for all.

use std::time::Duration;

use rand::RngExt;
use tracing::debug;

use super::reply::{Attempt, LlqReply};
use super::{Established, Grant, Llqs};
use crate::exchange::{Path, Route};
use crate::site::AnswerSource;
use crate::support::{Limit, LimitHit};
use crate::watch::{Context, WatchRefusal};
use crate::wire::{Asked, CLASS_ANY, CLASS_IN, Edns, Header, Llq, MAX_DATAGRAM, MAX_MESSAGE, Message, Rcode};

/// The shortest and the longest lease, in seconds.
const LEASES: (u32, u32) = (15, 7200);
/// When a client that found us full may try again, in seconds.
const RETRY_AFTER: u32 = 60;
const CLASS_NONE: u16 = 0;

/// One question of a request, with its option.
struct RequestPart<'a> {
    route: Route,
    asked: &'a Asked,
    option: Llq,
    datagram_limit: usize,
}

impl Llqs {
    pub(super) fn take_request(&mut self, cx: &mut Context, route: Route, message: &Message, edns: &Edns) {
        let options: Vec<_> = Llq::all_in(edns).collect();
        // A payload size of zero means nothing (RFC 8764 §3.2).
        let datagram_limit =
            if edns.payload == 0 { MAX_DATAGRAM } else { usize::from(edns.payload).clamp(512, MAX_DATAGRAM) };
        let opcode = |index: usize| options.get(index).and_then(|it| it.ok()).map_or(Llq::SETUP, |it| it.opcode);
        let malformed = |index| failure(Llq::new(opcode(index), 0, 0), Llq::FORMAT_ERR);
        // An option for each of many bare questions would make a reply much larger than its request.
        let count = message.questions.len().clamp(1, options.len() + 1);
        let mut reply = LlqReply {
            route,
            header: message.header.reply(Rcode::NOERROR).with(Header::AA),
            limit: if route.stream.is_some() { MAX_MESSAGE } else { datagram_limit },
            questions: message.questions.clone(),
            results: (0..count).map(malformed).collect(),
            established: Vec::new(),
            deadline: cx.now + cx.site.config.negative_wait,
        };
        if reply.start().is_none() {
            (reply.questions, reply.results) = (Vec::new(), vec![malformed(0)]);
        } else if options.len() == message.questions.len() {
            let is_allowed = cx.site.allows(route.path);
            for ((asked, option), result) in message.questions.iter().zip(options).zip(&mut reply.results) {
                let Ok(option) = option else { continue };
                let part = RequestPart { route, asked, option, datagram_limit };
                *result = if is_allowed { self.take_part(cx, &part) } else { failure(option, Llq::UNKNOWN_ERR) };
                if option.opcode == Llq::SETUP && option.id != 0 && result.error == Llq::NO_ERROR {
                    reply.established.push(option.id);
                }
            }
        }
        reply.established.sort_unstable();
        reply.established.dedup();
        self.counters.refused += reply.results.iter().filter(|result| result.error == Llq::SERV_FULL).count() as u64;
        if reply.results.iter().all(|result| result.error == Llq::UNKNOWN_ERR) {
            reply.header = message.header.reply(Rcode::REFUSED);
        }
        self.offer(cx, reply, Attempt::First);
    }

    fn take_part(&mut self, cx: &mut Context, part: &RequestPart) -> Llq {
        let RequestPart { route, asked, option, .. } = *part;
        let is_malformed = !asked.question.rtype.is_data()
            || matches!(asked.class, CLASS_ANY | CLASS_NONE)
            || (option.error != Llq::NO_ERROR && route.stream.is_none());
        let outcome = match (option.opcode, option.id) {
            _ if option.version != Llq::VERSION => Err(Llq::BAD_VERS),
            _ if is_malformed => Err(Llq::FORMAT_ERR),
            _ if asked.class != CLASS_IN => Err(Llq::UNKNOWN_ERR),
            (Llq::SETUP, 0) => self.challenge(cx, part),
            (Llq::SETUP, id) => self.establish(cx, part).map(|lease| (id, lease)),
            (Llq::REFRESH, id) => self.refresh(cx, part).map(|lease| (id, lease)),
            _ => Err(Llq::FORMAT_ERR),
        };
        outcome.map_or_else(|error| failure(option, error), |(id, lease)| Llq::new(option.opcode, id, lease))
    }

    /// Grants an ID and a lease. Nothing else happens until the client has shown that it is where it claims to be.
    fn challenge(&mut self, cx: &mut Context, part: &RequestPart) -> Result<(u64, u32), u16> {
        let (question, events) = (part.asked.question.clone(), part.events());
        let known = self.ids.get(&(part.route, question.clone())).copied();
        if let Some((id, lease)) = known.and_then(|id| Some((id, self.terms(id)?.lease))) {
            if !self.live.contains_key(&id) {
                self.leases.set(id, cx.now + Duration::from_secs(lease.into()));
            }
            return Ok((id, lease));
        }
        if cx.site.zones.group_browse(&question).is_none() {
            let location = cx.site.locate(&question, &cx.site.viewer(events)).ok_or(Llq::UNKNOWN_ERR)?;
            if matches!(location.source, AnswerSource::Fixed(_)) {
                return Err(Llq::STATIC);
            }
        }
        let limits = cx.site.config.limits;
        if !self.quota.has_room(events.client(), limits.llqs, limits.llqs_per_address) {
            return Err(self.refuse(cx, events));
        }
        let displaced = self.half_open.displaced_by(cx.now, events.client(), &limits);
        if let Some(displaced) = displaced.map_err(|()| self.refuse(cx, events))? {
            let limit_hit = LimitHit::of(Limit::HalfOpenLlqs, "an LLQ that had not met its challenge was dropped");
            cx.limit_hits.note(cx.now, limit_hit, 1, events.client());
            self.counters.dropped += 1;
            self.remove(cx, displaced);
        }
        let id = loop {
            let id = self.rng.random();
            if id != 0 && self.terms(id).is_none() {
                break id;
            }
        };
        let lease = part.option.lease.clamp(LEASES.0, LEASES.1);
        let limit = if events.stream.is_some() { MAX_MESSAGE } else { part.datagram_limit };
        self.ids.insert((part.route, question.clone()), id);
        self.half_open.insert(cx.now, id, Grant { control: part.route, events, question, lease, limit });
        self.leases.set(id, cx.now + Duration::from_secs(lease.into()));
        Ok((id, lease))
    }

    fn establish(&mut self, cx: &mut Context, part: &RequestPart) -> Result<u32, u16> {
        let id = part.option.id;
        let terms = self.terms(id).filter(|terms| part.is_party_to(terms)).ok_or(Llq::NO_SUCH_LLQ)?.clone();
        let lease = terms.lease;
        if !self.live.contains_key(&id) {
            let (limits, client) = (cx.site.config.limits, terms.events.client());
            if self.backlog > limits.llq_backlog || !self.quota.take(client, limits.llqs, limits.llqs_per_address) {
                return Err(self.refuse(cx, terms.events));
            }
            let watch = match cx.join(&terms.question, terms.events) {
                Ok(watch) => watch,
                Err(refusal) => {
                    self.quota.release(client);
                    return Err(if refusal == WatchRefusal::Full { Llq::SERV_FULL } else { Llq::UNKNOWN_ERR });
                }
            };
            debug!(%client, question = %terms.question, lease, "established");
            self.half_open.remove(id);
            self.by_watch.insert(watch, id);
            if let Some(stream) = terms.events.stream {
                self.by_stream.insert(stream, id);
            }
            self.live.insert(
                id,
                Established { terms, watch, is_announced: false, ack_holder: id, events: Default::default() },
            );
        }
        self.leases.set(id, cx.now + Duration::from_secs(lease.into()));
        Ok(lease)
    }

    /// Tells the administrator which limit has no room for the client at the end of `route`, and returns the error.
    fn refuse(&self, cx: &mut Context, route: Route) -> u16 {
        let limits = cx.site.config.limits;
        let key = if self.backlog > limits.llq_backlog {
            Limit::LlqBacklog
        } else if self.quota.total() >= limits.llqs {
            Limit::Llqs
        } else {
            Limit::LlqsPerAddress
        };
        cx.limit_hits.note(cx.now, LimitHit::of(key, "an LLQ was refused"), 1, route.client());
        Llq::SERV_FULL
    }

    fn refresh(&mut self, cx: &mut Context, part: &RequestPart) -> Result<u32, u16> {
        let id = part.option.id;
        let llq = self.live.get_mut(&id).filter(|llq| part.is_party_to(&llq.terms)).ok_or(Llq::NO_SUCH_LLQ)?;
        if part.option.lease == 0 {
            self.remove(cx, id);
            return Ok(0);
        }
        llq.terms.lease = part.option.lease.clamp(LEASES.0, LEASES.1);
        self.leases.set(id, cx.now + Duration::from_secs(llq.terms.lease.into()));
        Ok(llq.terms.lease)
    }
}

impl RequestPart<'_> {
    /// Where the client wants its events. Over TCP it may name a UDP port, but only at its own address.
    fn events(&self) -> Route {
        if self.option.error == 0 {
            return self.route;
        }
        let mut peer = self.route.path.peer;
        peer.set_port(self.option.error);
        Route { path: Path { peer, ..self.route.path }, stream: None, secure: false }
    }

    /// Whether this comes from the client of `terms`, and is about the same question.
    fn is_party_to(&self, terms: &Grant) -> bool {
        self.asked.question == terms.question && (self.route == terms.control || terms.is_client(self.events()))
    }
}

/// The result that reports `error` for `request`.
fn failure(request: Llq, error: u16) -> Llq {
    let id = if error == Llq::NO_SUCH_LLQ || request.opcode == Llq::REFRESH { request.id } else { 0 };
    Llq { error, ..Llq::new(request.opcode, id, if error == Llq::SERV_FULL { RETRY_AFTER } else { 0 }) }
}
