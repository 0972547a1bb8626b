//! Live answer sets, shared by all who subscribe to the same question with the same view, and their differences.
//!
//! A set is made of the same verdicts as a plain query's answer. Each member remembers the names that its verdict
//! rests on, so a change costs work only for the members that it touches.

mod live;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::live::{Candidate, LiveSet, Member};
use crate::support::{Index, Quota};
use crate::transport::{Output, Route};
use crate::wire::{Name, Question, Record, TTL_REMOVE, Type};
use crate::zone::{Feed, LinkId, MAX_TTL, Site, Source, Verdict, View, Viewer};

/// A crowd that joins a group at once must not cost a pass over its links for each subscriber.
const RENEWAL_GAP: Duration = Duration::from_millis(500);

/// Names a live set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WatchId(u64);

/// Why a question cannot be watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It is in none of our zones.
    NotOurs,
    /// Its link has too many watches.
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

/// What a live front end acts on.
#[derive(Debug)]
pub struct Context<'a> {
    /// The time.
    pub now: Instant,
    /// The links and zones.
    pub site: &'a mut Site,
    /// The live sets.
    pub watches: &'a mut Watches,
    /// What the server is to do.
    pub out: &'a mut VecDeque<Output>,
}

/// Every live set.
#[derive(Debug, Default)]
pub struct Watches {
    watches: BTreeMap<WatchId, Watch>,
    by_question: HashMap<(Question, View), WatchId>,
    /// The watches for which a record that answers a question is a candidate.
    by_feed: Index<(LinkId, Question), WatchId>,
    /// The members whose verdict rests on a name.
    by_need: Index<(LinkId, Name), (WatchId, Arc<Record>)>,
    /// The members to judge again.
    stale: BTreeSet<(WatchId, Candidate)>,
    changed: BTreeSet<WatchId>,
    /// The watched questions of each link, and under `None` of all.
    quotas: HashMap<Option<LinkId>, Quota>,
    last_id: u64,
}

#[derive(Debug)]
struct Watch {
    question: Question,
    /// The link that it is about as that link names it, or `None` for a question in a zone.
    link: Option<LinkId>,
    /// Its first subscriber, in whose name it asks the links.
    founder: IpAddr,
    viewer: Viewer,
    subscribers: usize,
    /// When its links were last told of a new subscriber.
    renewed: Option<Instant>,
    /// The quotas against which it counts.
    charged: Vec<Option<LinkId>>,
    source: Source,
    members: BTreeMap<Candidate, Member>,
    set: LiveSet,
}

impl Watch {
    fn new(question: Question, viewer: Viewer, founder: IpAddr, charged: Vec<Option<LinkId>>) -> Self {
        let (source, members, set) = Default::default();
        Self { question, link: None, founder, viewer, subscribers: 1, renewed: None, charged, source, members, set }
    }

    /// Where its answers come from now.
    fn locate(&self, site: &Site) -> Source {
        match &self.link {
            Some(link) if site.link(link).is_none() => Source::default(),
            Some(link) => Source::Links(vec![Feed::untranslated(link.clone(), self.question.clone())]),
            None => source_of(site, &self.question, &self.viewer).unwrap_or_default(),
        }
    }
}

impl Watches {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.watches.len()
    }

    /// Adds the subscriber at the end of `by` to its set for `question`, which is made if need be.
    pub fn join(&mut self, now: Instant, site: &mut Site, question: &Question, by: Route) -> Result<WatchId, Refusal> {
        let viewer = site.viewer(by);
        if let Some(id) = self.share(question, &viewer.view) {
            self.renew(now, site, id, by.client());
            return Ok(id);
        }
        let source = source_of(site, question, &viewer).ok_or(Refusal::NotOurs)?;
        let (limits, mut charged) = (site.config().limits, Vec::new());
        let caps = |feed: &Feed| [(Some(feed.link.clone()), limits.watches_per_link), (None, limits.watched_questions)];
        for (quota, cap) in source.feeds().iter().flat_map(caps) {
            if !self.quotas.entry(quota.clone()).or_default().take_fairly(by.client(), cap) {
                self.refund(&charged, by.client());
                return Err(Refusal::Full);
            }
            charged.push(quota);
        }
        let id = self.create(now, site, Watch::new(question.clone(), viewer, by.client(), charged), source);
        self.renew(now, site, id, by.client());
        Ok(id)
    }

    /// Makes a set for `question` on `link`, untranslated and with nothing hidden. It has this one subscriber.
    pub fn join_link(
        &mut self,
        now: Instant,
        site: &mut Site,
        link: &LinkId,
        question: &Question,
        client: IpAddr,
    ) -> WatchId {
        let viewer = Viewer { view: View::default(), reached: client };
        let watch = Watch { link: Some(link.clone()), ..Watch::new(question.clone(), viewer, client, Vec::new()) };
        let source = watch.locate(site);
        self.create(now, site, watch, source)
    }

    /// Moves the subscriber at the end of `by` to another set if what it may see has changed. Returns that set, and
    /// how it differs. No cap refuses this.
    pub fn review(&mut self, now: Instant, site: &mut Site, old: WatchId, by: Route) -> Option<Difference> {
        let viewer = site.viewer(by);
        let question = self.watches.get(&old).filter(|watch| watch.viewer.view != viewer.view)?.question.clone();
        let watch = self.share(&question, &viewer.view).unwrap_or_else(|| {
            let source = source_of(site, &question, &viewer).unwrap_or_default();
            self.create(now, site, Watch::new(question, viewer, by.client(), Vec::new()), source)
        });
        let added = self.records(watch).filter(|(record, _)| self.ttl(old, record).is_none());
        let removed = self.records(old).filter(|(record, _)| self.ttl(watch, record).is_none());
        let changes =
            added.chain(removed.map(|(record, _)| (record, TTL_REMOVE))).map(|(it, ttl)| (it.clone(), ttl)).collect();
        self.leave(now, site, old);
        Some(Difference { watch, changes })
    }

    /// Takes a subscriber away. The links are no longer asked once the last has gone.
    pub fn leave(&mut self, now: Instant, site: &mut Site, id: WatchId) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        watch.subscribers -= 1;
        if watch.subscribers == 0 {
            self.connect(now, site, id, Source::default());
            if let Some(watch) = self.watches.remove(&id) {
                self.refund(&watch.charged, watch.founder);
                self.by_question.remove(&(watch.question, watch.viewer.view));
            }
        }
    }

    /// The records of a set with their TTLs, as of the last [`Self::poll_differences`].
    pub fn records(&self, id: WatchId) -> impl Iterator<Item = (&Record, u32)> {
        self.watches.get(&id).into_iter().flat_map(|watch| watch.set.iter())
    }

    /// The TTL of `record`, if it is in the set.
    pub fn ttl(&self, id: WatchId, record: &Record) -> Option<u32> {
        self.watches.get(&id)?.set.ttl(record)
    }

    /// Notes that `record` came or went on `link`.
    pub fn notice(&mut self, link: &LinkId, record: &Arc<Record>) {
        let feeds = [record.rtype, Type::ANY].map(|rtype| (link.clone(), Question::new(record.name.clone(), rtype)));
        let own = feeds.into_iter().flat_map(|feed| self.by_feed.get(feed)).map(|&id| (id, record));
        // A service can make the addresses of its host visible.
        let names = [&record.name].into_iter().chain(record.data.target().filter(|_| record.rtype != Type::PTR));
        let dependent = names.flat_map(|name| self.by_need.get((link.clone(), name.clone()))).map(|(id, it)| (*id, it));
        self.stale.extend(own.chain(dependent).map(|(id, member)| (id, (link.clone(), member.clone()))));
    }

    /// Finds every set's source again, as the zones have changed, and with `reread` judges all members anew. A set
    /// whose zone is gone is empty until that returns.
    pub fn relocate(&mut self, now: Instant, site: &mut Site, reread: bool) {
        let sources = self.watches.iter().map(|(&id, it)| (id, it.locate(site)));
        let moved: Vec<_> = sources.filter(|(id, source)| reread || self.watches[id].source != *source).collect();
        moved.into_iter().for_each(|(id, source)| self.connect(now, site, id, source));
    }

    /// Brings the sets up to date, and returns how they changed.
    pub fn poll_differences(&mut self, now: Instant, site: &mut Site) -> Vec<Difference> {
        while let Some((id, candidate)) = self.stale.pop_first() {
            self.judge(now, site, id, candidate);
        }
        let difference =
            |watch| Some(Difference { watch, changes: self.watches.get_mut(&watch)?.set.take_difference() });
        std::mem::take(&mut self.changed)
            .into_iter()
            .filter_map(difference)
            .filter(|it| !it.changes.is_empty())
            .collect()
    }

    /// Has the links asked again for a new subscriber.
    fn renew(&mut self, now: Instant, site: &mut Site, id: WatchId, client: IpAddr) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        if watch.renewed.is_some_and(|at| now < at + RENEWAL_GAP) {
            return;
        }
        watch.renewed = Some(now);
        for feed in watch.source.feeds() {
            if let Some(engine) = site.engine(&feed.link) {
                engine.renew(now, &feed.question, client);
            }
        }
    }

    fn share(&mut self, question: &Question, view: &View) -> Option<WatchId> {
        let id = *self.by_question.get(&(question.clone(), view.clone()))?;
        self.watches.get_mut(&id)?.subscribers += 1;
        Some(id)
    }

    fn create(&mut self, now: Instant, site: &mut Site, watch: Watch, source: Source) -> WatchId {
        self.last_id += 1;
        let id = WatchId(self.last_id);
        if watch.link.is_none() {
            self.by_question.insert((watch.question.clone(), watch.viewer.view.clone()), id);
        }
        self.watches.insert(id, watch);
        self.connect(now, site, id, source);
        // The first subscriber starts from the set as it is, not from a difference.
        self.watches.get_mut(&id).map(|watch| watch.set.take_difference());
        id
    }

    /// Makes `source` the source of a watch. New holds come before old ones end, so that a question that stays is
    /// not started again.
    fn connect(&mut self, now: Instant, site: &mut Site, id: WatchId, source: Source) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        let old = std::mem::replace(&mut watch.source, source);
        let mut candidates: BTreeSet<_> = watch.members.keys().cloned().collect();
        for (feed, question) in candidate_questions(&old) {
            self.by_feed.remove((feed.link.clone(), question), id);
        }
        for feed in watch.source.feeds() {
            if let Some(engine) = site.engine(&feed.link) {
                engine.hold(now, &feed.question, watch.founder);
            }
        }
        for (feed, question) in candidate_questions(&watch.source) {
            if let Some(link) = site.link(&feed.link) {
                let cached = link.engine.cache().answers(&question);
                candidates.extend(cached.map(|(record, _)| (feed.link.clone(), record.clone())));
            }
            self.by_feed.insert((feed.link.clone(), question), id);
        }
        old.feeds().iter().for_each(|feed| release(site, &feed.link, &feed.question));
        let is_answer = |record: &&Record| watch.question.matches(record);
        watch.source.fixed().iter().filter(is_answer).for_each(|record| watch.set.add(record.clone(), MAX_TTL));
        old.fixed().iter().filter(is_answer).for_each(|record| watch.set.remove(record));
        self.changed.insert(id);
        candidates.into_iter().for_each(|candidate| self.judge(now, site, id, candidate));
    }

    /// Brings one member in line with the cache.
    fn judge(&mut self, now: Instant, site: &mut Site, id: WatchId, candidate: Candidate) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        let (link, record) = &candidate;
        let origin =
            candidate_questions(&watch.source).find(|(feed, question)| feed.link == *link && question.matches(record));
        let new = origin.and_then(|(feed, _)| {
            let (cached, entry) = site.link(link)?.engine.cache().get(record)?;
            let judgement = site.judge(now, feed, &watch.viewer.view, cached);
            // What is unsure is pushed once it is sure, so no subscriber sees a service flicker.
            let shown =
                judgement.record.filter(|it| judgement.verdict == Verdict::Usable && watch.question.is_answered_by(it));
            Some(Member { shown: shown.map(|it| (it, entry.ttl())), needs: judgement.needs })
        });
        let old = watch.members.remove(&candidate);
        let entry = |need: &Question| ((link.clone(), need.name.clone()), (id, record.clone()));
        let old_needs = old.iter().flat_map(|member| &member.needs);
        old_needs.clone().map(entry).for_each(|(key, value)| self.by_need.remove(key, value));
        if let Some(member) = new {
            for need in &member.needs {
                let (key, value) = entry(need);
                self.by_need.insert(key, value);
                if let Some(engine) = site.engine(link) {
                    engine.hold(now, need, watch.founder);
                }
            }
            member.shown.iter().for_each(|(record, ttl)| watch.set.add(record.clone(), *ttl));
            watch.members.insert(candidate.clone(), member);
        }
        old_needs.for_each(|need| release(site, link, need));
        old.and_then(|member| member.shown).inspect(|(record, _)| watch.set.remove(record));
        self.changed.insert(id);
    }

    fn refund(&mut self, links: &[Option<LinkId>], client: IpAddr) {
        for link in links {
            let quota = self.quotas.entry(link.clone()).or_default();
            quota.release(client);
            if quota.total() == 0 {
                self.quotas.remove(link);
            }
        }
    }
}

fn source_of(site: &Site, question: &Question, viewer: &Viewer) -> Option<Source> {
    site.locate(question, viewer).filter(|location| location.apex.is_some()).map(|it| it.source)
}

/// The questions whose cached answers may be in a set, each with its feed. An alias matches a subscription of any type
/// (RFC 8765 §2), but as in a plain query, one link's alias cannot stand for a name that several links share.
fn candidate_questions(source: &Source) -> impl Iterator<Item = (&Feed, Question)> {
    let alias = match source.feeds() {
        [feed] => Some((feed, Question::new(feed.question.name.clone(), Type::CNAME))),
        _ => None,
    };
    source.feeds().iter().map(|feed| (feed, feed.question.clone())).chain(alias)
}

fn release(site: &mut Site, link: &LinkId, question: &Question) {
    if let Some(engine) = site.engine(link) {
        engine.release(question);
    }
}
