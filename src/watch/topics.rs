//! Every topic, the caps on them, and when each gets its turn.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::WatchRefusal;
use super::topic::{Dependents, Topic, TopicId, TopicKey};
use crate::site::{AnswerSource, LinkId, Site, SiteChange, Sources};
use crate::support::{Index, Limit, LimitHit, LimitHits, Quota, Timers};
use crate::wire::{Name, Record};

/// How many members are judged in one slice of long work, and how often there is one. Queries are answered in between.
pub(super) const SLICE: usize = 128;
const SLICE_INTERVAL: Duration = Duration::from_millis(1);
/// How many topics ask a link together with the one whose turn it is: about as many questions as a packet holds.
const COMPANIONS: usize = 48;
/// Telling a subscriber costs about a tenth of this. A topic with many gathers its changes for that long, each.
const PAUSE_PER_SUBSCRIBER: Duration = Duration::from_micros(200);
/// A shorter pause is not worth making.
const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);

const ON_ALL_LINKS: LimitHit = LimitHit::of(Limit::WatchedQuestions, "a subscription or a group's browse was refused");
const ON_ONE_LINK: LimitHit = LimitHit::of(Limit::WatchesPerLink, "a subscription or a group's browse was refused");

#[derive(Debug)]
struct TopicEntry {
    topic: Topic,
    subscribers: usize,
    /// The links against whose caps it counts.
    charged: Vec<LinkId>,
    /// Its subscribers are not told of changes before then.
    pause_ends: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Topics {
    entries: BTreeMap<TopicId, TopicEntry>,
    /// Those that have subscribers. The others are being taken apart.
    by_subject: HashMap<TopicKey, TopicId>,
    by_zone: Index<Option<Name>, TopicId>,
    by_link: Index<LinkId, TopicId>,
    dependents: Dependents,
    /// When each that has stale members is to judge them.
    due: Timers<TopicId>,
    /// Those that have long work, in the order of their turns.
    busy: VecDeque<TopicId>,
    changed: BTreeSet<TopicId>,
    /// What is left of this slice, and when the next begins.
    allowance: usize,
    next_slice: Option<Instant>,
    on_all_links: Quota,
    on_each_link: HashMap<LinkId, Quota>,
    last_id: u64,
}

impl Topics {
    pub fn get(&self, id: TopicId) -> Option<&Topic> {
        self.entries.get(&id).map(|entry| &entry.topic)
    }

    pub fn get_mut(&mut self, id: TopicId) -> Option<&mut Topic> {
        self.entries.get_mut(&id).map(|entry| &mut entry.topic)
    }

    pub fn has(&self, subject: &TopicKey) -> bool {
        self.by_subject.contains_key(subject)
    }

    /// Adds `client` to the topic for `subject`, which is made if it is ours and the caps allow.
    pub fn join(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &Sources,
        limit_hits: &mut LimitHits,
        subject: TopicKey,
        client: IpAddr,
    ) -> Result<TopicId, WatchRefusal> {
        if let Some(id) = self.share(&subject) {
            return Ok(id);
        }
        let (zone, source) = subject.locate(site, sources, client).ok_or(WatchRefusal::NotOurs)?;
        let charged: Vec<_> = source.feeds().iter().map(|feed| feed.link.clone()).collect();
        if let Err(limit_hit) = self.charge(site, &charged, client) {
            limit_hits.note(now, limit_hit, 1, client);
            return Err(WatchRefusal::Full);
        }
        Ok(self.create(now, subject, client, (zone, source), charged))
    }

    /// The same whatever the caps say, for what the administrator has asked for.
    pub fn join_freely(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &Sources,
        subject: TopicKey,
        client: IpAddr,
    ) -> TopicId {
        if let Some(id) = self.share(&subject) {
            return id;
        }
        let location = subject.locate(site, sources, client).unwrap_or_default();
        self.create(now, subject, client, location, Vec::new())
    }

    /// Reads `allowance` members of a topic that has one subscriber, who starts from that and not from a difference.
    pub fn start(&mut self, now: Instant, site: &Site, sources: &mut Sources, id: TopicId, mut allowance: usize) {
        if let Some(TopicEntry { topic, subscribers: 1, .. }) = self.entries.get_mut(&id) {
            topic.work(now, site, sources, &mut self.dependents, &mut allowance);
            topic.set.take_changes();
        }
    }

    /// Has the links of a topic asked again for `client`, who is new.
    pub fn renew(&mut self, now: Instant, id: TopicId, client: IpAddr) {
        self.schedule(id, |topic| topic.renew(now, client));
    }

    pub fn leave(&mut self, id: TopicId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.subscribers -= 1;
        if entry.subscribers > 0 {
            return;
        }
        let Topic { subject, founder, zone, .. } = &entry.topic;
        self.by_subject.remove(subject);
        match &subject.link {
            Some(link) => self.by_link.remove(link.clone(), id),
            None => self.by_zone.remove(zone.clone(), id),
        }
        let (charged, founder) = (std::mem::take(&mut entry.charged), *founder);
        self.refund(&charged, founder);
        self.schedule(id, |topic| topic.set_source(AnswerSource::default()));
        self.changed.insert(id);
    }

    /// Notes that `record` came or went on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, record: &Arc<Record>) {
        for (id, candidate) in self.dependents.of(link, record) {
            if let Some(entry) = self.entries.get_mut(&id) {
                entry.topic.stale.insert(candidate);
                self.due.hasten(id, entry.pause_ends.max(now));
            }
        }
    }

    /// Finds the sources again that `site_change` may have moved. A topic whose zone is gone is empty until that
    /// returns.
    pub fn relocate(&mut self, site: &Site, sources: &Sources, site_change: &SiteChange) {
        self.allowance = SLICE;
        let mut moved = BTreeSet::new();
        for zone in site_change.zones.iter().cloned().map(Some).chain((!site_change.zones.is_empty()).then_some(None)) {
            moved.extend(self.by_zone.get(zone));
        }
        for link in &site_change.links {
            moved.extend(self.by_link.get(link.clone()));
        }
        if site_change.is_reload {
            moved.extend(self.by_subject.values().filter(|&&id| self.get(id).is_some_and(Topic::has_no_links)));
        }
        for id in moved {
            let Some(topic) = self.get(id) else { continue };
            let (zone, source) = topic.subject.locate(site, sources, topic.founder).unwrap_or_default();
            if topic.subject.link.is_none() && topic.zone != zone {
                self.by_zone.remove(topic.zone.clone(), id);
                self.by_zone.insert(zone.clone(), id);
            }
            self.schedule(id, |topic| {
                topic.zone = zone;
                topic.set_source(source);
            });
            self.changed.insert(id);
        }
        if site_change.has_new_verdicts {
            for id in self.by_subject.values().copied().collect::<Vec<_>>() {
                self.schedule(id, Topic::reread);
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.due.next().into_iter().chain(self.next_slice.filter(|_| !self.busy.is_empty())).min()
    }

    /// Does what is due and a slice of the long work. Returns the topics whose sets may have changed.
    pub fn advance(&mut self, now: Instant, site: &Site, sources: &mut Sources) -> BTreeSet<TopicId> {
        while let Some(id) = self.due.pop(now) {
            self.schedule(id, Topic::defer_excess);
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.topic.catch_up(now, site, sources, &mut self.dependents);
            let pause = PAUSE_PER_SUBSCRIBER * entry.subscribers as u32;
            entry.pause_ends = if pause < MIN_PAUSE { now } else { now + pause.min(MAX_PAUSE) };
            self.changed.insert(id);
        }
        if !self.busy.is_empty() && self.next_slice.is_none_or(|at| at <= now) {
            (self.allowance, self.next_slice) = (SLICE, Some(now + SLICE_INTERVAL));
        }
        while self.allowance > 0
            && let Some(id) = self.busy.pop_front()
        {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            let begun = entry.topic.work(now, site, sources, &mut self.dependents, &mut self.allowance);
            let has_work = entry.topic.has_work();
            // A link's packet is what costs, so other topics put their questions in the same one.
            for other in self.busy.iter().take(if begun.is_empty() { 0 } else { COMPANIONS }) {
                if let Some(entry) = self.entries.get_mut(other) {
                    entry.topic.accompany(now, sources, &mut self.dependents, &begun);
                }
            }
            if has_work {
                self.busy.push_back(id);
            }
            self.changed.insert(id);
        }
        let mut changed = std::mem::take(&mut self.changed);
        let deserted: Vec<_> = changed.extract_if(.., |&id| !self.has_subscribers(id)).collect();
        for id in deserted {
            self.take_apart(id);
        }
        changed
    }

    fn has_subscribers(&self, id: TopicId) -> bool {
        self.entries.get(&id).is_some_and(|entry| entry.subscribers > 0)
    }

    /// Drops a topic that has no subscribers, once it has let go of all that it held.
    fn take_apart(&mut self, id: TopicId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.topic.set.take_changes();
        if !entry.topic.has_work() {
            self.entries.remove(&id);
            self.due.set(id, None);
        }
    }

    fn share(&mut self, subject: &TopicKey) -> Option<TopicId> {
        let id = *self.by_subject.get(subject)?;
        self.entries.get_mut(&id)?.subscribers += 1;
        Some(id)
    }

    fn create(
        &mut self,
        now: Instant,
        subject: TopicKey,
        client: IpAddr,
        (zone, source): (Option<Name>, AnswerSource),
        charged: Vec<LinkId>,
    ) -> TopicId {
        self.last_id += 1;
        let id = TopicId(self.last_id);
        match &subject.link {
            Some(link) => self.by_link.insert(link.clone(), id),
            None => self.by_zone.insert(zone.clone(), id),
        }
        self.by_subject.insert(subject.clone(), id);
        let topic = Topic::new(now, id, subject, client);
        self.entries.insert(id, TopicEntry { topic, subscribers: 1, charged, pause_ends: now });
        self.schedule(id, |topic| {
            topic.zone = zone;
            topic.set_source(source);
        });
        id
    }

    /// Changes a topic, and gives it a turn if that has made work.
    fn schedule(&mut self, id: TopicId, change: impl FnOnce(&mut Topic)) {
        let Some(topic) = self.get_mut(id) else { return };
        let had_work = topic.has_work();
        change(topic);
        if topic.has_work() && !had_work {
            self.busy.push_back(id);
        }
    }

    fn charge(&mut self, site: &Site, links: &[LinkId], client: IpAddr) -> Result<(), LimitHit> {
        let limits = site.config.limits;
        if !self.on_all_links.take_many_fairly(client, links.len(), limits.watched_questions) {
            return Err(ON_ALL_LINKS);
        }
        for (done, link) in links.iter().enumerate() {
            if !self.on_each_link.entry(link.clone()).or_default().take_fairly(client, limits.watches_per_link) {
                self.on_all_links.release_many(client, links.len() - done);
                self.refund(&links[..done], client);
                return Err(ON_ONE_LINK);
            }
        }
        Ok(())
    }

    fn refund(&mut self, links: &[LinkId], client: IpAddr) {
        self.on_all_links.release_many(client, links.len());
        for link in links {
            let quota = self.on_each_link.entry(link.clone()).or_default();
            quota.release(client);
            if quota.total() == 0 {
                self.on_each_link.remove(link);
            }
        }
    }
}
