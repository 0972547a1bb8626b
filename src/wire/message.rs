//! Whole messages, read leniently.

use super::{Edns, Header, Malformed, Question, Reader, Record, Type};

/// A question as a message carries it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Asked {
    /// The name and the type.
    pub question: Question,
    /// The class field. In mDNS its top bit asks for a unicast reply.
    pub class: u16,
}

/// A record as a message carries it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resource {
    /// The name, type and data.
    pub record: Record,
    /// The class field. In mDNS its top bit is the cache-flush bit.
    pub class: u16,
    /// The TTL in seconds.
    pub ttl: u32,
}

/// Every part of a message that could be read.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The ID and the flags.
    pub header: Header,
    /// The question section.
    pub questions: Vec<Asked>,
    /// The answer section.
    pub answers: Vec<Resource>,
    /// The authority section.
    pub authority: Vec<Resource>,
    /// The additional section, without the OPT record.
    pub additional: Vec<Resource>,
    /// The OPT record.
    pub edns: Option<Edns>,
    /// How many parts were left out as broken. An early end and bytes after the end count as one.
    pub damaged: usize,
}

impl Message {
    /// Reads `packet`. This fails only if it is too short for a header.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let mut message = Self { header: Header::of(packet).ok_or(Malformed)?, ..Self::default() };
        let mut reader = Reader::new(packet);
        if message.read_sections(&mut reader).is_err() || !reader.is_empty() {
            message.damaged += 1;
        }
        Ok(message)
    }

    /// The records of all three sections.
    pub fn records(&self) -> impl Iterator<Item = &Resource> {
        self.answers.iter().chain(&self.authority).chain(&self.additional)
    }

    /// Leaves only the records that pass `keep`, in all three sections.
    pub fn retain_records(&mut self, mut keep: impl FnMut(&Resource) -> bool) {
        for section in [&mut self.answers, &mut self.authority, &mut self.additional] {
            section.retain(&mut keep);
        }
    }

    fn read_sections(&mut self, reader: &mut Reader) -> Result<(), Malformed> {
        reader.u32()?;
        let [questions, answers, authority, additional] = [reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?];
        for _ in 0..questions {
            let mut start = reader.clone();
            reader.skip_question()?;
            match start.question() {
                Ok(asked) => self.questions.push(asked),
                Err(Malformed) => self.damaged += 1,
            }
        }
        let (answers, authority) = (usize::from(answers), usize::from(authority));
        for index in 0..answers + authority + usize::from(additional) {
            let mut start = reader.clone();
            reader.skip_resource()?;
            match start.resource() {
                Ok(opt) if opt.record.rtype == Type::OPT => match Edns::from_resource(&opt) {
                    Ok(edns) if self.edns.is_none() && index >= answers + authority => self.edns = Some(edns),
                    _ => self.damaged += 1,
                },
                Ok(resource) if index < answers => self.answers.push(resource),
                Ok(resource) if index < answers + authority => self.authority.push(resource),
                Ok(resource) => self.additional.push(resource),
                Err(Malformed) => self.damaged += 1,
            }
        }
        Ok(())
    }
}
