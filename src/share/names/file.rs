//! The form in which the names are stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::device::Device;
use super::register::{Claim, ClaimId, Names};
use crate::share::label::{Label, bundle_of};
use crate::share::stored::{FileError, format_of, parse, parse_name};
use crate::wire::Name;

const FORMAT: u32 = 2;

#[derive(Deserialize, Serialize)]
struct StoredNames {
    format: u32,
    #[serde(default)]
    names: Vec<StoredClaim>,
}

#[derive(Deserialize, Serialize)]
struct StoredClaim {
    name: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_host: bool,
    /// `local` for a host.
    types: Vec<String>,
    device: Device,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    former: Option<Device>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    alias: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    on_links: BTreeMap<String, String>,
    seen: u64,
}

/// It gave names to links, and knew nothing of devices.
#[derive(Deserialize)]
struct Format1 {
    #[serde(default)]
    twins: Vec<Format1Twin>,
    #[serde(default)]
    holders: BTreeMap<String, Vec<String>>,
}

#[derive(Deserialize)]
struct Format1Twin {
    name: String,
    link: String,
    alias: String,
    only_on: Option<String>,
}

impl Names {
    /// Reads what this or an earlier release has stored.
    pub fn from_json(text: &str) -> Result<Self, FileError> {
        let names = match format_of(text)? {
            1 => Self::from_format_1(parse(text)?)?,
            FORMAT => Self::from_stored(parse(text)?)?,
            later => return Err(FileError::Format(later)),
        };
        Ok(names.unchanged())
    }

    /// The form in which they are stored.
    pub fn to_json(&self) -> String {
        let stored = |(_, claim): (_, &Claim)| StoredClaim {
            name: claim.label.text(),
            is_host: claim.label.is_host(),
            types: claim.bundles.iter().map(Name::readable).collect(),
            device: claim.device.clone(),
            former: claim.former.clone(),
            alias: claim.alias.as_ref().map(Label::text),
            on_links: claim.local.iter().map(|(link, alias)| (link.to_string(), alias.text())).collect(),
            seen: claim.seen,
        };
        serde_json::to_string(&StoredNames { format: FORMAT, names: self.iter().map(stored).collect() })
            .unwrap_or_default()
    }

    fn from_stored(stored: StoredNames) -> Result<Self, FileError> {
        let mut names = Self::default();
        for StoredClaim { name, is_host, types, device, former, alias, on_links, seen } in stored.names {
            let label = |text: &str| {
                let label = Label::from_text(&parse_name(text)?, is_host);
                label.ok_or_else(|| FileError::Damaged(format!("{text:?} is too long")))
            };
            let local = on_links.into_iter().map(|(link, alias)| Ok((link.into(), label(&alias)?)));
            names.insert(Claim {
                label: label(&name)?,
                bundles: types.iter().map(|kind| parse_name(kind)).collect::<Result<_, _>>()?,
                device,
                former,
                alias: alias.as_deref().map(label).transpose()?,
                local: local.collect::<Result<_, _>>()?,
                seen,
            });
        }
        Ok(names)
    }

    /// Each name goes to the first device that is seen with it on the link that had it.
    fn from_format_1(stored: Format1) -> Result<Self, FileError> {
        let mut names = Self::default();
        for (link, held) in &stored.holders {
            for name in held {
                names.claim_of_link(&parse_name(name)?, link);
            }
        }
        for Format1Twin { name, link, alias, only_on } in stored.twins {
            let (id, alias) = (names.claim_of_link(&parse_name(&name)?, &link), Label::of(&parse_name(&alias)?));
            names.change(id, |claim| match only_on {
                Some(link) => claim.local.extend([(link.into(), alias)]),
                None => claim.alias = Some(alias),
            });
        }
        Ok(names)
    }

    fn claim_of_link(&mut self, name: &Name, link: &str) -> ClaimId {
        let (label, bundle) = (Label::of(name), bundle_of(name));
        let known = self.of(&label).find(|(_, claim)| claim.device.link == link && claim.bundles.contains(&bundle));
        known.map(|(id, _)| id).unwrap_or_else(|| {
            let mut device = Device::default();
            device.link = link.to_owned();
            self.insert(Claim { bundles: [bundle].into(), ..Claim::new(label, device, 0) })
        })
    }
}
