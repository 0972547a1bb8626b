//! The twins as the administrator sees them.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Services;
use super::device::Kinship;
use super::register::{Claim, ClaimId, Names};
use crate::share::label::Label;
use crate::wire::{Name, readable};

/// One name of a device, where that or another device of the name has been given an alias.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Twin {
    /// The name that the device gives itself, or its host.
    pub name: String,
    /// The one link on which `offered_as` holds, unless it does on all.
    pub only_on: Option<String>,
    /// What clients see.
    pub offered_as: String,
    /// Where it was last seen.
    pub link: String,
    /// Its addresses there.
    pub addresses: Vec<IpAddr>,
    /// When that was, in seconds since 1970, if that is known.
    pub last_seen: Option<u64>,
    /// Whether it is listed now.
    pub is_present: bool,
}

impl Names {
    /// The twins, none of which is known to be present.
    pub fn twins(&self) -> Vec<Twin> {
        self.twins_with(|_| None)
    }

    /// `present` gives the time if a claim's device is listed now.
    fn twins_with(&self, present: impl Fn(ClaimId) -> Option<u64>) -> Vec<Twin> {
        let renamed = self.iter().filter(|(_, claim)| claim.aliases().next().is_some());
        let labels: BTreeSet<_> = renamed.map(|(_, claim)| &claim.label).collect();
        let mut twins = BTreeSet::new();
        for (id, claim) in labels.into_iter().flat_map(|label| self.of(label)) {
            twins.extend([None].into_iter().chain(claim.local.keys().map(Some)).map(|on| Twin {
                name: claim.label.text(),
                only_on: on.map(|link| readable(link.as_bytes(), b"")),
                offered_as: claim.called(on).text(),
                link: readable(claim.device.link.as_bytes(), b""),
                addresses: claim.device.addresses.clone(),
                last_seen: present(id).or((claim.seen > 0).then_some(claim.seen)),
                is_present: present(id).is_some(),
            }));
        }
        twins.into_iter().collect()
    }
}

impl Services {
    pub fn twins(&self, unix_time: u64) -> Vec<Twin> {
        self.names.twins_with(|id| self.catalog.holding(id).next().map(|_| unix_time))
    }

    /// Forgets the device that has been given the name `text`, or else every device of that name, with their hosts'
    /// names. Returns what each was called.
    pub fn forget(&mut self, text: &str) -> Vec<String> {
        // A dot in the name of an instance is typed as it is, or as `linkzone names` prints it.
        let spellings = [text.parse().ok(), Name::from_labels([text]).ok(), format!("{text}.local").parse().ok()];
        let labels = spellings.iter().flatten().flat_map(|name| [false, true].map(|it| Label::from_text(name, it)));
        let is_meant = |label: &Label| {
            let given =
                self.names.iter().filter(|(_, claim)| claim.aliases().any(|it| it == label && *it != claim.label));
            let given: Vec<_> = given.map(|(_, claim)| claim.clone()).collect();
            let meant = if given.is_empty() { self.names.of(label).map(|(_, it)| it.clone()).collect() } else { given };
            Some(meant).filter(|meant: &Vec<Claim>| !meant.is_empty())
        };
        let meant = labels.flatten().find_map(|label| is_meant(&label)).unwrap_or_default();
        let goes = |claim: &Claim| {
            meant.iter().any(|it| match it.label == claim.label {
                true => it.device == claim.device,
                false => claim.label.is_host() && it.device.kinship(&claim.device) == Kinship::Same,
            })
        };
        let gone: Vec<_> = self.names.iter().filter(|(_, it)| goes(it)).map(|(id, it)| (id, it.clone())).collect();
        for (id, claim) in &gone {
            self.names.remove(*id);
            self.names.hurry();
            self.catalog.unname_all(&claim.label);
        }
        gone.iter().map(|(_, claim)| claim.called(None).text()).collect()
    }
}
