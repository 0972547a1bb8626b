//! From a client's question to the searches that can answer it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;

use super::searches::{FIRST_ANSWERS, LONG, SHORT};
use super::{PROBING, SharedLink};
use crate::exchange::Path;
use crate::mdns::{Family, GATHER, Origin, PORT, is_marked};
use crate::share::label::{Label, is_device_info};
use crate::share::names::{Services, roll_call};
use crate::share::responder::{AskedQuestion, Asker, Form, SendPlan};
use crate::site::{Site, Sources, Subject, is_link_local};
use crate::support::{Limit, LimitHit, unspecified_like};
use crate::watch::Context;
use crate::wire::{CLASS_ANY, CLASS_IN, Message, Name, Question, Record, Shape, Type, UNICAST_RESPONSE, service_type};

/// How many names are kept free for devices that probe. Beyond that, only those that we know of elsewhere.
const MAX_PROBED: usize = 4096;
/// How long a question waits for a service that is known, but whose name is not yet settled.
const SETTLING: Duration = Duration::from_secs(15);
/// How many different questions about one name may wait.
const MAX_AWAITED: usize = 16;

const TOO_MANY_AWAITED: LimitHit =
    LimitHit::of(Limit::ShareQuestions, "an mDNS question could not wait for its answer");
const DENIED_ASKER: LimitHit = LimitHit::fixed(
    Limit::DeniedAskers,
    "an mDNS question was not answered, as it came from outside its link's known subnets and a rule denies its address",
    "if that address belongs there, add its subnet to the link's [[interface]], so that nobody there hears the answer",
);

/// A question about one name that had no answer when it came.
#[derive(Clone, Debug)]
pub(super) struct Awaited {
    question: Question,
    family: Family,
    client: IpAddr,
    since: Instant,
}

impl SharedLink {
    pub(super) fn hear_query(&mut self, cx: &mut Context, services: &mut Services, origin: Origin, query: &Message) {
        self.hear_probes(cx.now, services, query);
        if origin.source.port() != PORT && !origin.takes_unicast() {
            return;
        }
        let (mut requests, mut seen, is_router) =
            (Vec::new(), BTreeSet::new(), is_marked(query) && origin.source.port() == PORT);
        for asked in &query.questions {
            let (question, wants_unicast) = (&asked.question, asked.class & UNICAST_RESPONSE != 0);
            let is_probe = query.authority.iter().any(|proposed| proposed.record.name == question.name);
            let is_our_class = matches!(asked.class & !UNICAST_RESPONSE, CLASS_IN | CLASS_ANY);
            if is_probe || !is_our_class || !seen.insert(question) {
                continue;
            }
            debug!(link = &*self.id, client = %origin.source.ip(), %question, is_router, "question");
            let is_domain_list = Shape::of_local(&question.name) == Some(Shape::Domains);
            if is_router || is_domain_list {
                requests.push(AskedQuestion { question: question.clone(), wants_unicast, denial_at: cx.now });
            } else if self.take_question(cx, services, origin, question) {
                if question.rtype == Type::PTR && (wants_unicast || query.answers.is_empty()) {
                    self.searches.renew(cx, &question.name, origin.source.ip());
                }
                let denial_at = self.fetch_missing(cx.now, cx.sources, services, question);
                requests.push(AskedQuestion { question: question.clone(), wants_unicast, denial_at });
            }
        }
        if !is_router && self.searches.iter().any(|(_, search)| cx.now < search.since + FIRST_ANSWERS) {
            self.ask_about_aliases(cx.now, cx.site, cx.sources, query);
        }
        let last_heard = self.is_active().then(|| self.visitors.greet(cx.now, origin.source.ip())).flatten();
        self.responder.hear_query(cx.now, Asker { origin, is_router, last_heard }, query, requests);
    }

    /// Whether the questions of `client` for the type `kind` are answered.
    pub fn answers(&self, site: &Site, sources: &Sources, client: IpAddr, kind: &Name) -> bool {
        let Some((index, link)) = self.index.zip(sources.link(&self.id)) else { return false };
        // The link's own view stands for these.
        if is_link_local(client) || link.has_on_subnet(client) || site.network.is_own(index, client) {
            return true;
        }
        let path = Path::symmetric((client, PORT).into(), (unspecified_like(client), PORT).into(), index);
        self.reach.is_open_to(sources, &site.view_of(Subject::Client(path)), kind)
    }

    /// Answers the questions that wait for a service whose own name is `label`, as far as it is offered now.
    pub(super) fn answer_awaited(&mut self, cx: &mut Context, services: &mut Services, label: &Label) {
        let Some(mut awaited) = self.awaited.get_mut(label).map(std::mem::take) else { return };
        self.offer_device_info(cx.now, cx.sources, services, label);
        awaited.retain(|Awaited { question, family, client, since }| {
            let offers = &self.responder.offers;
            let answers: Vec<_> = offers.answers(question).into_iter().chain(offers.denial(question)).collect();
            let denial_at = self.fetch_missing(cx.now, cx.sources, services, question);
            for record in &answers {
                let due = if record.rtype == Type::NSEC { denial_at } else { self.late_due(cx.now, *since, record) };
                self.responder.plan(*family, record, SendPlan::answer(record, Form::Whole, due));
            }
            self.keep_following(cx, services, question, *client);
            answers.is_empty()
        });
        self.awaited.insert(label.clone(), awaited);
    }

    /// Falls silent on the names that a device is about to take: one packet of ours would make it rename itself.
    fn hear_probes(&mut self, now: Instant, services: &Services, query: &Message) {
        for proposed in query.authority.iter().map(|proposed| &proposed.record) {
            // python-zeroconf probes with the PTR of its instance.
            let name = proposed.data.target().filter(|_| proposed.rtype == Type::PTR).unwrap_or(&proposed.name);
            let label = Label::of(name);
            let is_known =
                || services.catalog.labelled(&services.names.original(label.clone(), &self.id)).next().is_some();
            if self.reach.types().next().is_some() && (self.probed.keys().len() < MAX_PROBED || is_known()) {
                self.probed.set(label.clone(), now + PROBING);
                self.responder.hold_goodbyes(name, now + PROBING);
                self.review_labelled(now, services, label);
            }
        }
    }

    /// Starts or prolongs the searches that can answer `question`. `false` if it is to get no answer.
    fn take_question(
        &mut self,
        cx: &mut Context,
        services: &mut Services,
        origin: Origin,
        question: &Question,
    ) -> bool {
        let (name, client, is_one_shot) = (&question.name, origin.source.ip(), origin.source.port() != PORT);
        let Some(shape) = Shape::of_local(name).filter(|&shape| can_answer(shape, question.rtype)) else {
            return false;
        };
        // Which service a host has cannot be told from its name, unless it is offered already.
        let offered_kind = self.responder.offers.hosted_at(name).map(|id| id.kind.clone());
        let kinds: Vec<_> = match offered_kind.or(service_type(name).filter(|_| !is_device_info(name))) {
            Some(kind) => self.reach.has_type(&kind).then_some(kind).into_iter().collect(),
            None => self.reach.types().cloned().collect(),
        };
        if !kinds.iter().all(|kind| self.answers(cx.site, cx.sources, client, kind)) {
            cx.limit_hits.note(cx.now, DENIED_ASKER, 1, format_args!("{client} on {}", self.id.escape_debug()));
            return false;
        }
        let until = cx.now + if shape.is_shared() && !is_one_shot { LONG } else { SHORT };
        let mut is_cold = false;
        for kind in &kinds {
            let search = self.searches.keep(cx, (&mut services.catalog, &self.reach), kind, client, until);
            is_cold |= search.is_ok_and(|search| cx.now < search.since + FIRST_ANSWERS);
        }
        match shape.is_shared() {
            _ if kinds.is_empty() => false,
            true => self.take_browse(cx, services, origin, name, until),
            false => self.take_look_up(cx, services, origin, question, is_cold),
        }
    }

    fn take_browse(
        &mut self,
        cx: &mut Context,
        services: &mut Services,
        origin: Origin,
        name: &Name,
        until: Instant,
    ) -> bool {
        let client = origin.source.ip();
        let search = match self.searches.keep(cx, (&mut services.catalog, &self.reach), name, client, until) {
            Ok(search) => search,
            Err(limit_hit) => return self.refuse(cx, limit_hit, client),
        };
        if origin.source.port() == PORT {
            search.note_asked(cx.now, origin.family(), client);
            self.revision += 1;
        }
        if !std::mem::replace(&mut search.is_browsed, true) {
            match service_type(name) {
                Some(kind) => self.review_type(cx.now, services, &kind),
                None => self.stale_types.extend(self.reach.types().cloned()),
            }
        }
        true
    }

    /// A name that is not among what the searches have found leaves nothing behind, unless they have only just begun.
    fn take_look_up(
        &mut self,
        cx: &mut Context,
        services: &mut Services,
        origin: Origin,
        question: &Question,
        is_cold: bool,
    ) -> bool {
        let (client, label) = (origin.source.ip(), services.names.original(Label::of(&question.name), &self.id));
        if is_device_info(&question.name) {
            self.offer_device_info(cx.now, cx.sources, services, &label);
        }
        if self.responder.offers.has_name(&question.name) || !self.responder.offers.answers(question).is_empty() {
            self.keep_following(cx, services, question, client);
            return true;
        }
        let is_known = services.catalog.labelled(&label).any(|id| self.reach.covers(id));
        if !is_known && !is_cold {
            return false;
        }
        if !self.awaited.contains_key(&label) {
            // What is listed needs no room, and what is known makes its own.
            if !is_known && self.awaited.len() >= cx.site.config.limits.share_questions {
                return self.refuse(cx, TOO_MANY_AWAITED, client);
            }
            self.review_labelled(cx.now, services, label.clone());
        }
        let awaited = self.await_label(label, cx.now + if is_known { SETTLING } else { FIRST_ANSWERS });
        let new = Awaited { question: question.clone(), family: origin.family(), client, since: cx.now };
        let is_new = !awaited.iter().any(|it| (&it.question, it.family) == (&new.question, new.family));
        if is_new && origin.source.port() == PORT && awaited.len() < MAX_AWAITED {
            awaited.push(new);
        }
        true
    }

    /// Has the services whose own name is `label` offered, until then at least.
    pub(super) fn await_label(&mut self, label: Label, until: Instant) -> &mut Vec<Awaited> {
        self.awaited_expiry.postpone(label.clone(), until);
        self.awaited.entry(label).or_default()
    }

    /// Follows the type of an instance that is answered for as long as its TXT lives.
    fn keep_following(&mut self, cx: &mut Context, services: &mut Services, question: &Question, client: IpAddr) {
        if let Some(kind) = self.responder.offers.called(&question.name).map(|id| id.kind.clone()) {
            self.searches.keep(cx, (&mut services.catalog, &self.reach), &kind, client, cx.now + LONG).ok();
        }
    }

    /// Has a host asked for the addresses that a client misses. Returns when it has had time to answer.
    fn fetch_missing(&self, now: Instant, sources: &mut Sources, services: &Services, question: &Question) -> Instant {
        let denial = self.responder.offers.denial(question);
        let Some(id) = denial.and_then(|denial| self.responder.offers.owner(&denial)) else { return now };
        let (hosts, mut until) = (services.catalog.service(id).into_iter().flat_map(|service| &service.hosts), now);
        for host in hosts.filter(|host| !host.addresses.is_empty()) {
            let Some(engine) = sources.wake(&id.link) else { break };
            let question = Question::new(host.srv.target.clone(), question.rtype);
            let asked = engine.first_asked(&question).or((!engine.was_asked(&question)).then_some(now));
            engine.fetch(now, &question);
            until = asked.map_or(until, |asked| until.max(asked + GATHER));
        }
        until
    }

    /// Offers the `_device-info` of the device that is offered with the own name `label`, or asks its link for that.
    fn offer_device_info(&mut self, now: Instant, sources: &mut Sources, services: &Services, label: &Label) {
        let offers = &self.responder.offers;
        let offered = services.catalog.labelled(label).filter_map(|id| Some((id, offers.entry(id)?)));
        let offered: Vec<_> = offered.map(|(id, entry)| (id, Label::of(&entry.offer.instance))).collect();
        for (id, called) in offered.into_iter().filter(|_| !label.is_host()) {
            self.withdraw_device_info(&called);
            let question = Question::new(label.as_name().clone(), Type::TXT);
            let has_it =
                |link| sources.link(link)?.engine.cache().answers(&question).next().map(|(it, _)| it.data.clone());
            let is_local = sources
                .link(&self.id)
                .is_some_and(|it| it.engine.cache().at(called.as_name(), Type::TXT).next().is_some());
            match has_it(&id.link) {
                _ if is_local || !self.reach.sees(&id.link, &question.name) => {}
                Some(text) => drop(self.responder.offers.insert_single(&Arc::new(Record::new(
                    called.as_name().clone(),
                    Type::TXT,
                    text,
                )))),
                None => sources.wake(&id.link).into_iter().for_each(|engine| engine.fetch(now, &question)),
            }
        }
    }

    pub(super) fn withdraw_device_info(&mut self, called: &Label) {
        for record in self.responder.offers.answers(&Question::new(called.as_name().clone(), Type::TXT)) {
            self.responder.offers.remove_single(&record);
        }
    }

    /// Has the devices asked for that clients have shown doubt of.
    pub(super) fn verify_doubted(&mut self, now: Instant, sources: &mut Sources) {
        for id in self.responder.take_doubted() {
            let heard = roll_call::evidence(sources, &id.link, &id.instance).into_iter().map(|(_, heard)| heard).max();
            if heard.is_none_or(|heard| heard + VERIFIED <= now) {
                roll_call::verify(now, sources, &id);
            }
        }
    }

    fn refuse(&mut self, cx: &mut Context, limit_hit: LimitHit, client: IpAddr) -> bool {
        self.counters.questions_refused += 1;
        cx.limit_hits.note(cx.now, limit_hit, 1, client);
        false
    }
}

/// A device that was heard this lately is not asked again for a client's doubt.
pub(super) const VERIFIED: Duration = Duration::from_secs(5);

/// Whether a service has records of `rtype` at a name of this shape.
fn can_answer(shape: Shape, rtype: Type) -> bool {
    let types: &[Type] = match shape {
        Shape::Types | Shape::Service | Shape::Subtype => &[Type::PTR],
        Shape::Instance => &[Type::SRV, Type::TXT, Type::A, Type::AAAA],
        Shape::Host => &[Type::A, Type::AAAA],
        Shape::Apex | Shape::Branch | Shape::Domains => return false,
    };
    rtype == Type::ANY || types.contains(&rtype)
}
