//! What a browse finds.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::client::{Data, Name};
use crate::wire::readable;

/// A DNS-SD service instance, resolved (RFC 6763).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Service {
    /// Its whole name: instance, type and domain.
    pub name: Name,
    /// The host that it runs on.
    pub host: Name,
    /// Its port there.
    pub port: u16,
    /// The priority of its SRV record; lower is tried first.
    pub priority: u16,
    /// The weight of its SRV record among those of one priority.
    pub weight: u16,
    /// The host's addresses, IPv4 first.
    pub addresses: Vec<IpAddr>,
    /// The strings of its TXT record, as the device sent them: they may hold any bytes.
    pub txt: Vec<Vec<u8>>,
    /// The data of that record, with its empty strings.
    pub(crate) text: Data,
}

/// One difference in a browse.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// A service has come.
    Added(Service),
    /// A service is now like this.
    Updated(Service),
    /// A service has gone, and was last like this.
    Removed(Service),
}

impl Service {
    /// The name that people know it by, such as `Front Desk`. A byte that is unsafe to show is written `\DDD`.
    pub fn instance(&self) -> String {
        readable(self.name.labels().next().unwrap_or_default(), b"\\")
    }

    /// Its type, such as `_ipp._tcp`, in text that is safe to show.
    pub fn service_type(&self) -> String {
        Name::from_labels(self.name.labels().skip(1).take(2)).map(|it| it.readable()).unwrap_or_default()
    }

    /// The value of a TXT attribute, which is empty for a bare key. Case is ignored, and the first of a key counts.
    pub fn attribute(&self, key: &str) -> Option<&[u8]> {
        attribute(&self.txt, key)
    }
}

/// [`Service::attribute`], for the strings of any TXT record.
pub(crate) fn attribute<'a>(strings: &'a [Vec<u8>], key: &str) -> Option<&'a [u8]> {
    strings.iter().find_map(|string| {
        let mut parts = string.splitn(2, |&byte| byte == b'=');
        parts.next()?.eq_ignore_ascii_case(key.as_bytes()).then(|| parts.next().unwrap_or_default())
    })
}

/// How the services have changed, in the order of their types and names.
pub(super) fn differences(mut before: BTreeMap<Name, Service>, after: &BTreeMap<Name, Service>) -> Vec<Change> {
    let mut changes = Vec::new();
    for (name, service) in after {
        match before.remove(name) {
            None => changes.push(Change::Added(service.clone())),
            Some(old) if old != *service => changes.push(Change::Updated(service.clone())),
            Some(_) => {}
        }
    }
    changes.extend(before.into_values().map(Change::Removed));
    changes.sort_by_cached_key(|(Change::Added(it) | Change::Updated(it) | Change::Removed(it))| order(it));
    changes
}

pub(super) fn order(service: &Service) -> [String; 2] {
    [service.service_type(), service.instance()].map(|it| it.to_lowercase())
}
