//! The cache of a client that hears all that is multicast on its link.

use std::collections::BTreeMap;
use std::time::Duration;

use linkzone::wire::{CACHE_FLUSH, Message, Question, Record, Type};

use crate::devices::name;
use crate::world::secs;

#[derive(Default)]
pub struct Cache {
    /// When each record was heard, and when it expires.
    records: BTreeMap<Record, (Duration, Duration)>,
}

impl Cache {
    /// RFC 6762 §10.1 and §10.2.
    pub fn hear(&mut self, now: Duration, response: &Message) {
        for heard in response.records() {
            for (record, (since, expires)) in &mut self.records {
                let is_flushed = heard.class & CACHE_FLUSH != 0
                    && record.question() == heard.record.question()
                    && *since + secs(1) < now;
                if is_flushed || *record == heard.record {
                    *expires = (*expires).min(now + secs(1));
                }
            }
            if heard.ttl > 0 {
                self.records.insert(heard.record.clone(), (now, now + secs(heard.ttl.into())));
            }
        }
    }

    /// The answers to `question`, each with the seconds that it has left.
    pub fn answers(&self, now: Duration, question: &Question) -> Vec<(Record, u32)> {
        let live = self.records.iter().filter(|(record, (_, expires))| question.matches(record) && *expires > now);
        live.map(|(record, (_, expires))| (record.clone(), (*expires - now).as_secs() as u32)).collect()
    }

    /// `Instance at host address` for each instance under `browse`, as far as it resolves.
    pub fn list(&self, now: Duration, browse: &str) -> Vec<String> {
        let at = |owner, rtype| self.answers(now, &Question::new(owner, rtype)).into_iter().map(|(record, _)| record);
        let label = |record: &Record| {
            String::from_utf8_lossy(record.data.target().unwrap().labels().next().unwrap()).into_owned()
        };
        let mut lines = Vec::new();
        for pointer in at(name(browse), Type::PTR) {
            let mut line = label(&pointer);
            for service in at(pointer.data.target().unwrap().clone(), Type::SRV) {
                line += &format!(" at {}", label(&service));
                for address in at(service.data.target().unwrap().clone(), Type::A) {
                    line += &format!(" {}", address.data_text());
                }
            }
            lines.push(line);
        }
        lines.sort();
        lines
    }
}
