//! The services of the types that some link has asked for, each read once for all links.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::id::ServiceId;
use super::label::Label;
use super::names::ClaimId;
use super::offer::Offer;
use crate::site::{Answers, LinkId, ServiceReading, Site, Sources, WholeService};
use crate::support::{Index, Timers};
use crate::watch::{Context, Difference, WatchId};
use crate::wire::{Name, Question, TTL_REMOVE, Type, service_type};

/// How long a first browse gathers before any name is given out, so that twins are seen together. Devices answer
/// within 120 ms (RFC 6762 §6).
const GATHER: Duration = Duration::from_millis(140);
/// When a host is asked again for an address family that it has not given, as a packet may have been lost.
const FETCH_RETRIES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(4)];

/// What is known of a service.
#[derive(Debug)]
pub(super) struct CatalogEntry {
    /// The type and the subtypes under which it is listed.
    pub browses: BTreeSet<Name>,
    /// `None` while it is not whole.
    pub service: Option<WholeService>,
    /// Its router will not give us its records.
    pub is_refused: bool,
    /// When its link has been gathered.
    pub ripe_at: Instant,
    /// When its device was heard at the time that it was listed.
    pub seen_at: Instant,
    /// `None` until a link that may have it asks, and again after each change.
    pub named: Option<Named>,
    /// The questions that are held for it.
    needs: Vec<Question>,
    /// On whose behalf.
    client: IpAddr,
}

/// A service whose names are settled.
#[derive(Clone, Debug)]
pub(super) struct Named {
    /// Its own names, that of the instance first, each with the claim that says what it is called.
    pub claims: Vec<(Name, ClaimId)>,
    pub offer: Arc<Offer>,
}

/// One browse of one link.
#[derive(Debug)]
struct FollowedBrowse {
    watch: WatchId,
    followers: usize,
    since: Instant,
    client: IpAddr,
}

#[derive(Debug, Default)]
pub(super) struct Catalog {
    browses: BTreeMap<(LinkId, Name), FollowedBrowse>,
    by_watch: HashMap<WatchId, (LinkId, Name)>,
    listings: BTreeMap<ServiceId, CatalogEntry>,
    /// The services that rest on a name of a link.
    by_need: Index<(LinkId, Name), ServiceId>,
    by_label: Index<Label, ServiceId>,
    by_claim: Index<ClaimId, ServiceId>,
    /// When to read a service again.
    timers: Timers<ServiceId>,
    fetches: Timers<(LinkId, Question, Duration)>,
    changed: BTreeSet<ServiceId>,
    /// The claims that a service has let go of.
    released: Vec<ClaimId>,
    newly_followed: BTreeSet<LinkId>,
}

impl CatalogEntry {
    /// The names that it has in `.local`, that of the instance first. A host in the DNS is no link's.
    pub fn own_names(&self, id: &ServiceId) -> Vec<Name> {
        let mut names = vec![id.instance.clone()];
        for host in self.service.iter().flat_map(|service| &service.hosts).map(|host| &host.srv.target) {
            if host.is_within(Name::local()) && !names.contains(host) {
                names.push(host.clone());
            }
        }
        names
    }
}

impl Catalog {
    pub fn get(&self, id: &ServiceId) -> Option<&CatalogEntry> {
        self.listings.get(id)
    }

    pub fn service(&self, id: &ServiceId) -> Option<&WholeService> {
        self.get(id)?.service.as_ref()
    }

    /// How many browses are followed, each link's counted apart.
    pub fn browse_count(&self) -> usize {
        self.browses.len()
    }

    /// Whether any browse of `link` is followed.
    pub fn follows(&self, link: &LinkId) -> bool {
        self.browses.range((link.clone(), Name::root())..).next().is_some_and(|((other, _), _)| other == link)
    }

    pub fn of_type<'a>(&'a self, kind: &'a Name) -> impl Iterator<Item = &'a ServiceId> {
        self.listings.range(ServiceId::first_of(kind)..).map(|(id, _)| id).take_while(move |id| id.kind == *kind)
    }

    /// The whole services whose instance or host has `label` for its own name.
    pub fn labelled(&self, label: &Label) -> impl Iterator<Item = &ServiceId> + use<'_> {
        self.by_label.get(label.clone())
    }

    /// The services that go by `claim`.
    pub fn holding(&self, claim: ClaimId) -> impl Iterator<Item = &ServiceId> {
        self.by_claim.get(claim)
    }

    /// The fixed order of namesakes, by which two routers choose alike: ours before a remote's, one that is on its link
    /// before one behind it, and then the lowest address first.
    pub fn rank(&self, id: &ServiceId) -> impl Ord + use<> {
        let service = self.service(id);
        let address = service.and_then(|service| service.addresses().next());
        (id.domain.is_some(), !service.is_some_and(|service| service.is_on_link), address, id.clone())
    }

    pub fn set_named(&mut self, id: &ServiceId, named: Named) {
        let Some(listing) = self.listings.get_mut(id) else { return };
        for &(_, claim) in &named.claims {
            self.by_claim.insert(claim, id.clone());
        }
        listing.named = Some(named);
    }

    /// Has the services with `label` named anew.
    pub fn unname_all(&mut self, label: &Label) {
        for id in self.labelled(label).cloned().collect::<Vec<_>>() {
            self.note_change(id);
        }
    }

    /// Follows `browse` on `link` until [`Self::unfollow`].
    pub fn follow(&mut self, cx: &mut Context, link: &LinkId, browse: &Name, client: IpAddr) {
        let key = (link.clone(), browse.clone());
        if let Some(followed) = self.browses.get_mut(&key) {
            followed.followers += 1;
            return;
        }
        let watch =
            cx.watches.join_link(cx.now, cx.site, cx.sources, link, &Question::new(browse.clone(), Type::PTR), client);
        self.browses.insert(key.clone(), FollowedBrowse { watch, followers: 1, since: cx.now, client });
        self.by_watch.insert(watch, key);
        self.newly_followed.insert(link.clone());
        let changes = cx.watches.records(watch).map(|(record, ttl)| (record.clone(), ttl)).collect();
        self.apply(cx.now, &Difference { watch, changes });
    }

    pub fn unfollow(&mut self, cx: &mut Context, link: &LinkId, browse: &Name) {
        let key = (link.clone(), browse.clone());
        let Some(followed) = self.browses.get_mut(&key) else { return };
        followed.followers -= 1;
        if followed.followers > 0 {
            return;
        }
        let watch = followed.watch;
        let changes = cx.watches.records(watch).map(|(record, _)| (record.clone(), TTL_REMOVE)).collect();
        self.apply(cx.now, &Difference { watch, changes });
        cx.watches.leave(watch);
        self.browses.remove(&key);
        self.by_watch.remove(&watch);
    }

    /// Takes in a watch's difference, if the watch is one of ours.
    pub fn apply(&mut self, now: Instant, difference: &Difference) {
        let Some(key @ (link, browse)) = self.by_watch.get(&difference.watch) else { return };
        let Some((&FollowedBrowse { since, client, .. }, kind)) = self.browses.get(key).zip(service_type(browse))
        else {
            return;
        };
        let link = link.clone();
        for (pointer, ttl) in &difference.changes {
            let Some(id) = pointer.data.target().and_then(|target| ServiceId::listed(&link, &kind, target)) else {
                continue;
            };
            let id = self.listings.get_key_value(&id).map_or(id, |(known, _)| known.clone());
            let listing = self.listings.entry(id.clone()).or_insert_with(|| CatalogEntry {
                browses: BTreeSet::new(),
                service: None,
                is_refused: false,
                ripe_at: since + GATHER,
                seen_at: now,
                named: None,
                needs: Vec::new(),
                client,
            });
            match *ttl {
                TTL_REMOVE => listing.browses.remove(&pointer.name),
                _ => listing.browses.insert(pointer.name.clone()),
            };
            self.timers.hasten(id.clone(), now);
            self.note_change(id);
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

    /// The claims that services have let go of since the last call.
    pub fn take_released(&mut self) -> Vec<ClaimId> {
        std::mem::take(&mut self.released)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next().into_iter().chain(self.fetches.next()).min()
    }

    /// Brings the listings up to date, and returns those that have changed or gone.
    pub fn poll_changes(&mut self, now: Instant, site: &Site, sources: &mut Sources) -> BTreeSet<ServiceId> {
        while let Some(id) = self.timers.pop(now) {
            self.read(now, site, sources, id);
        }
        while let Some((link, question, _)) = self.fetches.pop(now) {
            sources.wake(&link).into_iter().for_each(|engine| engine.fetch_again(now, &question));
        }
        std::mem::take(&mut self.changed)
    }

    fn note_change(&mut self, id: ServiceId) {
        let named = self.listings.get_mut(&id).and_then(|listing| listing.named.take());
        for (_, claim) in named.into_iter().flat_map(|named| named.claims) {
            self.by_claim.remove(claim, id.clone());
            self.released.push(claim);
        }
        self.changed.insert(id);
    }

    fn read(&mut self, now: Instant, site: &Site, sources: &mut Sources, id: ServiceId) {
        let Some(listing) = self.listings.get_mut(&id) else { return };
        let is_listed = !listing.browses.is_empty();
        let reading = match id.remote_name() {
            _ if !is_listed => ServiceReading::default(),
            Some(name) => Answers { site, sources }.read_remote_service(now, &id.link, &name),
            None => Answers { site, sources }.read_service(now, &id.link, &id.instance),
        };
        if reading.needs != listing.needs {
            for need in &listing.needs {
                self.by_need.remove((id.link.clone(), need.name.clone()), id.clone());
            }
            for need in &reading.needs {
                self.by_need.insert((id.link.clone(), need.name.clone()), id.clone());
            }
            sources.exchange_holds(now, &id.link, &listing.needs, &reading.needs, listing.client);
            listing.needs = reading.needs;
        }
        if std::mem::replace(&mut listing.is_refused, reading.is_refused) != reading.is_refused {
            self.changed.insert(id.clone());
        }
        // While a lost TXT is awaited, the service stays as it was.
        if reading.service != listing.service && reading.wait.is_none() {
            self.replace_service(now, sources, &id, reading.service);
        }
        if is_listed {
            self.timers.set(id, reading.wait);
        } else {
            self.listings.remove(&id);
        }
    }

    fn replace_service(&mut self, now: Instant, sources: &mut Sources, id: &ServiceId, service: Option<WholeService>) {
        self.note_change(id.clone());
        let Some(listing) = self.listings.get_mut(id) else { return };
        for name in listing.own_names(id) {
            self.by_label.remove(Label::of(&name), id.clone());
        }
        let is_new = std::mem::replace(&mut listing.service, service).is_none();
        let Some(service) = &listing.service else { return };
        for name in listing.own_names(id) {
            self.by_label.insert(Label::of(&name), id.clone());
        }
        let Some(engine) = sources.wake(&id.link) else { return };
        if is_new {
            listing.seen_at = engine.cache().at(&id.instance, Type::SRV).map(|(_, it)| it.heard()).max().unwrap_or(now);
        }
        // Some devices add only the address of the family that they were asked by.
        for host in service.hosts.iter().filter(|host| !host.addresses.is_empty()) {
            for rtype in [Type::A, Type::AAAA] {
                let question = Question::new(host.srv.target.clone(), rtype);
                for delay in FETCH_RETRIES.into_iter().filter(|_| !engine.was_asked(&question)) {
                    self.fetches.hasten((id.link.clone(), question.clone(), delay), now + delay);
                }
                engine.fetch(now, &question);
            }
        }
    }
}
