//! What a front end acts on.

use std::collections::VecDeque;
use std::time::Instant;

use super::set::Progress;
use super::topics::SLICE;
use super::{WatchId, WatchRefusal, Watches, subject};
use crate::exchange::{Output, Route};
use crate::site::{Answers, Site, Sources};
use crate::support::LimitHits;
use crate::wire::Question;

/// A front end gets this for one turn. The functions below it take only the parts that they need.
#[derive(Debug)]
pub struct Context<'a> {
    pub now: Instant,
    pub site: &'a Site,
    pub sources: &'a mut Sources,
    pub watches: &'a mut Watches,
    pub limit_hits: &'a mut LimitHits,
    /// What the server is to do.
    pub out: &'a mut VecDeque<Output>,
}

impl Context<'_> {
    pub fn answers(&self) -> Answers<'_> {
        Answers { site: self.site, sources: self.sources }
    }

    /// Adds the subscriber at the end of `by` to its set for `question`, which is made if need be. It starts from
    /// [`Watches::records`].
    pub fn join(&mut self, question: &Question, by: Route) -> Result<WatchId, WatchRefusal> {
        self.join_at(question, by, Progress::End)
    }

    /// The same for a subscriber that starts from nothing, and gets the set by [`Watches::next_part`].
    pub fn join_gradually(&mut self, question: &Question, by: Route) -> Result<WatchId, WatchRefusal> {
        self.join_at(question, by, Progress::Start)
    }

    fn join_at(&mut self, question: &Question, by: Route, progress: Progress) -> Result<WatchId, WatchRefusal> {
        let Self { now, site, sources, watches, limit_hits, .. } = self;
        let view = site.viewer(by).view;
        let topic =
            watches.topics.join(*now, site, sources, limit_hits, subject(site, question, &view), by.client())?;
        watches.topics.renew(*now, topic, by.client());
        watches.topics.start(*now, site, sources, topic, SLICE);
        Ok(watches.watch(topic, view, progress))
    }
}
