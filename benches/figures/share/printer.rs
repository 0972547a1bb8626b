//! A printer's responder on one IP family, which keeps the rules of RFC 6762 that decide how much it sends.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use linkzone::internals::wire::{CACHE_FLUSH, CLASS_IN, Header, MAX_DATAGRAM, Message, Record, Section, Type, Writer};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::rig::Service;

pub struct Printer {
    records: Vec<Record>,
    /// When each was last multicast.
    sent: Vec<Option<Instant>>,
    /// The places of the records that it owes.
    owed: BTreeSet<usize>,
    due: Option<Instant>,
}

impl Printer {
    pub fn new(number: usize, addresses: [IpAddr; 2]) -> Self {
        let Service([pointer, service, text, address]) = Service::printer(number);
        let mut records = vec![pointer, service, text];
        records.extend(addresses.map(|own| Record::address(address.name.clone(), own)));
        Self { sent: vec![None; records.len()], records, owed: BTreeSet::new(), due: None }
    }

    /// Takes one packet of a query. The router is the only querier, so any known answer is its own (§7.1, §7.2).
    pub fn hear(&mut self, now: Instant, query: &Message, rng: &mut SmallRng) {
        for (place, record) in self.records.iter().enumerate() {
            let is_asked = query.questions.iter().any(|asked| asked.question.matches(record));
            let is_known = query.answers.iter().any(|known| known.record == *record && known.ttl >= ttl(record) / 2);
            let has_rested = self.sent[place].is_none_or(|sent| sent + Duration::from_secs(1) <= now);
            if is_known {
                self.owed.remove(&place);
            } else if is_asked && has_rested {
                self.owed.insert(place);
                // §6.
                let delay = match record.rtype {
                    _ if query.header.has(Header::TC) => rng.random_range(400..500),
                    Type::PTR => rng.random_range(20..120),
                    _ => 0,
                };
                self.due.get_or_insert(now + Duration::from_millis(delay));
            }
        }
    }

    /// The response that is due, with the additional records of RFC 6763 §12.
    pub fn respond(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.due.take_if(|due| *due <= now)?;
        let owed = std::mem::take(&mut self.owed);
        let brings = |answer: &Record, extra: &Record| match answer.rtype {
            Type::PTR => true,
            Type::TXT => false,
            _ => extra.rtype.is_address(),
        };
        let is_extra = |place: &usize| {
            !owed.contains(place) && owed.iter().any(|&answer| brings(&self.records[answer], &self.records[*place]))
        };
        let answers = owed.iter().map(|&place| (Section::Answer, place));
        let extras = (0..self.records.len()).filter(is_extra).map(|place| (Section::Additional, place));
        let mut writer = Writer::new(Header { id: 0, flags: Header::QR | Header::AA }, MAX_DATAGRAM).compressing_all();
        for (section, place) in answers.chain(extras) {
            let record = &self.records[place];
            let class = if record.rtype == Type::PTR { CLASS_IN } else { CLASS_IN | CACHE_FLUSH };
            writer.record_as(section, record, class, ttl(record));
            self.sent[place] = Some(now);
        }
        (!writer.is_empty()).then(|| writer.finish())
    }
}

/// Seconds (§10).
fn ttl(record: &Record) -> u32 {
    if matches!(record.rtype, Type::PTR | Type::TXT) { 4500 } else { 120 }
}
