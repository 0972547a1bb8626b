//! Where records come from: the links, each with its mDNS engine, and the remotes.
//!
//! An idle source costs nothing. Whoever acts on one first wakes it, which gives it a turn: its changes are passed on,
//! its packets are sent, and its next deadline is noted.

mod holds;
mod link;
mod remotes;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use rand::rngs::SmallRng;
use tracing::span::EnteredSpan;
use tracing::{debug_span, info};

use self::holds::Abandoned;
pub use self::holds::Hold;
pub use self::link::Link;
use self::link::configured_records;
pub(super) use self::link::settings_of;
use self::remotes::Remotes;
use super::{LinkId, Site, SiteChange};
use crate::exchange::Output;
use crate::mdns::{Destination, Engine, Sender};
use crate::remote::Hops;
use crate::support::{LimitHits, Timers};
use crate::wire::Record;

#[derive(Debug)]
pub struct Sources {
    links: BTreeMap<LinkId, Link>,
    by_index: HashMap<u32, LinkId>,
    /// The links whose changes have yet to be taken, and then those that have yet to send.
    woken: BTreeSet<LinkId>,
    sending: BTreeSet<LinkId>,
    timers: Timers<LinkId>,
    remotes: Remotes,
    abandoned: Abandoned,
    rng: SmallRng,
}

impl Sources {
    /// There are none until [`Self::follow`].
    pub fn new(rng: SmallRng) -> Self {
        let (links, by_index, woken, sending, timers, remotes, abandoned) = Default::default();
        Self { links, by_index, woken, sending, timers, remotes, abandoned, rng }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.values()
    }

    pub fn link(&self, id: &str) -> Option<&Link> {
        self.links.get(id)
    }

    /// The usable link on the interface with `index`.
    pub fn link_at(&self, index: u32) -> Option<LinkId> {
        self.by_index.get(&index).cloned()
    }

    /// Schedules a turn for a link, and gives its engine to act on.
    pub fn wake(&mut self, id: &LinkId) -> Option<&mut Engine> {
        let link = self.links.get_mut(id)?;
        self.woken.insert(id.clone());
        Some(&mut link.engine)
    }

    /// Wakes the links whose deadlines have come.
    pub fn wake_due(&mut self, now: Instant) {
        self.woken.extend(std::iter::from_fn(|| self.timers.pop(now)));
    }

    /// Counts a packet that could not be sent on the interface with `index`.
    pub fn note_unsent(&mut self, index: u32) {
        if let Some(link) = self.by_index.get(&index).and_then(|id| self.links.get_mut(id)) {
            link.unsent += 1;
        }
    }

    /// Counts packets that the kernel dropped on `link` before we could read them.
    pub fn note_unread(&mut self, link: &str, count: u64) {
        if let Some(link) = self.links.get_mut(link) {
            link.unread += count;
        }
    }

    /// Makes, revises and removes the sources that `change` names, and adds to it what comes of that.
    pub fn follow(&mut self, now: Instant, site: &Site, change: &mut SiteChange) {
        for id in &change.links {
            let was_there = self.links.contains_key(id);
            self.renew(now, site, id);
            change.has_other_links |= self.links.contains_key(id) != was_there;
        }
        for id in &change.configured_services {
            if let Some(engine) = self.wake(id) {
                engine.pin(now, configured_records(&site.config, id));
            }
        }
        if change.is_reload || self.remotes().count() != site.config.remotes.len() {
            self.update_remotes(now, &site.config, change);
        }
        for id in &change.links {
            self.restore_holds(now, id);
        }
    }

    /// Runs the timers of the sources that are awake, and returns the records that came or went there.
    pub fn take_changes(&mut self, now: Instant) -> Vec<(LinkId, Arc<Record>)> {
        let mut changes = Vec::new();
        while let Some(id) = self.woken.pop_first() {
            let Some(link) = self.links.get_mut(&id) else { continue };
            let _link = link_span(&id);
            link.engine.handle_timeout(now);
            changes.extend(std::iter::from_fn(|| link.engine.poll_change()).map(|record| (id.clone(), record)));
            self.sending.insert(id);
        }
        self.take_remote_changes(now, &mut changes);
        changes
    }

    /// Ends the turn of every source that has one, with what it has to send.
    pub fn transmit(&mut self, now: Instant, out: &mut VecDeque<Output>, limit_hits: &mut LimitHits) {
        out.extend(self.take_commands(now, limit_hits).into_iter().map(|command| Output::Remote(Box::new(command))));
        self.sending.append(&mut self.woken);
        while let Some(id) = self.sending.pop_first() {
            let Some(Link { state, engine, .. }) = self.links.get_mut(&id) else { continue };
            let _link = link_span(&id);
            while let Ok(interface) = *state
                && let Some((Sender { family, address: from }, packet)) = engine.poll_transmit(now)
            {
                out.push_back(Output::Mdns { interface, from, to: Destination::Group(family), packet });
            }
            for (limit, count) in engine.take_limit_hits() {
                limit_hits.note(now, limit, count, format_args!("link {}", id.escape_debug()));
            }
            self.timers.set(id, engine.poll_timeout(now));
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next().into_iter().chain(self.remotes.timers.next()).min()
    }

    /// Makes, revises or removes the link `id`, as the layout has it.
    fn renew(&mut self, now: Instant, site: &Site, id: &LinkId) {
        let old = self.links.remove(id);
        // Another link may have the index by now.
        if let Some(Link { state: Ok(index), .. }) = &old
            && self.by_index.get(index) == Some(id)
        {
            self.by_index.remove(index);
        }
        let Some(plan) = site.zones.layout.plan(id).cloned() else {
            let holds = old.iter().flat_map(|old| old.engine.holds());
            self.abandon(id, holds.map(|(question, count)| (Hold::new(question, Hops::FIRST), count)));
            return info!("link {} is gone", id.escape_debug());
        };
        let link = Link::revise(now, site, plan, old, &mut self.rng);
        if let Ok(index) = link.state {
            self.by_index.insert(index, id.clone());
        }
        self.links.insert(id.clone(), link);
        self.woken.insert(id.clone());
    }
}

/// An engine does not know the name of its link, so this adds it to what the engine logs.
fn link_span(id: &str) -> EnteredSpan {
    debug_span!(target: "linkzone::mdns", "link", name = id).entered()
}
