//! What a change of the interfaces or the configuration has touched, so that nothing else is done again.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::LinkId;
use crate::transport::Path;
use crate::wire::Name;

/// The difference between the site before a change and after it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shift {
    /// The links that have come, gone or changed in any way.
    pub links: BTreeSet<LinkId>,
    /// Whether any has come or gone.
    pub has_other_links: bool,
    /// The zones that have come or gone, those around them, and those that now map other links or other names.
    pub zones: BTreeSet<Name>,
    /// The clients that may have another view now, or may no longer ask.
    pub clients: Affected,
    /// Whether the configuration was read again. The zones' own records, the shares and the limits may differ.
    pub is_reload: bool,
    /// Whether the same record may now get another verdict for the same view.
    pub has_new_verdicts: bool,
}

/// Some clients.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Affected {
    /// Those on the interfaces with these indexes or on none that is known, and those in these subnets.
    Some(BTreeSet<u32>, Vec<IpNet>),
    /// All.
    All,
}

impl Default for Affected {
    fn default() -> Self {
        Self::Some(BTreeSet::new(), Vec::new())
    }
}

impl Affected {
    /// Whether it is nobody.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the client at the far end of `path` is among them.
    pub fn includes(&self, path: Path) -> bool {
        let Self::Some(interfaces, subnets) = self else { return true };
        let may_be_there = path.interface == Path::UNKNOWN_INTERFACE && !interfaces.is_empty();
        may_be_there || interfaces.contains(&path.interface) || subnets.iter().any(|it| it.contains(&path.peer.ip()))
    }
}
