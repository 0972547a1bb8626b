//! Where answers come from: a zone's own records, or questions put to links and remotes.

use super::translate::Mapping;
use crate::remote::Hops;
use crate::site::{LinkId, Plan};
use crate::wire::{Name, Question, Record, Type};

/// Where answers come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AnswerSource {
    /// They are known without asking: all the records at the name, of which there may be none.
    Fixed(Vec<Record>),
    /// They are on these links and remotes.
    Links(Vec<Feed>),
}

/// A question as one link or remote knows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feed {
    /// The link or the remote.
    pub link: LinkId,
    /// The question there.
    pub question: Question,
    /// How many more routers may be consulted beyond it, if it is a remote.
    pub(in crate::site) hops: Option<Hops>,
    pub(in crate::site) mapping: Mapping,
}

impl Default for AnswerSource {
    fn default() -> Self {
        Self::Fixed(Vec::new())
    }
}

impl AnswerSource {
    /// The questions on links, if the answers are there.
    pub fn feeds(&self) -> &[Feed] {
        if let Self::Links(feeds) = self { feeds } else { &[] }
    }

    /// The records, if they are fixed.
    pub fn fixed(&self) -> &[Record] {
        if let Self::Fixed(records) = self { records } else { &[] }
    }
}

pub(in crate::site) fn feed(plan: &Plan, name: Name, rtype: Type, mapping: Mapping) -> Feed {
    // RFC 8766 §5.5.3: an NSEC is made from the answers to ANY.
    let rtype = if rtype == Type::NSEC { Type::ANY } else { rtype };
    Feed { link: plan.id.clone(), question: Question::new(name, rtype), hops: None, mapping }
}
