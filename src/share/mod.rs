//! Shares: answering a link's mDNS questions from other links' caches, for clients that speak nothing else.
//!
//! To a client, a share is a device on its link. A question makes that [`SharedLink`] follow a type on the links that
//! the shares name. The `catalog` reads each service found there, and `names` settles what it is called and builds its
//! records, both once for all links. A link then keeps only what it was told, and its `responder` keeps the timing
//! rules. No packet is repeated, and nothing that we or another linkzone have said is ever cached.

mod catalog;
mod id;
mod label;
mod link;
mod names;
mod offer;
mod reach;
mod reflectors;
mod responder;
mod stored;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub use self::id::ServiceId;
use self::label::{Label, is_device_info};
pub use self::link::{Counters, Memory, SharedLink};
use self::names::Services;
pub use self::names::{Names, Revision, Twin};
pub use self::offer::{Offer, Withheld, WithheldReason};
use self::reach::Reach;
pub use self::reflectors::Reflector;
use self::reflectors::Reflectors;
use self::responder::Transmit;
pub use self::stored::FileError;
use crate::config::ShareConfig;
use crate::exchange::Output;
use crate::mdns::{Destination, Family, Origin, is_marked};
use crate::site::{LinkId, SiteChange};
use crate::support::Timers;
use crate::watch::{Context, Difference};
use crate::wire::{Header, Message, Record, Type};

/// The links that are shared to, and what they have in common.
#[derive(Debug)]
pub struct Shares {
    shares: Vec<Arc<ShareConfig>>,
    /// One that the site no longer has stays until it has said its goodbyes.
    links: BTreeMap<LinkId, SharedLink>,
    timers: Timers<LinkId>,
    services: Services,
    reflectors: Reflectors,
    /// What an earlier run knew of the links that have not come up yet.
    memory: Memory,
    /// Counts the changes to what a restart must remember.
    memory_revision: u64,
    is_stopping: bool,
    rng: SmallRng,
}

impl Shares {
    /// Shares that have no links until [`Self::relocate`].
    pub fn new(rng: SmallRng) -> Self {
        let (shares, links, timers, services, reflectors, memory) = Default::default();
        Self { shares, links, timers, services, reflectors, memory, memory_revision: 0, is_stopping: false, rng }
    }

    /// The links that a share goes to.
    pub fn links(&self) -> impl Iterator<Item = &SharedLink> {
        self.links.values().filter(|link| link.types().next().is_some())
    }

    /// One of them, or one that is only told of browse domains.
    pub fn link(&self, id: &str) -> Option<&SharedLink> {
        self.links.get(id)
    }

    /// The foreign reflectors, each with the link that it speaks on and its address there.
    pub fn reflectors(&self) -> impl Iterator<Item = (&LinkId, IpAddr, &Reflector)> {
        self.reflectors.iter()
    }

    /// The names that have been given out.
    pub fn names(&self) -> &Names {
        &self.services.names
    }

    /// The devices that share a name with another.
    pub fn twins(&self, now: Instant) -> Vec<Twin> {
        self.services.twins(self.services.unix_time(now))
    }

    /// Forgets the device that has the alias `name`, or else every device of that name. Returns what each was called.
    pub fn forget(&mut self, name: &str) -> Vec<String> {
        self.services.forget(name)
    }

    /// Tells the wall clock, by which what is stored is dated.
    pub fn set_time(&mut self, now: Instant, unix_time: u64) {
        self.services.clock = Some((now, unix_time));
    }

    /// Starts from the names and the clients of an earlier run.
    pub fn restore(&mut self, names: Names, memory: Memory) {
        (self.services.names, self.memory) = (names, memory);
    }

    /// What a restart must remember of the clients, dated as if it were now `unix_time`.
    pub fn memory(&self, now: Instant, unix_time: u64) -> String {
        Memory::write(now, unix_time, self.links())
    }

    /// A number that changes whenever [`Self::memory`] does.
    pub fn memory_revision(&self) -> u64 {
        self.memory_revision
    }

    /// Follows a change in the links or the configuration.
    pub fn relocate(&mut self, cx: &mut Context, site_change: &SiteChange) {
        self.services.clock.get_or_insert((cx.now, 1));
        let mut concerned = site_change.links.clone();
        if site_change.is_reload || self.shares.len() != cx.site.config.shares.len() {
            self.shares = cx.site.config.shares.iter().cloned().map(Arc::new).collect();
            concerned.extend(cx.sources.links().map(|link| &link.plan.id).chain(self.links.keys()).cloned());
        }
        for id in concerned {
            self.follow_link(cx, id);
        }
        // A link that has only changed is no news to the others. One whose shares or rules differ has looked at all.
        if site_change.is_reload || site_change.has_other_links {
            for link in self.links.values_mut() {
                link.review_sources(cx, &mut self.services, Some(&site_change.links));
            }
        }
    }

    /// Says goodbye to the browse domains. What is shared stays, as a device does while the router restarts.
    pub fn stop(&mut self, now: Instant) {
        self.is_stopping = true;
        for (id, link) in &mut self.links {
            link.withdraw_domains(now);
            self.timers.set(id.clone(), now);
        }
    }

    /// How many goodbyes wait for a link's budget.
    pub fn goodbyes_owed(&self) -> usize {
        self.links.values().map(SharedLink::goodbyes_owed).sum()
    }

    /// Whether there may still be something to send on the interface with `index`, even if it is no longer served.
    pub fn speaks_on(&self, index: u32) -> bool {
        self.links.values().any(|link| link.index() == Some(index))
    }

    /// Takes a packet from `link`, and takes out of it what a foreign reflector has brought. Returns how many records
    /// and questions that was.
    pub fn hear(&mut self, cx: &mut Context, link: &LinkId, origin: Origin, message: &mut Message) -> usize {
        let (is_ours, mut second_hand) = (origin.is_own && is_marked(message), 0);
        if let Some(heard_on) = cx.sources.link(link).filter(|_| !is_ours) {
            second_hand = self.reflectors.screen(cx.now, cx.site, cx.sources, heard_on, origin, message);
        }
        let is_own_response = is_ours && message.header.has(Header::QR);
        let Some(shared) = self.links.get_mut(link).filter(|_| !is_own_response) else { return second_hand };
        let revision = shared.revision();
        shared.hear(cx, &mut self.services, origin, message);
        self.memory_revision += shared.revision() - revision;
        if shared.is_active() {
            self.reflectors.watch(cx.now, link, &mut self.rng);
        }
        self.timers.set(link.clone(), cx.now);
        second_hand
    }

    /// Notes that `record` came or went on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, record: &Record) {
        if record.rtype == Type::PTR || self.services.catalog.browse_count() == 0 {
            return;
        }
        self.services.catalog.notice(now, link, &record.name);
        // A device's `_device-info` is no part of any service, and concerns whichever link has asked for it.
        let concerned = match is_device_info(&record.name) {
            true => self.links.range_mut::<LinkId, _>(..),
            false => self.links.range_mut::<LinkId, _>(link..=link),
        };
        for (id, shared) in concerned.filter(|(_, shared)| shared.is_active()) {
            shared.review_labelled(now, &self.services, Label::of(&record.name));
            self.timers.set(id.clone(), now);
        }
    }

    /// Takes in how the watches have changed.
    pub fn publish(&mut self, now: Instant, differences: &[Difference]) {
        for difference in differences {
            self.services.catalog.apply(now, difference);
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Services { catalog, roll_call, .. } = &self.services;
        let timers =
            [self.timers.next(), catalog.poll_timeout(), roll_call.poll_timeout(), self.reflectors.poll_timeout()];
        timers.into_iter().flatten().min()
    }

    /// Brings the offers up to date, and sends what is due.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.services.roll_call.handle_timeout(now);
        loop {
            for link in self.services.catalog.take_followed() {
                self.reflectors.watch(now, &link, &mut self.rng);
            }
            for service in self.services.catalog.poll_changes(now, cx.site, cx.sources) {
                for (id, link) in &mut self.links {
                    if link.review(now, &service) {
                        self.timers.set(id.clone(), now);
                    }
                }
            }
            self.services.note_departures(now);
            let Some(id) = self.timers.pop(now) else { break };
            self.advance(cx, id);
        }
        let is_in_use = |link: &LinkId| {
            self.services.catalog.follows(link) || self.links.get(link).is_some_and(SharedLink::is_active)
        };
        self.reflectors.handle_timeout(now, cx.sources, is_in_use);
    }

    fn follow_link(&mut self, cx: &mut Context, id: LinkId) {
        let reach =
            cx.sources.link(&id).map(|link| (Reach::new(cx.site, link, &self.shares), &link.plan.browse_domains));
        let is_needed =
            reach.as_ref().is_some_and(|(reach, domains)| reach.types().next().is_some() || !domains.is_empty());
        if self.is_stopping || !(is_needed || self.links.contains_key(&id) || self.memory.has(&id)) {
            return;
        }
        let reach = reach.map(|(reach, _)| reach);
        let new = || SharedLink::new(id.clone(), SmallRng::from_rng(&mut self.rng));
        let link = self.links.entry(id.clone()).or_insert_with(new);
        match reach {
            Some(reach) => link.follow(cx, &mut self.services, reach),
            // A pattern matches an interface that is made anew, and its clients are still there then.
            None if self.shares.iter().any(|share| share.is_to(&id)) => link.suspend(),
            None => link.close(cx, &mut self.services),
        }
        if let Some(recalled) = link.index().and_then(|_| self.memory.take(&id)) {
            link.recall(cx, &mut self.services, recalled);
        }
        self.timers.set(id, cx.now);
    }

    fn advance(&mut self, cx: &mut Context, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let revision = link.revision();
        link.advance(cx, &mut self.services);
        self.memory_revision += link.revision() - revision;
        let source = cx.sources.link(&id).and_then(|link| link.engine.main_source());
        while let Some((interface, Transmit { to, packet, records })) = link.poll_transmit(cx.now) {
            self.reflectors.note_sent(cx.now, &id, records);
            let from = source.filter(|_| to == Destination::Group(Family::V4));
            cx.out.push_back(Output::Mdns { interface, from, to, packet });
        }
        if cx.sources.link(&id).is_none() && link.is_done() {
            link.release(cx, &mut self.services);
            self.links.remove(&id);
        } else {
            self.timers.set(id, link.poll_timeout(cx.now));
        }
    }
}
