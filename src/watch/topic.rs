//! Keeps one set in step with the caches that its answers come from.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::set::{Candidate, Member, Set, SubscriberFilter};
use crate::site::{
    AnswerSource, Answers, Feed, Hold, Judgement, LinkId, MAX_TTL, Site, Sources, Verdict, View, Viewer, Waits,
};
use crate::support::Index;
use crate::wire::{Name, Question, Record, Shape, Type, service_type};

/// What it costs to ask one link, counted in members judged. It sends two packets.
const LINK_COST: usize = 8;
/// How many changed members are judged at once. More come when a remote or a crowded link is lost.
const MAX_STALE: usize = 1024;
/// New clients make a topic look at whether its links should be asked again, but not each of a crowd: at most after
/// this long, and for each link a little longer.
const RENEWAL_GAP: Duration = Duration::from_millis(500);
const RENEWAL_GAP_PER_LINK: Duration = Duration::from_millis(10);
const MAX_RENEWAL_GAP: Duration = Duration::from_secs(10);
/// By then a topic has been on its links for so long that whatever it lacks is not worth waiting for.
const WARM: Duration = Duration::from_secs(10);
/// How soon to look again at a topic that is still being read.
const READING: Duration = Duration::from_millis(10);
/// However short `negative-wait` is, answers have this long after the links were asked.
const MIN_ROUND: Duration = Duration::from_millis(750);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct TopicId(pub u64);

/// What a topic is about.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct TopicKey {
    pub question: Question,
    /// The link that the question is put to as it stands, or `None` for a question in a zone.
    pub link: Option<LinkId>,
    /// What its members are judged for: a realm alone wherever the rules can be applied afterwards.
    pub view: View,
}

/// Finds the members that a change in a cache concerns.
#[derive(Debug, Default)]
pub(super) struct Dependents {
    /// The topics for which a record that answers a question is a candidate.
    by_feed: Index<(LinkId, Question), TopicId>,
    /// The members whose verdict rests on a name.
    by_need: Index<(LinkId, Name), (TopicId, Arc<Record>)>,
}

#[derive(Debug)]
pub(super) struct Topic {
    id: TopicId,
    pub subject: TopicKey,
    /// Its first subscriber, in whose name it asks the links.
    pub founder: IpAddr,
    /// The apex of its zone, while there is one.
    pub zone: Option<Name>,
    pub set: Set,
    feeds: BTreeMap<LinkId, Feed>,
    /// What it holds on each link.
    connected: BTreeMap<LinkId, Hold>,
    /// The members whose records have changed.
    pub stale: BTreeSet<Candidate>,
    /// The links that are to be read anew, and the members of the one that is being read. This goes in slices.
    unread: BTreeSet<LinkId>,
    backlog: BTreeSet<Candidate>,
    /// The links that are to be asked again, and for whom.
    unasked: Option<(Vec<LinkId>, IpAddr)>,
    /// The members that were waiting for other records when they were judged.
    unsure: BTreeSet<Candidate>,
    created: Instant,
    /// When it last asked a link for a new client.
    renewed: Option<Instant>,
}

impl Dependents {
    /// The members to judge again as `record` came or went on `link`.
    pub fn of(&self, link: &LinkId, record: &Arc<Record>) -> Vec<(TopicId, Candidate)> {
        let feeds = [record.rtype, Type::ANY].map(|rtype| (link.clone(), Question::new(record.name.clone(), rtype)));
        let own = feeds.into_iter().flat_map(|feed| self.by_feed.get(feed)).map(|&id| (id, record));
        // A service can make the addresses of its host visible.
        let names = [&record.name].into_iter().chain(record.data.target().filter(|_| record.rtype != Type::PTR));
        let resting = names.flat_map(|name| self.by_need.get((link.clone(), name.clone())));
        let all = own.chain(resting.map(|(id, member)| (*id, member)));
        all.map(|(id, member)| (id, (link.clone(), member.clone()))).collect()
    }
}

impl TopicKey {
    /// Its zone, and where its answers come from now. `None` if it is not ours.
    pub fn locate(&self, site: &Site, sources: &Sources, client: IpAddr) -> Option<(Option<Name>, AnswerSource)> {
        if let Some(link) = &self.link {
            return Some((None, AnswerSource::Links(vec![sources.feed_of(link, &self.question)?])));
        }
        let location = site.locate(&self.question, &Viewer { view: self.view.clone(), reached: client })?;
        Some((Some(location.apex?), location.source))
    }
}

impl Topic {
    pub fn new(now: Instant, id: TopicId, subject: TopicKey, founder: IpAddr) -> Self {
        Self {
            id,
            subject,
            founder,
            zone: None,
            set: Set::default(),
            feeds: BTreeMap::new(),
            connected: BTreeMap::new(),
            stale: BTreeSet::new(),
            unread: BTreeSet::new(),
            backlog: BTreeSet::new(),
            unasked: None,
            unsure: BTreeSet::new(),
            created: now,
            renewed: None,
        }
    }

    /// Whether some of its links have yet to be read.
    pub fn is_reading(&self) -> bool {
        !self.unread.is_empty() || !self.backlog.is_empty()
    }

    /// Whether its answers are a zone's own records, or there is nowhere for them to come from.
    pub fn has_no_links(&self) -> bool {
        self.feeds.is_empty()
    }

    pub fn has_work(&self) -> bool {
        self.is_reading() || self.unasked.is_some()
    }

    /// Takes its answers from `source` from now on. Only the links whose feeds differ are read again.
    pub fn set_source(&mut self, source: AnswerSource) {
        self.set_fixed(source.fixed());
        let feeds: BTreeMap<_, _> = source.feeds().iter().map(|feed| (feed.link.clone(), feed.clone())).collect();
        let old = std::mem::replace(&mut self.feeds, feeds);
        let differs = |link: &&LinkId| old.get(*link) != self.feeds.get(*link);
        self.unread.extend(old.keys().chain(self.feeds.keys()).filter(differs).cloned());
        if let Some(feed) = self.feeds.values().next().filter(|_| self.set.kind.is_none()) {
            let is_browse = matches!(Shape::of_local(&feed.question.name), Some(Shape::Service | Shape::Subtype));
            self.set.kind = service_type(&feed.question.name).filter(|_| is_browse);
        }
    }

    /// Has all its members judged again.
    pub fn reread(&mut self) {
        self.unread.extend(self.feeds.keys().cloned());
    }

    /// Has the links asked again for `client`, who is new.
    pub fn renew(&mut self, now: Instant, client: IpAddr) {
        let gap = MAX_RENEWAL_GAP.min(RENEWAL_GAP + RENEWAL_GAP_PER_LINK * self.feeds.len() as u32);
        if self.unasked.is_none() && self.renewed.is_none_or(|at| at + gap <= now) {
            self.renewed = Some(now);
            self.unasked = Some((self.feeds.keys().cloned().collect(), client));
        }
    }

    /// Does its long work until that is done or `allowance` is spent. Returns the links that it has begun to read.
    pub fn work(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        dependents: &mut Dependents,
        allowance: &mut usize,
    ) -> Vec<LinkId> {
        let mut begun = Vec::new();
        while *allowance > 0 {
            let cost = if let Some(candidate) = self.backlog.pop_first() {
                self.judge(now, site, sources, dependents, candidate);
                1
            } else if let Some(link) = self.unread.pop_first() {
                self.connect(now, sources, dependents, link.clone());
                begun.push(link);
                LINK_COST
            } else if let Some(cost) = self.ask_next(now, sources) {
                cost
            } else {
                break;
            };
            *allowance = allowance.saturating_sub(cost);
        }
        begun
    }

    /// Begins to read those of `links` that it has yet to, out of turn.
    pub fn accompany(&mut self, now: Instant, sources: &mut Sources, dependents: &mut Dependents, links: &[LinkId]) {
        for link in links {
            if self.unread.remove(link) {
                self.connect(now, sources, dependents, link.clone());
            }
        }
    }

    /// Makes long work of the changed members, if there are too many to judge in one turn.
    pub fn defer_excess(&mut self) {
        if self.stale.len() > MAX_STALE {
            self.backlog.append(&mut self.stale);
        }
    }

    /// Judges the members whose records have changed.
    pub fn catch_up(&mut self, now: Instant, site: &Site, sources: &mut Sources, dependents: &mut Dependents) {
        while let Some(candidate) = self.stale.pop_first() {
            self.judge(now, site, sources, dependents, candidate);
        }
    }

    /// Until when a client with `view`, behind `filter`, should wait for a better answer than the set is now.
    pub fn wait(
        &self,
        now: Instant,
        site: &Site,
        sources: &Sources,
        view: &View,
        filter: &SubscriberFilter,
    ) -> Option<Instant> {
        if self.is_reading() && now < self.created + WARM {
            return Some(now + READING);
        }
        let has_records = self.set.records(filter).next().is_some();
        let is_over = self.renewed.is_none_or(|at| at + site.config.negative_wait.max(MIN_ROUND) <= now);
        if is_over || (has_records && self.created + WARM <= now) {
            return None;
        }
        let mut waits = Waits::default();
        for (link, feed) in &self.feeds {
            waits.add(match self.set.has_spoken(filter, link) {
                true => Answers { site, sources }.wait_for_more(now, feed),
                false => Answers { site, sources }.wait_for_first(now, feed, view),
            });
        }
        for (link, record) in self.unsure.iter().filter(|candidate| filter.admits(candidate)) {
            let judgement =
                self.feeds.get(link).map(|feed| Answers { site, sources }.judge(now, feed, &self.subject.view, record));
            waits.more = waits.more.max(judgement.and_then(|judgement| judgement.wait));
        }
        if has_records { waits.more } else { waits.more.max(waits.first) }
    }

    /// Whether every link has been asked, so that silence means that there is nothing.
    pub fn was_asked(&self, sources: &Sources) -> bool {
        !self.is_reading() && self.feeds.values().all(|feed| sources.was_asked(feed))
    }

    fn set_fixed(&mut self, records: &[Record]) {
        let no_link = LinkId::from("");
        for old in self.set.members_on(&no_link).collect::<Vec<_>>() {
            self.set.replace(&old, None, 0);
        }
        for record in records.iter().filter(|record| self.subject.question.matches(record)).cloned().map(Arc::new) {
            let member = Member { shown: Some(record.clone()), is_hidden: false, needs: Box::default() };
            self.set.replace(&(no_link.clone(), record), Some(member), MAX_TTL);
        }
    }

    /// Asks one more link for a new client, and returns what that cost.
    fn ask_next(&mut self, now: Instant, sources: &mut Sources) -> Option<usize> {
        let (links, client) = self.unasked.as_mut()?;
        let (link, client) = (links.pop(), *client);
        self.renewed = Some(now);
        if links.is_empty() {
            self.unasked = None;
        }
        let Some(feed) = link.and_then(|link| self.feeds.get(&link)) else { return Some(0) };
        // Reading a link for the first time has asked it already.
        if sources.link(&feed.link).is_none_or(|link| !link.engine.needs_renewal(now, &feed.question)) {
            return Some(1);
        }
        sources.wake(&feed.link)?.renew(now, &feed.question, client);
        Some(LINK_COST)
    }

    /// Holds the question of the feed of `link`, if there is one, and queues all that may be a member there.
    fn connect(&mut self, now: Instant, sources: &mut Sources, dependents: &mut Dependents, link: LinkId) {
        let (old, feed) = (self.connected.remove(&link), self.feeds.get(&link));
        // What stays is held anew before it is let go, and so is not started again.
        if let Some(feed) = feed {
            sources.hold(now, &link, &feed.hold(), self.founder);
            self.connected.insert(link.clone(), feed.hold());
        }
        if let Some(old) = old {
            sources.release(now, &link, &old);
            for question in candidate_questions(&old.question) {
                dependents.by_feed.remove((link.clone(), question), self.id);
            }
        } else if let Some((feed, engine)) = feed.zip(sources.wake(&link)) {
            engine.renew(now, &feed.question, self.founder);
        }
        self.backlog.extend(self.set.members_on(&link));
        let Some(feed) = feed else { return };
        for question in candidate_questions(&feed.question) {
            self.backlog.extend(sources.answers(feed, &question).into_iter().map(|record| (link.clone(), record)));
            dependents.by_feed.insert((link.clone(), question), self.id);
        }
    }

    /// Brings one member in line with the cache.
    fn judge(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        dependents: &mut Dependents,
        candidate: Candidate,
    ) {
        let (link, record) = &candidate;
        self.unsure.remove(&candidate);
        let feed = self.feeds.get(link).filter(|feed| feed.question.is_answered_by(record));
        let cached = feed.and_then(|feed| sources.cached(feed, record));
        let ttl = cached.map_or(0, |(_, ttl)| ttl);
        let judgement = feed
            .zip(cached)
            .map(|(feed, (cached, _))| Answers { site, sources }.judge(now, feed, &self.subject.view, cached));
        if judgement.as_ref().is_some_and(|judgement| judgement.wait.is_some()) {
            self.unsure.insert(candidate.clone());
        }
        let new = judgement.map(|judgement| self.member_for(judgement));
        let new_needs = new.as_ref().map(|member| member.needs.clone()).unwrap_or_default();
        let old_needs = self.set.replace(&candidate, new, ttl).map(|member| member.needs).unwrap_or_default();
        if new_needs == old_needs {
            return;
        }
        for need in &old_needs {
            dependents.by_need.remove((link.clone(), need.name.clone()), (self.id, record.clone()));
        }
        for need in &new_needs {
            dependents.by_need.insert((link.clone(), need.name.clone()), (self.id, record.clone()));
        }
        sources.exchange_holds(now, link, &old_needs, &new_needs, self.founder);
    }

    fn member_for(&self, Judgement { verdict, record, needs, .. }: Judgement) -> Member {
        // What is unsure is pushed once it is sure, so no subscriber sees a service flicker.
        let is_shown = |record: &Record| verdict == Verdict::Usable && self.subject.question.is_answered_by(record);
        Member {
            shown: record.filter(is_shown).map(Arc::new),
            is_hidden: verdict == Verdict::Hidden,
            needs: needs.into(),
        }
    }
}

/// `question`, and that for an alias, which matches a subscription of any type (RFC 8765 §2). A name that many devices
/// share has none.
fn candidate_questions(question: &Question) -> impl Iterator<Item = Question> {
    let is_shared = Shape::of_local(&question.name).is_some_and(Shape::is_shared);
    let alias = (!is_shared).then(|| Question::new(question.name.clone(), Type::CNAME));
    [question.clone()].into_iter().chain(alias)
}
