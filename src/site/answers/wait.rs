//! How long a link's answers are worth waiting for (RFC 8766 §5.6).

use std::time::Instant;

use crate::mdns::{GATHER, is_shared};
use crate::site::{Answers, Feed, View};

/// Until when an answer may get better.
#[derive(Clone, Copy, Debug, Default)]
pub struct Waits {
    /// More records may come, whatever there is.
    pub more: Option<Instant>,
    /// If there is no record at all, a first one may come.
    pub first: Option<Instant>,
}

impl Waits {
    /// Waits for `other` too.
    pub fn add(&mut self, other: Self) {
        (self.more, self.first) = (self.more.max(other.more), self.first.max(other.first));
    }
}

impl Answers<'_> {
    /// The wait for a link that has answered `feed` with something that the client may know of.
    pub fn wait_for_more(&self, now: Instant, feed: &Feed) -> Waits {
        if let Some((hops, remote)) = feed.hops.and_then(|hops| Some((hops, self.sources.remote(&feed.link)?))) {
            return Waits { more: remote.gathering(now, &feed.question, hops), first: None };
        }
        Waits {
            more: self.sources.link(&feed.link).and_then(|link| link.engine.gathering(now, &feed.question)),
            first: None,
        }
    }

    /// The wait for a link that has not. What is hidden takes as long as what is absent, so nothing here depends on
    /// what is cached unless the client may know of the name.
    pub fn wait_for_first(&self, now: Instant, feed: &Feed, view: &View) -> Waits {
        if let Some((hops, remote)) = feed.hops.and_then(|hops| Some((hops, self.sources.remote(&feed.link)?))) {
            let first = remote.awaiting(now, &feed.question, hops, self.site.config.negative_wait);
            return Waits { first, ..self.wait_for_more(now, feed) };
        }
        let Some(judge) = self.judge_for(now, feed, view).filter(|judge| judge.engine.is_up()) else {
            return Waits::default();
        };
        let (question, patience) = (&feed.question, self.site.config.negative_wait);
        let sent = judge.engine.last_asked(now, question).unwrap_or(now);
        let after = |time| Some(sent + time).filter(|&until| now < until);
        if is_shared(question) {
            Waits { more: after(GATHER), first: after(patience) }
        } else if judge.may_know_of(&question.name) {
            Waits { more: None, first: judge.engine.awaiting(now, question, sent, patience) }
        } else {
            Waits { more: None, first: after(patience) }
        }
    }
}
