//! The records that a responder answers with, and which of them go together.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::wire::{Name, Question, Record, Shape, Type};

/// RFC 6762 §10: the TTL in seconds of SRV and address records, and of the others.
pub const HOST_TTL: u32 = 120;
pub const OTHER_TTL: u32 = 4500;

/// Each record with how often it is published: services share their host's addresses.
#[derive(Debug, Default)]
pub(super) struct Records(BTreeMap<Arc<Record>, usize>);

/// What goes in one packet for one answer.
#[derive(Debug)]
pub(super) struct Parcel {
    pub answers: Vec<Arc<Record>>,
    pub additionals: Vec<Arc<Record>>,
}

impl Records {
    /// `true` if the record is new.
    pub fn insert(&mut self, record: &Arc<Record>) -> bool {
        let count = self.0.entry(record.clone()).or_default();
        *count += 1;
        *count == 1
    }

    /// `true` if the record is now gone.
    pub fn remove(&mut self, record: &Record) -> bool {
        let Some(count) = self.0.get_mut(record) else { return false };
        *count -= 1;
        *count == 0 && self.0.remove(record).is_some()
    }

    pub fn get(&self, record: &Record) -> Option<&Arc<Record>> {
        self.0.get_key_value(record).map(|(record, _)| record)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.0.keys()
    }

    pub fn at(&self, name: &Name, rtype: Type) -> impl Iterator<Item = &Arc<Record>> + use<'_> {
        let question = Question::new(name.clone(), rtype);
        let from_first = self.0.range::<Record, _>(&question.lower_bound()..).map(|(record, _)| record);
        from_first.take_while(move |record| question.matches(record))
    }

    /// The records that replace `record` in a client's cache when they are sent. Android takes a host's addresses of
    /// both families for one set.
    pub fn kin(&self, record: &Record) -> impl Iterator<Item = &Arc<Record>> + use<'_> {
        let types = match record.rtype {
            Type::PTR => vec![],
            Type::A | Type::AAAA => vec![Type::A, Type::AAAA],
            rtype => vec![rtype],
        };
        let name = record.name.clone();
        types.into_iter().flat_map(move |rtype| self.at(&name, rtype))
    }

    /// `record` with the rest of its set (RFC 6762 §10.2), and all that a client needs next (RFC 6763 §12).
    pub fn parcel(&self, record: &Arc<Record>) -> Parcel {
        let (mut answers, mut additionals): (Vec<_>, Vec<_>) =
            self.kin(record).cloned().partition(|kin| kin.rtype == record.rtype);
        if let (Type::PTR, Some(instance)) = (record.rtype, record.data.target()) {
            answers.push(record.clone());
            additionals.extend(self.at(instance, Type::SRV).chain(self.at(instance, Type::TXT)).cloned());
        }
        let services = answers.iter().chain(&additionals).filter(|record| record.rtype == Type::SRV);
        for host in services.filter_map(|service| service.data.target().cloned()).collect::<Vec<_>>() {
            additionals.extend(self.at(&host, Type::A).chain(self.at(&host, Type::AAAA)).cloned());
        }
        Parcel { answers, additionals }
    }
}

impl Parcel {
    pub fn bare(record: &Arc<Record>) -> Self {
        Self { answers: vec![record.clone()], additionals: Vec::new() }
    }

    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.answers.iter().chain(&self.additionals)
    }
}

pub(super) fn ttl_of(record: &Record) -> u32 {
    if matches!(record.rtype, Type::PTR | Type::TXT) { OTHER_TTL } else { HOST_TTL }
}

/// Whether `record` names a domain to browse (RFC 8766 §5.2.2). These are our own, and are announced unasked.
pub(super) fn is_domain_list(record: &Record) -> bool {
    record.rtype == Type::PTR && Shape::of_local(&record.name) == Some(Shape::Domains)
}
