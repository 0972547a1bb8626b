//! Plain DNS queries: answered from the cache at once, or held until the link has had its say.

mod answer;
mod memo;
mod notary;
mod request;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use self::answer::Answer;
use self::memo::{Key, Memo};
use self::notary::{Notary, OverBudget};
use self::request::Request;
use crate::mdns::{Demand, is_shared};
use crate::support::{Index, Quota, RateLimit, Timers};
use crate::transport::{Output, Route};
use crate::wire::{Message, Name, Question, Rcode};
use crate::zone::{LinkId, Resolution, Site};

/// However short `negative-wait` is, a browse gets the time to gather its answers.
const MIN_DEADLINE: Duration = Duration::from_millis(750);
/// A waiting query is read again at most this often for each record in it, so that a large browse does not cost its
/// whole size for every packet.
const REREAD_GAP: Duration = Duration::from_micros(100);
/// How many requests of one client may wait for the same question. All their replies are made at once.
const MAX_REPEATS: usize = 256;

/// Questions a second that one client may start on the links of groups, and half of what all may.
const FAN_OUT: usize = 10_000;

/// The queries that wait for a link, and the answers just given.
#[derive(Debug, Default)]
pub struct Queries {
    waiting: BTreeMap<Key, Waiting>,
    by_name: Index<(LinkId, Name), Key>,
    timers: Timers<Key>,
    quota: Quota,
    fan_out: RateLimit,
    signatures: RateLimit,
    memo: Memo,
    replies: BTreeMap<Rcode, u64>,
}

/// Every request for one question.
#[derive(Debug)]
struct Waiting {
    requests: Vec<Request>,
    repeats: Quota,
    deadline: Instant,
    /// The questions on links that are still open. A change at one of their names may complete the answer.
    open: Vec<(LinkId, Question)>,
    not_before: Instant,
}

enum Outcome {
    Answer(Resolution),
    Wait(Resolution, Instant),
    /// The best that can be said without having heard the link.
    Guess(Resolution),
    NotOurs,
}

impl Queries {
    /// How many replies have had each response code.
    pub fn replies(&self) -> &BTreeMap<Rcode, u64> {
        &self.replies
    }

    /// How many queries wait.
    pub fn pending(&self) -> usize {
        self.quota.total()
    }

    /// Takes a request. If the reply has to wait, returns the latest time that it will come.
    pub fn receive(
        &mut self,
        now: Instant,
        site: &mut Site,
        route: Route,
        message: &Message,
        out: &mut VecDeque<Output>,
    ) -> Option<Instant> {
        let (request, fault) = Request::new(route, message);
        let fault = fault.or_else(|| (!site.allows(route.path)).then_some(Rcode::REFUSED));
        let (Some(asked), None) = (&request.form.asked, fault) else {
            self.refuse(&request, fault.unwrap_or(Rcode::FORMERR), out);
            return None;
        };
        let key = Key { question: asked.question.clone(), viewer: site.viewer(route) };
        if let Some(reply) = self.memo.with(&key, |answer| encode(now, site, &mut self.signatures, answer, &request)) {
            self.send(&request, reply, out);
            return None;
        }
        let cap = site.config().limits.pending_queries;
        if let Some(waiting) = self.waiting.get_mut(&key) {
            if !waiting.repeats.take(route.client(), usize::MAX, MAX_REPEATS)
                || !self.quota.take_fairly(route.client(), cap)
            {
                self.refuse(&request, Rcode::SERVFAIL, out);
                return None;
            }
            // The first to ask may be stuck behind a flood of its own.
            if let Some(open) = waiting.open.first() {
                want(now, site, open, route.client(), Demand::FollowUp);
            }
            waiting.requests.push(request);
            return Some(waiting.deadline);
        }
        match self.consult(now, site, &key, route.client(), None) {
            Outcome::Wait(resolution, until) if self.quota.take_fairly(route.client(), cap) => {
                let deadline = now + site.config().negative_wait.max(MIN_DEADLINE);
                let (requests, repeats) = (vec![request], Quota::default());
                let waiting = Waiting { requests, repeats, deadline, open: Vec::new(), not_before: now };
                self.keep(now, site, key, waiting, &resolution, until);
                Some(deadline)
            }
            outcome => {
                self.conclude(now, site, key, &[request], outcome, out);
                None
            }
        }
    }

    /// Notes that a record came or went at `name` on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, name: &Name) {
        self.memo.forget(link);
        for key in self.by_name.get((link.clone(), name.clone())) {
            let not_before = self.waiting.get(key).map_or(now, |waiting| waiting.not_before);
            self.timers.hasten(key.clone(), not_before.max(now));
        }
    }

    /// Notes that the zones, the rules or the links have changed. A query that waits under rules that no longer hold
    /// fails, and its client asks again.
    pub fn relocate(&mut self, site: &Site, out: &mut VecDeque<Output>) {
        self.memo.clear();
        let mut outdated = Vec::new();
        for (key, waiting) in &mut self.waiting {
            outdated.extend(
                waiting
                    .requests
                    .extract_if(.., |it| !site.allows(it.route.path) || site.viewer(it.route) != key.viewer),
            );
        }
        for request in outdated {
            self.quota.release(request.route.client());
            self.refuse(&request, Rcode::SERVFAIL, out);
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next().into_iter().chain(self.memo.expires).min()
    }

    /// Answers what has become answerable.
    pub fn handle_timeout(&mut self, now: Instant, site: &mut Site, out: &mut VecDeque<Output>) {
        if self.memo.expires.is_some_and(|at| at <= now) {
            self.memo.clear();
        }
        while let Some(key) = self.timers.pop(now) {
            let Some(mut waiting) = self.waiting.remove(&key) else { continue };
            waiting.open.drain(..).for_each(|(link, question)| self.by_name.remove((link, question.name), key.clone()));
            let Some(client) = waiting.requests.last().map(|request| request.route.client()) else { continue };
            match self.consult(now, site, &key, client, Some(waiting.deadline)) {
                Outcome::Wait(resolution, until) => self.keep(now, site, key, waiting, &resolution, until),
                outcome => {
                    waiting.requests.iter().for_each(|request| self.quota.release(request.route.client()));
                    self.conclude(now, site, key, &waiting.requests, outcome, out);
                }
            }
        }
    }

    fn keep(&mut self, now: Instant, site: &Site, key: Key, mut it: Waiting, state: &Resolution, until: Instant) {
        let is_open = |(link, question): &&(LinkId, Question)| {
            is_shared(question) || site.link(link).is_some_and(|link| !link.engine.cache().has_answer(question))
        };
        it.open = state.sources.iter().chain(&state.needs).filter(is_open).cloned().collect();
        it.open.iter().for_each(|(link, open)| self.by_name.insert((link.clone(), open.name.clone()), key.clone()));
        it.not_before = now + REREAD_GAP * state.records.len() as u32;
        self.timers.set(key.clone(), until.min(it.deadline));
        self.waiting.insert(key, it);
    }

    fn conclude(
        &mut self,
        now: Instant,
        site: &mut Site,
        key: Key,
        requests: &[Request],
        outcome: Outcome,
        out: &mut VecDeque<Output>,
    ) {
        let (resolution, is_final) = match outcome {
            Outcome::Answer(it) => (it, true),
            // That there is nothing would be a guess, and resolvers would cache it.
            Outcome::Wait(it, _) | Outcome::Guess(it) if it.negative.is_none() => (it, false),
            Outcome::NotOurs => return requests.iter().for_each(|it| self.refuse(it, Rcode::REFUSED, out)),
            _ => return requests.iter().for_each(|it| self.refuse(it, Rcode::SERVFAIL, out)),
        };
        let mut answer = Answer::new(resolution, key.viewer.clone());
        for request in requests {
            let reply = encode(now, site, &mut self.signatures, &mut answer, request);
            self.send(request, reply, out);
        }
        if is_final {
            self.memo.insert(now, key, answer);
        }
    }

    fn refuse(&mut self, request: &Request, rcode: Rcode, out: &mut VecDeque<Output>) {
        self.send(request, (rcode, request.writer(rcode).finish()), out);
    }

    fn send(&mut self, request: &Request, (rcode, reply): (Rcode, Vec<u8>), out: &mut VecDeque<Output>) {
        *self.replies.entry(rcode).or_default() += 1;
        out.push_back(request.route.send(reply));
    }

    /// Reads the answer, and has the links asked for what it lacks.
    fn consult(
        &mut self,
        now: Instant,
        site: &mut Site,
        key: &Key,
        client: IpAddr,
        deadline: Option<Instant>,
    ) -> Outcome {
        let Some(resolution) = site.resolve(now, &key.question, &key.viewer) else { return Outcome::NotOurs };
        if let (links @ 2.., Some(_), None) = (resolution.sources.len(), resolution.wait, deadline) {
            let rate = (FAN_OUT / links) as u32;
            if !self.fan_out.admits(now, Some(client), rate) || !self.fan_out.admits(now, None::<IpAddr>, 2 * rate) {
                return Outcome::Guess(resolution);
            }
        }
        // Questions of one client go out newest first, so the main ones come last.
        let demand = if resolution.is_blind { Demand::Blind } else { Demand::Asked };
        let needs = resolution.needs.iter().map(|need| (need, Demand::FollowUp));
        let mut refused = 0;
        for (question, demand) in needs.chain(resolution.sources.iter().map(|source| (source, demand))) {
            refused += usize::from(!want(now, site, question, client, demand));
        }
        let was_asked =
            |(link, question): &(LinkId, Question)| site.link(link).is_none_or(|it| it.engine.was_asked(question));
        match resolution.wait {
            Some(until) if refused == 0 && deadline.is_none_or(|deadline| now < deadline) => {
                Outcome::Wait(resolution, until)
            }
            Some(_) if !resolution.sources.iter().all(was_asked) => Outcome::Guess(resolution),
            _ => Outcome::Answer(resolution),
        }
    }
}

/// The reply that gives `answer`. Beyond the signing budget, a client whose address may be forged is sent to TCP.
fn encode(
    now: Instant,
    site: &mut Site,
    budget: &mut RateLimit,
    answer: &mut Answer,
    request: &Request,
) -> (Rcode, Vec<u8>) {
    let mut notary = Notary { now, site, budget, route: request.route, is_wanted: request.is_dnssec_ok() };
    match answer.reply(&mut notary, request) {
        Ok(reply) => (Rcode::NOERROR, reply),
        Err(OverBudget) if request.route.stream.is_none() => (Rcode::NOERROR, request.truncated()),
        Err(OverBudget) => (Rcode::SERVFAIL, request.writer(Rcode::SERVFAIL).finish()),
    }
}

fn want(now: Instant, site: &mut Site, (link, question): &(LinkId, Question), client: IpAddr, demand: Demand) -> bool {
    site.engine(link).is_none_or(|engine| engine.want(now, question, client, demand))
}
