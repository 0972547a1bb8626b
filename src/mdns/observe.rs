//! What the engine learns from other hosts' queries (RFC 6762 §7.3, §10.5).

use std::collections::BTreeSet;
use std::time::Instant;

use super::entry::Cause;
use super::inquiry::Cost;
use super::{Engine, Family};
use crate::wire::{CLASS_ANY, CLASS_IN, Header, Message, Question, Record, Type};

impl Engine {
    /// Learns from another host's query. Its known answers are only that host's belief (RFC 6762 §7.1).
    pub(super) fn observe(&mut self, now: Instant, family: Family, query: &Message) {
        // With an incomplete list of known answers, we cannot tell which answers to expect. A probe expects none.
        if query.header.has(Header::TC) || query.damaged > 0 || !query.authority.is_empty() {
            return;
        }
        let known: BTreeSet<_> = query.answers.iter().map(|known| &known.record).collect();
        let is_multicast = |class| matches!(class, CLASS_IN | CLASS_ANY);
        let questions: BTreeSet<&Question> =
            query.questions.iter().filter(|asked| is_multicast(asked.class)).map(|asked| &asked.question).collect();
        for question in questions {
            self.expect_answers(now, family, question, &known);
            let we_list = |record| self.cache.get(record).is_some_and(|(_, entry)| entry.known_ttl(now).is_some());
            let draws_all_we_need = || known.iter().all(|record| !question.matches(record) || we_list(record));
            if self.querier.get(question).is_none() || !draws_all_we_need() {
                continue;
            }
            let stands_for_ours = self.querier.cover(question, family, self.families);
            if stands_for_ours {
                self.querier.sent(now, question, Cost::default(), &self.cache);
            }
        }
    }

    /// Casts doubt on the answers to `question` that have failed to come once before.
    fn expect_answers(&mut self, now: Instant, family: Family, question: &Question, known: &BTreeSet<&Record>) {
        // Devices answer ANY with what they please.
        if question.rtype == Type::ANY || question.rtype == Type::NSEC {
            return;
        }
        for record in self.held(&question.name, &[question.rtype]) {
            if known.contains(&*record) {
                continue;
            }
            let was_missed_before = self.cache.update(&record, |entry| entry.expect_answer(now, family));
            if was_missed_before == Some(true) {
                self.doubt(now, &record, Cause::Neighbours);
            }
        }
    }
}
