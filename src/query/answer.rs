//! An answer, and its encodings for the requests that get it.

use std::collections::HashSet;

use super::reply_signer::{OverBudget, ReplySigner};
use super::request::{ReplyShape, Request};
use crate::site::{LinkId, MAX_TTL, Resolution, Viewer};
use crate::watch::WatchId;
use crate::wire::{Header, Name, Question, Rcode, Record, Section, Writer};

/// How many encodings to keep. Clients differ in payload size and in letter case.
const FORMS: usize = 4;
/// About what a record takes in memory.
const RECORD_BYTES: usize = 160;

/// How many records give way at a time when the signatures do not fit.
const ROOM_TO_SIGN: usize = 16;

type RecordSet = Vec<(Record, u32)>;

/// Something that an answer rests on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Basis {
    /// The records at a name of a link, and those that lead to it.
    Name(LinkId, Name),
    Watch(WatchId),
}

#[derive(Debug)]
pub(super) struct Answer {
    viewer: Viewer,
    records: RecordSet,
    negative: Option<(Name, Question)>,
    /// What it rests on, as far as that has not been taken.
    bases: Vec<Basis>,
    /// Not even a reply on a connection holds all of it.
    pub is_cut: bool,
    /// For each of the first so many records, the additional sets that no earlier one has brought.
    additionals: Vec<Vec<RecordSet>>,
    brought: HashSet<Question>,
    encodings: Vec<(ReplyShape, Vec<u8>)>,
    bytes: usize,
}

impl Answer {
    pub fn new(resolution: Resolution, watch: Option<Basis>, viewer: Viewer) -> Self {
        let bases: Vec<_> = bases(&resolution).chain(watch).collect();
        let Resolution { records, negative, .. } = resolution;
        let brought = records.chunk_by(|a, b| a.0.rtype == b.0.rtype).map(|set| set[0].0.question()).collect();
        let bytes = RECORD_BYTES * (4 + records.len() + bases.len() / 2);
        let (additionals, encodings) = (Vec::new(), Vec::new());
        Self { viewer, records, negative, bases, is_cut: false, additionals, brought, encodings, bytes }
    }

    /// What it has come to rest on since the last call.
    pub fn take_bases(&mut self) -> Vec<Basis> {
        std::mem::take(&mut self.bases)
    }

    /// The name of its first record, for the log.
    pub fn name(&self) -> String {
        self.records.first().map(|(record, _)| record.name.readable()).unwrap_or_default()
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The reply to `request`.
    pub fn reply(&mut self, reply_signer: &mut ReplySigner, request: &Request) -> Result<Vec<u8>, OverBudget> {
        if let Some((_, encoded)) = self.encodings.iter().find(|(form, _)| *form == request.form) {
            let mut reply = encoded.clone();
            reply[..2].copy_from_slice(&request.id.to_be_bytes());
            return Ok(reply);
        }
        let reply = self.encode(reply_signer, request)?;
        if self.encodings.len() < FORMS {
            self.bytes += reply.len();
            self.encodings.push((request.form.clone(), reply.clone()));
        }
        Ok(reply)
    }

    fn encode(&mut self, reply_signer: &mut ReplySigner, request: &Request) -> Result<Vec<u8>, OverBudget> {
        let mut count = self.records.len();
        loop {
            let mut writer = request.writer(Rcode::NOERROR);
            writer.set(Header::AA);
            if self.add_essentials(count, reply_signer, &mut writer)? {
                self.add_additionals(count, reply_signer, &mut writer);
                return Ok(writer.finish());
            }
            if request.route.stream.is_none() || count == 0 {
                return Ok(self.truncate(request));
            }
            // There is no larger transport to try, and most of a list is better than none.
            self.is_cut = true;
            let fitting = add_while_they_fit(&mut request.writer(Rcode::NOERROR), &self.records[..count]);
            count = fitting.min(count.saturating_sub(ROOM_TO_SIGN));
        }
    }

    /// The reply for an answer that does not fit. A client without EDNS gets the records that do (RFC 2181 §9), as
    /// Avahi never tries TCP. One with EDNS gets none (RFC 6891 §7), so no signed set is ever served in part.
    fn truncate(&self, request: &Request) -> Vec<u8> {
        if request.has_edns() {
            return request.truncated();
        }
        let mut writer = request.truncating_writer();
        add_while_they_fit(&mut writer, &self.records);
        writer.finish()
    }

    /// Adds the first `count` records and the proof of a negative answer, all signed. `false` if they do not fit.
    fn add_essentials(
        &self,
        count: usize,
        reply_signer: &mut ReplySigner,
        writer: &mut Writer,
    ) -> Result<bool, OverBudget> {
        let proof = self.negative.iter().flat_map(|(apex, question)| {
            let denial =
                reply_signer.signs().then(|| reply_signer.answers.denial(reply_signer.now, question, &self.viewer));
            [reply_signer.answers.site.zones.soa(apex)].into_iter().chain(denial).map(|record| (record, MAX_TTL))
        });
        let proof: Vec<_> = proof.collect();
        for (section, records) in [(Section::Answer, &self.records[..count]), (Section::Authority, &proof)] {
            for set in records.chunk_by(|(a, _), (b, _)| a.rtype == b.rtype && a.name == b.name) {
                if !writer.records(section, with_ttls(set))
                    || !writer.records(section, with_ttls(&reply_signer.sign(set)?))
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Adds whole record sets for the first `count` answers, until one's own no longer fit. Leaving some out is no
    /// truncation (RFC 2181 §9).
    fn add_additionals(&mut self, count: usize, reply_signer: &mut ReplySigner, writer: &mut Writer) {
        for (index, (answer, _)) in self.records[..count].iter().enumerate() {
            if index == self.additionals.len() {
                let found = reply_signer.answers.additionals(reply_signer.now, answer, &self.viewer, &mut self.brought);
                self.bases.extend(found.iter().flat_map(bases));
                self.bytes += RECORD_BYTES * found.iter().map(|set| set.records.len() + 1).sum::<usize>();
                self.additionals.push(found.into_iter().map(|set| set.records).filter(|set| !set.is_empty()).collect());
            }
            let mut have_all_fitted = true;
            for set in &self.additionals[index] {
                let Ok(signatures) = reply_signer.sign(set) else {
                    have_all_fitted = false;
                    continue;
                };
                have_all_fitted &= writer.records(Section::Additional, with_ttls(set).chain(with_ttls(&signatures)));
            }
            if !have_all_fitted {
                break;
            }
        }
    }
}

/// Adds `records` as answers until one does not fit, and returns how many did.
fn add_while_they_fit(writer: &mut Writer, records: &[(Record, u32)]) -> usize {
    for (count, (record, ttl)) in records.iter().enumerate() {
        if !writer.record(Section::Answer, record, *ttl) {
            return count;
        }
    }
    records.len()
}

fn with_ttls(set: &[(Record, u32)]) -> impl Iterator<Item = (&Record, u32)> {
    set.iter().map(|(record, ttl)| (record, *ttl))
}

fn bases(resolution: &Resolution) -> impl Iterator<Item = Basis> {
    let questions = resolution.sources.iter().chain(&resolution.needs);
    questions.map(|(link, question)| Basis::Name(link.clone(), question.name.clone()))
}
