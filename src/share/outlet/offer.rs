//! Whether a link is offered a service, under which names, and with which records.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use super::Outlet;
use crate::mdns::GATHER;
use crate::share::catalog::Listing;
use crate::share::key::{Key, ServiceId};
use crate::share::naming::{Stock, has_namesake};
use crate::share::standing::{Offer, Renamed, Withheld};
use crate::wire::{Data, Name, Question, Record, Srv, Type, service_type};
use crate::zone::{LinkId, Service, Site, with_host};

/// Apple's devices tell their model in a TXT record under this type, which has no SRV and no PTR.
static DEVICE_INFO: LazyLock<Name> =
    LazyLock::new(|| Name::local().prepend(&["_device-info", "_tcp"]).unwrap_or_else(|_| Name::root()));

/// How much of a service the link has asked for.
#[derive(Clone, Copy, Debug)]
struct Demand {
    service: bool,
    host: bool,
    device_info: bool,
}

/// The names of a service on one link.
#[derive(Clone, Debug)]
pub(super) struct Called {
    pub instance: Name,
    pub host: Name,
}

impl Outlet {
    /// What becomes of the service `id` here, or `None` if it is gone or nobody has asked for it.
    pub(super) fn decide(
        &mut self,
        now: Instant,
        site: &mut Site,
        stock: &mut Stock,
        id: &ServiceId,
    ) -> Option<Result<Offer, Withheld>> {
        let listing = stock.catalog.get(id).filter(|_| self.reach.covers(id))?;
        let (service, is_ripe) = (listing.service.clone()?, listing.ripe_at <= now);
        let called = self.called(stock, id, &service);
        let demand = self.demand(listing, &called)?;
        if let Err(why) = self.reach.admits(id, Some(&service)) {
            return Some(Err(why));
        }
        if !self.offers.contains_key(id) && self.offers.len() >= site.config().limits.shared_services {
            return Some(Err(Withheld::Full));
        }
        // The link is asked while the service's own is still gathered, so that a first client waits only once.
        let is_checked = self.check(now, site, &called, demand);
        if !is_ripe {
            return Some(Err(Withheld::Checking));
        }
        if let Err(why) = self.settle_names(now, site, stock, id, &service) {
            return Some(Err(why));
        }
        let settled = self.called(stock, id, &service);
        if !is_checked || (&settled.instance, &settled.host) != (&called.instance, &called.host) {
            return Some(Err(Withheld::Checking));
        }
        let listing = stock.catalog.get(id)?;
        let mut records = self.records(listing, &service, &called, demand);
        if demand.device_info {
            records.extend(self.device_info(now, site, id, &service, &called));
        }
        let is_twin = |key: &Key| stock.names.alias(key, &id.home(), None).is_some();
        let why = if Key::both(id, &service).iter().any(is_twin) { Renamed::Twin } else { Renamed::Here };
        let renamed = (called.instance != id.instance || called.host != service.srv.target).then_some(why);
        let records = records.into_iter().map(Arc::new).collect();
        Some(Ok(Offer { instance: called.instance, host: called.host, renamed, records }))
    }

    /// The names that `service` has here, as far as they are settled.
    pub(super) fn called(&self, stock: &Stock, id: &ServiceId, service: &Service) -> Called {
        let call = |own: &Name| {
            let alias = stock.names.alias(&Key::of(own), &id.home(), Some(&self.link));
            alias.and_then(|alias| alias.apply_to(own)).unwrap_or_else(|| own.clone())
        };
        Called { instance: call(&id.instance), host: call(&service.srv.target) }
    }

    /// The keys under which the services that answer at `name` are known.
    pub(super) fn keys_for(&self, name: &Name) -> Vec<Key> {
        if !is_device_info(name) {
            return vec![Key::of(name)];
        }
        self.reach.types().filter_map(|kind| Some(Key::of(&name.rebase(&DEVICE_INFO, kind)?))).collect()
    }

    fn demand(&self, listing: &Listing, called: &Called) -> Option<Demand> {
        let is_asked = |name: &Name| self.interests.has(name);
        let service = listing.browses.iter().any(is_asked) || is_asked(&called.instance);
        let host = (service || is_asked(&called.host)) && called.host.is_within(Name::local());
        let device_info = device_info_name(&called.instance).is_some_and(|name| is_asked(&name));
        (service || host || device_info).then_some(Demand { service, host, device_info })
    }

    /// Whether the link has been asked for the names that we are about to use there, and has had time to answer. A
    /// device that was there before us never probes again, and would take our first packet for a conflict.
    fn check(&self, now: Instant, site: &mut Site, called: &Called, demand: Demand) -> bool {
        let mut questions = Vec::new();
        if demand.service {
            questions.push(Question::new(called.instance.clone(), Type::SRV));
        }
        if demand.host {
            questions.extend([Type::A, Type::AAAA].map(|rtype| Question::new(called.host.clone(), rtype)));
        }
        let is_checked = |name: &Name| self.responder.speaks_for(now, name) || self.adopted.contains(&Key::of(name));
        questions.retain(|question| !is_checked(&question.name));
        for question in &questions {
            ask_unless_asked(now, site, &self.link, question);
        }
        questions.iter().all(|question| has_had_time(now, site, &self.link, question))
    }

    /// Settles both names of `service`, so that neither is another device's.
    fn settle_names(
        &self,
        now: Instant,
        site: &mut Site,
        stock: &mut Stock,
        id: &ServiceId,
        service: &Service,
    ) -> Result<(), Withheld> {
        // Both are settled even if the first fails, so that their contests run at the same time.
        let mut names = Vec::new();
        for key in Key::both(id, service) {
            names.push(stock.name_for(now, site, &key, (&id.home(), service), &self.link));
        }
        for name in names {
            if self.probed.has(&name?) {
                return Err(Withheld::LocalDevice);
            }
        }
        Ok(())
    }

    fn records(&self, listing: &Listing, service: &Service, called: &Called, demand: Demand) -> Vec<Record> {
        let Called { instance, host } = called;
        let mut records = Vec::new();
        if demand.service {
            let srv = Srv { target: host.clone(), ..service.srv.clone() };
            records.push(Record::new(instance.clone(), Type::SRV, Data::Srv(srv)));
            let texts = service.texts.iter().map(|text| with_host(text, &service.srv.target, host));
            records.extend(texts.map(|text| Record::new(instance.clone(), Type::TXT, text)));
            let browses = listing.browses.iter().filter(|browse| self.interests.has(browse));
            records.extend(browses.map(|browse| Record::new(browse.clone(), Type::PTR, Data::Name(instance.clone()))));
        }
        if demand.host {
            records.extend(service.addresses.iter().map(|&address| Record::address(host.clone(), address)));
        }
        records
    }

    /// The `_device-info` record of the service's device. Its link is asked for it if need be.
    fn device_info(
        &self,
        now: Instant,
        site: &mut Site,
        id: &ServiceId,
        service: &Service,
        called: &Called,
    ) -> Option<Record> {
        let (own, name) = (device_info_name(&id.instance)?, device_info_name(&called.instance)?);
        if !self.reach.sees(&id.link, &own) {
            return None;
        }
        let question = Question::new(own, Type::TXT);
        let cached = site.link(&id.link)?.engine.cache().answers(&question).next().map(|(it, _)| it.data.clone());
        if cached.is_none() {
            ask_unless_asked(now, site, &id.link, &question);
        }
        let is_local = site.link(&self.link)?.engine.cache().at(&name, Type::TXT).next().is_some()
            || self.keys_for(&name).iter().any(|key| has_namesake(site, &self.link, key, service));
        cached.filter(|_| !is_local).map(|text| Record::new(name, Type::TXT, text))
    }
}

pub(in crate::share) fn is_device_info(name: &Name) -> bool {
    name.is_within(&DEVICE_INFO) && *name != *DEVICE_INFO
}

fn device_info_name(instance: &Name) -> Option<Name> {
    instance.rebase(&service_type(instance)?, &DEVICE_INFO)
}

/// Puts `question` to `link`, unless that was done lately.
fn ask_unless_asked(now: Instant, site: &mut Site, link: &LinkId, question: &Question) {
    if first_asked(site, link, question).is_none()
        && let Some(engine) = site.engine(link)
    {
        engine.ask_once(now, question);
    }
}

/// Whether `link` has had time to answer `question`.
fn has_had_time(now: Instant, site: &Site, link: &LinkId, question: &Question) -> bool {
    first_asked(site, link, question).is_some_and(|at| at + GATHER <= now)
}

fn first_asked(site: &Site, link: &LinkId, question: &Question) -> Option<Instant> {
    site.link(link)?.engine.first_asked(question)
}
