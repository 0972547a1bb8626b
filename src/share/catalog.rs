//! The services that some link has asked for, each read once for all links that are offered it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use super::key::{Key, ServiceId};
use crate::support::{Index, Timers};
use crate::watch::{Context, Difference, WatchId};
use crate::wire::{Name, Question, TTL_REMOVE, Type, service_type};
use crate::zone::{LinkId, Reading, Service, Site};

/// How long a first browse gathers before any name is given out, so that twins are seen together.
const GATHER: Duration = Duration::from_millis(200);

/// What is known of a service.
#[derive(Debug)]
pub(super) struct Listing {
    /// The type and the subtypes under which it is listed.
    pub browses: BTreeSet<Name>,
    /// `None` while it is not whole.
    pub service: Option<Service>,
    /// When its link has been gathered.
    pub ripe_at: Instant,
    /// When it was first listed.
    pub listed_at: Instant,
    /// The questions that are held for it.
    needs: Vec<Question>,
    /// On whose behalf.
    client: IpAddr,
}

/// One browse of one link.
#[derive(Debug)]
struct Topic {
    watch: WatchId,
    followers: usize,
    since: Instant,
    client: IpAddr,
}

#[derive(Debug, Default)]
pub(super) struct Catalog {
    topics: BTreeMap<(LinkId, Name), Topic>,
    by_watch: HashMap<WatchId, (LinkId, Name)>,
    listings: BTreeMap<ServiceId, Listing>,
    /// The services that rest on a name of a link.
    by_need: Index<(LinkId, Name), ServiceId>,
    by_key: Index<Key, ServiceId>,
    /// When to read a service again.
    timers: Timers<ServiceId>,
    changed: BTreeSet<ServiceId>,
    newly_followed: BTreeSet<LinkId>,
}

impl Catalog {
    pub fn get(&self, id: &ServiceId) -> Option<&Listing> {
        self.listings.get(id)
    }

    pub fn service(&self, id: &ServiceId) -> Option<&Service> {
        self.get(id)?.service.as_ref()
    }

    /// How many browses are followed, each link's counted apart.
    pub fn topics(&self) -> usize {
        self.topics.len()
    }

    /// Whether any browse of `link` is followed.
    pub fn follows(&self, link: &LinkId) -> bool {
        self.topics.range((link.clone(), Name::root())..).next().is_some_and(|((other, _), _)| other == link)
    }

    /// The services of the type `kind` on `link`.
    pub fn of_type<'a>(&'a self, kind: &'a Name, link: &'a LinkId) -> impl Iterator<Item = &'a ServiceId> {
        let first = ServiceId { kind: kind.clone(), link: link.clone(), instance: Name::root(), domain: None };
        let ids = self.listings.range((Bound::Included(first), Bound::Unbounded)).map(|(id, _)| id);
        ids.take_while(move |id| id.kind == *kind && id.link == *link)
    }

    /// The whole services whose instance or host has the name `key`.
    pub fn named(&self, key: &Key) -> impl Iterator<Item = &ServiceId> + use<'_> {
        self.by_key.get(key.clone())
    }

    /// Follows `browse` on `link` until [`Self::unfollow`].
    pub fn follow(&mut self, cx: &mut Context, link: &LinkId, browse: &Name, client: IpAddr) {
        let key = (link.clone(), browse.clone());
        if let Some(topic) = self.topics.get_mut(&key) {
            topic.followers += 1;
            return;
        }
        let watch = cx.watches.join_link(cx.now, cx.site, link, &Question::new(browse.clone(), Type::PTR), client);
        self.topics.insert(key.clone(), Topic { watch, followers: 1, since: cx.now, client });
        self.by_watch.insert(watch, key);
        self.newly_followed.insert(link.clone());
        let changes = cx.watches.records(watch).map(|(record, ttl)| (record.clone(), ttl)).collect();
        self.apply(cx.now, &Difference { watch, changes });
    }

    pub fn unfollow(&mut self, cx: &mut Context, link: &LinkId, browse: &Name) {
        let key = (link.clone(), browse.clone());
        let Some(topic) = self.topics.get_mut(&key) else { return };
        topic.followers -= 1;
        if topic.followers > 0 {
            return;
        }
        let watch = topic.watch;
        let changes = cx.watches.records(watch).map(|(record, _)| (record.clone(), TTL_REMOVE)).collect();
        self.apply(cx.now, &Difference { watch, changes });
        cx.watches.leave(watch);
        self.topics.remove(&key);
        self.by_watch.remove(&watch);
    }

    /// Takes in a watch's difference, if the watch is one of ours.
    pub fn apply(&mut self, now: Instant, difference: &Difference) {
        let Some(key @ (link, browse)) = self.by_watch.get(&difference.watch) else { return };
        let Some((topic, kind)) = self.topics.get(key).zip(service_type(browse)) else { return };
        for (pointer, ttl) in &difference.changes {
            let Some(id) = pointer.data.target().and_then(|target| ServiceId::listed(link, &kind, target)) else {
                continue;
            };
            let listing = self.listings.entry(id.clone()).or_insert_with(|| Listing {
                browses: BTreeSet::new(),
                service: None,
                ripe_at: topic.since + GATHER,
                listed_at: now,
                needs: Vec::new(),
                client: topic.client,
            });
            match *ttl {
                TTL_REMOVE => listing.browses.remove(&pointer.name),
                _ => listing.browses.insert(pointer.name.clone()),
            };
            self.timers.hasten(id.clone(), now);
            self.changed.insert(id);
        }
    }

    /// Notes that a record came or went at `name` on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, name: &Name) {
        for id in self.by_need.get((link.clone(), name.clone())) {
            self.timers.hasten(id.clone(), now);
        }
    }

    /// The links on which a browse has been started since the last call.
    pub fn take_followed(&mut self) -> BTreeSet<LinkId> {
        std::mem::take(&mut self.newly_followed)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Brings the listings up to date, and returns those that have changed or gone.
    pub fn poll_changes(&mut self, now: Instant, site: &mut Site) -> BTreeSet<ServiceId> {
        while let Some(id) = self.timers.pop(now) {
            self.read(now, site, id);
        }
        std::mem::take(&mut self.changed)
    }

    fn read(&mut self, now: Instant, site: &mut Site, id: ServiceId) {
        let Some(listing) = self.listings.get_mut(&id) else { return };
        let is_listed = !listing.browses.is_empty();
        let reading = match id.remote_name() {
            _ if !is_listed => Reading::default(),
            Some(name) => site.read_remote_service(now, &id.link, &name),
            None => site.read_service(now, &id.link, &id.instance),
        };
        if reading.needs != listing.needs {
            for need in &listing.needs {
                self.by_need.remove((id.link.clone(), need.name.clone()), id.clone());
            }
            for need in &reading.needs {
                self.by_need.insert((id.link.clone(), need.name.clone()), id.clone());
            }
            site.exchange_holds(now, &id.link, &listing.needs, &reading.needs, listing.client);
            listing.needs = reading.needs;
        }
        // While a lost TXT is awaited, the service stays as it was.
        if reading.service != listing.service && reading.wait.is_none() {
            for key in listing.service.iter().flat_map(|old| Key::both(&id, old)) {
                self.by_key.remove(key, id.clone());
            }
            for key in reading.service.iter().flat_map(|new| Key::both(&id, new)) {
                self.by_key.insert(key, id.clone());
            }
            listing.service = reading.service;
            self.changed.insert(id.clone());
        }
        if is_listed {
            self.timers.set(id, reading.wait);
        } else {
            self.listings.remove(&id);
        }
    }
}
