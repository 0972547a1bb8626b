//! Endpoint discovery (RFC 9859 §4.1).

use crate::wire::{Dsync, Message, Name, Type};

/// The search for one child's DSYNC records.
#[derive(Clone, Debug)]
pub struct EndpointSearch {
    child: Name,
    /// What `_dsync` stands in front of.
    parent: Name,
    /// Whether the child's own labels are left off.
    is_bare: bool,
}

/// What comes after a reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SearchStep {
    /// Look up DSYNC at [`EndpointSearch::name`].
    Ask,
    /// These are the endpoints that take a NOTIFY, of which there may be none.
    Done(Vec<Dsync>),
}

impl EndpointSearch {
    /// `None` for the root, which has no parent.
    pub fn new(child: &Name) -> Option<Self> {
        Some(Self { child: child.clone(), parent: child.parent()?, is_bare: false })
    }

    /// The name to look up. If the child's own would be too long, only the bare one can exist.
    pub fn name(&self) -> Name {
        let bare = self.parent.prepend(&["_dsync"]).unwrap_or_else(|_| self.parent.clone());
        self.child.rebase(&self.parent, &bare).filter(|_| !self.is_bare).unwrap_or(bare)
    }

    /// The zone that is taken for the parent.
    pub fn parent(&self) -> &Name {
        &self.parent
    }

    /// Takes the reply for [`Self::name`].
    pub fn take(&mut self, reply: &Message) -> SearchStep {
        let found: Vec<_> = reply.answers.iter().filter(|it| it.record.rtype == Type::DSYNC).collect();
        if !found.is_empty() {
            let endpoints = found.into_iter().filter_map(|it| Dsync::read(&it.record.data));
            return SearchStep::Done(endpoints.filter(|it| it.scheme == Dsync::NOTIFY && it.port != 0).collect());
        }
        let mut zones = reply.authority.iter().filter(|it| it.record.rtype == Type::SOA).map(|it| &it.record.name);
        match zones.find(|zone| self.parent.is_within(zone) && **zone != self.parent) {
            Some(higher) => (self.parent, self.is_bare) = (higher.clone(), false),
            None if !self.is_bare => self.is_bare = true,
            None => return SearchStep::Done(Vec::new()),
        }
        SearchStep::Ask
    }
}
