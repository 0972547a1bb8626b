//! Plain DNS queries: answered from the cache at once, or held until the link has had its say.

mod request;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use self::request::Request;
use crate::mdns::is_shared;
use crate::support::{Index, Quota, Timers};
use crate::transport::{Output, Route};
use crate::wire::{Message, Name, Question, Rcode};
use crate::zone::{LinkId, Resolution, Site};

/// However short `negative-wait` is, a browse gets the time to gather its answers.
const MIN_DEADLINE: Duration = Duration::from_millis(750);
/// A waiting query is read again at most this often for each record in it, so that a large browse does not cost its
/// whole size for every packet.
const REREAD_GAP: Duration = Duration::from_micros(100);

/// The queries that wait for a link.
#[derive(Debug, Default)]
pub struct Queries {
    waiting: BTreeMap<Question, Waiting>,
    by_name: Index<(LinkId, Name), Question>,
    timers: Timers<Question>,
    quota: Quota,
    replies: BTreeMap<Rcode, u64>,
}

/// Every request for one question.
#[derive(Debug)]
struct Waiting {
    requests: Vec<Request>,
    deadline: Instant,
    /// A change at one of these names may complete the answer.
    names: Vec<(LinkId, Name)>,
    not_before: Instant,
}

enum Outcome {
    Answer(Resolution),
    Wait(Resolution, Instant),
    Refuse(Rcode),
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
        let fault = fault.or_else(|| (!site.allows(route.client())).then_some(Rcode::REFUSED));
        let (Some(asked), None) = (&request.asked, fault) else {
            self.reply(now, site, &request, &Outcome::Refuse(fault.unwrap_or(Rcode::FORMERR)), out);
            return None;
        };
        let question = asked.question.clone();
        match consult(now, site, &question, route, None) {
            Outcome::Wait(resolution, until) => {
                if !self.quota.take_fairly(route.client(), site.config().limits.pending_queries) {
                    self.reply(now, site, &request, &give_up(resolution), out);
                    return None;
                }
                let deadline = now + site.config().negative_wait.max(MIN_DEADLINE);
                let new = || Waiting { requests: Vec::new(), deadline, names: Vec::new(), not_before: now };
                let mut waiting = self.take(&question).unwrap_or_else(new);
                waiting.requests.push(request);
                self.keep(now, site, question, waiting, &resolution, until);
                Some(deadline)
            }
            outcome => {
                self.reply(now, site, &request, &outcome, out);
                None
            }
        }
    }

    /// Notes that a record came or went at `name` on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, name: &Name) {
        for question in self.by_name.get((link.clone(), name.clone())) {
            let not_before = self.waiting.get(question).map_or(now, |waiting| waiting.not_before);
            self.timers.hasten(question.clone(), not_before.max(now));
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Answers what has become answerable.
    pub fn handle_timeout(&mut self, now: Instant, site: &mut Site, out: &mut VecDeque<Output>) {
        while let Some(question) = self.timers.pop(now) {
            let Some(waiting) = self.take(&question) else { continue };
            let Some(route) = waiting.requests.last().map(|request| request.route) else { continue };
            match consult(now, site, &question, route, Some(waiting.deadline)) {
                Outcome::Wait(resolution, until) => self.keep(now, site, question, waiting, &resolution, until),
                outcome => waiting.requests.iter().for_each(|request| {
                    self.quota.release(request.route.client());
                    self.reply(now, site, request, &outcome, out);
                }),
            }
        }
    }

    fn take(&mut self, question: &Question) -> Option<Waiting> {
        let mut waiting = self.waiting.remove(question)?;
        waiting.names.drain(..).for_each(|name| self.by_name.remove(name, question.clone()));
        Some(waiting)
    }

    fn keep(&mut self, now: Instant, site: &Site, key: Question, mut it: Waiting, state: &Resolution, until: Instant) {
        let is_open = |(link, question): &&(LinkId, Question)| {
            is_shared(question) || site.link(link).is_some_and(|link| !link.engine.cache().has_answer(question))
        };
        let open = state.sources.iter().chain(&state.needs).filter(is_open);
        it.names = open.map(|(link, question)| (link.clone(), question.name.clone())).collect();
        it.names.iter().for_each(|name| self.by_name.insert(name.clone(), key.clone()));
        it.not_before = now + REREAD_GAP * state.records.len() as u32;
        self.timers.set(key.clone(), until.min(it.deadline));
        self.waiting.insert(key, it);
    }

    fn reply(&mut self, now: Instant, site: &Site, request: &Request, outcome: &Outcome, out: &mut VecDeque<Output>) {
        let (rcode, reply) = match outcome {
            Outcome::Answer(it) | Outcome::Wait(it, _) => (Rcode::NOERROR, request.answer(now, site, it)),
            Outcome::Refuse(rcode) => (*rcode, request.refuse(*rcode)),
        };
        *self.replies.entry(rcode).or_default() += 1;
        out.push_back(request.route.send(reply));
    }
}

/// Reads the answer, and has the links asked for what it lacks.
fn consult(now: Instant, site: &mut Site, question: &Question, route: Route, deadline: Option<Instant>) -> Outcome {
    let Some(resolution) = site.resolve(now, question, route.path.local.ip()) else {
        return Outcome::Refuse(Rcode::REFUSED);
    };
    let mut want = |(link, question): &(LinkId, Question)| {
        site.engine(link).is_none_or(|engine| engine.want(now, question, route.client()))
    };
    // Questions of one client go out newest first, so the main ones come last.
    let refused = resolution.needs.iter().chain(&resolution.sources).filter(|need| !want(need)).count();
    let was_asked =
        |(link, question): &(LinkId, Question)| site.link(link).is_none_or(|it| it.engine.was_asked(question));
    match resolution.wait {
        Some(until) if refused == 0 && deadline.is_none_or(|deadline| now < deadline) => {
            Outcome::Wait(resolution, until)
        }
        Some(_) if !resolution.sources.iter().all(was_asked) => give_up(resolution),
        _ => Outcome::Answer(resolution),
    }
}

/// The best that can be said without having heard the link. That there is nothing would be a guess, and be cached.
fn give_up(resolution: Resolution) -> Outcome {
    if resolution.negative.is_some() { Outcome::Refuse(Rcode::SERVFAIL) } else { Outcome::Answer(resolution) }
}
