//! Fills one response with whole parcels.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Transmit;
use super::records::{Parcel, ttl_of};
use crate::mdns::{Destination, Family, mark};
use crate::wire::{CACHE_FLUSH, CLASS_IN, Header, Record, Section, Type, Writer};

pub(super) const RESPONSE: Header = Header { id: 0, flags: Header::QR | Header::AA };
/// RFC 6762 §17: the most that a packet may have when it is one record in fragments, less the IP and UDP headers.
const MAX_BYTES: usize = 8952;

/// A response in the making.
pub(super) struct Packet {
    /// Takes the records in the order in which they come, to tell what fits. Compression saves the same in any order.
    trial: Writer,
    answers: Vec<(Arc<Record>, u32)>,
    additionals: Vec<(Arc<Record>, u32)>,
    included: BTreeSet<Arc<Record>>,
}

impl Packet {
    pub fn new(limit: usize) -> Self {
        Self { trial: writer(limit), answers: Vec::new(), additionals: Vec::new(), included: BTreeSet::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.included.is_empty()
    }

    pub fn has(&self, record: &Record) -> bool {
        self.included.contains(record)
    }

    /// Adds what is missing of `parcel`, with TTLs of at most `max_ttl`, or nothing if that does not fit.
    pub fn add(&mut self, parcel: &Parcel, max_ttl: u32) -> bool {
        let missing = |records: &[Arc<Record>]| -> Vec<_> {
            let records = records.iter().filter(|record| !self.has(record));
            records.map(|record| (record.clone(), ttl_of(record).min(max_ttl))).collect()
        };
        let (answers, additionals) = (missing(&parcel.answers), missing(&parcel.additionals));
        let fits =
            self.trial.records(Section::Answer, answers.iter().chain(&additionals).map(|(it, ttl)| (&**it, *ttl)));
        if fits {
            self.included.extend(parcel.records().cloned());
            self.answers.extend(answers);
            self.additionals.extend(additionals);
        }
        fits
    }

    /// A packet of `record` alone, however large that is.
    pub fn oversized(record: &Arc<Record>, max_ttl: u32) -> Self {
        let mut packet = Self::new(MAX_BYTES);
        packet.add(&Parcel::bare(record), max_ttl);
        // RFC 6762 §17: nothing may join it.
        packet.trial = writer(0);
        packet
    }

    pub fn multicast(self, family: Family) -> Transmit {
        let packet = self.finish();
        let live = self.answers.into_iter().chain(self.additionals).filter(|&(_, ttl)| ttl > 0);
        Transmit { to: Destination::Group(family), packet, records: live.map(|(record, _)| record).collect() }
    }

    pub fn finish(&self) -> Vec<u8> {
        let mut writer = writer(MAX_BYTES);
        for (section, records) in [(Section::Answer, &self.answers), (Section::Additional, &self.additionals)] {
            for (record, ttl) in records {
                // A goodbye with the cache-flush bit would take a local device's records of that name with it.
                let is_unique = record.rtype != Type::PTR && *ttl > 0;
                writer.record_as(section, record, if is_unique { CLASS_IN | CACHE_FLUSH } else { CLASS_IN }, *ttl);
            }
        }
        writer.finish()
    }
}

fn writer(limit: usize) -> Writer {
    Writer::new(RESPONSE, limit).with_edns(Some(mark())).compressing_all()
}
