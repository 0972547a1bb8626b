//! Keeps groups that include each other from feeding each other for ever.
//!
//! Without this, a service that has left would stay in two groups because each has it from the other, and neither
//! would ever unsubscribe. So a router that browses a group of remotes says, by a label in front of the group's domain,
//! how many more routers may be consulted. Each asks for one less, and with none a group lists only its own links.

use crate::wire::{Data, Name, Question, Record, Type};

const PREFIX: &str = "_hops-";

/// How many more routers a browse may pass through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hops(u8);

impl Hops {
    /// What a client's browse starts with: enough for a building, a campus and a hub of campuses.
    pub const ALL: Self = Self(3);
    /// What is left of that at the first remote.
    pub const FIRST: Self = Self(Self::ALL.0 - 1);

    /// What `label` says, if it is such a label.
    pub fn from_label(label: &[u8]) -> Option<Self> {
        let (&digit, prefix) = label.split_last()?;
        let hops = Self(digit.checked_sub(b'0')?);
        (prefix.eq_ignore_ascii_case(PREFIX.as_bytes()) && hops < Self::ALL).then_some(hops)
    }

    /// What is left at the next router, if there may be one.
    pub fn next(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }

    pub(super) fn each() -> impl Iterator<Item = Self> {
        (0..Self::ALL.0).map(Self)
    }

    /// `domain` with the label in front.
    pub(super) fn before(self, domain: &Name) -> Option<Name> {
        domain.prepend(&[format!("{PREFIX}{}", self.0)]).ok()
    }
}

/// The record by which the group at `apex` tells other routers that it has remotes, and so wants the label.
pub fn hops_record(apex: &Name) -> Option<Record> {
    let Question { name, rtype } = question(apex)?;
    Some(Record::new(name, rtype, Data::from_strings([format!("hops={}", Hops::ALL.0)])))
}

/// The question for that record. Any proxy answers it at once, without asking a link.
pub(super) fn question(domain: &Name) -> Option<Question> {
    Some(Question::new(domain.prepend(&["_hops", "_dns-sd", "_udp"]).ok()?, Type::TXT))
}
