//! What a link hears unasked: arrivals, changes and goodbyes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;

use super::SharedLink;
use super::neighbours::Resident;
use super::searches::FIRST_ANSWERS;
use crate::mdns::{Families, Family};
use crate::share::id::ServiceId;
use crate::share::label::Label;
use crate::share::names::Services;
use crate::share::offer::Offer;
use crate::share::responder::{Form, Given, OTHER_TTL, OfferEntry, SendPlan, UNTIL_PROBE};
use crate::site::{Site, Sources};
use crate::wire::{Data, Name, Record, Type, types_name};

/// How long a goodbye may wait for other services to be settled, and how often it looks whether they are.
const MAX_PATIENCE: Duration = Duration::from_secs(60);
const LOOK_AGAIN: Duration = Duration::from_millis(500);
/// With no other router to collide with, answers that were waited for are only gathered into packets.
const GATHER: Duration = Duration::from_millis(5);

/// A service that is no longer offered, and that clients have yet to be told so of. If one is offered under its name
/// before that, they hear only what has changed.
#[derive(Debug)]
pub(super) struct Parted {
    pub entry: OfferEntry,
    pub since: Instant,
    /// It is expected back: we have restarted, the link has, or its name is being settled.
    pub is_patient: bool,
}

impl SharedLink {
    /// Offers `id` from now on, and tells the link what is new in that.
    pub(super) fn offer(&mut self, now: Instant, services: &Services, id: &ServiceId, offer: Arc<Offer>) {
        if self.responder.offers.entry(id).is_some_and(|entry| Arc::ptr_eq(&entry.offer, &offer)) {
            return;
        }
        let other = self.responder.offers.called(&offer.instance).filter(|&other| other != id).cloned();
        for displaced in other.iter().chain([id]) {
            self.withdraw(now, services, displaced, None);
        }
        debug!(link = &*self.id, from = &*id.link, service = %id.instance, name = %offer.instance, "offered");
        let before = self.parted.remove(&offer.instance);
        self.partings.set(offer.instance.clone(), None);
        let told = before.as_ref().map(|before| before.entry.told).unwrap_or_default();
        self.responder.offers.insert(id.clone(), OfferEntry { offer: offer.clone(), told });
        self.revision += 1;
        for family in Families::BOTH.iter() {
            let had = before.as_ref().filter(|_| told[family].given == Given::All);
            for pointer in offer.of_type(Type::PTR) {
                let missed_since = had.filter(|had| had.entry.offer.has(pointer)).map(|had| had.since);
                self.list(now, family, pointer, missed_since);
            }
            if let Some(before) = &before {
                self.announce_changes(now, family, &before.entry, &offer);
            }
        }
    }

    /// Stops offering `id`. The goodbye comes at the end of this turn, or with `patience` after that long at least.
    pub(super) fn withdraw(&mut self, now: Instant, services: &Services, id: &ServiceId, patience: Option<Duration>) {
        let Some(entry) = self.responder.offers.remove(id) else { return };
        self.withdraw_device_info(&Label::of(&entry.offer.instance));
        self.revision += 1;
        self.part(now, entry, patience);
        // The device may be on another link too, or have moved there.
        let label = Label::of(&id.instance);
        for heir in services.catalog.labelled(&label).filter(|other| *other != id && other.kind == id.kind) {
            if self.responder.offers.entry(heir).is_none() {
                self.await_label(label.clone(), now + FIRST_ANSWERS);
                self.review(now, heir);
            }
        }
    }

    pub(super) fn part(&mut self, now: Instant, entry: OfferEntry, patience: Option<Duration>) {
        let instance = entry.offer.instance.clone();
        self.partings.set(instance.clone(), now + patience.unwrap_or_default());
        self.parted.insert(instance, Parted { entry, since: now, is_patient: patience.is_some() });
    }

    /// Says goodbye to the services that have parted and are not back.
    pub(super) fn say_goodbyes(&mut self, now: Instant, site: &Site, sources: &Sources) {
        let mut is_settling = None;
        while let Some(instance) = self.partings.pop(now) {
            let Some(parted) = self.parted.remove(&instance) else { continue };
            // While a device probes, even a goodbye makes it rename itself.
            let is_probed = parted.entry.offer.hosts().chain([&instance]).any(|name| self.probed.has(&Label::of(name)));
            let waits = parted.is_patient && *is_settling.get_or_insert_with(|| self.is_settling(sources));
            if (is_probed || waits) && now < parted.since + MAX_PATIENCE {
                self.partings.set(instance.clone(), now + LOOK_AGAIN);
                self.parted.insert(instance, Parted { is_patient: true, ..parted });
            } else {
                self.say_goodbye(now, site, sources, &parted.entry);
            }
        }
    }

    /// Keeps each type in the list of types while the link may have a service of it.
    pub(super) fn relist_types(&mut self, now: Instant, services: &Services) {
        for kind in std::mem::take(&mut self.stale_types) {
            let is_eligible = |id| services.catalog.get(id).is_some_and(|listing| self.is_eligible(id, listing));
            let is_listed = self.searches.is_browsed(types_name()) && services.catalog.of_type(&kind).any(is_eligible);
            let record = Arc::new(Record::new(types_name().clone(), Type::PTR, Data::Name(kind.clone())));
            if is_listed && self.responder.offers.insert_single(&record) {
                Families::BOTH.iter().for_each(|family| self.list(now, family, &record, None));
            } else if !is_listed && let Some(told) = self.responder.offers.remove_single(&record) {
                for family in Families::BOTH.iter().filter(|&family| told[family].given == Given::All) {
                    self.unlist(now, family, &record);
                }
            }
        }
    }

    /// When to send `record`, which was asked for at `asked` and is only now offered.
    pub(super) fn late_due(&mut self, now: Instant, asked: Instant, record: &Record) -> Instant {
        let due = if self.peers.is_heard { self.responder.delay(now) } else { now + GATHER };
        let entry = self.responder.offers.owner(record).and_then(|id| self.responder.offers.entry(id));
        // What was cached before the question may be of the asker itself, from the link that it has just left.
        if entry.is_some_and(|entry| entry.offer.seen_at < asked) { due.max(asked + UNTIL_PROBE) } else { due }
    }

    /// Sends `pointer` to those who browse for it. If they have it, only a question since `missed_since` counts.
    fn list(&mut self, now: Instant, family: Family, pointer: &Arc<Record>, missed_since: Option<Instant>) {
        let Some(search) = self.searches.get(&pointer.name) else { return };
        let Some((asked, ttl)) = search.asked[family].zip(search.news_ttl(now, family)) else { return };
        if missed_since.is_some_and(|since| asked <= since) {
            return;
        }
        let asker = search.sole_asker[family];
        let form = self.responder.form_of_arrival(family, pointer);
        let plan = match now < asked + FIRST_ANSWERS || missed_since.is_some() {
            true => SendPlan::answer(pointer, form, self.late_due(now, asked, pointer)).only_for(asker),
            false => SendPlan::announcement(pointer, form, self.responder.delay(now), ttl),
        };
        self.responder.plan(family, pointer, plan);
    }

    fn unlist(&mut self, now: Instant, family: Family, pointer: &Arc<Record>) {
        if self.searches.get(&pointer.name).is_some_and(|search| search.is_listened_to(now)) {
            let due = self.responder.delay(now);
            self.responder.plan(family, pointer, SendPlan::goodbye(due));
        }
    }

    /// The cache-flush bit replaces what has changed. Android would drop the whole service at a goodbye.
    fn announce_changes(&mut self, now: Instant, family: Family, old: &OfferEntry, new: &Offer) {
        let (given, old) = (old.told[family].given, &old.offer);
        let mut changed = Vec::new();
        if given == Given::All {
            for pointer in old.of_type(Type::PTR).filter(|pointer| !new.has(pointer)) {
                self.unlist(now, family, pointer);
            }
            changed
                .extend(new.of_type(Type::SRV).take(1).filter(|_| !old.of_type(Type::SRV).eq(new.of_type(Type::SRV))));
            changed.extend(new.of_type(Type::TXT).take(1).filter(|_| old.text_digest != new.text_digest));
        }
        for record in changed {
            self.announce(now, family, record);
        }
        for host in new.hosts().filter(|_| given >= Given::Addresses) {
            self.announce_addresses(now, family, host, old);
        }
    }

    /// Announces the addresses of `host`, unless they are those that `old` gave.
    fn announce_addresses(&mut self, now: Instant, family: Family, host: &Name, old: &Offer) {
        let addresses: Vec<_> = self.responder.offers.addresses(host).cloned().collect();
        let had: Vec<_> = old.address_records().filter(|address| address.name == *host).cloned().collect();
        if let Some(first) = addresses.first().filter(|_| addresses != had && !had.is_empty()) {
            self.announce(now, family, first);
        }
    }

    fn announce(&mut self, now: Instant, family: Family, record: &Arc<Record>) {
        let due = self.responder.delay(now);
        self.responder.plan(family, record, SendPlan::announcement(record, Form::Whole, due, OTHER_TTL));
    }

    /// Chromium needs both the PTR and the SRV. The TXT is large, and of no use without them.
    fn say_goodbye(&mut self, now: Instant, site: &Site, sources: &Sources, OfferEntry { offer, told }: &OfferEntry) {
        debug!(link = &*self.id, name = %offer.instance, "no longer offered");
        // A device on the link replaces what it has taken over, and a goodbye would take its records too.
        let is_taken = |name| {
            sources
                .link(&self.id)
                .is_some_and(|link| Resident::find(site, sources, link, name, offer).is_some_and(|it| it.name == *name))
        };
        let is_instance_taken = is_taken(&offer.instance);
        let addresses: Vec<_> = offer.address_records().filter(|address| !is_taken(&address.name)).collect();
        for family in Families::BOTH.iter().filter(|&family| told[family].given != Given::Nothing) {
            let due = self.responder.delay(now);
            if told[family].given == Given::All && !is_instance_taken {
                offer.of_type(Type::PTR).for_each(|pointer| self.unlist(now, family, pointer));
                offer
                    .of_type(Type::SRV)
                    .for_each(|service| self.responder.plan(family, service, SendPlan::goodbye(due)));
            }
            for &address in &addresses {
                match self.responder.offers.has_name(&address.name) {
                    true => self.announce_addresses(now, family, &address.name, offer),
                    false => self.responder.plan(family, address, SendPlan::goodbye(due)),
                }
            }
        }
    }
}
