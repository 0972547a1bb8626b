//! What one record of a remote is to a client.

use std::time::Instant;

use crate::remote::{Hops, Remote};
use crate::site::{Answers, Feed, Judgement, Reason, Verdict, View};
use crate::wire::{Question, Record, Type};

impl Answers<'_> {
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
            let is_there = pointers.any(|it| !self.site.zones.is_echo(it) && view.admits(&feed.link, it) == Some(true));
            judgement.wait = remote.gathering(now, &browse, Hops::FIRST);
            judgement.needs.push(browse);
            is_there
        });
        if is_visible {
            judgement.record = feed.mapping.translate(cached).filter(|_| !self.site.zones.is_echo(cached));
            judgement.verdict = match judgement.record {
                Some(_) => Verdict::Usable,
                None if self.site.zones.is_echo(cached) => Verdict::Suppressed(Reason::Echo),
                None => Verdict::Suppressed(Reason::TooLong),
            };
        }
        judgement
    }
}
