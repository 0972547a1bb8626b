//! One link as its mDNS clients see us: what they have asked for, what they are offered, and the responder.

mod offer;
mod peers;
mod questions;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;

pub(super) use self::offer::is_device_info;
use super::interests::{Arrival, Interests};
use super::key::{Key, ServiceId};
use super::naming::Stock;
use super::reach::Reach;
use super::responder::{Parting, Responder, Transmit};
use super::standing::{Offer, Withheld};
use crate::mdns::{Families, Origin};
use crate::support::{Overflow, Timers};
use crate::watch::Context;
use crate::wire::{Data, Message, Name, Record, Type, domain_list, types_name};
use crate::zone::{Link, LinkId, Service, Site};

/// How soon a service that waits for an answer is looked at again, and one that waits for a device to leave.
const SOON: Duration = Duration::from_millis(50);
const LATER: Duration = Duration::from_secs(10);
/// When hundreds wait, the link's budget makes their answers take seconds, and each is looked at less often.
const TIME_PER_WAITING: Duration = Duration::from_millis(1);

const TOO_MANY_SERVICES: Overflow = Overflow::of("shared-services", "a service is not shared");
const TOO_MANY_NAMES: Overflow = Overflow::of("shared-names", "a twin got no alias, and is not shared");

/// What has happened on a link since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Response packets sent.
    pub responses: u64,
    /// Questions not heeded because there were too many.
    pub questions_refused: u64,
    /// How often a service was withheld for a limit.
    pub services_refused: u64,
    /// One-shot queries dropped because too many were waiting.
    pub one_shots_dropped: u64,
}

/// A browse that is followed on the links that it is shared from.
#[derive(Debug)]
struct Followed {
    /// How many interests need it.
    interests: usize,
    sources: BTreeSet<LinkId>,
    client: IpAddr,
    renewed: Instant,
}

/// What one link is offered.
#[derive(Debug)]
pub struct Outlet {
    link: LinkId,
    /// The interface's index while the link is up.
    index: Option<u32>,
    reach: Reach,
    responder: Responder,
    browse_domains: Vec<Arc<Record>>,
    interests: Interests,
    /// For each interest, the browses that it needs.
    needs: BTreeMap<Name, Vec<Name>>,
    followed: BTreeMap<Name, Followed>,
    offers: BTreeMap<ServiceId, Offer>,
    withheld: BTreeMap<ServiceId, Withheld>,
    /// For each type in the enumeration, a service that bears it out.
    listed_types: BTreeMap<Name, ServiceId>,
    /// The names that a device on the link is probing for, until it must have finished.
    probed: Timers<Key>,
    /// The names on which another router disagrees, since we last insisted on ours.
    disputed: BTreeMap<Key, Instant>,
    /// When to insist a second time.
    reminders: Timers<Key>,
    /// The names just taken from another router, which has checked them.
    adopted: BTreeSet<Key>,
    /// When to look at a service again.
    reviews: Timers<ServiceId>,
    /// When to look at all of them, as some found no room.
    rescan: Option<Instant>,
    counters: Counters,
}

impl Outlet {
    pub(super) fn new(link: LinkId, rng: SmallRng) -> Self {
        Self {
            reach: Reach::nothing(link.clone()),
            link,
            index: None,
            responder: Responder::new(rng),
            browse_domains: Vec::new(),
            interests: Interests::default(),
            needs: BTreeMap::new(),
            followed: BTreeMap::new(),
            offers: BTreeMap::new(),
            withheld: BTreeMap::new(),
            listed_types: BTreeMap::new(),
            probed: Timers::default(),
            disputed: BTreeMap::new(),
            reminders: Timers::default(),
            adopted: BTreeSet::new(),
            reviews: Timers::default(),
            rescan: None,
            counters: Counters::default(),
        }
    }

    /// The link.
    pub fn link(&self) -> &LinkId {
        &self.link
    }

    /// The service types that are shared to it.
    pub fn types(&self) -> impl Iterator<Item = &Name> {
        self.reach.types()
    }

    /// The names that its clients have asked for.
    pub fn asked(&self) -> impl Iterator<Item = &Name> {
        self.interests.names()
    }

    /// What it is offered of that.
    pub fn offers(&self) -> &BTreeMap<ServiceId, Offer> {
        &self.offers
    }

    /// What is kept from it, and why. At most as many are listed as may be offered.
    pub fn withheld(&self) -> &BTreeMap<ServiceId, Withheld> {
        &self.withheld
    }

    /// Whether a share takes the type of `id` from its link to this one.
    pub fn covers(&self, id: &ServiceId) -> bool {
        self.reach.covers(id)
    }

    /// Whether the shares and the rules let the link have a service that is covered, whether or not it has asked.
    pub fn admits(&self, id: &ServiceId, service: Option<&Service>) -> Result<(), Withheld> {
        self.reach.admits(id, service)
    }

    /// The counters.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub(super) fn is_active(&self) -> bool {
        !self.needs.is_empty()
    }

    pub(super) fn goodbyes_owed(&self) -> usize {
        self.responder.goodbyes_owed()
    }

    /// Follows the state of the link, and the domains that its clients are told to browse.
    pub(super) fn follow_link(&mut self, now: Instant, site: &Site, link: &Link, stock: &Stock) {
        let index = link.state.clone().ok();
        let mtu = index.and_then(|index| site.network().interface(index)).map_or(0, |interface| interface.mtu);
        self.responder.configure(now, site.config().limits.share_rate, link.engine.families(), mtu);
        let lists = ["b", "db", "lb"].map(|list| Name::local().prepend(&[list, "_dns-sd", "_udp"]));
        let domains = lists.iter().flatten().flat_map(|name| domain_list(name, &link.plan.browse_domains));
        self.set_browse_domains(now, domains.map(Arc::new).collect());
        let has_returned = index.is_some() && index != self.index;
        self.index = index;
        if has_returned {
            // A device may have come unheard, so every name is checked again.
            let records = std::mem::take(&mut self.offers).into_values().flat_map(|offer| offer.records);
            self.responder.retract(now, &records.map(|record| (record, Parting::Yield)).collect::<Vec<_>>());
            self.review_all(now, stock);
        }
    }

    /// Takes new shares or rules.
    pub(super) fn set_reach(&mut self, cx: &mut Context, stock: &mut Stock, reach: Reach) {
        if reach != self.reach {
            self.reach = reach;
            self.follow_anew(cx, stock);
            self.review_all(cx.now, stock);
        }
    }

    /// Says goodbye for everything, and asks no link for anything more.
    pub(super) fn close(&mut self, cx: &mut Context, stock: &mut Stock) {
        self.set_reach(cx, stock, Reach::nothing(self.link.clone()));
        self.set_browse_domains(cx.now, Vec::new());
        let offered = std::mem::take(&mut self.offers).into_values().flat_map(|offer| offer.records);
        let records = offered.chain(std::mem::take(&mut self.listed_types).into_keys().map(type_record));
        self.responder.retract(cx.now, &records.map(|record| (record, Parting::AtOnce)).collect::<Vec<_>>());
    }

    /// Takes a response of a device on the link, or of another router.
    pub(super) fn hear_response(&mut self, now: Instant, origin: Origin, response: &Message) {
        self.responder.hear_response(now, origin, response);
    }

    /// Has `id` looked at again if the link may be offered it.
    pub(super) fn review(&mut self, now: Instant, id: &ServiceId) -> bool {
        // A link that is down looks at everything when it returns.
        let is_concerned = self.index.is_some() && self.followed.contains_key(&id.kind) && self.reach.covers(id);
        if is_concerned {
            self.reviews.set(id.clone(), now);
        }
        is_concerned
    }

    /// Has the services looked at again that have `name`, or are offered under it.
    pub(super) fn review_named(&mut self, now: Instant, stock: &Stock, name: &Name) {
        for key in self.keys_for(name) {
            for key in [&key].into_iter().chain(stock.names.original(&key)) {
                for id in stock.catalog.named(key) {
                    self.review(now, id);
                }
            }
        }
    }

    pub(super) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let while_up = [self.reviews.next(), self.reminders.next(), self.rescan, self.responder.poll_timeout(now)];
        let while_up = while_up.into_iter().flatten().filter(|_| self.index.is_some());
        while_up.chain(self.interests.poll_timeout()).chain(self.probed.next()).min()
    }

    /// Brings the offers up to date.
    pub(super) fn advance(&mut self, cx: &mut Context, stock: &mut Stock) {
        let now = cx.now;
        while let Some(key) = self.probed.pop(now) {
            self.review_named(now, stock, key.as_name());
        }
        while let Some(name) = self.interests.poll_expired(now, |name| self.responder.speaks_for(now, name)) {
            self.review_asked(now, stock, &name);
            self.unfollow(cx, stock, &name);
        }
        if self.index.is_none() {
            return;
        }
        if self.rescan.is_some_and(|at| at <= now) {
            self.rescan = None;
            self.review_all(now, stock);
        }
        // What is new goes in before what is old goes out, so that a record which stays is never said goodbye to.
        let mut retracted = Vec::new();
        while let Some(id) = self.reviews.pop(now) {
            let standing = self.decide(now, cx.site, stock, &id);
            if standing.is_none() && self.offers.contains_key(&id) {
                // A service that has moved may take the name over at once.
                for heir in stock.catalog.named(&Key::of(&id.instance)).filter(|&other| *other != id) {
                    self.review(now, heir);
                }
            }
            self.relist_type(now, stock, &id, &mut retracted);
            self.apply(now, cx.site, id, standing, &mut retracted);
        }
        self.responder.retract(now, &retracted);
        self.adopted.clear();
        while let Some(key) = self.reminders.pop(now) {
            self.announce_named(now, stock, &key);
        }
    }

    /// The next packet, with the index of its interface.
    pub(super) fn poll_transmit(&mut self, now: Instant) -> Option<(u32, Transmit)> {
        let transmit = (self.index?, self.responder.poll_transmit(now)?);
        self.counters.responses += 1;
        Some(transmit)
    }

    /// What can still be sent on a link that is about to go.
    pub(super) fn drain(&mut self, now: Instant) -> impl Iterator<Item = (u32, Transmit)> + use<> {
        let index = self.index;
        self.responder.drain(now).into_iter().filter_map(move |transmit| Some((index?, transmit)))
    }

    /// Puts the new `standing` of a service in the place of its old one.
    fn apply(
        &mut self,
        now: Instant,
        site: &mut Site,
        id: ServiceId,
        standing: Option<Result<Offer, Withheld>>,
        retracted: &mut Vec<(Arc<Record>, Parting)>,
    ) {
        // An offer stands while the name of a part that is new to it is checked.
        if standing == Some(Err(Withheld::Checking)) && self.offers.contains_key(&id) {
            return self.reviews.set(id, now + SOON);
        }
        let old = self.offers.remove(&id);
        let was_withheld = self.withheld.remove(&id);
        let is_still_asked = old.as_ref().is_some_and(|old| old.records.iter().any(|it| self.interests.has(&it.name)));
        let stays = matches!((&old, &standing), (Some(old), Some(Ok(new))) if old.instance == new.instance);
        for record in old.into_iter().flat_map(|old| old.records) {
            let has_lapsed =
                if record.rtype == Type::PTR { !self.interests.has(&record.name) } else { !is_still_asked };
            let parting = match &standing {
                Some(Err(Withheld::LocalDevice)) => Parting::Yield,
                Some(Err(Withheld::Contested(holder))) if *holder == self.link => Parting::Yield,
                // Android drops a whole service at the goodbye of any record but a subtype's.
                _ if stays && record.rtype != Type::PTR => Parting::Quiet,
                _ if has_lapsed && self.reach.covers(&id) => Parting::Quiet,
                _ if self.probed.has(&Key::of(&record.name)) => Parting::Yield,
                _ => Parting::Goodbye,
            };
            retracted.push((record, parting));
        }
        match standing {
            Some(Ok(offer)) => {
                for record in &offer.records {
                    self.publish(now, record);
                }
                self.offers.insert(id, offer);
            }
            Some(Err(why)) => {
                if was_withheld.as_ref() != Some(&why) && matches!(why, Withheld::Full | Withheld::NoAlias) {
                    self.counters.services_refused += 1;
                    self.note_overflow(
                        now,
                        site,
                        if why == Withheld::Full { TOO_MANY_SERVICES } else { TOO_MANY_NAMES },
                    );
                }
                self.withhold(now, site, id, why);
            }
            None => {}
        }
    }

    fn withhold(&mut self, now: Instant, site: &Site, id: ServiceId, why: Withheld) {
        match why {
            Withheld::Checking | Withheld::Contested(_) => {
                let waiting = self.reviews.keys().len() as u32;
                self.reviews.set(id.clone(), now + SOON.max(TIME_PER_WAITING * waiting));
            }
            Withheld::LocalDevice | Withheld::FixedName(_) | Withheld::NoAlias => {
                self.reviews.set(id.clone(), now + LATER)
            }
            Withheld::Full => self.rescan = self.rescan.or(Some(now + LATER * 6)),
            Withheld::NotNamed | Withheld::Rule | Withheld::OffLink | Withheld::NameTaken => {}
        }
        if self.withheld.len() < site.config().limits.shared_services {
            self.withheld.insert(id, why);
        }
    }

    /// Publishes `record`, and if it is new sends it to those who have asked for it.
    fn publish(&mut self, now: Instant, record: &Arc<Record>) {
        if !self.responder.publish(now, record) {
            return;
        }
        for family in Families::BOTH.iter() {
            match self.interests.arrival(now, &record.name, family) {
                Some(Arrival::Answer) => self.responder.answer_late(now, family, record),
                Some(Arrival::News(ttl)) => self.responder.announce(now, family, record, ttl),
                None => {}
            }
        }
    }

    /// Keeps the type of `changed` in the enumeration while the link may have a service of it.
    fn relist_type(
        &mut self,
        now: Instant,
        stock: &Stock,
        changed: &ServiceId,
        retracted: &mut Vec<(Arc<Record>, Parting)>,
    ) {
        let kind = &changed.kind;
        let is_asked = self.interests.has(types_name());
        let bears_out = |id: &ServiceId| {
            let service = stock.catalog.service(id).filter(|_| is_asked && self.reach.covers(id));
            service.is_some_and(|service| self.reach.admits(id, Some(service)).is_ok())
        };
        match self.listed_types.get(kind) {
            None if bears_out(changed) => {
                self.listed_types.insert(kind.clone(), changed.clone());
                self.publish(now, &type_record(kind.clone()));
            }
            Some(witness) if !bears_out(witness) => match self.services_of(stock, kind).into_iter().find(bears_out) {
                Some(other) => {
                    self.listed_types.insert(kind.clone(), other);
                }
                None => {
                    self.listed_types.remove(kind);
                    let parting =
                        if is_asked || !self.reach.has_type(kind) { Parting::Goodbye } else { Parting::Quiet };
                    retracted.push((type_record(kind.clone()), parting));
                }
            },
            _ => {}
        }
    }

    /// The services of the type `kind` on the links that it is followed on.
    fn services_of(&self, stock: &Stock, kind: &Name) -> Vec<ServiceId> {
        let sources = self.followed.get(kind).into_iter().flat_map(|followed| &followed.sources);
        sources.flat_map(|link| stock.catalog.of_type(kind, link)).cloned().collect()
    }

    fn review_all(&mut self, now: Instant, stock: &Stock) {
        let known = self.offers.keys().chain(self.withheld.keys()).chain(self.listed_types.values()).cloned();
        let all: Vec<_> = known.chain(self.followed.keys().flat_map(|kind| self.services_of(stock, kind))).collect();
        for id in all {
            self.reviews.set(id, now);
        }
    }

    fn set_browse_domains(&mut self, now: Instant, records: Vec<Arc<Record>>) {
        for record in &records {
            self.responder.publish(now, record);
        }
        let old = std::mem::replace(&mut self.browse_domains, records);
        self.responder.retract(now, &old.into_iter().map(|record| (record, Parting::AtOnce)).collect::<Vec<_>>());
    }

    fn note_overflow(&self, now: Instant, site: &mut Site, overflow: Overflow) {
        site.note_overflow(now, overflow, 1, format_args!("link {}", self.link.escape_debug()));
    }
}

fn type_record(kind: Name) -> Arc<Record> {
    Arc::new(Record::new(types_name().clone(), Type::PTR, Data::Name(kind)))
}
