//! An answer, and its encodings for the requests that get it.

use std::collections::{BTreeSet, HashSet};
use std::time::Instant;

use super::request::{Form, Request};
use crate::wire::{Header, Name, Question, Rcode, Record, Section, Writer};
use crate::zone::{LinkId, MAX_TTL, Resolution, Site, Viewer};

/// How many encodings to keep. Clients differ in payload size and in letter case.
const FORMS: usize = 4;
/// About what a record takes in memory.
const RECORD_BYTES: usize = 160;

type RecordSet = Vec<(Record, u32)>;

#[derive(Debug)]
pub(super) struct Answer {
    viewer: Viewer,
    records: RecordSet,
    negative: Option<Name>,
    links: BTreeSet<LinkId>,
    /// For each of the first so many records, the additional sets that no earlier one has brought.
    additionals: Vec<Vec<RecordSet>>,
    brought: HashSet<Question>,
    encodings: Vec<(Form, Vec<u8>)>,
    bytes: usize,
}

impl Answer {
    pub fn new(resolution: Resolution, viewer: Viewer) -> Self {
        let Resolution { records, negative, sources, needs, .. } = resolution;
        let links: BTreeSet<_> = sources.into_iter().chain(needs).map(|(link, _)| link).collect();
        let brought = records.chunk_by(|a, b| a.0.rtype == b.0.rtype).map(|set| set[0].0.question()).collect();
        let bytes = RECORD_BYTES * (4 + records.len() + links.len());
        Self { viewer, records, negative, links, additionals: Vec::new(), brought, encodings: Vec::new(), bytes }
    }

    /// The links that it came from.
    pub fn links(&self) -> impl Iterator<Item = &LinkId> {
        self.links.iter()
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The reply to `request`.
    pub fn reply(&mut self, now: Instant, site: &Site, request: &Request) -> Vec<u8> {
        if let Some((_, encoded)) = self.encodings.iter().find(|(form, _)| *form == request.form) {
            let mut reply = encoded.clone();
            reply[..2].copy_from_slice(&request.id.to_be_bytes());
            return reply;
        }
        let reply = self.encode(now, site, request);
        if self.encodings.len() < FORMS {
            self.bytes += reply.len();
            self.encodings.push((request.form.clone(), reply.clone()));
        }
        reply
    }

    fn encode(&mut self, now: Instant, site: &Site, request: &Request) -> Vec<u8> {
        let mut writer = request.writer(Rcode::NOERROR);
        writer.set(Header::AA);
        if !writer.records(Section::Answer, with_ttls(&self.records)) {
            if request.route.stream.is_some() {
                // There is no larger transport to try, and most of a list is better than none.
                with_ttls(&self.records).all(|(record, ttl)| writer.record(Section::Answer, record, ttl));
            } else {
                writer.set(Header::TC);
            }
        } else if let Some(apex) = &self.negative {
            if !writer.record(Section::Authority, &site.soa(apex), MAX_TTL) {
                writer.set(Header::TC);
            }
        } else {
            self.add_additionals(now, site, &mut writer);
        }
        writer.finish()
    }

    /// Adds whole record sets, until an answer's own no longer fit. Leaving some out is no truncation (RFC 2181 §9).
    fn add_additionals(&mut self, now: Instant, site: &Site, writer: &mut Writer) {
        for (index, (answer, _)) in self.records.iter().enumerate() {
            if index == self.additionals.len() {
                let sets = site.additionals(now, answer, &self.viewer, &mut self.brought);
                self.bytes += RECORD_BYTES * sets.iter().map(Vec::len).sum::<usize>();
                self.additionals.push(sets);
            }
            let left_out =
                self.additionals[index].iter().filter(|set| !writer.records(Section::Additional, with_ttls(set)));
            if left_out.count() > 0 {
                break;
            }
        }
    }
}

fn with_ttls(set: &RecordSet) -> impl Iterator<Item = (&Record, u32)> {
    set.iter().map(|(record, ttl)| (record, *ttl))
}
