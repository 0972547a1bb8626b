//! Live answer sets, and their differences.
//!
//! A topic holds the answers to one question, made of the same verdicts as a plain query's answer. Whether a service is
//! usable is a fact about its link, so each is judged once for all views. A watch is a topic as one view sees it, and
//! stores nothing of its own. Each member remembers the names that its verdict rests on, so a change costs work only
//! for the members that it touches. Reading many links is long work, and goes in slices.

mod context;
mod set;
mod topic;
mod topics;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

pub use self::context::Context;
use self::set::{Progress, SubscriberFilter};
use self::topic::{Topic, TopicId, TopicKey};
use self::topics::Topics;
use crate::exchange::Route;
use crate::site::{LinkId, Site, SiteChange, Sources, View};
use crate::support::Index;
use crate::wire::{Question, Record, TTL_REMOVE};

/// How many members are looked at for one part of a set, however few of them the subscriber may see.
const MAX_PART_MEMBERS: usize = 2048;

/// Names a live set as some subscribers see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WatchId(u64);

/// Why a question cannot be watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WatchRefusal {
    /// It is in none of our zones.
    NotOurs,
    /// Its links have too many watches.
    Full,
}

/// How one set changed.
#[derive(Debug)]
pub struct Difference {
    /// The set.
    pub watch: WatchId,
    /// Each record with its TTL, or with [`TTL_REMOVE`].
    pub changes: Vec<(Record, u32)>,
}

/// What is left after one part of a set has been given to a new subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    /// Nothing, and the subscriber now has this watch, together with the others of its view.
    None(WatchId),
    /// More parts.
    More,
    /// Nothing yet, as some links are still being read.
    Later,
}

/// Every live set.
#[derive(Debug, Default)]
pub struct Watches {
    topics: Topics,
    watches: BTreeMap<WatchId, WatchState>,
    /// Those whose subscribers have the whole set. One that is still being told has a watch of its own.
    shared: HashMap<(TopicId, View), WatchId>,
    by_topic: Index<TopicId, WatchId>,
    last_id: u64,
}

#[derive(Debug)]
struct WatchState {
    topic: TopicId,
    view: View,
    filter: SubscriberFilter,
    subscribers: usize,
}

impl Watches {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.watches.len()
    }

    /// Whether the links are being asked for `question` already, so that one more client with `view` costs little.
    pub fn is_followed(&self, site: &Site, question: &Question, view: &View) -> bool {
        self.topics.has(&subject(site, question, view))
    }

    /// Adds a subscriber to the set for `question` on `link`, untranslated and with nothing hidden.
    pub fn join_link(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &Sources,
        link: &LinkId,
        question: &Question,
        client: IpAddr,
    ) -> WatchId {
        let subject = TopicKey { question: question.clone(), link: Some(link.clone()), view: View::default() };
        let topic = self.topics.join_freely(now, site, sources, subject, client);
        self.watch(topic, View::default(), Progress::End)
    }

    /// Has the links of a set asked again for `client`, unless they were lately.
    pub fn renew(&mut self, now: Instant, id: WatchId, client: IpAddr) {
        if let Some(watch) = self.watches.get(&id) {
            self.topics.renew(now, watch.topic, client);
        }
    }

    /// The next records for a subscriber that joined gradually, of about `bytes` in all. From now on it gets their
    /// differences.
    pub fn next_part(&mut self, id: WatchId, bytes: usize) -> (Vec<(Record, u32)>, Rest) {
        let Some((watch, topic)) = self.find(id) else { return (Vec::new(), Rest::None(id)) };
        let (mut records, mut size, mut progress) = (Vec::new(), 0, watch.filter.progress.clone());
        let mut members = topic.set.walk(&watch.filter, &watch.filter.progress);
        for (candidate, shown) in members.by_ref().take(MAX_PART_MEMBERS) {
            progress = Progress::At(candidate);
            if let Some((record, ttl)) = shown {
                size += 12 + record.data.to_wire().len();
                records.push((record.clone(), ttl));
            }
            if size >= bytes {
                break;
            }
        }
        let has_more = members.next().is_some();
        drop(members);
        if has_more || topic.is_reading() {
            if let Some(watch) = self.watches.get_mut(&id) {
                watch.filter.progress = progress;
            }
            return (records, if has_more { Rest::More } else { Rest::Later });
        }
        let (topic, view) = (watch.topic, watch.view.clone());
        self.drop_subscriber(id);
        (records, Rest::None(self.watch(topic, view, Progress::End)))
    }

    /// The watch for the subscriber of `old` at the end of `by`, if what it may see has changed. No cap refuses this.
    /// The subscriber must then get [`Self::difference_between`] the two, and leave `old`.
    pub fn review(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        old: WatchId,
        by: Route,
    ) -> Option<WatchId> {
        let view = site.viewer(by).view;
        let (watch, topic) = self.find(old).filter(|(watch, _)| watch.view != view)?;
        let (subject, progress) = (subject(site, &topic.subject.question, &view), watch.filter.progress.clone());
        let topic = self.topics.join_freely(now, site, sources, subject, by.client());
        // What is not read now would be taken from the subscriber, and given back a moment later.
        self.topics.start(now, site, sources, topic, usize::MAX);
        Some(self.watch(topic, view, progress))
    }

    /// What a subscriber must be told when it moves from the set `old` to `new`.
    pub fn difference_between(&self, old: WatchId, new: WatchId) -> Difference {
        if let Some(((from, topic), (to, _))) = self.find(old).zip(self.find(new))
            && from.topic == to.topic
        {
            return Difference { watch: new, changes: topic.set.difference_between(&from.filter, &to.filter) };
        }
        let added = self.records(new).filter(|(record, _)| self.ttl(old, record).is_none());
        let removed = self.records(old).filter(|(record, _)| self.ttl(new, record).is_none());
        let changes = added.chain(removed.map(|(record, _)| (record, TTL_REMOVE)));
        Difference { watch: new, changes: changes.map(|(record, ttl)| (record.clone(), ttl)).collect() }
    }

    /// Takes a subscriber away. The links are no longer asked once the last has gone.
    pub fn leave(&mut self, id: WatchId) {
        if let Some(topic) = self.drop_subscriber(id) {
            self.topics.leave(topic);
        }
    }

    /// The records of a set with their TTLs, as of the last [`Self::poll_differences`].
    pub fn records(&self, id: WatchId) -> impl Iterator<Item = (&Record, u32)> {
        self.find(id).into_iter().flat_map(|(watch, topic)| topic.set.records(&watch.filter))
    }

    /// At most `most` of them, shared fairly between the links and between the hosts of a crowded one.
    pub fn records_in_turns(&self, id: WatchId, most: usize) -> Vec<&Record> {
        self.find(id).map(|(watch, topic)| topic.set.records_in_turns(&watch.filter, most)).unwrap_or_default()
    }

    /// The TTL of `record`, if it is in the set.
    pub fn ttl(&self, id: WatchId, record: &Record) -> Option<u32> {
        self.find(id).and_then(|(watch, topic)| topic.set.ttl(&watch.filter, record))
    }

    /// Until when it is worth waiting for a better answer than the set is now.
    pub fn wait(&self, now: Instant, site: &Site, sources: &Sources, id: WatchId) -> Option<Instant> {
        self.find(id).and_then(|(watch, topic)| topic.wait(now, site, sources, &watch.view, &watch.filter))
    }

    /// Whether all links of a set have been asked.
    pub fn was_asked(&self, sources: &Sources, id: WatchId) -> bool {
        self.find(id).is_some_and(|(_, topic)| topic.was_asked(sources))
    }

    /// Notes that `record` came or went on `link`.
    pub fn notice(&mut self, now: Instant, link: &LinkId, record: &Arc<Record>) {
        self.topics.notice(now, link, record);
    }

    /// Follows a change of the site.
    pub fn relocate(&mut self, site: &Site, sources: &Sources, site_change: &SiteChange) {
        self.topics.relocate(site, sources, site_change);
    }

    /// When to call [`Self::poll_differences`] even if nothing happens.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.topics.poll_timeout()
    }

    /// Brings the sets up to date, as far as it is time to, and returns how they changed.
    pub fn poll_differences(&mut self, now: Instant, site: &Site, sources: &mut Sources) -> Vec<Difference> {
        let mut differences = Vec::new();
        for id in self.topics.advance(now, site, sources) {
            let Some(topic) = self.topics.get_mut(id) else { continue };
            let changes = topic.set.take_changes();
            if changes.is_empty() {
                continue;
            }
            for watch in self.by_topic.get(id) {
                let Some(WatchState { filter, .. }) = self.watches.get(watch) else { continue };
                differences.push(Difference { watch: *watch, changes: topic.set.difference(&changes, filter) });
            }
        }
        differences.retain(|difference| !difference.changes.is_empty());
        differences
    }

    fn find(&self, id: WatchId) -> Option<(&WatchState, &Topic)> {
        let watch = self.watches.get(&id)?;
        Some((watch, self.topics.get(watch.topic)?))
    }

    /// The watch for one more subscriber of `topic`.
    fn watch(&mut self, topic: TopicId, view: View, progress: Progress) -> WatchId {
        let is_shared = progress == Progress::End;
        let existing = self.shared.get(&(topic, view.clone())).copied().filter(|_| is_shared);
        if let Some((id, watch)) = existing.and_then(|id| Some((id, self.watches.get_mut(&id)?))) {
            watch.subscribers += 1;
            return id;
        }
        self.last_id += 1;
        let id = WatchId(self.last_id);
        if is_shared {
            self.shared.insert((topic, view.clone()), id);
        }
        let is_judged_for_it = self.topics.get(topic).is_some_and(|topic| topic.subject.view == view);
        let filter =
            SubscriberFilter { rules: if is_judged_for_it { View::default() } else { view.clone() }, progress };
        self.by_topic.insert(topic, id);
        self.watches.insert(id, WatchState { topic, view, filter, subscribers: 1 });
        id
    }

    /// Takes a subscriber from a watch, but not yet from its topic, which is returned.
    fn drop_subscriber(&mut self, id: WatchId) -> Option<TopicId> {
        let watch = self.watches.get_mut(&id)?;
        let topic = watch.topic;
        watch.subscribers -= 1;
        if watch.subscribers == 0 {
            if watch.filter.progress == Progress::End {
                self.shared.remove(&(topic, watch.view.clone()));
            }
            self.by_topic.remove(topic, id);
            self.watches.remove(&id);
        }
        Some(topic)
    }
}

fn subject(site: &Site, question: &Question, view: &View) -> TopicKey {
    TopicKey { question: question.clone(), link: None, view: site.zones.view_to_judge_for(question, view) }
}
