//! The types that one link has asked about, followed for as long as an answer of ours can live there.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::mdns::{Family, PerFamily};
use crate::share::catalog::Catalog;
use crate::share::reach::{Reach, all_sources};
use crate::share::responder::{HOST_TTL, OTHER_TTL};
use crate::site::LinkId;
use crate::support::{Limit, LimitHit, Quota, Timers};
use crate::watch::Context;
use crate::wire::{Name, Question, Shape, Type, service_type};

const LEASE: Duration = Duration::from_secs(OTHER_TTL as u64);
/// python-zeroconf holds a PTR for 1,125 s whatever its TTL, and must still hear the goodbye.
pub(super) const LONG: Duration = LEASE.saturating_add(Duration::from_secs(1125));
/// For a question whose answer, if any, lives no longer than a host's records.
pub(super) const SHORT: Duration = Duration::from_secs(2 * HOST_TTL as u64);
/// How long a question waits for its first answers, which are then sent as answers and not as news.
pub(super) const FIRST_ANSWERS: Duration = Duration::from_secs(3);
/// How often new clients make us look at whether a browse should be put again.
const RENEWAL_GAP: Duration = Duration::from_secs(1);

const TOO_MANY_SUBTYPES: LimitHit = LimitHit::of(Limit::ShareQuestions, "a client's mDNS question was not heeded");
const TOO_MANY_BROWSES: LimitHit = LimitHit::of(Limit::WatchedQuestions, "a client's mDNS question was not heeded");

/// For a type, a subtype, or the list of types.
#[derive(Debug)]
pub(super) struct Search {
    pub since: Instant,
    pub until: Instant,
    /// Whether a client has asked for the list itself, and not only for a name that may be in it.
    pub is_browsed: bool,
    /// When a client that keeps a cache last did.
    pub asked: PerFamily<Option<Instant>>,
    /// That client, unless others have just asked too.
    pub sole_asker: PerFamily<Option<IpAddr>>,
    /// Who started it. A subtype takes of that client's share of the link's questions.
    pub client: IpAddr,
    sources: BTreeSet<LinkId>,
    renewed: Option<Instant>,
}

#[derive(Debug, Default)]
pub(super) struct Searches {
    by_name: BTreeMap<Name, Search>,
    expiry: Timers<Name>,
    quota: Quota,
}

impl Search {
    pub fn note_asked(&mut self, now: Instant, family: Family, client: IpAddr) {
        let is_awaited = self.asked[family].replace(now).is_some_and(|at| now < at + FIRST_ANSWERS);
        self.sole_asker[family] = Some(client).filter(|&it| !is_awaited || self.sole_asker[family] == Some(it));
    }

    /// The TTL for what is new to the list on `family`, if that is still to be sent. It ends with the question's, so
    /// that the news stop when nobody asks.
    pub fn news_ttl(&self, now: Instant, family: Family) -> Option<u32> {
        let left = LEASE.checked_sub(now.duration_since(self.asked[family]?))?;
        Some((left.as_secs() as u32).max(HOST_TTL))
    }

    /// Whether a client may still list what it was told.
    pub fn is_listened_to(&self, now: Instant) -> bool {
        self.asked.iter().flatten().any(|&asked| now < asked + LONG)
    }
}

impl Searches {
    pub fn get(&self, name: &Name) -> Option<&Search> {
        self.by_name.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Search)> {
        self.by_name.iter()
    }

    pub fn is_browsed(&self, name: &Name) -> bool {
        self.get(name).is_some_and(|search| search.is_browsed)
    }

    /// Follows `name` until then at least. Only a new subtype can be refused.
    pub fn keep(
        &mut self,
        cx: &mut Context,
        (catalog, reach): (&mut Catalog, &Reach),
        name: &Name,
        client: IpAddr,
        until: Instant,
    ) -> Result<&mut Search, LimitHit> {
        let mut sources = BTreeSet::new();
        if !self.by_name.contains_key(name) {
            let (kind, limits) = (service_type(name), cx.site.config.limits);
            let is_source = |source: &&LinkId| kind.as_ref().is_some_and(|kind| reach.draws_on(source, kind));
            sources.extend(all_sources(cx.sources).filter(is_source).cloned());
            if is_subtype(name) && catalog.browse_count() + sources.len() > limits.watched_questions {
                return Err(TOO_MANY_BROWSES);
            }
            if is_subtype(name) && !self.quota.take_fairly(client, limits.share_questions) {
                return Err(TOO_MANY_SUBTYPES);
            }
            sources.iter().for_each(|source| catalog.follow(cx, source, name, client));
        }
        let (since, (asked, sole_asker)) = (cx.now, Default::default());
        let new = Search { since, until, is_browsed: false, asked, sole_asker, client, sources, renewed: None };
        let search = self.by_name.entry(name.clone()).or_insert(new);
        search.until = search.until.max(until);
        self.expiry.set(name.clone(), search.until);
        Ok(search)
    }

    /// Has the links asked again for a new client's browse: a device may have woken with no announcement.
    pub fn renew(&mut self, cx: &mut Context, name: &Name, client: IpAddr) {
        let Some(search) = self.by_name.get_mut(name) else { return };
        if search.renewed.is_some_and(|at| cx.now < at + RENEWAL_GAP) {
            return;
        }
        search.renewed = Some(cx.now);
        for source in &search.sources {
            if let Some(engine) = cx.sources.wake(source) {
                engine.renew(cx.now, &Question::new(name.clone(), Type::PTR), client);
            }
        }
    }

    /// Takes up or lets go of each of `sources`, as it now exists and is shared from or not.
    pub fn review_sources(
        &mut self,
        cx: &mut Context,
        catalog: &mut Catalog,
        reach: &Reach,
        sources: &BTreeSet<LinkId>,
    ) {
        for (name, search) in &mut self.by_name {
            let Some(kind) = service_type(name) else { continue };
            for source in sources {
                let exists = cx.sources.link(source).is_some() || cx.sources.remote(source).is_some();
                if !exists || !reach.draws_on(source, &kind) {
                    if search.sources.remove(source) {
                        catalog.unfollow(cx, source, name);
                    }
                } else if search.sources.insert(source.clone()) {
                    catalog.follow(cx, source, name, search.client);
                }
            }
        }
    }

    pub fn sources(&self) -> impl Iterator<Item = &LinkId> {
        self.by_name.values().flat_map(|search| &search.sources)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiry.next()
    }

    /// The name of a search whose time is up.
    pub fn poll_expired(&mut self, now: Instant) -> Option<Name> {
        self.expiry.pop(now)
    }

    pub fn end(&mut self, cx: &mut Context, catalog: &mut Catalog, name: &Name) {
        let Some(search) = self.by_name.remove(name) else { return };
        self.expiry.set(name.clone(), None);
        search.sources.iter().for_each(|source| catalog.unfollow(cx, source, name));
        if is_subtype(name) {
            self.quota.release(search.client);
        }
    }
}

fn is_subtype(name: &Name) -> bool {
    Shape::of_local(name) == Some(Shape::Subtype)
}
