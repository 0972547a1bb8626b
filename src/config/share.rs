//! The `[[share]]` table.

use std::fmt;

use ipnet::IpNet;

use super::keys::keys;
use super::services::{Instances, read_services};
use super::table::{Field, Result};
use super::{Pattern, RemoteConfig};
use crate::wire::Name;

keys! {
    ShareKeys "[[share]]" {
        "services" services = r#"["printing"]"#,
        "from" from = r#"["vlan10"]"#,
        "to" to = r#"["wifi*"]"#,
        "instances" instances = r#"["Library *"]"#,
        "routed" routed = r#"["fd12:3456::/48"]"#,
    }
}

/// Offers the services of some links to the mDNS clients of others.
#[derive(Clone, Debug, PartialEq)]
pub struct ShareConfig {
    /// The service types, under `.local`.
    pub services: Vec<Name>,
    /// The links that the services are on, and the remotes that list them.
    pub from: Vec<Pattern>,
    /// The links that the clients are on.
    pub to: Vec<Pattern>,
    /// The instances.
    pub instances: Instances,
    /// The prefixes beyond the links of `from` whose services count as theirs.
    pub routed: Vec<IpNet>,
}

impl ShareConfig {
    pub(super) fn read(field: &Field, remotes: &[RemoteConfig]) -> Result<Self> {
        let keys = ShareKeys::of(field)?;
        keys.services.require()?;
        keys.from.require()?;
        let to = keys.to.require()?;
        let read_name = |field: &Field| match field.text()? {
            name if remotes.iter().any(|remote| *remote.name.value == *name) => Ok(Pattern::of_remote(name)),
            pattern => Pattern::new(pattern, &field.place),
        };
        let share = Self {
            services: read_services(&keys.services)?,
            from: keys.from.filled_list(read_name)?,
            to: keys.to.filled_list(read_name)?,
            instances: Instances::read(&keys.instances)?,
            routed: keys.routed.list(Field::prefix)?,
        };
        if share.from[0].literal().is_some() && share.interfaces().all(|pattern| *pattern == share.from[0]) {
            let problem = "a link's own clients find its services already";
            return Err(to.place.error(problem, "name the links that the other clients are on"));
        }
        Ok(share)
    }

    /// Whether it takes services from the link on `interface`.
    pub fn is_from(&self, interface: &str) -> bool {
        self.from.iter().any(|pattern| pattern.matches(interface))
    }

    /// Whether it offers them on the link on `interface`.
    pub fn is_to(&self, interface: &str) -> bool {
        self.to.iter().any(|pattern| pattern.matches(interface))
    }

    /// Its types as people write them, without `.local`.
    pub fn type_names(&self) -> Vec<String> {
        self.services
            .iter()
            .filter_map(|kind| kind.rebase(Name::local(), &Name::root()))
            .map(|kind| kind.readable())
            .collect()
    }

    /// Every interface that it names.
    pub fn interfaces(&self) -> impl Iterator<Item = &Pattern> {
        self.from.iter().chain(&self.to)
    }
}

impl fmt::Display for ShareConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |patterns: &[Pattern]| patterns.iter().map(Pattern::to_string).collect::<Vec<_>>().join(", ");
        write!(f, "{} from {} to {}", self.type_names().join(", "), list(&self.from), list(&self.to))
    }
}
