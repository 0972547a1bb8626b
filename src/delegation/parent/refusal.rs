//! Why a check changed nothing, and how a child that asked is told (RFC 9859 §4.3, RFC 9567).

use crate::wire::{Name, Question, Type};

/// The extended DNS errors that we report (RFC 8914).
pub(super) const OTHER: u16 = 0;
pub(super) const BOGUS: u16 = 6;
pub(super) const PROHIBITED: u16 = 18;
pub(super) const UNREACHABLE: u16 = 22;

pub(super) struct ChildRefusal {
    pub code: u16,
    pub why: String,
}

impl ChildRefusal {
    /// Makes a reason a refusal with `code`.
    pub fn with(code: u16) -> impl Fn(String) -> Self {
        move |why| Self { code, why }
    }

    /// Whether the delegation is none of our business. That is no fault, and another try would not change it.
    pub fn is_policy(&self) -> bool {
        self.code == PROHIBITED
    }

    /// The query that reports it to the agent domain `channel` (RFC 9567 §6.1.1).
    pub fn report(&self, subject: &Question, channel: &Name) -> Option<Question> {
        let (rtype, code) = (subject.rtype.0.to_string(), self.code.to_string());
        let labels = [b"_er", rtype.as_bytes()].into_iter().chain(subject.name.labels());
        let labels: Vec<_> = labels.chain([code.as_bytes(), b"_er"]).collect();
        Some(Question::new(channel.prepend(&labels).ok()?, Type::TXT))
    }
}

impl From<String> for ChildRefusal {
    fn from(why: String) -> Self {
        Self { code: OTHER, why }
    }
}
