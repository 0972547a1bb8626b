//! The reply to a request, which for a challenge response is the ACK with the answers (RFC 8764 §5.2.4).

use std::collections::HashSet;
use std::time::Instant;

use super::Llqs;
use crate::transport::Route;
use crate::watch::Context;
use crate::wire::{Asked, Header, Llq, Section, Writer};

/// A reply but for its answers.
#[derive(Debug)]
pub(super) struct Reply {
    pub route: Route,
    pub header: Header,
    pub limit: usize,
    pub questions: Vec<Asked>,
    pub results: Vec<Llq>,
    /// The LLQs whose answers it carries.
    pub established: Vec<u64>,
    pub deadline: Instant,
}

impl Reply {
    /// The message up to its answers. `None` if even that does not fit.
    pub fn start(&self) -> Option<Writer> {
        let mut writer = Writer::new(self.header, self.limit).with_edns(Some(Llq::edns(self.results.iter().copied())));
        let fits = self.questions.iter().all(|asked| writer.question(&asked.question, asked.class));
        fits.then_some(writer)
    }
}

impl Llqs {
    /// Sends `reply` if its answers are there or its time is up, and otherwise keeps it with its first LLQ. With
    /// `is_new`, any answers will do: what is cached is sent at once (RFC 8766 §5.6).
    pub(super) fn offer(&mut self, cx: &mut Context, reply: Reply, is_new: bool) {
        let awaited = reply.established.iter().filter_map(|id| self.live.get(id)).filter_map(|llq| {
            let is_ready = llq.is_announced || (is_new && cx.watches.records(llq.watch).next().is_some());
            let viewer = cx.site.viewer(llq.terms.events);
            if is_ready { None } else { cx.site.resolve(cx.now, &llq.terms.question, &viewer)?.wait }
        });
        let until = awaited.max().filter(|_| cx.now < reply.deadline);
        match until.zip(reply.established.iter().copied().find(|id| self.live.contains_key(id))) {
            Some((until, holder)) => {
                let earlier = self.held.get(&holder).map_or(reply.deadline, |held| held.deadline);
                let reply = Reply { deadline: reply.deadline.min(earlier), ..reply };
                self.reply_timers.set(holder, until.min(reply.deadline));
                self.held.insert(holder, reply);
            }
            None => self.send(cx, &reply),
        }
    }

    /// The TC bit would make Apple's client give up, so what does not fit follows as events.
    fn send(&mut self, cx: &mut Context, reply: &Reply) {
        let Some(mut writer) = reply.start() else { return };
        let (mut answers, mut is_full) = (Vec::new(), false);
        for id in &reply.established {
            let Some(llq) = self.live.get_mut(id) else { continue };
            llq.is_announced = true;
            for (record, ttl) in cx.watches.records(llq.watch) {
                is_full = is_full || !writer.record(Section::Answer, record, ttl);
                if is_full {
                    self.backlog += usize::from(llq.events.backlog.insert(record.clone()));
                } else {
                    answers.push(record);
                }
            }
        }
        let mut brought: HashSet<_> = answers.iter().map(|record| record.question()).collect();
        let viewer = cx.site.viewer(reply.route);
        (answers.iter().take_while(|_| !is_full))
            .flat_map(|answer| cx.site.additionals(cx.now, answer, &viewer, &mut brought))
            .all(|set| writer.records(Section::Additional, set.iter().map(|(record, ttl)| (record, *ttl))));
        cx.out.push_back(reply.route.send(writer.finish()));
        reply.established.iter().for_each(|&id| self.drive(cx, id));
    }
}
