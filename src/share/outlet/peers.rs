//! Agreeing on names with another linkzone on the same link.
//!
//! Nothing that it says is cached. But where it offers a service that we know first-hand under another name, one of the
//! two must give way, or clients would list the service twice, or take twins for each other.

use std::time::{Duration, Instant};

use super::Outlet;
use crate::mdns::Families;
use crate::share::key::{Key, ServiceId};
use crate::share::names::Twin;
use crate::share::naming::Stock;
use crate::share::responder::OTHER_TTL;
use crate::wire::{Data, Message, Name, Record};
use crate::zone::{LinkId, Service, Site};

/// How long the other router has to take a name on which we insist.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long a disagreement is remembered.
const MEMORY: Duration = Duration::from_secs(3600);

impl Outlet {
    /// Compares the names in another router's response with ours. Returns the names that we have changed.
    pub(in crate::share) fn compare_names(
        &mut self,
        now: Instant,
        site: &Site,
        stock: &mut Stock,
        response: &Message,
    ) -> Vec<Key> {
        let records: Vec<_> = response.records().filter(|heard| heard.ttl > 0).map(|heard| &heard.record).collect();
        let mut changed = Vec::new();
        for record in &records {
            let Some((id, host)) = self.recognise(stock, record, &records) else { continue };
            let Some(own_keys) = stock.catalog.service(&id).map(|service| Key::both(&id, service)) else { continue };
            let home = id.home();
            for (key, theirs) in own_keys.into_iter().zip([Key::of(&record.name), Key::of(&host)]) {
                let ours = stock.names.alias(&key, &home, Some(&self.link)).unwrap_or(&key).clone();
                if ours != theirs && self.reconcile(now, site, stock, (&key, &home), &ours, theirs) {
                    changed.push(key);
                }
            }
        }
        changed
    }

    /// The service of ours that the SRV `record` stands for, by its name and address, and the host that `record` gives.
    fn recognise(&self, stock: &Stock, record: &Record, packet: &[&Record]) -> Option<(ServiceId, Name)> {
        let Data::Srv(srv) = &record.data else { return None };
        let addresses = packet.iter().filter(|it| it.name == srv.target).filter_map(|it| it.data.as_address());
        let addresses: Vec<_> = addresses.collect();
        let name = Key::of(&record.name);
        let keys = [stock.names.original(&name).cloned(), name.unaliased(), Some(name)];
        let mut candidates = keys.iter().flatten().flat_map(|key| stock.catalog.named(key));
        let has_its_host = |service: &Service| match &service.addresses[..] {
            [] => service.srv.target == srv.target,
            own => own.iter().any(|address| addresses.contains(address)),
        };
        let is_it = |id: &&ServiceId| {
            let service = stock.catalog.service(id).filter(|service| service.srv.port == srv.port);
            record.name.is_within(&id.kind) && self.reach.covers(id) && service.is_some_and(has_its_host)
        };
        Some((candidates.find(is_it)?.clone(), srv.target.clone()))
    }

    /// Takes `theirs` for `key` of `link`, or insists on `ours`. `true` if it is taken.
    ///
    /// An alias wins over the plain name, as that never sends a job astray. A choice that clients may have saved is
    /// given up only if the other router will not give up its own.
    fn reconcile(
        &mut self,
        now: Instant,
        site: &Site,
        stock: &mut Stock,
        (key, link): (&Key, &LinkId),
        ours: &Key,
        theirs: Key,
    ) -> bool {
        let is_firm = match ours == key {
            true => stock.names.has_twin(key) && !stock.names.is_holder_open(now, key),
            false => !stock.names.is_alias_open(now, key, link, &self.link),
        };
        self.disputed.retain(|_, since| now < *since + MEMORY);
        let insisted = self.disputed.get(key).map(|&since| now.duration_since(since));
        let is_stubborn = insisted.is_some_and(|time| time >= PATIENCE) && (ours == key || theirs < *ours);
        if theirs == *key || key.is_fixed() || (is_firm && !is_stubborn) {
            if insisted.is_none() {
                // The other router may be as firm, and no client may ask again to bring that out.
                self.reminders.set(key.clone(), now + PATIENCE);
            }
            if insisted.is_none_or(|time| time >= PATIENCE) {
                self.disputed.insert(key.clone(), now);
                self.announce_named(now, stock, key);
            }
            return false;
        }
        // We drew between twins a moment ago, and drew the other one.
        let is_drawn_wrong = ours == key && stock.names.is_holder_open(now, key);
        let rightful = stock.claimants(key).into_iter().find(|other| other != link).filter(|_| is_drawn_wrong);
        let only_on = rightful.is_none().then(|| self.link.clone());
        let twin = Twin { key: key.clone(), link: link.clone(), only_on };
        if !stock.names.adopt(twin, theirs.clone(), site.config().limits.shared_names) {
            return false;
        }
        if let Some(rightful) = rightful {
            stock.names.set_holder(key, &rightful, None);
        }
        self.adopted.insert(theirs);
        true
    }

    /// Tells the link again what we call the services that have `key`.
    pub(super) fn announce_named(&mut self, now: Instant, stock: &Stock, key: &Key) {
        let offers = stock.catalog.named(key).filter_map(|id| self.offers.get(id));
        for service in offers.flat_map(|offer| &offer.records).filter(|record| matches!(record.data, Data::Srv(_))) {
            for family in Families::BOTH.iter() {
                self.responder.announce(now, family, service, OTHER_TTL);
            }
        }
    }
}
