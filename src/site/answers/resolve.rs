//! The answer set of a question, read once, with what it is still waiting for (RFC 8766 §5.6).

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use crate::dnssec::{denial, own_nsec};
use crate::site::{AnswerSource, Answers, Feed, LinkId, Verdict, View, Viewer, Waits};
use crate::wire::{Name, Question, Record, Shape, Type};

/// RFC 8766 §5.5.1: the longest TTL of a plain query's answer, in seconds.
pub const MAX_TTL: u32 = 10;
/// How many CNAME records an answer follows.
const MAX_ALIASES: usize = 8;

/// What can be said to a question now.
#[derive(Clone, Debug, Default)]
pub struct Resolution {
    /// The aliases on the way and the answers, each with its TTL. Those that are still unsure are among them.
    pub records: Vec<(Record, u32)>,
    /// If there is no answer at the end of the aliases, the zone that says so and the question there.
    pub negative: Option<(Name, Question)>,
    /// The questions on links that the answer comes from.
    pub sources: Vec<(LinkId, Question)>,
    /// Whether they must go to the link even if the cache has their answers, which the client may not see.
    pub is_blind: bool,
    /// It may change with a record that is none of those, and so is not to be kept.
    pub is_fleeting: bool,
    /// The questions that follow from their answers.
    pub needs: Vec<(LinkId, Question)>,
    /// Until when it is worth waiting for a better answer.
    pub wait: Option<Instant>,
}

impl Answers<'_> {
    /// Reads the answer to `question`, for `viewer`. `None` if the name is not ours.
    pub fn resolve(&self, now: Instant, question: &Question, viewer: &Viewer) -> Option<Resolution> {
        let (mut result, mut question) = (Resolution::default(), question.clone());
        let mut location = self.site.locate(&question, viewer)?;
        for _ in 0..MAX_ALIASES {
            let start = result.records.len();
            match &location.source {
                AnswerSource::Fixed(records) => {
                    let wanted = records.iter().filter(|it| question.matches(it) || question.rtype == Type::NSEC);
                    result.records.extend(wanted.map(|record| (record.clone(), MAX_TTL)));
                }
                AnswerSource::Links(feeds) => match self.alias(now, feeds, &viewer.view) {
                    Some((feed, alias)) if result.records.iter().all(|(seen, _)| *seen != alias.0) => {
                        question.name = alias.0.data.target()?.clone();
                        result.needs.push((feed.link, feed.question));
                        result.records.push(alias);
                        // The client follows an alias that leaves our zones.
                        let Some(next) = self.site.locate(&question, viewer) else { break };
                        location = next;
                        continue;
                    }
                    Some(_) => break,
                    None => self.read_links(now, feeds, &viewer.view, &mut result),
                },
            }
            self.conclude(&mut result, start, question, location.apex);
            break;
        }
        Some(result)
    }

    /// Finishes `result`, whose records from `start` on are what there is for `question` in the zone at `apex`.
    pub fn conclude(&self, result: &mut Resolution, start: usize, question: Question, apex: Option<Name>) {
        let (is_empty, is_signed) =
            (result.records.len() == start, apex.is_some() && self.site.zones.keyring.is_some());
        if is_empty && question.rtype == Type::NSEC && is_signed {
            // In a signed zone every name has the NSEC that its denials are made of.
            result.records.push((denial(&question.name, Type::ANY, []), MAX_TTL));
        } else if is_empty {
            result.negative = apex.map(|apex| (apex, question));
        } else if question.rtype == Type::NSEC {
            let types = result.records.drain(start..).map(|(record, _)| record.rtype);
            let nsec = own_nsec(
                &question.name,
                types.chain(self.site.zones.keyring.as_ref().map(|_| Type::RRSIG)).chain([Type::NSEC]),
            );
            result.records.push((nsec, MAX_TTL));
        }
    }

    /// What a client that got `answer` is likely to ask next (RFC 6763 §12), as far as it is cached: one record set,
    /// which may be empty, after the other. The questions in `brought` are left out, and the new ones are added to it.
    pub fn additionals(
        &self,
        now: Instant,
        answer: &Record,
        viewer: &Viewer,
        brought: &mut HashSet<Question>,
    ) -> Vec<Resolution> {
        let (target, types) = match (answer.data.target(), answer.rtype) {
            (Some(target), Type::PTR) => (target, [Type::SRV, Type::TXT]),
            (Some(target), Type::SRV | Type::NS) => (target, [Type::A, Type::AAAA]),
            _ => return Vec::new(),
        };
        let mut questions = Vec::from(types.map(|rtype| Question::new(target.clone(), rtype)));
        questions.retain(|question| brought.insert(question.clone()));
        let mut sets: Vec<_> = questions.iter().filter_map(|question| self.resolve(now, question, viewer)).collect();
        sets.retain(|set| set.records.first().is_none_or(|(record, _)| record.rtype != Type::CNAME));
        let records = sets.iter().flat_map(|set| &set.records);
        let further: Vec<_> = records.flat_map(|(record, _)| self.additionals(now, record, viewer, brought)).collect();
        sets.extend(further);
        sets
    }

    /// The NSEC that proves that there is no answer to `question`, which has been found to be so.
    pub fn denial(&self, now: Instant, question: &Question, viewer: &Viewer) -> Record {
        // A group's list has nothing but PTR records, which every denial of another type allows for.
        let any = Some(Question::new(question.name.clone(), Type::ANY))
            .filter(|any| self.site.zones.group_browse(any).is_none());
        let all = any.and_then(|any| self.resolve(now, &any, viewer)).unwrap_or_default();
        let known = all.records.iter().map(|(record, _)| record.rtype);
        // Only of an apex do we know every type.
        match self.site.zones.layout.zone_of(&question.name).is_some_and(|it| it.apex == question.name) {
            true => own_nsec(&question.name, known.chain([Type::RRSIG, Type::NSEC])),
            false => denial(&question.name, question.rtype, known),
        }
    }

    /// The CNAME that stands in for the answers of a name that has none.
    fn alias(&self, now: Instant, feeds: &[Feed], view: &View) -> Option<(Feed, (Record, u32))> {
        let [feed] = feeds else { return None };
        let cache = self.sources.link(&feed.link)?.engine.cache();
        let is_visible =
            |(record, _): (&Arc<Record>, _)| self.judge(now, feed, view, record).verdict != Verdict::Hidden;
        let (alias, entry) = cache.at(&feed.question.name, Type::CNAME).next()?;
        if matches!(feed.question.rtype, Type::CNAME | Type::ANY) || cache.answers(&feed.question).any(is_visible) {
            return None;
        }
        let feed = Feed { question: alias.question(), ..feed.clone() };
        let record = self.judge(now, &feed, view, alias).record?;
        Some((feed, (record, entry.remaining(now).min(MAX_TTL))))
    }

    fn read_links(&self, now: Instant, feeds: &[Feed], view: &View, result: &mut Resolution) {
        let (mut records, mut waits) = (Vec::new(), Waits::default());
        for (feed, link) in feeds.iter().filter_map(|feed| Some((feed, self.sources.link(&feed.link)?))) {
            if self.judge_for(now, feed, view).is_some_and(|judge| judge.is_only_on_the_way()) {
                result.is_fleeting = true;
                continue;
            }
            result.sources.push((feed.link.clone(), feed.question.clone()));
            let mut has_spoken = false;
            for (cached, entry) in link.engine.cache().answers(&feed.question) {
                let judgement = self.judge(now, feed, view, cached);
                has_spoken |= judgement.verdict != Verdict::Hidden;
                result.wait = result.wait.max(judgement.wait);
                // A browse carries each instance's TXT too, but does not wait for it.
                let instance = cached.data.target().filter(|it| Shape::of_local(it) == Some(Shape::Instance));
                let text =
                    instance.filter(|_| judgement.record.is_some()).map(|it| Question::new(it.clone(), Type::TXT));
                result.needs.extend(text.into_iter().chain(judgement.needs).map(|need| (feed.link.clone(), need)));
                records.extend(judgement.record.map(|record| (record, entry.remaining(now))));
            }
            if has_spoken {
                waits.add(self.wait_for_more(now, feed));
            } else if let Some(mut judge) = self.judge_for(now, feed, view) {
                waits.add(self.wait_for_first(now, feed, view));
                let is_hidden = link.engine.cache().has_answer(&feed.question);
                result.is_blind |= is_hidden || !judge.may_know_of(&feed.question.name);
                if is_hidden && matches!(Shape::of_local(&feed.question.name), Some(Shape::Host) | None) {
                    judge.seek_vouchers();
                    result.needs.extend(judge.needs.into_iter().map(|need| (feed.link.clone(), need)));
                }
            }
        }
        result.wait = result.wait.max(waits.more).max(waits.first.filter(|_| records.is_empty()));
        // Translation can make two records one, and a set has one TTL (RFC 2181 §5).
        let ttl = records.iter().map(|&(_, ttl)| ttl).fold(MAX_TTL, u32::min);
        records.sort();
        records.dedup_by(|a, b| a.0 == b.0);
        result.records.extend(records.into_iter().map(|(record, _)| (record, ttl)));
    }
}
