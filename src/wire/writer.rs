//! Writes messages within a size limit, with full name compression.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use super::dso::PADDING_BLOCK;
use super::{CLASS_IN, Data, Edns, Header, Name, Question, Reader, Record, Type};

/// The furthest offset that a compression pointer can hold.
const MAX_POINTER: usize = 0x3FFF;

/// A section of records. They must be written in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// Answers, or in an mDNS query the known answers.
    Answer = 1,
    /// The SOA of a negative answer.
    Authority,
    /// What the client is likely to need next.
    Additional,
}

/// Builds one message. What does not fit is refused whole, and leaves the message as it was.
///
/// Compression never changes a letter's case: a name points only at the very same bytes. But a record at the name
/// of the first question is spelled as that is.
#[derive(Debug)]
pub struct Writer {
    header: Header,
    counts: [u16; 4],
    bytes: Vec<u8>,
    limit: usize,
    edns: Option<Edns>,
    asked: Option<Name>,
    suffixes: HashMap<Suffix, u16>,
    compress_all: bool,
}

/// A name from one of its labels on.
#[derive(Debug)]
struct Suffix(Name, usize);

/// Whether a name may point at an earlier one.
#[derive(Clone, Copy)]
enum Compress {
    Yes,
    No,
}

impl Writer {
    /// An empty message that will hold at most `limit` bytes.
    pub fn new(header: Header, limit: usize) -> Self {
        let mut bytes = Vec::with_capacity(512);
        bytes.resize(Header::LENGTH, 0);
        Self {
            header,
            counts: [0; 4],
            bytes,
            limit,
            edns: None,
            asked: None,
            suffixes: HashMap::new(),
            compress_all: false,
        }
    }

    /// Keeps room for `edns`, which will be the last record. A padding option in it grows to fill the block.
    pub fn with_edns(mut self, edns: Option<Edns>) -> Self {
        self.limit = self.limit.saturating_sub(edns.as_ref().map_or(0, Edns::length));
        Self { edns, ..self }
    }

    /// Also compresses the names that only mDNS and DNS Push may, such as an SRV's target (RFC 6762 §18.14).
    pub fn compressing_all(self) -> Self {
        Self { compress_all: true, ..self }
    }

    /// Leaves `length` bytes free after the header.
    pub(super) fn skipping(mut self, length: usize) -> Self {
        self.bytes.resize(Header::LENGTH + length, 0);
        self
    }

    /// Sets header flags.
    pub fn set(&mut self, flags: u16) {
        self.header = self.header.with(flags);
    }

    /// Whether nothing has been written.
    pub fn is_empty(&self) -> bool {
        self.bytes.len() == Header::LENGTH
    }

    /// Adds a question if it fits.
    pub fn question(&mut self, question: &Question, class: u16) -> bool {
        let start = self.bytes.len();
        self.name(&question.name, Compress::Yes);
        self.asked.get_or_insert_with(|| question.name.clone());
        self.bytes.extend([question.rtype.0, class].map(u16::to_be_bytes).as_flattened());
        self.keep(start, 0, 1)
    }

    /// Adds a record if it fits.
    pub fn record(&mut self, section: Section, record: &Record, ttl: u32) -> bool {
        self.records(section, [(record, ttl)])
    }

    /// Adds all of `records`, each with its TTL, or none.
    pub fn records<'a>(&mut self, section: Section, records: impl IntoIterator<Item = (&'a Record, u32)>) -> bool {
        let (start, mut count) = (self.bytes.len(), 0);
        for (record, ttl) in records {
            self.resource(record, CLASS_IN, ttl);
            count += 1;
            if self.bytes.len() > self.limit {
                break;
            }
        }
        self.keep(start, section as usize, count)
    }

    /// Adds a record with any class field, if it fits.
    pub fn record_as(&mut self, section: Section, record: &Record, class: u16, ttl: u32) -> bool {
        let start = self.bytes.len();
        self.resource(record, class, ttl);
        self.keep(start, section as usize, 1)
    }

    /// The finished message.
    pub fn finish(mut self) -> Vec<u8> {
        if let Some(edns) = &mut self.edns {
            let length = self.bytes.len() + edns.length();
            if let Some((_, padding)) = edns.options.iter_mut().find(|(code, _)| *code == Edns::PADDING) {
                let room = self.limit.saturating_sub(self.bytes.len());
                padding.resize(padding.len() + room.min(length.next_multiple_of(PADDING_BLOCK) - length), 0);
            }
            edns.write(&mut self.bytes);
            self.counts[Section::Additional as usize] += 1;
        }
        let [a, b, c, d] = self.counts;
        let words = [self.header.id, self.header.flags, a, b, c, d].map(u16::to_be_bytes);
        self.bytes[..Header::LENGTH].copy_from_slice(words.as_flattened());
        self.bytes
    }

    /// Counts what was written from `start` on, or takes it back if it is over the limit.
    fn keep(&mut self, start: usize, section: usize, count: u16) -> bool {
        let fits = self.bytes.len() <= self.limit;
        if fits {
            self.counts[section] += count;
        } else {
            self.bytes.truncate(start);
            self.suffixes.retain(|_, &mut offset| usize::from(offset) < start);
        }
        fits
    }

    fn resource(&mut self, record: &Record, class: u16, ttl: u32) {
        let asked = self.asked.clone().filter(|asked| *asked == record.name);
        self.name(asked.as_ref().unwrap_or(&record.name), Compress::Yes);
        self.bytes.extend([record.rtype.0, class].map(u16::to_be_bytes).as_flattened());
        self.bytes.extend(ttl.to_be_bytes());
        self.bytes.extend([0, 0]);
        let start = self.bytes.len();
        self.data(record.rtype, &record.data);
        let length = (self.bytes.len() - start) as u16;
        self.bytes[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }

    pub(super) fn data(&mut self, rtype: Type, data: &Data) {
        // RFC 3597 §4: unicast DNS compresses only the types of RFC 1035.
        let is_classic = matches!(rtype, Type::NS | Type::CNAME | Type::PTR | Type::SOA | Type::MX);
        let compress = if self.compress_all || is_classic { Compress::Yes } else { Compress::No };
        let (wire, (head, names)) = (data.to_wire(), rtype.names_in_data());
        let mut reader = Reader::new(&wire);
        self.bytes.extend_from_slice(reader.bytes(head).unwrap_or_default());
        match data.target() {
            Some(target) => self.name(target, compress),
            None => {
                for _ in 0..names {
                    let Ok(name) = reader.name() else { break };
                    self.name(&name, compress);
                }
                self.bytes.extend_from_slice(reader.rest());
            }
        }
    }

    fn name(&mut self, name: &Name, compress: Compress) {
        let wire = name.as_wire();
        for at in name.offsets() {
            let known = self.suffixes.get(&wire[at..]);
            if let (Some(offset), Compress::Yes) = (known, compress) {
                return self.bytes.extend((0xC000 | offset).to_be_bytes());
            }
            if known.is_none() && self.bytes.len() <= MAX_POINTER {
                self.suffixes.insert(Suffix(name.clone(), at), self.bytes.len() as u16);
            }
            self.bytes.extend_from_slice(&wire[at..=at + usize::from(wire[at])]);
        }
        self.bytes.push(0);
    }
}

impl Suffix {
    fn bytes(&self) -> &[u8] {
        &self.0.as_wire()[self.1..]
    }
}

impl Borrow<[u8]> for Suffix {
    fn borrow(&self) -> &[u8] {
        self.bytes()
    }
}

impl PartialEq for Suffix {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Suffix {}

impl Hash for Suffix {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}
