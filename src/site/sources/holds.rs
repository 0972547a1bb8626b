//! What a live set needs of a source, be it a link or a remote.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use crate::remote::Hops;
use crate::site::{Feed, LinkId, Sources};
use crate::wire::{Question, Record};

/// A question that is held at a source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hold {
    /// The question there.
    pub question: Question,
    /// How many more routers a remote may consult.
    hops: Hops,
}

/// The holds on sources that are gone, each with its count. Their holders let go in slices, and a source that returns
/// meanwhile must have the rest.
pub(super) type Abandoned = BTreeMap<LinkId, BTreeMap<Hold, usize>>;

impl Hold {
    pub(super) fn new(question: &Question, hops: Hops) -> Self {
        Self { question: question.clone(), hops }
    }
}

impl Feed {
    /// What keeps its answers complete and fresh.
    pub fn hold(&self) -> Hold {
        Hold::new(&self.question, self.hops.unwrap_or(Hops::FIRST))
    }
}

impl Sources {
    /// `question` at the link or the remote `source`, with its answers as they are there.
    pub fn feed_of(&self, source: &LinkId, question: &Question) -> Option<Feed> {
        let hops = self.remote(source).map(|_| Hops::FIRST);
        let feed = Feed { hops, ..Feed::untranslated(source.clone(), question.clone()) };
        (hops.is_some() || self.link(source).is_some()).then_some(feed)
    }

    /// The records that answer `question` at the source of `feed`.
    pub fn answers(&self, feed: &Feed, question: &Question) -> Vec<Arc<Record>> {
        let link = self.link(&feed.link).into_iter();
        let remote = self.remote(&feed.link).zip(feed.hops).into_iter();
        let on_link = link.flat_map(|link| link.engine.cache().answers(question)).map(|(record, _)| record);
        on_link.chain(remote.flat_map(|(remote, hops)| remote.answers(question, hops))).cloned().collect()
    }

    /// The form of `record` at the source of `feed` and its TTL, if it is there.
    pub fn cached(&self, feed: &Feed, record: &Record) -> Option<(&Arc<Record>, u32)> {
        match feed.hops {
            Some(hops) => self.remote(&feed.link)?.get(&feed.question, hops, record),
            None => self.link(&feed.link)?.engine.cache().get(record).map(|(record, entry)| (record, entry.ttl())),
        }
    }

    /// Whether the source of `feed` has been asked, or cannot be, so that silence means that there is nothing.
    pub fn was_asked(&self, feed: &Feed) -> bool {
        match feed.hops {
            Some(hops) => self.remote(&feed.link).is_none_or(|remote| !remote.is_starting(&feed.question, hops)),
            None => self.link(&feed.link).is_none_or(|link| link.engine.was_asked(&feed.question)),
        }
    }

    /// Starts `hold` at `source`, on behalf of `client`.
    pub fn hold(&mut self, now: Instant, source: &LinkId, hold: &Hold, client: IpAddr) {
        if let Some(engine) = self.wake(source) {
            engine.hold(now, &hold.question, client);
        } else if let Some(remote) = self.wake_remote(source) {
            remote.hold(now, &hold.question, hold.hops);
        } else {
            self.abandon(source, [(hold.clone(), 1)]);
        }
    }

    /// Ends one [`Self::hold`].
    pub fn release(&mut self, now: Instant, source: &LinkId, hold: &Hold) {
        if let Some(engine) = self.wake(source) {
            engine.release(&hold.question);
        } else if let Some(remote) = self.wake_remote(source) {
            remote.release(now, &hold.question, hold.hops);
        } else if let Some(holds) = self.abandoned.get_mut(source) {
            if let Some(left @ 1..) = holds.remove(hold).map(|count| count - 1) {
                holds.insert(hold.clone(), left);
            }
            if holds.is_empty() {
                self.abandoned.remove(source);
            }
        }
    }

    /// Holds the questions `new` at `source` in the place of `old`. One that stays is not started again.
    pub fn exchange_holds(&mut self, now: Instant, source: &LinkId, old: &[Question], new: &[Question], by: IpAddr) {
        for question in new {
            self.hold(now, source, &Hold::new(question, Hops::FIRST), by);
        }
        for question in old {
            self.release(now, source, &Hold::new(question, Hops::FIRST));
        }
    }

    /// Keeps the `holds` of a source that is gone.
    pub(super) fn abandon(&mut self, source: &LinkId, holds: impl IntoIterator<Item = (Hold, usize)>) {
        for (hold, count) in holds {
            *self.abandoned.entry(source.clone()).or_default().entry(hold).or_default() += count;
        }
    }

    /// Gives `source`, if it has returned, the holds that it had.
    pub(super) fn restore_holds(&mut self, now: Instant, source: &LinkId) {
        for (hold, count) in self.abandoned.remove(source).unwrap_or_default() {
            for _ in 0..count {
                self.hold(now, source, &hold, Ipv4Addr::UNSPECIFIED.into());
            }
        }
    }
}
