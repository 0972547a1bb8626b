//! One link as its mDNS clients see us.
//!
//! A question starts [`searches`]. Each service that they find is reviewed: [`decide`] says whether the link is offered
//! it and under which names, and [`news`] tells the link what has changed. The responder answers from what is offered.

mod checks;
mod decide;
mod domains;
mod memory;
mod neighbours;
mod news;
mod peers;
mod questions;
mod searches;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use tracing::debug;

use self::checks::Checks;
use self::decide::Decision;
use self::domains::Domains;
pub use self::memory::Memory;
use self::neighbours::Visitors;
use self::news::Parted;
use self::peers::Peers;
use self::questions::Awaited;
use self::searches::Searches;
use super::id::ServiceId;
use super::label::Label;
use super::names::Services;
use super::offer::{Offer, Withheld};
use super::reach::{Reach, all_sources};
use super::responder::{Responder, Transmit};
use crate::mdns::{Families, Origin, is_marked};
use crate::remote::State;
use crate::site::{LinkId, Sources, WholeService};
use crate::support::{Limit, LimitHit, Timers};
use crate::watch::Context;
use crate::wire::{Header, Message, Name, service_type};

/// How long after a probe its device has announced itself, or given up (RFC 6762 §8).
const PROBING: Duration = Duration::from_secs(3);
/// How soon a service whose name is being settled is looked at again, and one that waits for a device to leave.
const SOON: Duration = Duration::from_millis(100);
const LATER: Duration = Duration::from_secs(60);
/// How often the room of a full link is shared out anew.
const ROOM_GAP: Duration = Duration::from_secs(1);

const TOO_MANY_SERVICES: LimitHit = LimitHit::of(Limit::SharedServices, "a service is not shared");
const TOO_MANY_NAMES: LimitHit = LimitHit::of(Limit::SharedNames, "a twin got no alias, and is not shared");
const TOO_MANY_ONE_SHOTS: LimitHit = LimitHit::fixed(
    Limit::OneShotQueries,
    "a one-shot mDNS query was not answered in full, as too many were waiting",
    "look for a client that floods its link, or raise `share-rate` under [limits]",
);

/// What has happened on a link since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Response packets sent.
    pub responses: u64,
    /// Questions not heeded because there were too many.
    pub questions_refused: u64,
    /// How often a service was withheld for a limit.
    pub services_refused: u64,
    /// One-shot queries not answered in full because too many were waiting.
    pub one_shots_dropped: u64,
}

/// A link that shares go to, or that is told of browse domains.
#[derive(Debug)]
pub struct SharedLink {
    id: LinkId,
    /// The interface's index while the link is up.
    index: Option<u32>,
    reach: Reach,
    responder: Responder,
    domains: Domains,

    // What its clients want.
    searches: Searches,
    /// By the own name of the service that would answer them.
    awaited: BTreeMap<Label, Vec<Awaited>>,
    awaited_expiry: Timers<Label>,

    // Who else is there.
    visitors: Visitors,
    checks: Checks,
    /// The names that a device is probing for, until it must have finished.
    probed: Timers<Label>,
    peers: Peers,

    // What is not offered.
    withheld: BTreeMap<ServiceId, Withheld>,
    parted: BTreeMap<Name, Parted>,
    partings: Timers<Name>,

    // What is to be looked at again.
    reviews: Timers<ServiceId>,
    stale_types: BTreeSet<Name>,
    /// When to share out the room, as some service has found none.
    next_room: Option<Instant>,

    counters: Counters,
    /// Counts the changes to what a restart must remember.
    revision: u64,
}

impl SharedLink {
    pub(super) fn new(id: LinkId, rng: SmallRng) -> Self {
        let (domains, searches, awaited, awaited_expiry, visitors, checks, probed, peers) = Default::default();
        let (withheld, parted, partings, reviews, stale_types, next_room, counters, revision) = Default::default();
        Self {
            reach: Reach::nothing(id.clone()),
            id,
            index: None,
            responder: Responder::new(rng),
            domains,
            searches,
            awaited,
            awaited_expiry,
            visitors,
            checks,
            probed,
            peers,
            withheld,
            parted,
            partings,
            reviews,
            stale_types,
            next_room,
            counters,
            revision,
        }
    }

    /// The link.
    pub fn id(&self) -> &LinkId {
        &self.id
    }

    /// The service types that are shared to it.
    pub fn types(&self) -> impl Iterator<Item = &Name> {
        self.reach.types()
    }

    /// The types and subtypes that are followed for its clients.
    pub fn asked(&self) -> impl Iterator<Item = &Name> {
        self.searches.iter().map(|(name, _)| name)
    }

    /// What it is offered.
    pub fn offers(&self) -> impl Iterator<Item = (&ServiceId, &Offer)> {
        self.responder.offers.iter().map(|(id, entry)| (id, &*entry.offer))
    }

    /// How it is offered `id`.
    pub fn offer_of(&self, id: &ServiceId) -> Option<&Offer> {
        self.responder.offers.entry(id).map(|entry| &*entry.offer)
    }

    /// What is kept from it, and why. Beside those that are being checked, at most as many are listed as may be
    /// offered.
    pub fn withheld(&self) -> &BTreeMap<ServiceId, Withheld> {
        &self.withheld
    }

    /// Whether a share takes the type of `id` from its link to this one.
    pub fn covers(&self, id: &ServiceId) -> bool {
        self.reach.covers(id)
    }

    /// Whether the shares and the rules let the link have a service that is covered, whether or not it has asked.
    pub fn admits(&self, id: &ServiceId, service: Option<&WholeService>) -> Result<(), Withheld> {
        self.reach.admits(id, service)
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub(super) fn index(&self) -> Option<u32> {
        self.index
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    pub(super) fn is_active(&self) -> bool {
        self.asked().next().is_some()
    }

    pub(super) fn goodbyes_owed(&self) -> usize {
        self.responder.goodbyes_owed()
    }

    /// Whether it has nothing more to say, or cannot and has no clients to wait for.
    pub(super) fn is_done(&self) -> bool {
        match self.index {
            Some(_) => self.parted.is_empty() && self.responder.is_idle(),
            None => !self.is_active() || self.types().next().is_none(),
        }
    }

    /// Keeps what its clients have asked and been told while its interface is missing.
    pub(super) fn suspend(&mut self) {
        self.index = None;
    }

    /// Follows the state of the link, its shares and rules, and the domains that its clients are told to browse.
    pub(super) fn follow(&mut self, cx: &mut Context, services: &mut Services, reach: Reach) {
        let (now, rate) = (cx.now, cx.site.config.limits.share_rate);
        cx.sources.wake(&self.id).into_iter().for_each(|it| it.keep_out_of_step(reach.types().next().is_some()));
        let Some(link) = cx.sources.link(&self.id) else { return };
        let index = link.state.clone().ok();
        let mtu = index.and_then(|index| cx.site.network.interface(index)).map_or(0, |interface| interface.mtu);
        let gained = self.responder.configure(rate, link.engine.families(), mtu);
        self.domains.set(now, &mut self.responder, &link.plan.browse_domains, gained != Families::NONE);
        let has_returned = std::mem::replace(&mut self.index, index) != index && index.is_some();
        if has_returned {
            // A device may have come unheard, so every name is checked again.
            self.checks = Checks::default();
            for id in self.offered() {
                self.await_label(Label::of(&id.instance), now + PROBING);
                self.withdraw(now, services, &id, Some(PROBING));
            }
        }
        if reach != self.reach || has_returned {
            self.reach = reach;
            self.review_sources(cx, services, None);
            self.review_all(now, services);
        }
    }

    /// Follows `sources`, or with `None` all, as they have come or gone.
    pub(super) fn review_sources(
        &mut self,
        cx: &mut Context,
        services: &mut Services,
        sources: Option<&BTreeSet<LinkId>>,
    ) {
        if self.is_active() {
            let all = || all_sources(cx.sources).chain(self.searches.sources()).cloned().collect();
            let sources = sources.cloned().unwrap_or_else(all);
            self.searches.review_sources(cx, &mut services.catalog, &self.reach, &sources);
        }
    }

    /// Says goodbye for everything, as the link is no longer served. That takes as long as its budget needs.
    pub(super) fn close(&mut self, cx: &mut Context, services: &mut Services) {
        self.reach = Reach::nothing(self.id.clone());
        self.withdraw_domains(cx.now);
        self.review_sources(cx, services, None);
        self.review_all(cx.now, services);
        self.checks = Checks::default();
        for (instance, parted) in &mut self.parted {
            parted.is_patient = false;
            self.partings.set(instance.clone(), cx.now);
        }
        self.index = self.index.filter(|&index| cx.site.network.interface(index).is_some());
    }

    /// Ends all searches, for a link that is about to be dropped.
    pub(super) fn release(&mut self, cx: &mut Context, services: &mut Services) {
        for name in self.asked().cloned().collect::<Vec<_>>() {
            self.searches.end(cx, &mut services.catalog, &name);
        }
    }

    pub(super) fn withdraw_domains(&mut self, now: Instant) {
        self.domains.set(now, &mut self.responder, &[], false);
    }

    /// Takes a packet of any host on the link, or a query of our own.
    pub(super) fn hear(&mut self, cx: &mut Context, services: &mut Services, origin: Origin, message: &Message) {
        if !message.header.has(Header::QR) {
            return self.hear_query(cx, services, origin, message);
        }
        self.responder.hear_response(cx.now, origin, message);
        if is_marked(message) && self.is_active() {
            self.hear_peer(cx.now, cx.site, cx.sources, services, message);
        }
    }

    /// Has `id` looked at again, and returns whether that concerns the link.
    pub(super) fn review(&mut self, now: Instant, id: &ServiceId) -> bool {
        // A link that is down looks at everything when it returns.
        let is_concerned = self.index.is_some() && self.searches.get(&id.kind).is_some() && self.reach.covers(id);
        if is_concerned {
            self.reviews.set(id.clone(), now);
        }
        is_concerned
    }

    /// Has the services looked at again whose own name is `label`, or that are called so here.
    pub(super) fn review_labelled(&mut self, now: Instant, services: &Services, label: Label) {
        for label in [services.names.original(label.clone(), &self.id), label] {
            for id in services.catalog.labelled(&label) {
                self.review(now, id);
            }
        }
    }

    pub(super) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let while_up = [
            (!self.stale_types.is_empty()).then_some(now),
            self.reviews.next(),
            self.partings.next(),
            self.next_room,
            self.checks.poll_timeout(),
            self.domains.poll_timeout(),
            self.responder.poll_timeout(now),
        ];
        let always =
            [self.searches.poll_timeout(), self.awaited_expiry.next(), self.probed.next(), self.peers.poll_timeout()];
        while_up.into_iter().filter(|_| self.index.is_some()).chain(always).flatten().min()
    }

    /// Brings the offers up to date.
    pub(super) fn advance(&mut self, cx: &mut Context, services: &mut Services) {
        let now = cx.now;
        self.expire(cx, services);
        if self.index.is_none() {
            return;
        }
        let checked = cx.sources.link(&self.id).map(|link| self.checks.take_ready(now, &link.engine));
        checked.into_iter().flatten().for_each(|id| self.reviews.set(id, now));
        if self.next_room.take_if(|at| *at <= now).is_some() {
            let (losers, winners) = self.share_room(services, cx.site.config.limits.shared_services);
            for id in losers {
                self.carry_out(cx, services, id, Decision::Withhold(Withheld::Full));
            }
            winners.into_iter().for_each(|id| self.reviews.set(id, now));
        }
        let revision = self.revision;
        while let Some(id) = self.reviews.pop(now) {
            let decision = self.decide(now, cx.site, cx.sources, services, &id);
            self.carry_out(cx, services, id, decision);
        }
        self.relist_types(now, services);
        self.say_goodbyes(now, cx.site, cx.sources);
        if self.revision != revision {
            self.responder.answer_one_shots();
        }
        self.domains.handle_timeout(now, &mut self.responder);
        self.verify_doubted(now, cx.sources);
        if let dropped @ 1.. = self.responder.take_dropped() {
            self.counters.one_shots_dropped += dropped;
            self.note_limit_hit(cx, TOO_MANY_ONE_SHOTS, dropped);
        }
    }

    /// The next packet, with the index of its interface.
    pub(super) fn poll_transmit(&mut self, now: Instant) -> Option<(u32, Transmit)> {
        let transmit = (self.index?, self.responder.poll_transmit(now)?);
        self.counters.responses += 1;
        Some(transmit)
    }

    fn expire(&mut self, cx: &mut Context, services: &mut Services) {
        let now = cx.now;
        self.peers.handle_timeout(now);
        while let Some(label) = self.probed.pop(now) {
            self.review_labelled(now, services, label);
        }
        while let Some(label) = self.awaited_expiry.pop(now) {
            self.awaited.remove(&label);
        }
        // Clients hold nothing of it any more, so they need no goodbye.
        while let Some(name) = self.searches.poll_expired(now) {
            for id in self.responder.offers.of_type(&name).map(|(id, _)| id.clone()).collect::<Vec<_>>() {
                if let Some(entry) = self.responder.offers.remove(&id) {
                    self.withdraw_device_info(&Label::of(&entry.offer.instance));
                }
            }
            self.withheld.retain(|id, _| id.kind != name);
            self.stale_types.extend(self.reach.types().cloned().chain(service_type(&name)));
            self.searches.end(cx, &mut services.catalog, &name);
        }
    }

    fn carry_out(&mut self, cx: &mut Context, services: &mut Services, id: ServiceId, decision: Decision) {
        let (now, was_offered) = (cx.now, self.responder.offers.entry(&id).is_some());
        let was_withheld = self.withheld.remove(&id);
        self.stale_types.insert(id.kind.clone());
        match decision {
            Decision::Offer(offer) => {
                self.offer(now, services, &id, offer);
                let names = services.catalog.get(&id).filter(|_| !self.awaited.is_empty()).map(|it| it.own_names(&id));
                for name in names.into_iter().flatten() {
                    self.answer_awaited(cx, services, &Label::of(&name));
                }
            }
            Decision::Ignore => self.withdraw(now, services, &id, None),
            Decision::Withhold(why) => {
                let is_new = was_withheld.as_ref() != Some(&why);
                self.withhold(cx, services, id.clone(), why, is_new);
            }
        }
        let is_offered = self.responder.offers.entry(&id).is_some();
        if was_offered && !is_offered && self.withheld.values().any(|why| *why == Withheld::Full) {
            self.next_room.get_or_insert(now + ROOM_GAP);
        }
    }

    fn withhold(&mut self, cx: &mut Context, services: &Services, id: ServiceId, why: Withheld, is_new: bool) {
        let now = cx.now;
        let is_about_this_link =
            matches!(&why, Withheld::Contested(link) if *link == self.id) || why == Withheld::LocalDevice;
        match &why {
            Withheld::Checking if self.checks.is_waiting(&id) || self.reviews.has(&id) => {}
            Withheld::Checking | Withheld::Contested(_) => self.reviews.hasten(id.clone(), now + SOON),
            Withheld::LocalDevice | Withheld::FixedName(_) | Withheld::NameTaken | Withheld::NoAlias => {
                self.reviews.hasten(id.clone(), now + LATER);
            }
            Withheld::Full => drop(self.next_room.get_or_insert(now + ROOM_GAP)),
            Withheld::NotNamed | Withheld::Rule | Withheld::OffLink | Withheld::Unresolved => {}
        }
        if is_new {
            debug!(link = &*self.id, from = &*id.link, service = %id.instance, reason = %why.reason(), "withheld");
        }
        if is_new && matches!(why, Withheld::Full | Withheld::NoAlias) {
            self.counters.services_refused += 1;
            self.note_limit_hit(cx, if why == Withheld::Full { TOO_MANY_SERVICES } else { TOO_MANY_NAMES }, 1);
        }
        // An offer stands while a name that is new to it is settled elsewhere.
        if why.is_passing() && !is_about_this_link && self.responder.offers.entry(&id).is_some() {
            return;
        }
        self.withdraw(now, services, &id, is_about_this_link.then_some(PROBING));
        if self.withheld.len() < cx.site.config.limits.shared_services + self.checks.counts().1 {
            self.withheld.insert(id, why);
        }
    }

    /// Whether a service that is expected back may only be waiting its turn.
    fn is_settling(&self, sources: &Sources) -> bool {
        self.checks.counts().1 > 0
            || self.withheld.values().any(Withheld::is_passing)
            || sources.remotes().any(|remote| matches!(remote.state().0, State::Connecting))
    }

    fn offered(&self) -> Vec<ServiceId> {
        self.offers().map(|(id, _)| id.clone()).collect()
    }

    fn review_type(&mut self, now: Instant, services: &Services, kind: &Name) {
        for id in services.catalog.of_type(kind) {
            self.review(now, id);
        }
    }

    fn review_all(&mut self, now: Instant, services: &Services) {
        for id in self.offered().into_iter().chain(self.withheld.keys().cloned()) {
            self.reviews.set(id, now);
        }
        for kind in self.asked().cloned().collect::<Vec<_>>() {
            self.review_type(now, services, &kind);
            self.stale_types.extend(service_type(&kind));
        }
    }

    fn note_limit_hit(&self, cx: &mut Context, limit_hit: LimitHit, count: u64) {
        cx.limit_hits.note(cx.now, limit_hit, count, format_args!("link {}", self.id.escape_debug()));
    }
}
