//! A browse by multicast DNS, as any host on the links would make it. It has no sockets and no clock.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::catalog::BrowseState;
use super::live::{MAX_DELAY, QUIET};
use super::service::{differences, order};
use crate::client::watch::chains::Need;
use crate::client::{Change, Error, Name, Question, Record, Service};
use crate::mdns::{Engine, Families, Family, Origin, Sender, Settings};

/// The caps are far above what a link holds. The rate is the default of RFC 8766 §9.3.
const SETTINGS: Settings = Settings { query_rate: 20, cache_records: 100_000, cache_bytes: 64 << 20, questions: 0 };
/// An engine shares its queries out among its clients, and here has only one.
const SOLE_CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// The services at one name in `.local`, on any number of links.
#[derive(Debug)]
pub(crate) struct Finder {
    name: Name,
    /// By the index of their interface.
    links: BTreeMap<u32, LocalLink>,
    reported: BTreeMap<Name, Service>,
    /// When the first and the last record came or went that are not reported yet.
    unreported: Option<(Instant, Instant)>,
    rng: SmallRng,
}

#[derive(Debug)]
struct LocalLink {
    engine: Engine,
    catalog: BrowseState,
}

impl Finder {
    pub fn new(name: Name, rng: SmallRng) -> Self {
        Self { name, links: BTreeMap::new(), reported: BTreeMap::new(), unreported: None, rng }
    }

    /// Browses on these interfaces from now on, and forgets what any other has said.
    pub fn set_links(&mut self, now: Instant, links: &BTreeMap<u32, Families>) {
        if self.links.keys().any(|index| !links.contains_key(index)) {
            self.links.retain(|index, _| links.contains_key(index));
            self.note_news(now);
        }
        for (&index, &families) in links {
            let link = self.links.entry(index).or_insert_with(|| LocalLink {
                engine: Engine::for_client(SETTINGS, SmallRng::from_rng(&mut self.rng)),
                catalog: BrowseState::new(self.name.clone()),
            });
            link.engine.set_families(now, families);
        }
    }

    /// Takes a packet that was sent to the mDNS group.
    pub fn receive(&mut self, now: Instant, interface: u32, origin: Origin, packet: &[u8]) {
        if let Some(LocalLink { engine, .. }) = self.links.get_mut(&interface)
            && let Some(message) = engine.admit(origin, packet)
        {
            engine.receive(now, origin, message, 0);
        }
    }

    /// Follows up what was received, and does what is due.
    pub fn advance(&mut self, now: Instant) -> Result<(), Error> {
        let mut has_news = false;
        for link in self.links.values_mut() {
            has_news |= link.advance(now)?;
        }
        if has_news {
            self.note_news(now);
        }
        Ok(())
    }

    /// The next query to multicast, and its interface.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(u32, Family, Vec<u8>)> {
        for (&index, link) in &mut self.links {
            if let Some((Sender { family, .. }, packet)) = link.engine.poll_transmit(now) {
                return Some((index, family, packet));
            }
        }
        None
    }

    /// What has changed since the last report, once the records of a service have had time to come together.
    pub fn poll_changes(&mut self, now: Instant) -> Vec<Change> {
        if self.report_due().is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.unreported = None;
        let current = self.merged();
        differences(std::mem::replace(&mut self.reported, current), &self.reported)
    }

    /// When to call [`Self::advance`] and the polls next.
    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.links.values().filter_map(|link| link.engine.poll_timeout(now)).chain(self.report_due()).min()
    }

    /// All that is known now, in the order of types and names.
    pub fn services(&self) -> Vec<Service> {
        let mut services: Vec<_> = self.merged().into_values().collect();
        services.sort_by_cached_key(order);
        services
    }

    /// Keeps asking the present links `question`, whose answers show only in [`Self::records`].
    pub fn also_ask(&mut self, now: Instant, question: &Question) {
        for link in self.links.values_mut() {
            link.engine.hold(now, question, SOLE_CLIENT);
        }
    }

    /// Every record that is cached.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.links.values().flat_map(|link| link.engine.cache().iter()).map(|(record, _)| &**record)
    }

    /// Whether a link has said more than its cache holds.
    pub fn has_overflowed(&self) -> bool {
        self.links.values().any(|link| link.engine.counters().evicted > 0)
    }

    /// A service that is on several links is listed once, with its host's addresses on them all.
    fn merged(&self) -> BTreeMap<Name, Service> {
        let mut services = BTreeMap::<Name, Service>::new();
        for (name, service) in self.links.values().flat_map(|link| link.catalog.services()) {
            let first = services.entry(name).or_insert_with(|| service.clone());
            if first.host == service.host {
                first.addresses.extend(service.addresses);
                first.addresses.sort();
                first.addresses.dedup();
            }
        }
        services
    }

    fn note_news(&mut self, now: Instant) {
        let first = self.unreported.map_or(now, |(first, _)| first);
        self.unreported = Some((first, now));
    }

    fn report_due(&self) -> Option<Instant> {
        self.unreported.map(|(first, last)| (last + QUIET).min(first + MAX_DELAY))
    }
}

impl LocalLink {
    /// Brings the catalog in line with the cache, and the engine's questions with the catalog. `true` if any record
    /// came or went.
    fn advance(&mut self, now: Instant) -> Result<bool, Error> {
        let Self { engine, catalog } = self;
        engine.handle_timeout(now);
        let mut has_news = false;
        while let Some(record) = engine.poll_change() {
            has_news = true;
            if engine.cache().get(&record).is_some() {
                catalog.add(&record.question(), (*record).clone())?;
            } else {
                catalog.remove(&record.question(), &record);
            }
        }
        while let Some(need) = catalog.poll_need() {
            match need {
                Need::Ask(question) => {
                    engine.hold(now, &question, SOLE_CLIENT);
                    for (record, _) in engine.cache().at(&question.name, question.rtype) {
                        catalog.add(&question, (**record).clone())?;
                    }
                }
                Need::Forget(question) => engine.release(&question),
            }
        }
        Ok(has_news)
    }
}
