//! The synthetic zones (RFC 8766 §5, §6): which there are, and where the answers to a question in them come from.

mod apex;
mod claims;
mod feed;
mod layout;
mod locate;
mod plan;
mod reverse;
mod reverse_names;
mod translate;
mod wishes;

use std::collections::HashMap;

use self::apex::ZoneServers;
pub use self::feed::{AnswerSource, Feed};
pub use self::layout::{Layout, Zone, ZoneKind};
pub use self::locate::{GroupBrowse, Location};
pub use self::plan::{LinkId, Plan};
pub(super) use self::translate::Mapping;
use crate::config::{Config, GroupConfig};
use crate::dnssec::Keyring;
use crate::wire::{Name, Record};

#[derive(Debug)]
pub struct Zones {
    pub layout: Layout,
    /// The keys, if the zones are signed.
    pub keyring: Option<Keyring>,
    servers: ZoneServers,
    /// The remotes of each group that has any.
    remotes_by_group: HashMap<Name, Vec<LinkId>>,
}

impl Zones {
    pub(super) fn new(config: &Config) -> Self {
        let (layout, keyring, remotes_by_group) = Default::default();
        Self { layout, keyring, servers: ZoneServers::of(config), remotes_by_group }
    }

    /// Follows what `config` says beside the layout. Returns the groups that have other remotes now.
    pub(super) fn configure(&mut self, config: &Config) -> Vec<Name> {
        self.servers = ZoneServers::of(config);
        let old = std::mem::replace(&mut self.remotes_by_group, groups_of(config));
        let differs = |apex: &&Name| old.get(*apex) != self.remotes_by_group.get(*apex);
        old.keys().chain(self.remotes_by_group.keys()).filter(differs).cloned().collect()
    }

    /// The names of the remotes that the group at `apex` lists.
    pub fn remotes_of(&self, apex: &Name) -> &[LinkId] {
        self.remotes_by_group.get(apex).map_or(&[], Vec::as_slice)
    }

    /// Whether a remote's `record` leads into a zone of ours. What is there, we know first-hand, under our own rules.
    pub(super) fn is_echo(&self, record: &Record) -> bool {
        record.data.target().is_some_and(|target| self.layout.zone_of(target).is_some())
    }
}

fn groups_of(config: &Config) -> HashMap<Name, Vec<LinkId>> {
    let members = |group: &GroupConfig| {
        let names = config.remotes.iter().map(|remote| remote.name.value.clone());
        names.filter(|name| group.links.is_empty() || group.links.iter().any(|it| it.matches(name))).collect()
    };
    let groups = config.groups.iter().map(|group| (group.domain.value.as_name().clone(), members(group)));
    groups.filter(|(_, members): &(_, Vec<_>)| !members.is_empty()).collect()
}
