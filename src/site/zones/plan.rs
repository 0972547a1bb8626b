//! The names that one link is served under.

use std::sync::Arc;

use ipnet::IpNet;

use super::reverse_names::reverse_zones;
use crate::wire::Name;

/// Names a link by its interface.
pub type LinkId = Arc<str>;

/// The names of one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The interface.
    pub id: LinkId,
    /// The domain of its services.
    pub domain: Name,
    /// The domain of its hosts, which may be the same.
    pub hosts: Name,
    /// The prefixes whose reverse zones it serves.
    pub prefixes: Vec<IpNet>,
    /// The domains that its own clients are told to browse.
    pub browse_domains: Vec<Name>,
    /// Query packets a second.
    pub query_rate: usize,
}

impl Plan {
    /// Whether DNS clients can browse it.
    pub fn has_zone(&self) -> bool {
        self.domain != *Name::local()
    }

    /// The domain of its services, and that of its hosts if it is another.
    pub(super) fn domains(&self) -> impl Iterator<Item = &Name> {
        [&self.domain].into_iter().chain((self.hosts != self.domain).then_some(&self.hosts))
    }

    /// The apexes of all its zones.
    pub(super) fn apexes(&self) -> impl Iterator<Item = Name> {
        self.domains().cloned().chain(self.prefixes.iter().copied().flat_map(reverse_zones))
    }

    /// Whether `other` gives out the same names, letter for letter.
    pub(super) fn has_names_of(&self, other: &Self) -> bool {
        self.spellings().eq(other.spellings())
    }

    fn spellings(&self) -> impl Iterator<Item = &[u8]> {
        [&self.domain, &self.hosts].into_iter().chain(&self.browse_domains).map(Name::as_wire)
    }

    /// What its own clients should browse: what is configured, or else its own domain.
    pub(super) fn domains_to_browse(&self) -> &[Name] {
        if self.browse_domains.is_empty() { std::slice::from_ref(&self.domain) } else { &self.browse_domains }
    }
}
