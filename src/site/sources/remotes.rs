//! The remotes, and when each has its turn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use rand::RngExt;
use tracing::info;

use crate::config::Config;
use crate::remote::{Command, Hops, News, Remote, Ticket};
use crate::site::{Hold, LinkId, SiteChange, Sources};
use crate::support::{LimitHits, Timers};
use crate::wire::{Name, Question, Record, Type};

#[derive(Debug, Default)]
pub(super) struct Remotes {
    by_name: BTreeMap<LinkId, Remote>,
    woken: BTreeSet<LinkId>,
    pub timers: Timers<LinkId>,
    /// The last commands of those that are gone.
    farewells: Vec<Command>,
}

impl Sources {
    pub fn remotes(&self) -> impl Iterator<Item = &Remote> {
        self.remotes.by_name.values()
    }

    pub fn remote(&self, name: &str) -> Option<&Remote> {
        self.remotes.by_name.get(name)
    }

    /// Takes what has come of a remote's command.
    pub fn receive_remote(&mut self, now: Instant, ticket: &Ticket, news: News) {
        if let Some(remote) = self.wake_remote(&ticket.remote) {
            remote.receive(now, ticket, news);
        }
    }

    /// Has the link of the service `instance` of the remote `source` checked for it. `false` if that cannot be now.
    pub fn dispute_remote_service(&mut self, now: Instant, source: &LinkId, instance: &Name) -> bool {
        let Some(remote) = self.wake_remote(source) else { return false };
        let question = Question::new(instance.clone(), Type::SRV);
        let mut is_sent = true;
        for record in remote.answers(&question, Hops::FIRST).cloned().collect::<Vec<_>>() {
            is_sent &= remote.dispute(now, &record);
        }
        is_sent
    }

    /// What the server is to do for the remotes.
    pub(super) fn take_commands(&mut self, now: Instant, limit_hits: &mut LimitHits) -> Vec<Command> {
        let mut commands = std::mem::take(&mut self.remotes.farewells);
        while let Some(name) = self.remotes.woken.pop_first() {
            let Some(remote) = self.remotes.by_name.get_mut(&name) else { continue };
            commands.extend(std::iter::from_fn(|| remote.poll_command()));
            for limit_hit in remote.take_limit_hits() {
                limit_hits.note(now, limit_hit, 1, format_args!("remote {name}"));
            }
            self.remotes.timers.set(name, remote.poll_timeout(now));
        }
        commands
    }

    /// Schedules a turn for a remote, and gives it to act on.
    pub(in crate::site) fn wake_remote(&mut self, name: &LinkId) -> Option<&mut Remote> {
        let remote = self.remotes.by_name.get_mut(name)?;
        self.remotes.woken.insert(name.clone());
        Some(remote)
    }

    /// Runs the remotes' timers, and adds the records that came or went there to `changes`.
    pub(super) fn take_remote_changes(&mut self, now: Instant, changes: &mut Vec<(LinkId, Arc<Record>)>) {
        let Remotes { by_name, woken, timers, .. } = &mut self.remotes;
        woken.extend(std::iter::from_fn(|| timers.pop(now)));
        for name in woken.iter() {
            let Some(remote) = by_name.get_mut(name) else { continue };
            remote.handle_timeout(now);
            changes.extend(remote.take_changes().into_iter().map(|record| (name.clone(), record)));
        }
    }

    /// Brings the remotes in line with the configuration.
    pub(super) fn update_remotes(&mut self, now: Instant, config: &Config, site_change: &mut SiteChange) {
        let remotes = &mut self.remotes;
        let mut old = std::mem::take(&mut remotes.by_name);
        for given in &config.remotes {
            let name = given.name.value.clone();
            let mut remote = old.remove(&name).unwrap_or_else(|| {
                site_change.links.insert(name.clone());
                // News may still be on its way to an earlier remote of this name.
                Remote::new(now, given.clone(), config.limits, self.rng.random_range(..u64::MAX / 2))
            });
            remote.configure(now, given.clone(), config.limits);
            remotes.woken.insert(name.clone());
            remotes.by_name.insert(name, remote);
        }
        for (name, mut remote) in old {
            info!("remote {name} is gone");
            remote.close_all(now);
            self.remotes.farewells.extend(std::iter::from_fn(|| remote.poll_command()));
            self.abandon(&name, remote.holds().map(|(question, hops, count)| (Hold::new(question, hops), count)));
            site_change.links.insert(name);
        }
    }
}
