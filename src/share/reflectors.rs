//! Finds the foreign reflectors between our links, and keeps what they repeat out of the caches.
//!
//! A reflector that strips our mark would bring our own answers back to their source, where they would keep a dead
//! device alive. Each link in use is therefore asked now and then for a name that only we know. Whoever asks for it on
//! another link is a reflector, and is not listened to. Avahi repeats no question of its own machine, so there it is
//! known by the announcements that it repeats, and only reported.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;
use tracing::warn;

use crate::mdns::{Entry, Origin, is_marked};
use crate::site::{Link, LinkId, Site, Sources};
use crate::support::{Throttle, Timers};
use crate::wire::{Header, Message, Name, Question, Record, Resource, Type};

/// The first test waits a moment: some devices ignore a browse that shares its packet.
const FIRST_TEST: Duration = Duration::from_millis(40);
const TEST_INTERVAL: Duration = Duration::from_secs(300);
/// A link whose addresses turn up on another is tested sooner, but no more often than this.
const MIN_TEST_INTERVAL: Duration = Duration::from_secs(30);
/// A reflector that has missed three tests is forgotten.
const MEMORY: Duration = Duration::from_secs(960);
/// How soon a reflector repeats what we have multicast.
const ECHO: Duration = Duration::from_millis(1500);
const MAX_REFLECTORS: usize = 1024;

/// A host that repeats mDNS from another link.
#[derive(Clone, Debug)]
pub struct Reflector {
    /// The link that it was last seen to repeat.
    pub from: LinkId,
    /// When that was.
    pub seen: Instant,
    /// Whether it has repeated the secret question, so that nothing that it says is heeded.
    pub is_ignored: bool,
}

#[derive(Debug, Default)]
pub(super) struct Reflectors {
    /// By the link that they speak on, and their address there.
    known: BTreeMap<(LinkId, IpAddr), Reflector>,
    expiry: Timers<(LinkId, IpAddr)>,
    /// The secret name of each link in use, and the reverse.
    secrets: BTreeMap<LinkId, Name>,
    secret_links: BTreeMap<Name, LinkId>,
    tests: Timers<LinkId>,
    /// Until when a link is not tested on suspicion again.
    suspected: Timers<LinkId>,
    /// The SRV and address records that we have just multicast, and where.
    sent: BTreeMap<Arc<Record>, LinkId>,
    sent_expiry: Timers<Arc<Record>>,
    log: Throttle,
}

impl Reflectors {
    pub fn iter(&self) -> impl Iterator<Item = (&LinkId, IpAddr, &Reflector)> {
        self.known.iter().map(|((link, address), reflector)| (link, *address, reflector))
    }

    /// Tests `link` from now on, for as long as it is in use.
    pub fn watch(&mut self, now: Instant, link: &LinkId, rng: &mut SmallRng) {
        if self.secrets.contains_key(link) {
            return;
        }
        let Ok(secret) = Name::local().prepend(&[format!("loop-check-{:016x}", rng.random::<u64>())]) else { return };
        self.secrets.insert(link.clone(), secret.clone());
        self.secret_links.insert(secret, link.clone());
        self.tests.set(link.clone(), now + FIRST_TEST);
    }

    pub fn note_sent(&mut self, now: Instant, link: &LinkId, records: Vec<Arc<Record>>) {
        for record in records.into_iter().filter(|record| record.rtype == Type::SRV || record.rtype.is_address()) {
            self.sent_expiry.set(record.clone(), now + ECHO);
            self.sent.insert(record, link.clone());
        }
    }

    /// Takes what is second-hand out of `message`. Returns how many records or questions that was.
    pub fn screen(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &Sources,
        link: &Link,
        origin: Origin,
        message: &mut Message,
    ) -> usize {
        let sender = (link.plan.id.clone(), origin.source.ip());
        let before = message.questions.len() + message.records().count();
        let secrets = message.questions.iter().filter_map(|asked| self.secret_links.get(&asked.question.name));
        if let Some(from) = secrets.into_iter().find(|from| **from != link.plan.id).cloned() {
            self.note(&sender, Reflector { from, seen: now, is_ignored: true });
        }
        if self.known.get(&sender).is_some_and(|reflector| reflector.is_ignored) {
            *message = Message { header: message.header, ..Message::default() };
        } else if message.header.has(Header::QR) && !is_marked(message) && !self.secrets.is_empty() {
            self.suspect(now, site, link, message);
            if let Some(from) = origin.is_own.then(|| repeated_link(now, site, sources, link, message)).flatten() {
                self.note(&sender, Reflector { from, seen: now, is_ignored: false });
            }
            self.remove_echoes(link, origin, message);
        }
        before - message.questions.len() - message.records().count()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.expiry.next(), self.tests.next(), self.suspected.next(), self.sent_expiry.next()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant, sources: &mut Sources, is_in_use: impl Fn(&LinkId) -> bool) {
        while let Some(sender) = self.expiry.pop(now) {
            self.known.remove(&sender);
        }
        while self.suspected.pop(now).is_some() {}
        while let Some(record) = self.sent_expiry.pop(now) {
            self.sent.remove(&record);
        }
        while let Some(link) = self.tests.pop(now) {
            let Some(secret) = self.secrets.get(&link).cloned() else { continue };
            if let Some(engine) = sources.wake(&link).filter(|_| is_in_use(&link)) {
                engine.ask_once(now, &Question::new(secret, Type::HINFO));
                self.tests.set(link, now + TEST_INTERVAL);
            } else {
                self.secrets.remove(&link);
                self.secret_links.remove(&secret);
            }
        }
    }

    /// Tests the links from which `response` may have brought addresses to `link`.
    fn suspect(&mut self, now: Instant, site: &Site, link: &Link, response: &Message) {
        for (record, address) in foreign_addresses(link, response) {
            let homes = site.network.links_holding(address).map(LinkId::from).chain(self.sent.get(record).cloned());
            for home in homes.filter(|home| self.secrets.contains_key(home)) {
                if !self.suspected.has(&home) {
                    self.suspected.set(home.clone(), now + MIN_TEST_INTERVAL);
                    self.tests.set(home, now);
                }
            }
        }
    }

    /// Keeps what we have just multicast elsewhere from passing for a device of `link`, or from renewing one. That
    /// stops a reflector which repeats no questions, but proves nothing: a sleep proxy looks the same.
    fn remove_echoes(&self, link: &Link, origin: Origin, response: &mut Message) {
        let is_echo = |record: &Record| self.sent.get(record).is_some_and(|from| *from != link.plan.id);
        let entry = |record: &Record| link.engine.cache().get(record).map(|(_, entry)| entry);
        let has_own_address = response.records().any(|it| it.record.data.as_address() == Some(origin.source.ip()));
        if !has_own_address && foreign_addresses(link, response).any(|(it, _)| is_echo(it) && entry(it).is_none()) {
            return response.retain_records(|_| false);
        }
        // A device with a new address, or its sleep proxy, has a new source too, but says more of its host than we did.
        let addresses = response.records().map(|heard| &heard.record).filter(|record| record.rtype.is_address());
        let is_first_hand = |it: &&Record| {
            it.data.as_address() == Some(origin.source.ip()) || !(origin.is_own || self.sent.contains_key(*it))
        };
        let first_hand: BTreeSet<_> = addresses.filter(is_first_hand).map(|address| address.name.clone()).collect();
        response.retain_records(|Resource { record, ttl, .. }| {
            // This machine may have cached it long ago.
            let is_suspect = *ttl > 0 && (origin.is_own || is_echo(record));
            let entry = is_suspect.then(|| entry(record)).flatten().filter(|it| !it.is_pinned());
            first_hand.contains(record.data.target().unwrap_or(&record.name))
                || entry.is_none_or(|entry| entry.is_from(origin.source.ip()) == Some(true))
        });
    }

    fn note(&mut self, sender: &(LinkId, IpAddr), reflector: Reflector) {
        let (now, is_new) = (reflector.seen, !self.known.contains_key(sender));
        if is_new && self.known.len() >= MAX_REFLECTORS {
            return;
        }
        if is_new && self.log.allows(now) {
            let (link, address, from) = (sender.0.escape_debug(), sender.1, reflector.from.escape_debug());
            warn!("the mDNS reflector at {address} on {link} repeats {from}; turn it off, as shares do its work");
        }
        self.known.insert(sender.clone(), reflector);
        self.expiry.set(sender.clone(), now + MEMORY);
    }
}

/// The addresses in `response` that are not of `link`, each with its record.
fn foreign_addresses<'a>(link: &'a Link, response: &'a Message) -> impl Iterator<Item = (&'a Record, IpAddr)> {
    let addresses = response.records().filter_map(|heard| Some((&heard.record, heard.record.data.as_address()?)));
    addresses.filter(|&(_, address)| !link.has_on_subnet(address))
}

/// The other link on which another host has just announced a service that `response` has on `link`.
fn repeated_link(now: Instant, site: &Site, sources: &Sources, link: &Link, response: &Message) -> Option<LinkId> {
    foreign_addresses(link, response).find_map(|(host, address)| {
        let home =
            sources.link(site.network.links_holding(address).next()?).filter(|home| home.plan.id != link.plan.id)?;
        let services = response.records().map(|heard| &heard.record).filter(|it| it.data.target() == Some(&host.name));
        let mut entries = services.filter_map(|service| home.engine.cache().get(service)).map(|(_, entry)| entry);
        let own = &site.network.interface(home.index?)?.addresses;
        let is_ours = |entry: &Entry| own.iter().any(|own| entry.is_from(own.addr()) == Some(true));
        entries.any(|entry| now < entry.heard() + ECHO && !is_ours(entry)).then(|| home.plan.id.clone())
    })
}
