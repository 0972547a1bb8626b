//! How a device is known again: by the lasting identifiers in its TXT records, or else by its addresses.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::config::Bundle;
use crate::share::id::ServiceId;
use crate::share::label::{Label, split_raop};
use crate::site::{Link, LinkId, Site, Sources, WholeService};
use crate::support::is_routable;
use crate::wire::{Data, Name, Type, service_type};

/// A print server has an identifier for each queue, and a few are enough to know it by.
const MAX_KEPT: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub(in crate::share) struct Device {
    /// The link that it was last on, or its domain if that is another router's.
    pub link: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<IpAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    identifiers: Vec<Identifier>,
    /// It is this machine, which has another address on each link.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_router: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
struct Identifier {
    /// The bundle of the service that gave it.
    scheme: String,
    value: String,
    /// The instance and the host that it came with. Cheap devices can all have one value.
    names: String,
}

/// What two sightings say of each other. Later variants are more surely one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::share) enum Kinship {
    /// Their identifiers differ.
    Other,
    /// Only asking both can tell a move from a twin.
    Unknown,
    /// No two devices of one link have the same name. Nothing tells them apart, or the newer has taken over the other's
    /// address too, and so has been put there to replace it.
    SameLink,
    Same,
}

impl Device {
    /// The device that has `host` as one of the hosts of `service`.
    pub fn of_service(site: &Site, sources: &mut Sources, id: &ServiceId, service: &WholeService, host: &Name) -> Self {
        let hosts = service.hosts.iter().filter(|it| it.srv.target == *host);
        let mut device = Self {
            link: id.home().to_string(),
            addresses: hosts.flat_map(|it| it.addresses.iter().copied()).take(MAX_KEPT).collect(),
            identifiers: service.texts.iter().filter_map(|text| Identifier::of(&id.instance, host, text)).collect(),
            is_router: false,
        };
        if let Some(link) = sources.link(&id.link) {
            device.learn_from(site, link, host);
        }
        device
    }

    /// The device that has `host` on `link`.
    pub fn of_host(site: &Site, link: &Link, host: &Name) -> Self {
        let addresses = link.engine.cache().at(host, Type::ANY).filter_map(|(record, _)| record.data.as_address());
        let addresses = addresses.filter(|&address| is_routable(address)).collect();
        let mut device = Self { link: link.plan.id.to_string(), addresses, ..Self::default() };
        device.learn_from(site, link, host);
        device
    }

    pub fn home(&self) -> LinkId {
        self.link.as_str().into()
    }

    pub fn kinship(&self, other: &Self) -> Kinship {
        let pairs = || self.identifiers.iter().flat_map(|own| other.identifiers.iter().map(move |its| (own, its)));
        let is_same_link = self.link == other.link;
        // Some devices give their printer and their scanner different UUIDs.
        let comparable =
            || pairs().filter(|(own, its)| own.scheme == its.scheme || (own.is_like(its) && !is_same_link));
        let differ = comparable().next().is_some() && comparable().all(|(own, its)| own.value != its.value);
        let is_identified =
            pairs().any(|(own, its)| own.is_like(its) && (&own.value, &own.names) == (&its.value, &its.names));
        let has_its_address = self.addresses.iter().any(|address| other.addresses.contains(address));
        if is_identified || (has_its_address && !differ) || (self.is_router && other.is_router) {
            Kinship::Same
        } else if is_same_link && (has_its_address || !differ) {
            Kinship::SameLink
        } else if differ {
            Kinship::Other
        } else {
            Kinship::Unknown
        }
    }

    /// Whether only its link is known, as of the names in a file of format 1.
    pub fn is_unseen(&self) -> bool {
        self.addresses.is_empty() && self.identifiers.is_empty()
    }

    /// Takes a newer sighting of the same device. An address that it has left may go to another, so none is kept, and
    /// neither is an identifier that has been replaced.
    pub fn update(&mut self, newer: &Self) {
        let older = std::mem::replace(self, newer.clone());
        let is_replaced = |old: &Identifier| {
            newer.identifiers.iter().any(|new| (&new.scheme, &new.names) == (&old.scheme, &old.names))
        };
        self.add(older.identifiers.into_iter().filter(|old| !is_replaced(old)));
    }

    /// Takes in what `link` knows of the other services of `host`, as not every type has an identifier.
    fn learn_from(&mut self, site: &Site, link: &Link, host: &Name) {
        let cache = link.engine.cache();
        let services = cache.leading_to(host).filter(|record| record.rtype == Type::SRV).take(MAX_KEPT);
        let texts = services.flat_map(|service| cache.at(&service.name, Type::TXT));
        let current = texts.filter(|(_, entry)| !entry.is_replaced());
        self.add(current.filter_map(|(text, _)| Identifier::of(&text.name, host, &text.data)));
        let is_ours = |address: &IpAddr| link.index.is_some_and(|index| site.network.has_address(index, *address));
        self.is_router = self.addresses.iter().any(is_ours);
    }

    fn add(&mut self, identifiers: impl IntoIterator<Item = Identifier>) {
        for identifier in identifiers {
            if self.identifiers.len() < MAX_KEPT && !self.identifiers.contains(&identifier) {
                self.identifiers.push(identifier);
            }
        }
    }
}

impl Identifier {
    /// Whether the two can have one value.
    fn is_like(&self, other: &Self) -> bool {
        self.scheme == other.scheme || [self, other].iter().all(|it| matches!(&*it.scheme, "printing" | "scanning"))
    }

    fn of(instance: &Name, host: &Name, text: &Data) -> Option<Self> {
        let scheme = Bundle::of(&service_type(instance)?)?.name;
        let key = match scheme {
            "printing" | "scanning" => "uuid=",
            "airplay" => "deviceid=",
            "cast" | "homekit" => "id=",
            _ => return None,
        };
        let in_text = text.strings().find_map(|string| {
            string.split_at_checked(key.len()).filter(|(start, _)| start.eq_ignore_ascii_case(key.as_bytes()))
        });
        let value = in_text.map_or(split_raop(instance.labels().next()?).0, |(_, value)| value);
        let value = value.iter().filter(|byte| byte.is_ascii_alphanumeric()).take(64);
        let value: String = value.map(|&byte| char::from(byte.to_ascii_lowercase())).collect();
        let names = format!("{} {}", Label::of(instance).text(), host.readable()).to_ascii_lowercase();
        // A device that has none may give zeros.
        value.contains(|digit| digit != '0').then(|| Self { scheme: scheme.to_owned(), value, names })
    }
}
