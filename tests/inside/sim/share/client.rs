//! Clients as the real ones behave: a cache that hears all that is multicast on its link, and a running browse.

use std::collections::BTreeMap;
use std::time::Duration;

use super::net::MAX_PACKET;
use crate::tests::sim::devices::name;
use crate::tests::sim::world::secs;
use crate::wire::{CACHE_FLUSH, CLASS_IN, Header, Message, Question, Record, Section, Type, Writer};

/// RFC 6762 §10.5. Apple's client counts them with no time window.
const FATAL_QUESTIONS: u8 = 4;

#[derive(Default)]
pub struct Cache {
    records: BTreeMap<Record, Held>,
    /// The records that were dropped because questions for them went unanswered.
    expelled: Vec<Record>,
}

struct Held {
    since: Duration,
    expires: Duration,
    /// How many questions have neither listed it nor brought it, and when the last was.
    unanswered: (u8, Duration),
}

/// It backs off to once an hour, and lets a neighbour's question stand for its own (RFC 6762 §5.2, §7.3).
pub struct Browse {
    pub question: Question,
    pub due: Duration,
    interval: Duration,
}

impl Cache {
    /// RFC 6762 §10.1 and §10.2.
    pub fn hear(&mut self, now: Duration, response: &Message) {
        self.expel(now);
        for heard in response.records() {
            let question = heard.record.question();
            let is_flush = heard.class & CACHE_FLUSH != 0;
            for (_, held) in self.records.iter_mut().filter(|(record, _)| is_flush && question.matches(record)) {
                if held.since + secs(1) < now {
                    held.expires = held.expires.min(now + secs(1));
                }
            }
            if heard.ttl > 0 {
                let held = Held { since: now, expires: now + secs(heard.ttl.into()), unanswered: (0, now) };
                self.records.insert(heard.record.clone(), held);
            } else if let Some(held) = self.records.get_mut(&heard.record) {
                held.expires = held.expires.min(now + secs(1));
            }
        }
    }

    /// Counts anyone's question against the records that should answer it.
    pub fn hear_query(&mut self, now: Duration, query: &Message) {
        self.expel(now);
        if query.header.has(Header::TC) || !query.authority.is_empty() {
            return;
        }
        let questions: Vec<_> = query.questions.iter().filter(|asked| asked.class == CLASS_IN).collect();
        for (record, held) in &mut self.records {
            let is_asked = questions.iter().any(|asked| asked.question.matches(record));
            let is_listed = || query.answers.iter().any(|known| known.record == *record);
            if is_asked && held.expires > now && held.unanswered.1 + secs(1) <= now && !is_listed() {
                held.unanswered = (held.unanswered.0 + 1, now);
            }
        }
    }

    /// The records that were dropped because questions for them went unanswered.
    pub fn expelled(&mut self, now: Duration) -> &[Record] {
        self.expel(now);
        &self.expelled
    }

    /// The answers to `question`, each with the seconds that it has left.
    pub fn answers(&self, now: Duration, question: &Question) -> Vec<(Record, u32)> {
        let live = self.records.iter().filter(|(record, held)| question.matches(record) && held.ends() > now);
        live.map(|(record, held)| (record.clone(), (held.ends() - now).as_secs() as u32)).collect()
    }

    /// The packets that ask `question` with what is known (RFC 6762 §7.1, §7.2).
    pub fn query(&self, now: Duration, question: &Question) -> Vec<Vec<u8>> {
        let new = || Writer::new(Header::default(), MAX_PACKET);
        let (mut packets, mut writer) = (Vec::new(), new());
        writer.question(question, CLASS_IN);
        for (record, ttl) in self.answers(now, question) {
            if !writer.record(Section::Answer, &record, ttl) {
                writer.set(Header::TC);
                packets.push(std::mem::replace(&mut writer, new()).finish());
                writer.record(Section::Answer, &record, ttl);
            }
        }
        packets.push(writer.finish());
        packets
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

    fn expel(&mut self, now: Duration) {
        let gone = self.records.extract_if(.., |_, held| held.ends() <= now);
        self.expelled.extend(gone.filter(|(_, held)| held.ends() < held.expires).map(|(record, _)| record));
    }
}

impl Held {
    fn ends(&self) -> Duration {
        let (count, last) = self.unanswered;
        if count >= FATAL_QUESTIONS { self.expires.min(last + secs(2)) } else { self.expires }
    }
}

impl Browse {
    pub fn start(now: Duration, browse: &str) -> Self {
        Self { question: Question::new(name(browse), Type::PTR), due: now, interval: secs(1) }
    }

    pub fn note_asked(&mut self, now: Duration) {
        (self.due, self.interval) = (now + self.interval, secs(3600).min(self.interval * 2));
    }

    /// Skips its next question if `query` is a neighbour's that draws the same answers. It cannot tell a router's.
    pub fn overhear(&mut self, now: Duration, query: &Message) {
        let is_same = query.questions.iter().any(|asked| asked.question == self.question && asked.class == CLASS_IN);
        if is_same && query.answers.is_empty() && self.due < now + Duration::from_millis(100) {
            self.note_asked(self.due);
        }
    }
}
