//! Long-Lived Queries (RFC 8764): the server's side, on the same watches as DNS Push.

mod events;
mod half_open;
mod reply;
mod request;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use tracing::debug;

use self::events::{Events, Unreachable};
use self::half_open::HalfOpen;
use self::reply::{Attempt, LlqReply};
use crate::exchange::{Route, StreamId};
use crate::site::SiteChange;
use crate::support::{Index, Limit, LimitHit, Quota, Timers};
use crate::watch::{Context, Difference, WatchId};
use crate::wire::{Header, Llq, Message, Opcode, Question};

/// When all backlogs together are at twice their cap, an LLQ with more than this is dropped.
const MODEST_BACKLOG: usize = 16;
/// How soon after a change a held ACK is looked at again. Answers come in bursts.
const RECHECK: Duration = Duration::from_millis(10);

/// What the LLQs have done since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Events sent, repeats included.
    pub events: u64,
    /// LLQs dropped because their client did not keep up, and half-open ones that made room for others.
    pub dropped: u64,
    /// LLQs refused for a limit.
    pub refused: u64,
}

/// Every LLQ, by its ID.
#[derive(Debug)]
pub struct Llqs {
    half_open: HalfOpen,
    live: BTreeMap<u64, Established>,
    /// Finds the LLQ that a repeated setup request is about.
    ids: HashMap<(Route, Question), u64>,
    by_watch: Index<WatchId, u64>,
    /// Those whose events go over a connection.
    by_stream: Index<StreamId, u64>,
    /// ACKs that wait for a first answer.
    held: HashMap<u64, LlqReply>,
    leases: Timers<u64>,
    event_timers: Timers<u64>,
    reply_timers: Timers<u64>,
    quota: Quota,
    /// The records in all backlogs.
    backlog: usize,
    counters: Counters,
    rng: StdRng,
}

/// What was granted in a challenge.
#[derive(Clone, Debug)]
struct Grant {
    /// Where the setup request came from.
    control: Route,
    /// Where the events go.
    events: Route,
    question: Question,
    lease: u32,
    /// The size of an event.
    limit: usize,
}

#[derive(Debug)]
struct Established {
    terms: Grant,
    watch: WatchId,
    /// Whether the ACK has gone out, after which events may.
    is_announced: bool,
    /// The LLQ with which its ACK is held until then.
    ack_holder: u64,
    events: Events,
}

impl Grant {
    fn is_client(&self, route: Route) -> bool {
        (route.path.peer, route.stream) == (self.events.path.peer, self.events.stream)
    }
}

impl Llqs {
    /// `rng` must be unguessable: it makes the IDs that keep others from speaking for a client.
    pub fn new(rng: StdRng) -> Self {
        let (half_open, live, ids, by_watch, by_stream, held) = Default::default();
        let (leases, event_timers, reply_timers, quota, backlog, counters) = Default::default();
        Self {
            half_open,
            live,
            ids,
            by_watch,
            by_stream,
            held,
            leases,
            event_timers,
            reply_timers,
            quota,
            backlog,
            counters,
            rng,
        }
    }

    /// How many are established.
    pub fn count(&self) -> usize {
        self.live.len()
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Whether `message` is for [`Self::receive`]. LLQ is not offered over TLS.
    pub fn takes(route: Route, message: &Message) -> bool {
        let has_option = message.edns.as_ref().is_some_and(|edns| edns.version == 0 && edns.has(Llq::OPTION));
        has_option && !route.secure && message.damaged == 0 && message.header.opcode() == Opcode::QUERY
    }

    /// Takes a request, or the acknowledgment of an event.
    pub fn receive(&mut self, cx: &mut Context, route: Route, message: &Message) {
        let Some(edns) = &message.edns else { return };
        if !message.header.has(Header::QR) {
            return self.take_request(cx, route, message, edns);
        }
        for option in Llq::all_in(edns).flatten().filter(|option| option.opcode == Llq::EVENT) {
            if let Some(llq) = self.live.get_mut(&option.id).filter(|llq| llq.terms.is_client(route)) {
                self.backlog -= llq.events.backlog.len();
                llq.events.acknowledge(message.header.id, |record| cx.watches.ttl(llq.watch, record));
                self.backlog += llq.events.backlog.len();
                self.drive(cx, option.id);
            }
        }
    }

    /// Passes `differences` on to the LLQs that they concern.
    pub fn publish(&mut self, cx: &mut Context, differences: &[Difference]) {
        for difference in differences {
            for id in self.by_watch.get(difference.watch).copied().collect::<Vec<_>>() {
                self.tell(cx, id, difference);
            }
        }
    }

    /// Gives each LLQ the differences that `site_change` makes to its view. After a reload, those of clients that may
    /// no longer ask at all are ended.
    pub fn review(&mut self, cx: &mut Context, site_change: &SiteChange) {
        let all = self.live.iter().take_while(|_| !site_change.clients.is_empty());
        let affected = all.filter(|(_, llq)| site_change.clients.includes(llq.terms.events.path)).map(|(&id, _)| id);
        let (mut differences, mut left) = (HashMap::new(), Vec::new());
        for id in affected.collect::<Vec<_>>() {
            let Some(llq) = self.live.get_mut(&id) else { continue };
            let old = llq.watch;
            if site_change.is_reload && !cx.site.allows(llq.terms.events.path) {
                self.remove(cx, id);
            } else if let Some(new) = cx.watches.review(cx.now, cx.site, cx.sources, old, llq.terms.events) {
                llq.watch = new;
                self.by_watch.remove(old, id);
                self.by_watch.insert(new, id);
                left.push(old);
                let difference =
                    differences.entry((old, new)).or_insert_with(|| cx.watches.difference_between(old, new));
                self.tell(cx, id, difference);
            }
        }
        for watch in left {
            cx.watches.leave(watch);
        }
    }

    /// The client of each established LLQ.
    pub fn clients(&self) -> impl Iterator<Item = IpAddr> {
        self.live.values().map(|llq| llq.terms.events.client())
    }

    /// Whether an LLQ gets its events over `stream`.
    pub fn uses(&self, stream: StreamId) -> bool {
        self.by_stream.get(stream).next().is_some()
    }

    /// Ends the LLQs that got their events over `stream`.
    pub fn remove_stream(&mut self, cx: &mut Context, stream: StreamId) {
        let ids: Vec<_> = self.by_stream.get(stream).copied().collect();
        for id in ids {
            self.remove(cx, id);
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        [&self.leases, &self.event_timers, &self.reply_timers].into_iter().filter_map(Timers::next).min()
    }

    /// Ends leases, repeats events and sends the ACKs that are due.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        while let Some(id) = self.leases.pop(cx.now) {
            self.remove(cx, id);
        }
        while let Some(id) = self.event_timers.pop(cx.now) {
            self.drive(cx, id);
        }
        while let Some(id) = self.reply_timers.pop(cx.now) {
            if let Some(reply) = self.held.remove(&id) {
                self.offer(cx, reply, Attempt::Later);
            }
        }
    }

    fn terms(&self, id: u64) -> Option<&Grant> {
        self.live.get(&id).map(|llq| &llq.terms).or_else(|| self.half_open.get(id))
    }

    fn tell(&mut self, cx: &mut Context, id: u64, difference: &Difference) {
        if let Some(llq) = self.live.get_mut(&id).filter(|llq| llq.is_announced) {
            for (record, _) in &difference.changes {
                if llq.events.backlog.insert(record.clone()) {
                    self.backlog += 1;
                }
            }
            self.drive(cx, id);
        } else if let Some(llq) = self.live.get(&id).filter(|llq| self.held.contains_key(&llq.ack_holder)) {
            self.reply_timers.hasten(llq.ack_holder, cx.now + RECHECK);
        }
    }

    /// Sends an LLQ's next event if it is time, or drops the LLQ if its client does not keep up.
    fn drive(&mut self, cx: &mut Context, id: u64) {
        let Some(llq) = self.live.get_mut(&id) else { return };
        self.backlog -= llq.events.backlog.len();
        let next = llq.events.poll(cx.now, (id, &llq.terms), &mut self.rng, |record| cx.watches.ttl(llq.watch, record));
        self.backlog += llq.events.backlog.len();
        let is_hoarding =
            self.backlog / 2 > cx.site.config.limits.llq_backlog && llq.events.backlog.len() > MODEST_BACKLOG;
        match next {
            Ok(packet) if !is_hoarding => {
                if let Some(packet) = packet {
                    self.counters.events += 1;
                    cx.out.push_back(llq.terms.events.send(packet));
                }
                self.event_timers.set(id, llq.events.deadline());
            }
            Ok(_) | Err(Unreachable) => {
                if is_hoarding {
                    let limit_hit =
                        LimitHit::of(Limit::LlqBacklog, "an LLQ was dropped, as too many changes were waiting");
                    cx.limit_hits.note(cx.now, limit_hit, 1, llq.terms.events.client());
                }
                self.counters.dropped += 1;
                self.remove(cx, id);
            }
        }
    }

    fn remove(&mut self, cx: &mut Context, id: u64) {
        let terms = match self.live.remove(&id) {
            Some(llq) => {
                debug!(client = %llq.terms.events.client(), question = %llq.terms.question, "ended");
                self.by_watch.remove(llq.watch, id);
                if let Some(stream) = llq.terms.events.stream {
                    self.by_stream.remove(stream, id);
                }
                self.quota.release(llq.terms.events.client());
                self.backlog -= llq.events.backlog.len();
                cx.watches.leave(llq.watch);
                Some(llq.terms)
            }
            None => self.half_open.remove(id),
        };
        if let Some(terms) = terms {
            self.ids.remove(&(terms.control, terms.question));
        }
        for timers in [&mut self.leases, &mut self.event_timers, &mut self.reply_timers] {
            timers.set(id, None);
        }
        if let Some(reply) = self.held.remove(&id).filter(|reply| reply.established.len() > 1) {
            self.offer(cx, reply, Attempt::Later);
        }
    }
}
