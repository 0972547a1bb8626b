//! A wish to multicast a record.

use std::net::IpAddr;
use std::time::Instant;

use super::OTHER_TTL;
use crate::wire::{Record, Type};

/// Of what is due, the more urgent goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// Answers about one name, changes and goodbyes.
    First,
    /// Lists.
    Names,
    /// The rest of the services of a long list.
    Details,
}

/// How much goes with a record. Later variants do for the earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    Bare,
    /// A PTR goes alone, and its service follows unless the link has heard that lately.
    NameFirst,
    Whole,
}

#[derive(Clone, Copy, Debug)]
pub struct SendPlan {
    pub(super) due: Instant,
    pub(super) urgency: Urgency,
    pub(super) form: Form,
    /// The longest TTL to give, which for a goodbye is zero.
    pub(super) max_ttl: u32,
    /// The one querier that waits for it, whose further known answers can call it off.
    pub(super) only_for: Option<IpAddr>,
    /// Whether it goes again after a second.
    pub(super) repeats: bool,
    /// It has waited for the second to pass since the rest of its group was multicast.
    pub(super) has_waited: bool,
}

impl SendPlan {
    pub fn answer(record: &Record, form: Form, due: Instant) -> Self {
        let urgency = if record.rtype == Type::PTR { Urgency::Names } else { Urgency::First };
        Self { due, urgency, form, max_ttl: OTHER_TTL, only_for: None, repeats: false, has_waited: false }
    }

    /// RFC 6762 §8.3 asks for two. The second of a long list is the one with the details.
    pub fn announcement(record: &Record, form: Form, due: Instant, max_ttl: u32) -> Self {
        Self { max_ttl, repeats: form != Form::NameFirst, ..Self::answer(record, form, due) }
    }

    /// It goes twice, as a client that misses it lists the service for an hour.
    pub fn goodbye(due: Instant) -> Self {
        let (urgency, form) = (Urgency::First, Form::Bare);
        Self { due, urgency, form, max_ttl: 0, only_for: None, repeats: true, has_waited: false }
    }

    pub fn only_for(self, querier: Option<IpAddr>) -> Self {
        Self { only_for: querier, ..self }
    }

    pub fn once(self) -> Self {
        Self { repeats: false, ..self }
    }

    pub(super) fn is_goodbye(&self) -> bool {
        self.max_ttl == 0
    }

    /// One plan that does for this and for a `newer` one.
    pub(super) fn merge(self, newer: Self) -> Self {
        if self.is_goodbye() != newer.is_goodbye() {
            return newer;
        }
        // The details that were to come follow the name again.
        let (form, due) = match (self.urgency, newer.urgency) {
            (Urgency::Details, Urgency::First | Urgency::Names) => (newer.form.max(Form::NameFirst), newer.due),
            _ => (self.form.max(newer.form), self.due.min(newer.due)),
        };
        Self {
            due,
            urgency: self.urgency.min(newer.urgency),
            form,
            max_ttl: self.max_ttl.max(newer.max_ttl),
            only_for: self.only_for.filter(|_| self.only_for == newer.only_for),
            repeats: self.repeats || newer.repeats,
            has_waited: false,
        }
    }
}
