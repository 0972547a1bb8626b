//! Reads the answer to a query, and has the links asked for what it lacks.

use std::time::Instant;

use super::answer::Basis;
use super::answer_cache::AnswerKey;
use super::groups::Groups;
use crate::exchange::Route;
use crate::mdns::{Demand, is_shared};
use crate::site::{GroupBrowse, LinkId, MAX_TTL, Resolution, Sources};
use crate::watch::Context;
use crate::wire::{Header, MAX_DATAGRAM, MAX_MESSAGE, Question};

/// The least that a PTR record takes in a message, in bytes.
const MIN_RECORD: usize = 14;

/// What can be said to a query now.
pub(super) struct QueryReading {
    pub resolution: Resolution,
    /// What else than the names in `resolution` the answer rests on.
    pub watch: Option<Basis>,
    /// A limit has kept a question off its link.
    pub is_refused: bool,
}

/// Why there is no reading.
pub(super) enum ReadFailure {
    NotOurs,
    Refused,
}

impl QueryReading {
    pub fn new(cx: &mut Context, groups: &mut Groups, key: &AnswerKey, route: Route) -> Result<Self, ReadFailure> {
        if let Some(browse) = cx.site.zones.group_browse(&key.question) {
            return Self::of_group(cx, groups, &browse, key, route).ok_or(ReadFailure::Refused);
        }
        let resolution = cx.answers().resolve(cx.now, &key.question, &key.viewer).ok_or(ReadFailure::NotOurs)?;
        // Questions of one client go out newest first, so the main ones come last.
        let demand = if resolution.is_blind { Demand::Blind } else { Demand::Asked };
        let needs = resolution.needs.iter().map(|need| (need, Demand::FollowUp));
        let mut is_refused = false;
        for (question, demand) in needs.chain(resolution.sources.iter().map(|source| (source, demand))) {
            is_refused |= !want(cx.now, cx.sources, question, route, demand);
        }
        Ok(Self { resolution, watch: None, is_refused })
    }

    /// Whether the links have been asked, so that their silence means that there is nothing.
    pub fn was_asked(&self, cx: &Context) -> bool {
        if let Some(Basis::Watch(watch)) = self.watch {
            return cx.watches.was_asked(cx.sources, watch);
        }
        let was_asked = |(link, question): &(LinkId, Question)| {
            let Some(engine) = cx.sources.link(link).map(|link| &link.engine) else { return true };
            // A hidden record in the cache must not stand for the question.
            if self.resolution.is_blind && engine.is_up() {
                engine.first_asked(question).is_some()
            } else {
                engine.was_asked(question)
            }
        };
        self.resolution.sources.iter().all(was_asked)
    }

    /// The questions on links that have yet to be answered.
    pub fn open_questions(&self, sources: &Sources) -> Vec<(LinkId, Question)> {
        let is_open = |(link, question): &&(LinkId, Question)| {
            is_shared(question) || sources.link(link).is_some_and(|link| !link.engine.cache().has_answer(question))
        };
        self.resolution.sources.iter().chain(&self.resolution.needs).filter(is_open).cloned().collect()
    }

    fn of_group(
        cx: &mut Context,
        groups: &mut Groups,
        browse: &GroupBrowse,
        key: &AnswerKey,
        route: Route,
    ) -> Option<Self> {
        let watch = groups.watch(cx, browse, &key.viewer.view, route)?;
        // One more than can fit, so that the reply knows that it is cut.
        let most = (if key.is_stream { MAX_MESSAGE } else { MAX_DATAGRAM } - Header::LENGTH) / MIN_RECORD + 1;
        let records = cx.watches.records_in_turns(watch, most).into_iter().map(|it| (it.clone(), MAX_TTL)).collect();
        let wait = cx.watches.wait(cx.now, cx.site, cx.sources, watch);
        let mut resolution = Resolution { records, wait, ..Resolution::default() };
        cx.answers().conclude(&mut resolution, 0, key.question.clone(), Some(browse.apex.clone()));
        Some(Self { resolution, watch: Some(Basis::Watch(watch)), is_refused: false })
    }
}

/// Tells a link of a client's use for a question. `false` if a limit keeps that off the link.
pub(super) fn want(
    now: Instant,
    sources: &mut Sources,
    (link, question): &(LinkId, Question),
    by: Route,
    demand: Demand,
) -> bool {
    sources.wake(link).is_none_or(|engine| engine.want(now, question, by.client(), demand))
}
