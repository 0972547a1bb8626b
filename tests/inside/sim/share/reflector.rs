//! Other makers' reflectors.

use std::collections::BTreeMap;
use std::time::Duration;

use super::client::Cache;
use crate::wire::{Header, MAX_MESSAGE, Message, Section, Type, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It repeats each packet as it is.
    Repeats,
    /// It writes each packet anew, without its OPT record.
    Strips,
    /// It does so for responses, and repeats no question.
    StripsResponses,
    /// It strips, and also answers questions from what it has heard on the other link.
    Caches,
}

pub struct Reflector {
    manner: Manner,
    links: [u32; 2],
    caches: BTreeMap<u32, Cache>,
}

impl Reflector {
    pub fn new(manner: Manner, links: [u32; 2]) -> Self {
        Self { manner, links, caches: BTreeMap::new() }
    }

    /// What it sends, and where, when it hears `packet` on `link`.
    pub fn hear(&mut self, now: Duration, link: u32, packet: &[u8]) -> Vec<(u32, Vec<u8>)> {
        let Some(side) = self.links.iter().position(|&own| own == link) else { return Vec::new() };
        let (other, message) = (self.links[1 - side], Message::parse(packet).unwrap());
        let is_response = message.header.has(Header::QR);
        if is_response {
            self.caches.entry(link).or_default().hear(now, &message);
        }
        match self.manner {
            Manner::Repeats => vec![(other, packet.to_vec())],
            Manner::StripsResponses if !is_response => Vec::new(),
            Manner::Strips | Manner::StripsResponses => vec![(other, stripped(&message))],
            Manner::Caches => {
                let answer = self.answer(now, other, &message).map(|answer| (link, answer));
                answer.into_iter().chain([(other, stripped(&message))]).collect()
            }
        }
    }

    fn answer(&self, now: Duration, from: u32, query: &Message) -> Option<Vec<u8>> {
        let cache = self.caches.get(&from)?;
        let mut writer = Writer::new(Header { id: 0, flags: Header::QR | Header::AA }, MAX_MESSAGE);
        for (record, _) in query.questions.iter().flat_map(|asked| cache.answers(now, &asked.question)) {
            // The worst kind gives the whole TTL each time.
            writer.record(Section::Answer, &record, if record.rtype == Type::PTR { 4500 } else { 120 });
        }
        (!writer.is_empty()).then(|| writer.finish())
    }
}

fn stripped(message: &Message) -> Vec<u8> {
    let mut writer = Writer::new(message.header, MAX_MESSAGE);
    for asked in &message.questions {
        writer.question(&asked.question, asked.class);
    }
    for heard in message.records() {
        writer.record_as(Section::Answer, &heard.record, heard.class, heard.ttl);
    }
    writer.finish()
}
