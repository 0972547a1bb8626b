//! Shares: answering a link's mDNS questions from other links' caches, for clients that speak nothing else.
//!
//! A question starts an interest on its link's [`Outlet`], which follows the browses that can answer it on the links
//! that the shares name. The catalog reads each service found there once, for all outlets. An outlet then settles the
//! service's names, asks its own link whether a device has them, and hands the records to its responder. No packet is
//! repeated, and nothing that we or another linkzone have said is ever cached.

mod catalog;
mod contest;
mod interests;
mod key;
mod names;
mod naming;
mod outlet;
mod reach;
mod reflectors;
mod responder;
mod standing;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tracing::warn;

pub use self::key::ServiceId;
pub use self::names::{Names, NamesError, Revision};
use self::naming::Stock;
pub use self::outlet::{Counters, Outlet};
use self::reach::{Reach, Share};
pub use self::reflectors::Reflector;
use self::reflectors::Reflectors;
use self::responder::Transmit;
pub use self::standing::{Offer, Renamed, Withheld};
use crate::exchange::Output;
use crate::mdns::{Destination, Family, Origin, is_marked};
use crate::support::Timers;
use crate::watch::{Context, Difference};
use crate::wire::{Header, Message, Record, Type};
use crate::zone::{LinkId, Shift};

/// The outlets, and what they have in common.
#[derive(Debug)]
pub struct Shares {
    shares: Vec<Arc<Share>>,
    /// One for each link that has ever been shared to or told of browse domains.
    outlets: BTreeMap<LinkId, Outlet>,
    timers: Timers<LinkId>,
    stock: Stock,
    reflectors: Reflectors,
    is_closed: bool,
    rng: SmallRng,
}

impl Shares {
    /// Shares that have no links until [`Self::relocate`].
    pub fn new(rng: SmallRng) -> Self {
        let (shares, outlets, timers, stock, reflectors) = Default::default();
        Self { shares, outlets, timers, stock, reflectors, is_closed: false, rng }
    }

    /// The links that a share goes to.
    pub fn outlets(&self) -> impl Iterator<Item = &Outlet> {
        self.outlets.values().filter(|outlet| outlet.types().next().is_some())
    }

    /// The outlet of one link.
    pub fn outlet(&self, link: &str) -> Option<&Outlet> {
        self.outlets.get(link)
    }

    /// The foreign reflectors, each with the link that it speaks on and its address there.
    pub fn reflectors(&self) -> impl Iterator<Item = (&LinkId, IpAddr, &Reflector)> {
        self.reflectors.iter()
    }

    /// The names that have been given out.
    pub fn names(&self) -> &Names {
        &self.stock.names
    }

    /// Starts from the names of an earlier run.
    pub fn restore(&mut self, names: Names) {
        self.stock.names = names;
    }

    /// Follows a change in the links or the configuration.
    pub fn relocate(&mut self, cx: &mut Context, shift: &Shift) {
        for id in &shift.links {
            if cx.site.link(id).is_none() {
                self.remove(cx, id);
            }
        }
        if self.is_closed {
            return;
        }
        // A link that has only changed is no news to the others.
        let mut concerned = shift.links.clone();
        if shift.is_reload || shift.has_other_links {
            self.shares = Share::all(cx.site);
            concerned.extend(cx.site.links().map(|link| link.plan.id.clone()));
        }
        for id in concerned {
            let Some(link) = cx.site.link(&id) else { continue };
            let reach = Reach::new(cx.site, link, &self.shares);
            if reach.types().next().is_none() && link.plan.browse_domains.is_empty() && !self.outlets.contains_key(&id)
            {
                continue;
            }
            let new = || Outlet::new(id.clone(), SmallRng::from_rng(&mut self.rng));
            let outlet = self.outlets.entry(id.clone()).or_insert_with(new);
            outlet.follow_link(cx.now, cx.site, link, &self.stock);
            outlet.set_reach(cx, &mut self.stock, reach);
            self.timers.set(id, cx.now);
        }
    }

    /// Says goodbye on every link, and offers nothing more.
    pub fn close(&mut self, cx: &mut Context) {
        self.is_closed = true;
        for (id, outlet) in &mut self.outlets {
            outlet.close(cx, &mut self.stock);
            self.timers.set(id.clone(), cx.now);
        }
    }

    /// How many goodbyes wait for a link's budget.
    pub fn goodbyes_owed(&self) -> usize {
        self.outlets.values().map(Outlet::goodbyes_owed).sum()
    }

    /// Takes a packet from `link`, and takes out of it what a foreign reflector has brought. Returns how many records
    /// and questions that was.
    pub fn hear(&mut self, cx: &mut Context, link: &LinkId, origin: Origin, message: &mut Message) -> usize {
        let (now, is_ours) = (cx.now, origin.is_own && is_marked(message));
        let Some(heard_on) = cx.site.link(link).filter(|_| !is_ours) else { return 0 };
        let second_hand = self.reflectors.screen(now, heard_on, &self.stock.catalog, origin, message);
        let Some(outlet) = self.outlets.get_mut(link) else { return second_hand };
        let (is_response, is_from_peer) = (message.header.has(Header::QR), is_marked(message));
        let mut renamed = Vec::new();
        if is_response {
            outlet.hear_response(now, origin, message);
            if is_from_peer {
                renamed = outlet.compare_names(now, cx.site, &mut self.stock, message);
            }
        } else if !is_from_peer {
            outlet.hear_query(cx, &mut self.stock, origin, message);
        }
        if outlet.is_active() {
            self.reflectors.watch(now, link, &mut self.rng);
        }
        self.timers.set(link.clone(), now);
        for key in renamed {
            for id in self.stock.catalog.named(&key).cloned().collect::<Vec<_>>() {
                self.review(now, &id);
            }
        }
        second_hand
    }

    /// Notes that `record` came or went on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, record: &Record) {
        if record.rtype == Type::PTR || self.stock.catalog.topics() == 0 {
            return;
        }
        self.stock.catalog.notice(now, link, &record.name);
        // A device's `_device-info` is no part of any service, and concerns whichever link has asked for it.
        let concerned = match outlet::is_device_info(&record.name) {
            true => self.outlets.range_mut::<LinkId, _>(..),
            false => self.outlets.range_mut::<LinkId, _>(link..=link),
        };
        for (id, outlet) in concerned.filter(|(_, outlet)| outlet.is_active()) {
            outlet.review_named(now, &self.stock, &record.name);
            self.timers.set(id.clone(), now);
        }
    }

    /// Takes in how the watches have changed.
    pub fn publish(&mut self, now: Instant, differences: &[Difference]) {
        for difference in differences {
            self.stock.catalog.apply(now, difference);
        }
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Stock { catalog, contests, .. } = &self.stock;
        let timers =
            [self.timers.next(), catalog.poll_timeout(), contests.poll_timeout(), self.reflectors.poll_timeout()];
        timers.into_iter().flatten().min()
    }

    /// Brings the offers up to date, and sends what is due.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.stock.contests.handle_timeout(now);
        loop {
            for link in self.stock.catalog.take_followed() {
                self.reflectors.watch(now, &link, &mut self.rng);
            }
            for id in self.stock.catalog.poll_changes(now, cx.site) {
                self.review(now, &id);
            }
            let Some(id) = self.timers.pop(now) else { break };
            let Some(outlet) = self.outlets.get_mut(&id) else { continue };
            outlet.advance(cx, &mut self.stock);
            while let Some((interface, Transmit { to, packet, records })) = outlet.poll_transmit(now) {
                self.reflectors.note_sent(now, &id, records);
                let source = cx.site.link(&id).and_then(|link| link.engine.main_source());
                let from = source.filter(|_| to == Destination::Group(Family::V4));
                cx.out.push_back(Output::Mdns { interface, from, to, packet });
            }
            self.timers.set(id, outlet.poll_timeout(now));
        }
        let is_in_use =
            |link: &LinkId| self.stock.catalog.follows(link) || self.outlets.get(link).is_some_and(Outlet::is_active);
        self.reflectors.handle_timeout(now, cx.site, is_in_use);
    }

    fn review(&mut self, now: Instant, service: &ServiceId) {
        for (id, outlet) in &mut self.outlets {
            if outlet.review(now, service) {
                self.timers.set(id.clone(), now);
            }
        }
    }

    /// Drops the outlet of a link that is no longer served. Its sockets close next, so the goodbyes cannot wait.
    fn remove(&mut self, cx: &mut Context, id: &LinkId) {
        let Some(mut outlet) = self.outlets.remove(id) else { return };
        self.timers.set(id.clone(), None);
        outlet.close(cx, &mut self.stock);
        for (interface, Transmit { to, packet, .. }) in outlet.drain(cx.now) {
            cx.out.push_back(Output::Mdns { interface, from: None, to, packet });
        }
        if let unsent @ 1.. = outlet.goodbyes_owed() {
            warn!("link {}: {unsent} goodbyes were beyond `share-rate`, and are not sent", id.escape_debug());
        }
    }
}
