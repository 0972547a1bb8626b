//! Replies that go to one querier: for QU questions (RFC 6762 §5.4) and for one-shot queries (§6.7).

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::offers::{Offers, RecordGroup};
use super::packet::{Echo, ResponsePacket};
use super::plan::{Form, Urgency};
use super::{AskedQuestion, OTHER_TTL, Transmit};
use crate::mdns::Destination;
use crate::wire::{Message, Record, Type};

/// RFC 6762 §6.7, in seconds.
const ONE_SHOT_TTL: u32 = 10;
/// How long a one-shot query waits for answers to turn up, and how long its asker is taken to listen at most.
const PATIENCE: Duration = Duration::from_secs(2);
const LISTENS: Duration = Duration::from_secs(10);
/// How many replies may wait, and how many of them for one address.
const MAX_WAITING: usize = 64;
const MAX_PER_QUERIER: usize = 16;
/// A one-shot query with more questions is no resolver's.
const MAX_QUESTIONS: usize = 8;

/// The packets are made when they go, from what is offered then.
#[derive(Debug, Default)]
pub(super) struct Unicasts {
    replies: VecDeque<UnicastReply>,
    /// One-shot queries that got less than there was.
    pub dropped: u64,
}

#[derive(Debug)]
struct UnicastReply {
    to: SocketAddr,
    due: Instant,
    answers: VecDeque<(Arc<Record>, Form)>,
    /// The PTR records of a long list that have gone alone, and whose services are to follow.
    details: VecDeque<(Arc<Record>, Form)>,
    one_shot: Option<OneShot>,
}

/// On a real link each device sends its own reply, so the asker reads until its time is up.
#[derive(Debug)]
struct OneShot {
    echo: Echo,
    since: Instant,
    /// Empty once no more answers are awaited.
    requests: Vec<AskedQuestion>,
    taken: BTreeSet<Arc<Record>>,
}

impl Unicasts {
    /// Whether a QU question may be answered by unicast. While a long list is under way, a multicast serves the
    /// next clients sooner.
    pub fn has_room(&self) -> bool {
        let is_long = |reply: &UnicastReply| reply.answers.front().is_some_and(|&(_, form)| form == Form::NameFirst);
        self.replies.len() < MAX_WAITING && !self.replies.iter().any(is_long)
    }

    pub fn add(&mut self, due: Instant, to: SocketAddr, answers: Vec<(Arc<Record>, Form)>) {
        self.replies.push_back(UnicastReply {
            to,
            due,
            answers: answers.into(),
            details: VecDeque::new(),
            one_shot: None,
        });
    }

    /// A query that has nothing waiting to be sent gives its place to a newer one.
    pub fn add_one_shot(&mut self, now: Instant, to: SocketAddr, query: &Message, requests: Vec<AskedQuestion>) {
        let is_own = |other: &UnicastReply| other.to.ip() == to.ip();
        let is_greedy = self.replies.iter().filter(|other| is_own(other)).count() >= MAX_PER_QUERIER;
        let is_full = is_greedy || self.replies.len() >= MAX_WAITING;
        let idle = self.replies.iter().position(|other| (!is_greedy || is_own(other)) && other.urgency().is_none());
        if query.questions.len() > MAX_QUESTIONS || (is_full && idle.is_none()) {
            self.dropped += 1;
            return;
        }
        let displaced = idle.filter(|_| is_full).and_then(|idle| self.replies.remove(idle)?.one_shot);
        self.dropped += u64::from(displaced.is_some_and(|one_shot| one_shot.taken.is_empty()));
        let echo = Echo { id: query.header.id, questions: query.questions.clone() };
        let one_shot = Some(OneShot { echo, since: now, requests, taken: BTreeSet::new() });
        self.replies.push_back(UnicastReply {
            to,
            due: now,
            answers: VecDeque::new(),
            details: VecDeque::new(),
            one_shot,
        });
    }

    /// Gives the one-shot queries, or with `newest` the last alone, the answers that they have yet to get.
    pub fn look_again(&mut self, offers: &Offers, burst_bytes: usize, newest: bool) {
        for UnicastReply { due, answers, one_shot, .. } in
            self.replies.iter_mut().rev().take(if newest { 1 } else { usize::MAX })
        {
            let Some(OneShot { requests, taken, .. }) = one_shot else { continue };
            for request in &*requests {
                let mut found = offers.answers(&request.question);
                if let Some(denial) = offers.denial(&request.question) {
                    *due = request.denial_at.max(*due);
                    found.push(denial);
                }
                let form = super::form_of(offers, &found, burst_bytes);
                answers.extend(found.into_iter().filter(|it| taken.insert(it.clone())).map(|it| (it, form)));
            }
        }
    }

    /// Takes what `querier` has listed as known out of what it is still to be sent.
    pub fn call_off(&mut self, querier: SocketAddr, known: &BTreeSet<Arc<Record>>) {
        for reply in self.replies.iter_mut().filter(|reply| reply.to == querier && !known.is_empty()) {
            reply.answers.retain(|(record, _)| !known.contains(record));
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.replies.iter().filter(|reply| reply.urgency().is_some()).map(|reply| reply.due).min()
    }

    pub fn next_sweep(&self) -> Option<Instant> {
        self.replies.iter().filter_map(UnicastReply::ends).min()
    }

    /// Lets go of the replies that are done, or that nobody listens for any more.
    pub fn sweep(&mut self, now: Instant) {
        self.replies.retain(|reply| {
            let is_over = reply.ends().map_or(reply.urgency().is_none(), |end| end <= now);
            self.dropped += u64::from(is_over && reply.urgency().is_some());
            !is_over
        });
    }

    /// That of the most urgent reply that is due.
    pub fn urgency(&self, now: Instant) -> Option<Urgency> {
        self.replies.iter().filter(|reply| reply.due <= now).filter_map(UnicastReply::urgency).min()
    }

    /// The next packet of that reply. Those of one urgency take turns.
    pub fn compose(&mut self, now: Instant, offers: &Offers, limit: usize) -> Option<Transmit> {
        let urgency = self.urgency(now);
        let next = self.replies.iter().position(|reply| reply.due <= now && reply.urgency() == urgency)?;
        let mut reply = self.replies.remove(next)?;
        let (packet, to) = (reply.fill(offers, limit), Destination::Host(reply.to));
        if reply.urgency().is_some() || reply.one_shot.is_some() {
            self.replies.push_back(reply);
        }
        (!packet.is_empty()).then(|| packet.finish(to))
    }
}

impl UnicastReply {
    fn urgency(&self) -> Option<Urgency> {
        match self.answers.front() {
            Some((record, _)) => Some(if record.rtype == Type::PTR { Urgency::Names } else { Urgency::First }),
            None => self.details.front().map(|_| Urgency::Details),
        }
    }

    fn ends(&self) -> Option<Instant> {
        Some(self.one_shot.as_ref()?.since + if self.urgency().is_some() { LISTENS } else { PATIENCE })
    }

    fn fill(&mut self, offers: &Offers, limit: usize) -> ResponsePacket {
        let mut packet = ResponsePacket::new(limit, self.one_shot.as_ref().map(|one_shot| one_shot.echo.clone()));
        let max_ttl = if self.one_shot.is_some() { ONE_SHOT_TTL } else { OTHER_TTL };
        let (queue, mut named) =
            (if self.answers.is_empty() { &mut self.details } else { &mut self.answers }, Vec::new());
        while let Some((record, form)) = queue.pop_front() {
            if !offers.holds(&record) {
                continue;
            }
            let group = if form == Form::Whole { offers.group_of(&record) } else { RecordGroup::bare(&record) };
            let Some(rest) = packet.add(&group, max_ttl) else {
                queue.push_front((record, form));
                break;
            };
            rest.into_iter().rev().for_each(|later| queue.push_front((later, Form::Bare)));
            named.extend((form == Form::NameFirst).then_some((record, Form::Whole)));
        }
        // A client with a cache asks for the details that it wants.
        self.details.extend(named.into_iter().filter(|_| self.one_shot.is_some()));
        packet
    }
}
