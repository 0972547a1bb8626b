//! Fills one response with whole groups of records.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::offers::RecordGroup;
use super::{Transmit, ttl_of};
use crate::mdns::{Destination, mark};
use crate::wire::{Asked, CACHE_FLUSH, CLASS_IN, Header, Record, Section, Type, Writer};

/// RFC 6762 §17: the most that a packet may have when it is one record in fragments, less the IP and UDP headers.
const MAX_BYTES: usize = 8952;

/// What each reply to a one-shot query repeats of it (RFC 6762 §6.7).
#[derive(Clone, Debug)]
pub(super) struct Echo {
    pub id: u16,
    pub questions: Vec<Asked>,
}

/// A response in the making.
pub(super) struct ResponsePacket {
    echo: Option<Echo>,
    /// Takes the records in the order in which they come, to tell what fits. Compression saves the same in any order.
    trial: Writer,
    answers: Vec<(Arc<Record>, u32)>,
    additionals: Vec<(Arc<Record>, u32)>,
    included: BTreeSet<Arc<Record>>,
}

impl ResponsePacket {
    pub fn new(limit: usize, echo: Option<Echo>) -> Self {
        let (answers, additionals, included) = Default::default();
        Self { trial: writer(limit, echo.as_ref()), echo, answers, additionals, included }
    }

    pub fn is_empty(&self) -> bool {
        self.included.is_empty()
    }

    pub fn has(&self, record: &Record) -> bool {
        self.included.contains(record)
    }

    /// Adds `group` with TTLs of at most `max_ttl`, and returns the records that are left for later packets, as not
    /// even one of its own holds it all. `None` if it must wait for the next packet.
    pub fn add(&mut self, group: &RecordGroup, max_ttl: u32) -> Option<Vec<Arc<Record>>> {
        if self.add_whole(group, max_ttl) {
            return Some(Vec::new());
        }
        let first = RecordGroup::bare(group.answers.first().filter(|_| self.is_empty())?);
        if !self.add_whole(&first, max_ttl) {
            self.trial = writer(MAX_BYTES, self.echo.as_ref());
            self.add_whole(&first, max_ttl);
            // RFC 6762 §17: nothing may join it.
            self.trial = writer(0, None);
        }
        Some(group.records().skip(1).cloned().collect())
    }

    pub fn finish(self, to: Destination) -> Transmit {
        let mut writer = writer(MAX_BYTES, self.echo.as_ref());
        for (section, records) in [(Section::Answer, &self.answers), (Section::Additional, &self.additionals)] {
            for (record, ttl) in records {
                // A goodbye with the cache-flush bit would take a local device's records of that name with it.
                let flushes = record.rtype != Type::PTR && *ttl > 0 && self.echo.is_none();
                writer.record_as(section, record, if flushes { CLASS_IN | CACHE_FLUSH } else { CLASS_IN }, *ttl);
            }
        }
        let is_multicast = matches!(to, Destination::Group(_));
        let live = self.answers.into_iter().chain(self.additionals).filter(|&(_, ttl)| is_multicast && ttl > 0);
        Transmit { to, packet: writer.finish(), records: live.map(|(record, _)| record).collect() }
    }

    fn add_whole(&mut self, group: &RecordGroup, max_ttl: u32) -> bool {
        let mut included = Vec::new();
        let mut missing = |records: &[Arc<Record>]| {
            let mut missing = Vec::new();
            for record in records.iter().filter(|record| !self.has(record)) {
                // Two SRV records may lead to one host.
                if !included.contains(record) {
                    included.push(record.clone());
                    missing.push((record.clone(), ttl_of(record).min(max_ttl)));
                }
            }
            missing
        };
        let (answers, additionals) = (missing(&group.answers), missing(&group.additionals));
        let fits =
            self.trial.records(Section::Answer, answers.iter().chain(&additionals).map(|(it, ttl)| (&**it, *ttl)));
        if fits {
            self.included.extend(included);
            self.answers.extend(answers);
            self.additionals.extend(additionals);
        }
        fits
    }
}

fn writer(limit: usize, echo: Option<&Echo>) -> Writer {
    let header = Header { id: echo.map_or(0, |echo| echo.id), flags: Header::QR | Header::AA };
    let Some(echo) = echo else { return Writer::new(header, limit).with_edns(Some(mark())).compressing_all() };
    let mut writer = Writer::new(header, limit);
    for asked in &echo.questions {
        writer.question(&asked.question, asked.class);
    }
    writer
}
