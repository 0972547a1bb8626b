//! The remotes among the site's sources: which groups have them, and what their records are to a client.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use rand::RngExt;
use tracing::info;

use super::{Feed, Hold, Judgement, LinkId, Reason, Shift, Site, Verdict, View};
use crate::config::{Config, GroupConfig};
use crate::remote::{Command, Hops, News, Remote, Ticket};
use crate::support::Timers;
use crate::wire::{InstanceName, Name, Question, Record, Type};

/// Every remote, and when each has its turn.
#[derive(Debug, Default)]
pub(super) struct Remotes {
    by_name: BTreeMap<LinkId, Remote>,
    /// The remotes of each group that has any.
    by_group: HashMap<Name, Vec<LinkId>>,
    touched: BTreeSet<LinkId>,
    timers: Timers<LinkId>,
    /// The last commands of those that are gone.
    farewells: Vec<Command>,
}

impl Site {
    /// Every remote.
    pub fn remotes(&self) -> impl Iterator<Item = &Remote> {
        self.remotes.by_name.values()
    }

    /// One remote.
    pub fn remote(&self, name: &str) -> Option<&Remote> {
        self.remotes.by_name.get(name)
    }

    /// The names of the remotes that the group at `apex` lists.
    pub fn remotes_of(&self, apex: &Name) -> &[LinkId] {
        self.remotes.by_group.get(apex).map_or(&[], Vec::as_slice)
    }

    /// Takes what has come of a remote's command.
    pub fn receive_remote(&mut self, now: Instant, ticket: &Ticket, news: News) {
        if let Some(remote) = self.remote_mut(&ticket.remote) {
            remote.receive(now, ticket, news);
        }
    }

    /// When the remotes next have something to do.
    pub fn poll_remote_timeout(&self) -> Option<Instant> {
        self.remotes.timers.next()
    }

    /// What the server is to do for the remotes.
    pub fn take_commands(&mut self, now: Instant) -> Vec<Command> {
        let mut commands = std::mem::take(&mut self.remotes.farewells);
        while let Some(name) = self.remotes.touched.pop_first() {
            let Some(remote) = self.remotes.by_name.get_mut(&name) else { continue };
            commands.extend(std::iter::from_fn(|| remote.poll_command()));
            for overflow in remote.take_overflows() {
                self.overflows.note(now, overflow, 1, format_args!("remote {name}"));
            }
            self.remotes.timers.set(name, remote.poll_timeout(now));
        }
        commands
    }

    /// A remote, to act on. This touches it.
    pub(super) fn remote_mut(&mut self, name: &LinkId) -> Option<&mut Remote> {
        let remote = self.remotes.by_name.get_mut(name)?;
        self.remotes.touched.insert(name.clone());
        Some(remote)
    }

    /// Runs the remotes' timers, and adds the records that came or went there to `changes`.
    pub(super) fn take_remote_changes(&mut self, now: Instant, changes: &mut Vec<(LinkId, Arc<Record>)>) {
        let Remotes { by_name, touched, timers, .. } = &mut self.remotes;
        touched.extend(std::iter::from_fn(|| timers.pop(now)));
        for name in touched.iter() {
            let Some(remote) = by_name.get_mut(name) else { continue };
            remote.handle_timeout(now);
            changes.extend(remote.take_changes().into_iter().map(|record| (name.clone(), record)));
        }
    }

    /// Brings the remotes in line with the configuration.
    pub(super) fn update_remotes(&mut self, now: Instant, shift: &mut Shift) {
        let (config, remotes) = (&self.config, &mut self.remotes);
        let mut old = std::mem::take(&mut remotes.by_name);
        for given in &config.remotes {
            let name = given.name.value.clone();
            let mut remote = old.remove(&name).unwrap_or_else(|| {
                shift.links.insert(name.clone());
                // News may still be on its way to an earlier remote of this name.
                Remote::new(now, given.clone(), config.limits, self.rng.random_range(..u64::MAX / 2))
            });
            remote.configure(now, given.clone(), config.limits);
            remotes.touched.insert(name.clone());
            remotes.by_name.insert(name, remote);
        }
        let old_groups = std::mem::replace(&mut remotes.by_group, groups_of(config));
        let differs = |apex: &&Name| old_groups.get(*apex) != remotes.by_group.get(*apex);
        shift.zones.extend(old_groups.keys().chain(remotes.by_group.keys()).filter(differs).cloned());
        for (name, mut remote) in old {
            info!("remote {name} is gone");
            remote.close_all(now);
            self.remotes.farewells.extend(std::iter::from_fn(|| remote.poll_command()));
            self.abandon(&name, remote.holds().map(|(question, hops, count)| (Hold::new(question, hops), count)));
            shift.links.insert(name);
        }
    }

    /// Judges `cached`, a PTR record of `remote`. The other proxy has judged whether it is usable.
    pub(super) fn judge_remote(
        &self,
        now: Instant,
        remote: &Remote,
        feed: &Feed,
        view: &View,
        cached: &Record,
    ) -> Judgement {
        let mut judgement = Judgement { verdict: Verdict::Hidden, record: None, needs: Vec::new(), wait: None };
        let Some(target) = cached.data.target() else { return judgement };
        let is_visible = view.admits(&feed.link, cached).unwrap_or_else(|| {
            // Where the rules pick among a type's instances, the type is listed only if a visible one is there.
            let browse = Question::new(target.clone(), Type::PTR);
            let mut pointers = remote.answers(&browse, Hops::FIRST);
            let is_there = pointers.any(|it| !self.is_echo(it) && view.admits(&feed.link, it) == Some(true));
            judgement.wait = remote.gathering(now, &browse, Hops::FIRST);
            judgement.needs.push(browse);
            is_there
        });
        if is_visible {
            judgement.record = feed.mapping.translate(cached).filter(|_| !self.is_echo(cached));
            judgement.verdict = match judgement.record {
                Some(_) => Verdict::Usable,
                None if self.is_echo(cached) => Verdict::Suppressed(Reason::Echo),
                None => Verdict::Suppressed(Reason::TooLong),
            };
        }
        judgement
    }

    /// Passes on a dispute of `record`, which is in none of our zones, if a client with `view` may know of it.
    pub(super) fn reconfirm_remote(&mut self, now: Instant, view: &View, record: &Record) -> bool {
        let may_know = |name: &str| match InstanceName::parse(&record.name) {
            Some(_) => view.sees_instance(name, &record.name, None),
            None => view.sees_hosts(name),
        };
        let is_its = |(name, remote): &(&LinkId, &Remote)| remote.speaks_for(record) && may_know(name);
        let Some((name, _)) = self.remotes.by_name.iter().find(is_its) else { return false };
        // Only we know a browse by its name in `.local`.
        let name = Some(name.clone()).filter(|_| !record.name.is_within(Name::local()));
        name.and_then(|name| self.remote_mut(&name)).is_some_and(|remote| remote.reconfirm(now, record))
    }

    /// Whether a remote's `record` leads into a zone of ours. What is there, we know first-hand, under our own rules.
    pub(super) fn is_echo(&self, record: &Record) -> bool {
        record.data.target().is_some_and(|target| self.layout.zone_of(target).is_some())
    }
}

fn groups_of(config: &Config) -> HashMap<Name, Vec<LinkId>> {
    let members = |group: &GroupConfig| {
        let names = config.remotes.iter().map(|remote| remote.name.value.clone());
        names.filter(|name| group.links.is_empty() || group.links.iter().any(|it| it.matches(name))).collect()
    };
    let groups = config.groups.iter().map(|group| (group.domain.value.as_name().clone(), members(group)));
    groups.filter(|(_, members): &(_, Vec<_>)| !members.is_empty()).collect()
}
