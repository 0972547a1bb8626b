//! The `[[rule]]` table.

use super::keys::keys;
use super::services::{Instances, read_services};
use super::table::{Field, Result};
use super::{Clients, Pattern, Place};
use crate::support::Wildcards;
use crate::wire::Name;

keys! {
    RuleKeys "[[rule]]" {
        "clients" clients = r#"["192.0.2.0/24"]"#,
        "client-links" client_links = r#"["guest*"]"#,
        "links" links = r#"["vlan*"]"#,
        "services" services = r#"["printing"]"#,
        "instances" instances = r#"["Library *"]"#,
        "action" action = r#""deny""#,
    }
}

/// Decides what some clients may see. An empty list matches all.
#[derive(Clone, Debug)]
pub struct Rule {
    /// Where it was given.
    pub place: Place,
    /// The addresses of those whom it is for.
    pub clients: Vec<Clients>,
    /// The interfaces on which their packets arrive, which need not be served.
    pub client_links: Vec<Pattern>,
    /// What it says.
    pub clause: Clause,
}

/// What a rule says, whoever it is for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Clause {
    /// The links that it is about.
    pub links: Vec<Pattern>,
    /// The service types that it is about, under `.local`.
    pub services: Vec<Name>,
    /// The instances that it is about.
    pub instances: Instances,
    /// Whether what matches may be seen.
    pub allows: bool,
}

impl Rule {
    pub(super) fn read(field: &Field, links: &Wildcards<()>) -> Result<Self> {
        let keys = RuleKeys::of(field)?;
        let action = keys.action.require()?;
        if !action.is("allow") && !action.is("deny") {
            return Err(action
                .place
                .error(format!("{:?} is no action", action.text()?), "write \"allow\" or \"deny\""));
        }
        let clause = Clause {
            links: keys.links.filled_list(|field| Pattern::read(field, links, "[[link]] or [[share]]"))?,
            services: read_services(&keys.services)?,
            instances: Instances::read(&keys.instances)?,
            allows: action.is("allow"),
        };
        Ok(Self {
            place: field.place.clone(),
            clients: keys.clients.filled_list(Clients::read)?,
            client_links: keys.client_links.filled_list(|field| Pattern::new(field.text()?, &field.place))?,
            clause,
        })
    }

    /// Whether it can be for a client on `interface`.
    pub fn covers_client_link(&self, interface: &str) -> bool {
        self.client_links.is_empty() || self.client_links.iter().any(|pattern| pattern.matches(interface))
    }
}

/// A rule that has only moved is the same.
impl PartialEq for Rule {
    fn eq(&self, other: &Self) -> bool {
        (&self.clients, &self.client_links, &self.clause) == (&other.clients, &other.client_links, &other.clause)
    }
}
