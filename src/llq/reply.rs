//! The reply to a request, which for a challenge response is the ACK with the answers (RFC 8764 §5.2.4).

use std::time::Instant;

use super::{Established, Llqs};
use crate::exchange::Route;
use crate::watch::Context;
use crate::wire::{Asked, Header, Llq, Section, Writer};

/// A reply but for its answers.
#[derive(Debug)]
pub(super) struct LlqReply {
    pub route: Route,
    pub header: Header,
    pub limit: usize,
    pub questions: Vec<Asked>,
    pub results: Vec<Llq>,
    /// The LLQs whose answers it carries.
    pub established: Vec<u64>,
    pub deadline: Instant,
}

/// Whether a reply has been held before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    /// Any answers will do: what is cached is sent at once (RFC 8766 §5.6).
    First,
    /// The link was asked, and its answers are gathered.
    Later,
}

impl LlqReply {
    /// The message up to its answers. `None` if even that does not fit.
    pub fn start(&self) -> Option<Writer> {
        let mut writer = Writer::new(self.header, self.limit).with_edns(Some(Llq::edns(self.results.iter().copied())));
        let fits = self.questions.iter().all(|asked| writer.question(&asked.question, asked.class));
        fits.then_some(writer)
    }
}

impl Llqs {
    /// Sends `reply` if its answers are there or its time is up, and otherwise keeps it with its first LLQ.
    pub(super) fn offer(&mut self, cx: &mut Context, reply: LlqReply, attempt: Attempt) {
        let llqs = || reply.established.iter().filter_map(|id| self.live.get(id));
        let has_answers = |llq: &Established| llq.is_announced || cx.watches.records(llq.watch).next().is_some();
        // Once any question has answers, the others no longer hold the ACK up.
        let is_answered = llqs().any(has_answers);
        let awaited = llqs().filter(|llq| !is_answered || (attempt == Attempt::Later && has_answers(llq)));
        let waits = awaited.filter_map(|llq| cx.watches.wait(cx.now, cx.site, cx.sources, llq.watch));
        let until = waits.max().filter(|_| cx.now < reply.deadline);
        match until.zip(reply.established.iter().copied().find(|id| self.live.contains_key(id))) {
            Some((until, holder)) => {
                let earlier = self.held.get(&holder).map_or(reply.deadline, |held| held.deadline);
                let reply = LlqReply { deadline: reply.deadline.min(earlier), ..reply };
                self.reply_timers.set(holder, until.min(reply.deadline));
                for id in &reply.established {
                    self.live.entry(*id).and_modify(|llq| llq.ack_holder = holder);
                }
                self.held.insert(holder, reply);
            }
            None => self.send(cx, &reply),
        }
    }

    /// The TC bit would make Apple's client give up, so what does not fit follows as events. There are no
    /// additional records: that client keeps them for the whole lease, and no event would correct them.
    fn send(&mut self, cx: &mut Context, reply: &LlqReply) {
        let Some(mut writer) = reply.start() else { return };
        let mut is_full = false;
        for id in &reply.established {
            let Some(llq) = self.live.get_mut(id) else { continue };
            llq.is_announced = true;
            for (record, ttl) in cx.watches.records(llq.watch) {
                is_full = is_full || !writer.record(Section::Answer, record, ttl);
                if is_full {
                    self.backlog += usize::from(llq.events.backlog.insert(record.clone()));
                }
            }
        }
        cx.out.push_back(reply.route.send(writer.finish()));
        for &id in &reply.established {
            self.drive(cx, id);
        }
    }
}
