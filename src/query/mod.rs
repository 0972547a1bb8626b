//! Plain DNS queries: answered from the cache at once, or held until the link has had its say.

mod answer;
mod answer_cache;
mod groups;
mod reading;
mod reply_signer;
mod request;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::debug;

use self::answer::{Answer, Basis};
use self::answer_cache::{AnswerCache, AnswerKey};
use self::groups::Groups;
use self::reading::{QueryReading, ReadFailure, want};
use self::reply_signer::{ReplySigner, Signing};
use self::request::Request;
use crate::dnssec::Signer;
use crate::exchange::Route;
use crate::mdns::Demand;
use crate::site::{LinkId, SiteChange};
use crate::support::{Index, Limit, LimitHit, Quota, Timers};
use crate::watch::{Context, Difference};
use crate::wire::{Message, Question, Rcode, Record, Type};

/// However short `negative-wait` is, a browse gets the time to gather its answers.
const MIN_DEADLINE: Duration = Duration::from_millis(750);
/// A waiting query is read again at most this often for each record in it, so that a large browse does not cost its
/// whole size for every packet.
const REREAD_GAP: Duration = Duration::from_micros(100);
/// How many requests of one client may wait for the same question. All their replies are made at once.
const MAX_REPEATS: usize = 256;

const TOO_MANY_WAITING: LimitHit = LimitHit::of(Limit::PendingQueries, "a query could not wait for its link");
const TOO_MANY_REPEATS: LimitHit = LimitHit::fixed(
    Limit::RepeatedQueries,
    "a query was refused, as 256 of the same were waiting",
    "look at that client",
);
const TOO_MANY_SIGNATURES: LimitHit = LimitHit::fixed(
    Limit::Signatures,
    "a query needed more new signatures than a second allows, and was sent to TCP or refused",
    "look at the client that asks for so many different names",
);
const CUT: LimitHit = LimitHit::fixed(
    Limit::BrowseCut,
    "a list was cut at 64 KiB, the most that a DNS message holds",
    "split the group or narrow it by rules; clients that use DNS Push get the whole list",
);

/// The queries that wait for a link, and the answers just given.
#[derive(Debug, Default)]
pub struct Queries {
    waiting: BTreeMap<AnswerKey, Waiting>,
    by_basis: Index<Basis, AnswerKey>,
    timers: Timers<AnswerKey>,
    quota: Quota,
    groups: Groups,
    signatures: Signing,
    answer_cache: AnswerCache,
    replies: BTreeMap<Rcode, u64>,
}

/// Every request for one question.
#[derive(Debug)]
struct Waiting {
    requests: Vec<Request>,
    repeats: Quota,
    deadline: Instant,
    /// The first question on a link that is still open.
    open: Option<(LinkId, Question)>,
    /// A change in one of these may complete the answer.
    bases: Vec<Basis>,
    not_before: Instant,
}

/// What comes of reading the answer to a query.
enum QueryOutcome {
    Answer(QueryReading),
    /// A better answer may come until then.
    Wait(QueryReading, Instant),
    /// The best that can be said without having heard the link.
    Guess(QueryReading),
    Failure(ReadFailure),
}

impl Waiting {
    fn new(now: Instant, request: Request, deadline: Instant) -> Self {
        Self {
            requests: vec![request],
            repeats: Quota::default(),
            deadline,
            open: None,
            bases: Vec::new(),
            not_before: now,
        }
    }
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

    /// Signs with `signer` from now on, or not at all.
    pub fn set_signer(&mut self, signer: Option<Signer>) {
        self.signatures.signer = signer;
    }

    /// Tells the wall clock, by which signatures are dated.
    pub fn set_time(&mut self, unix_time: u64) {
        self.signatures.signer.iter_mut().for_each(|signer| signer.set_time(unix_time));
    }

    /// Takes a request. If the reply has to wait, returns the latest time that it will come.
    pub fn receive(&mut self, cx: &mut Context, route: Route, message: &Message) -> Option<Instant> {
        let (request, question) = Request::new(route, message);
        let question = match question {
            Ok(question) if cx.site.allows(route.path) => question,
            refused => {
                self.refuse(cx, &request, refused.err().unwrap_or(Rcode::REFUSED));
                return None;
            }
        };
        debug!(client = %route.client(), %question, "query");
        let key = AnswerKey { question, viewer: cx.site.viewer(route), is_stream: route.stream.is_some() };
        let remembered = self.answer_cache.with(&key, |answer| encode(cx, &mut self.signatures, answer, &request));
        if let Some(reply) = remembered {
            self.send(cx, &request, reply);
            return None;
        }
        if self.waiting.contains_key(&key) {
            return self.join(cx, &key, request);
        }
        let outcome = self.consult(cx, &key, route, None);
        if let QueryOutcome::Wait(reading, until) = &outcome
            && self.take_place(cx, route)
        {
            let deadline = cx.now + cx.site.config.negative_wait.max(MIN_DEADLINE);
            self.keep(cx, key, Waiting::new(cx.now, request, deadline), reading, *until);
            return Some(deadline);
        }
        self.conclude(cx, key, &[request], outcome);
        None
    }

    /// Notes that `record` came or went on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, record: &Record) {
        // A service can make the addresses of its host visible.
        for name in [&record.name].into_iter().chain(record.data.target().filter(|_| record.rtype != Type::PTR)) {
            self.shake(now, Basis::Name(link.clone(), name.clone()));
        }
    }

    /// Notes how the watches have changed.
    pub fn publish(&mut self, now: Instant, differences: &[Difference]) {
        for difference in differences {
            self.shake(now, Basis::Watch(difference.watch));
        }
    }

    /// Follows a change of the site. A query that waits under rules that no longer hold fails, and its client asks
    /// again.
    pub fn relocate(&mut self, cx: &mut Context, site_change: &SiteChange) {
        self.answer_cache.clear();
        if site_change.clients.is_empty() {
            return;
        }
        let mut outdated = Vec::new();
        for (key, waiting) in &mut self.waiting {
            let is_outdated = |Request { route, .. }: &mut Request| {
                site_change.clients.includes(route.path)
                    && (!cx.site.allows(route.path) || cx.site.viewer(*route) != key.viewer)
            };
            outdated.extend(waiting.requests.extract_if(.., is_outdated));
        }
        for request in outdated {
            self.quota.release(request.route.client());
            self.refuse(cx, &request, Rcode::SERVFAIL);
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.timers.next(), self.answer_cache.expires, self.groups.poll_timeout()].into_iter().flatten().min()
    }

    /// Answers what has become answerable.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        if self.answer_cache.expires.is_some_and(|at| at <= cx.now) {
            self.answer_cache.clear();
        }
        self.groups.handle_timeout(cx);
        while let Some(key) = self.timers.pop(cx.now) {
            let Some(mut waiting) = self.waiting.remove(&key) else { continue };
            for basis in waiting.bases.drain(..) {
                self.by_basis.remove(basis, key.clone());
            }
            let Some(route) = waiting.requests.last().map(|request| request.route) else { continue };
            match self.consult(cx, &key, route, Some(waiting.deadline)) {
                QueryOutcome::Wait(reading, until) => self.keep(cx, key, waiting, &reading, until),
                outcome => {
                    for request in &waiting.requests {
                        self.quota.release(request.route.client());
                    }
                    self.conclude(cx, key, &waiting.requests, outcome);
                }
            }
        }
    }

    /// Drops the answers that rest on `basis`, and has the queries that wait for it read again.
    fn shake(&mut self, now: Instant, basis: Basis) {
        self.answer_cache.forget(&basis);
        for key in self.by_basis.get(basis) {
            let not_before = self.waiting.get(key).map_or(now, |waiting| waiting.not_before);
            self.timers.hasten(key.clone(), not_before.max(now));
        }
    }

    /// Has `request` wait with the others for `key`, and returns their deadline.
    fn join(&mut self, cx: &mut Context, key: &AnswerKey, request: Request) -> Option<Instant> {
        let route = request.route;
        let is_repeat_allowed = self.waiting.get_mut(key)?.repeats.take(route.client(), usize::MAX, MAX_REPEATS);
        if !is_repeat_allowed {
            cx.limit_hits.note(cx.now, TOO_MANY_REPEATS, 1, route.client());
        }
        if !is_repeat_allowed || !self.take_place(cx, route) {
            self.refuse(cx, &request, Rcode::SERVFAIL);
            return None;
        }
        let waiting = self.waiting.get_mut(key)?;
        // The first to ask may be stuck behind a flood of its own.
        if let Some(open) = &waiting.open {
            want(cx.now, cx.sources, open, route, Demand::FollowUp);
        }
        waiting.requests.push(request);
        Some(waiting.deadline)
    }

    /// Whether the client at the end of `route` may have one more query wait.
    fn take_place(&mut self, cx: &mut Context, route: Route) -> bool {
        let has_place = self.quota.take_fairly(route.client(), cx.site.config.limits.pending_queries);
        if !has_place {
            cx.limit_hits.note(cx.now, TOO_MANY_WAITING, 1, route.client());
        }
        has_place
    }

    /// Has `waiting` read again at `until`, or as soon as something changes that `reading` lacks.
    fn keep(&mut self, cx: &Context, key: AnswerKey, mut waiting: Waiting, reading: &QueryReading, until: Instant) {
        let open = reading.open_questions(cx.sources);
        let names = open.iter().map(|(link, question)| Basis::Name(link.clone(), question.name.clone()));
        waiting.bases = names.chain(reading.watch.clone()).collect();
        for basis in &waiting.bases {
            self.by_basis.insert(basis.clone(), key.clone());
        }
        waiting.open = open.into_iter().next();
        waiting.not_before = cx.now + REREAD_GAP * reading.resolution.records.len() as u32;
        self.timers.set(key.clone(), until.min(waiting.deadline));
        self.waiting.insert(key, waiting);
    }

    /// Replies to `requests`, and remembers an answer that will not get better.
    fn conclude(&mut self, cx: &mut Context, key: AnswerKey, requests: &[Request], outcome: QueryOutcome) {
        let is_final = matches!(&outcome, QueryOutcome::Answer(reading) if !reading.resolution.is_fleeting);
        let reading = match outcome {
            QueryOutcome::Answer(reading) => Ok(reading),
            // That there is nothing would be a guess, and resolvers would cache it.
            QueryOutcome::Wait(reading, _) | QueryOutcome::Guess(reading) if reading.resolution.negative.is_none() => {
                Ok(reading)
            }
            QueryOutcome::Failure(ReadFailure::NotOurs) => Err(Rcode::REFUSED),
            _ => Err(Rcode::SERVFAIL),
        };
        let mut answer = match reading {
            Ok(reading) => Answer::new(reading.resolution, reading.watch, key.viewer.clone()),
            Err(rcode) => {
                for request in requests {
                    self.refuse(cx, request, rcode);
                }
                return;
            }
        };
        for request in requests {
            let reply = encode(cx, &mut self.signatures, &mut answer, request);
            self.send(cx, request, reply);
        }
        if is_final {
            self.answer_cache.insert(cx.now, key, answer);
        }
    }

    fn refuse(&mut self, cx: &mut Context, request: &Request, rcode: Rcode) {
        self.send(cx, request, (rcode, request.writer(rcode).finish()));
    }

    fn send(&mut self, cx: &mut Context, request: &Request, (rcode, reply): (Rcode, Vec<u8>)) {
        debug!(client = %request.route.client(), %rcode, bytes = reply.len(), "reply");
        *self.replies.entry(rcode).or_default() += 1;
        cx.out.push_back(request.route.send(reply));
    }

    /// Reads the answer, and tells whether to give it or to wait, if need be until `deadline`.
    fn consult(&mut self, cx: &mut Context, key: &AnswerKey, route: Route, deadline: Option<Instant>) -> QueryOutcome {
        let reading = match QueryReading::new(cx, &mut self.groups, key, route) {
            Ok(reading) => reading,
            Err(failure) => return QueryOutcome::Failure(failure),
        };
        let may_wait = !reading.is_refused && deadline.is_none_or(|deadline| cx.now < deadline);
        match reading.resolution.wait {
            Some(until) if may_wait => QueryOutcome::Wait(reading, until),
            Some(_) if !reading.was_asked(cx) => QueryOutcome::Guess(reading),
            _ => QueryOutcome::Answer(reading),
        }
    }
}

/// The reply that gives `answer`. Beyond the signing budget, a client whose address may be forged is sent to TCP.
fn encode(cx: &mut Context, signing: &mut Signing, answer: &mut Answer, request: &Request) -> (Rcode, Vec<u8>) {
    let (now, route) = (cx.now, request.route);
    let mut reply_signer =
        ReplySigner { now, answers: cx.answers(), signing, route, is_wanted: request.is_dnssec_ok() };
    let Ok(reply) = answer.reply(&mut reply_signer, request) else {
        cx.limit_hits.note(now, TOO_MANY_SIGNATURES, 1, route.client());
        return match route.stream {
            None => (Rcode::NOERROR, request.truncated()),
            Some(_) => (Rcode::SERVFAIL, request.writer(Rcode::SERVFAIL).finish()),
        };
    };
    if answer.is_cut {
        cx.limit_hits.note(now, CUT, 1, answer.name());
    }
    (Rcode::NOERROR, reply)
}
