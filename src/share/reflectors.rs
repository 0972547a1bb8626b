//! Finds the foreign reflectors between our links, and keeps what they repeat out of the caches.
//!
//! A reflector that strips our mark would bring our own answers back to their source, where they would keep a dead
//! device alive. Each link in use is therefore asked now and then for a name that only we know. Whoever asks for it on
//! another link is a reflector, and is not listened to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;
use tracing::warn;

use super::catalog::Catalog;
use super::key::Key;
use crate::mdns::{Origin, is_marked};
use crate::support::{Throttle, Timers};
use crate::wire::{Header, Message, Name, Question, Record, Resource, Type};
use crate::zone::{Link, LinkId, Service, Site};

/// The first test waits a moment: some devices ignore a browse that shares its packet.
const FIRST_TEST: Duration = Duration::from_millis(40);
const TEST_INTERVAL: Duration = Duration::from_secs(300);
/// A reflector that has missed three tests is forgotten.
const MEMORY: Duration = Duration::from_secs(960);
/// How soon a reflector repeats what we have multicast.
const ECHO: Duration = Duration::from_millis(1500);
/// How many separate echoes prove a reflector that repeats no questions.
const STRIKES: u8 = 2;
const MAX_REFLECTORS: usize = 1024;

/// A host that repeats mDNS from another link.
#[derive(Clone, Debug)]
pub struct Reflector {
    /// The link that it was last seen to repeat.
    pub from: LinkId,
    /// When that was.
    pub seen: Instant,
    strikes: u8,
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
    /// The SRV and address records that we have just multicast, and where.
    sent: BTreeMap<Arc<Record>, LinkId>,
    sent_expiry: Timers<Arc<Record>>,
    log: Throttle,
}

/// How strongly a packet shows that its sender is a reflector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sign {
    /// It gives another link's host, as an administrator's own announcement may too.
    Copy,
    /// It repeats what we have just said.
    Echo,
    /// It asks for another link's secret name.
    Secret,
}

impl Reflector {
    /// Whether it is beyond doubt, and so is not listened to.
    pub fn is_ignored(&self) -> bool {
        self.strikes >= STRIKES
    }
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
        link: &Link,
        catalog: &Catalog,
        origin: Origin,
        message: &mut Message,
    ) -> usize {
        let sender = (link.plan.id.clone(), origin.source.ip());
        let before = message.questions.len() + message.records().count();
        let secrets = message.questions.iter().filter_map(|asked| self.secret_links.get(&asked.question.name));
        if let Some(from) = secrets.into_iter().find(|from| **from != link.plan.id).cloned() {
            self.note(now, &sender, from, Sign::Secret);
        }
        // A linkzone gives other links' hosts by design, and what it says is never cached.
        if message.header.has(Header::QR) && !is_marked(message) && catalog.topics() > 0 {
            self.remove_echoes(now, link, origin, message);
            // Another router gives other links' hosts by design, and none of it is cached.
            if !is_marked(message) {
                self.remove_copies(now, link, catalog, origin, message);
            }
        }
        if self.known.get(&sender).is_some_and(Reflector::is_ignored) {
            *message = Message { header: message.header, ..Message::default() };
        }
        before - message.questions.len() - message.records().count()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.expiry.next(), self.tests.next(), self.sent_expiry.next()].into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Instant, site: &mut Site, is_in_use: impl Fn(&LinkId) -> bool) {
        while let Some(sender) = self.expiry.pop(now) {
            self.known.remove(&sender);
        }
        while let Some(record) = self.sent_expiry.pop(now) {
            self.sent.remove(&record);
        }
        while let Some(link) = self.tests.pop(now) {
            let Some(secret) = self.secrets.get(&link).cloned() else { continue };
            if let Some(engine) = site.engine(&link).filter(|_| is_in_use(&link)) {
                engine.ask_once(now, &Question::new(secret, Type::HINFO));
                self.tests.set(link, now + TEST_INTERVAL);
            } else {
                self.secrets.remove(&link);
                self.secret_links.remove(&secret);
            }
        }
    }

    /// Removes the records that we have just multicast elsewhere, unless they come from their own device.
    fn remove_echoes(&mut self, now: Instant, link: &Link, origin: Origin, response: &mut Message) {
        // A device with a new address, or its sleep proxy, has a new source too, but says more of its host than we did.
        let records = response.records().map(|heard| &heard.record);
        let unsent = records.filter(|record| record.rtype.is_address() && !self.sent.contains_key(*record));
        let first_hand: BTreeSet<_> = unsent.map(|address| address.name.clone()).collect();
        let mut echoed = None;
        response.retain_records(|Resource { record, ttl, .. }| {
            let Some(from) = self.sent.get(record).filter(|from| **from != link.plan.id) else { return true };
            let Some((_, entry)) = link.engine.cache().get(record) else { return true };
            if *ttl == 0 || entry.is_pinned() || first_hand.contains(record.data.target().unwrap_or(&record.name)) {
                return true;
            }
            let is_own_device = entry.is_from(origin.source.ip());
            // A device that has so far spoken only the other family is no reflector, and will be heard again. Nor is
            // a second border router that speaks for a routed host.
            if is_own_device == Some(false) && record.data.as_address().is_some_and(|host| link.has_on_subnet(host)) {
                echoed = Some(from.clone());
            }
            is_own_device == Some(true)
        });
        if let Some(from) = echoed {
            self.note(now, &(link.plan.id.clone(), origin.source.ip()), from, Sign::Echo);
        }
    }

    /// Removes the services whose host has no address here, but the very address of its namesake on another link.
    fn remove_copies(&mut self, now: Instant, link: &Link, catalog: &Catalog, origin: Origin, response: &mut Message) {
        let addresses: Vec<_> = response
            .records()
            .filter_map(|heard| Some((&heard.record.name, heard.record.data.as_address()?)))
            .collect();
        let (mut names, mut copied) = (BTreeSet::new(), None);
        for &(host, address) in addresses.iter().filter(|(_, address)| !link.has_on_subnet(*address)) {
            // No device need announce a configured service, so there may be nothing to copy.
            let is_original = |service: &Service| {
                service.is_on_link && !service.is_configured && service.addresses.contains(&address)
            };
            let has_it = |id: &&_| catalog.service(id).is_some_and(is_original);
            let original = catalog.named(&Key::of(host)).filter(has_it).find(|id| id.link != link.plan.id);
            let is_here_too = || addresses.iter().any(|(other, it)| *other == host && link.has_on_subnet(*it));
            if let Some(original) = original.filter(|_| !is_here_too()) {
                names.insert(host.clone());
                copied = Some(original.link.clone());
            }
        }
        let Some(from) = copied else { return };
        let leads_to =
            |record: &Record, names: &BTreeSet<Name>| record.data.target().is_some_and(|it| names.contains(it));
        let services = response.records().filter(|it| it.record.rtype == Type::SRV && leads_to(&it.record, &names));
        names.extend(services.map(|service| service.record.name.clone()).collect::<Vec<_>>());
        response.retain_records(|heard| !names.contains(&heard.record.name) && !leads_to(&heard.record, &names));
        self.note(now, &(link.plan.id.clone(), origin.source.ip()), from, Sign::Copy);
    }

    fn note(&mut self, now: Instant, sender: &(LinkId, IpAddr), from: LinkId, sign: Sign) {
        let earlier = self.known.get(sender);
        if earlier.is_none() && self.known.len() >= MAX_REFLECTORS {
            return;
        }
        let strikes = earlier.map_or(0, |reflector| reflector.strikes);
        let strikes = match sign {
            Sign::Secret => STRIKES,
            // The packets of one answer are one echo.
            Sign::Echo if strikes == 0 || earlier.is_some_and(|it| it.seen + ECHO / 2 <= now) => {
                STRIKES.min(strikes + 1)
            }
            Sign::Echo | Sign::Copy => strikes,
        };
        if earlier.is_none() && self.log.allows(now) {
            let (link, address, from) = (sender.0.escape_debug(), sender.1, from.escape_debug());
            warn!("the mDNS reflector at {address} on {link} repeats {from}; turn it off, as shares do its work");
        }
        self.known.insert(sender.clone(), Reflector { from, seen: now, strikes });
        self.expiry.set(sender.clone(), now + MEMORY);
    }
}
