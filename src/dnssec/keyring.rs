//! The keys of all zones, their stored form, and the stages of a rollover.
//!
//! One key signs every zone, so a copy of one file serves a peer, and a zone that appears later needs no new secret.
//! During a rollover both keys sign everything, so a resolver validates whichever DS and DNSKEY it has cached.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Key;
use crate::wire::{Csync, Ds, Name, Record, Type};

const FORMAT: u32 = 1;
/// How long the new key is served before the parent hears of it: more than its TTL.
const PUBLICATION_SECONDS: u64 = 15;

/// The keys, and how far their rollover is.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Keyring {
    format: u32,
    /// The key in use, which in a rollover is the old one.
    pub key: Key,
    /// The new key and its stage.
    pub rollover: Option<(Key, Stage)>,
    /// The zones whose parent had a DS when last seen. One that is away meanwhile must still hold up a rollover.
    secured: BTreeSet<String>,
    /// The longest TTL that a parent's DS had.
    ds_ttl: u32,
    /// What the rollover is waiting for.
    pub waiting_for: Vec<String>,
}

/// How far a rollover is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// The new key is in the DNSKEY set, since then at every peer too.
    Published(Option<u64>),
    /// CDS names the new key, and the parents are to change their DS.
    Submitted,
    /// They have; the old key stays until then, when no resolver has the old DS.
    Retiring(u64),
}

/// What was seen of one zone's delegation.
#[derive(Clone, Debug)]
pub struct Observation {
    /// The zone.
    pub zone: Name,
    /// The parent's DS set and its TTL, if it could be had.
    pub ds: Option<(Vec<Ds>, u32)>,
    /// The peers that do not serve the new key.
    pub lagging: Vec<Name>,
}

impl Keyring {
    /// A ring with one key.
    pub fn new(key: Key) -> Self {
        Self { format: FORMAT, key, rollover: None, secured: BTreeSet::new(), ds_ttl: 0, waiting_for: Vec::new() }
    }

    /// Reads the stored form.
    pub fn parse(text: &str) -> Result<Self, String> {
        let value: serde_json::Value =
            serde_json::from_str(text).map_err(|error| format!("it is damaged ({error})"))?;
        match value["format"].as_u64() {
            Some(format) if format > FORMAT.into() => Err(format!("it has format {format}, from a later linkzone")),
            _ => serde_json::from_value(value).map_err(|error| format!("it is damaged ({error})")),
        }
    }

    /// The stored form.
    pub fn to_text(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }

    /// The keys that are published and sign.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        [&self.key].into_iter().chain(self.rollover.as_ref().map(|(key, _)| key))
    }

    /// The key that the parent's DS should name.
    pub fn anchor(&self) -> &Key {
        match &self.rollover {
            Some((new, Stage::Submitted | Stage::Retiring(_))) => new,
            _ => &self.key,
        }
    }

    /// The stage in a word.
    pub fn stage(&self) -> &'static str {
        match self.rollover {
            None => "steady",
            Some((_, Stage::Published(_))) => "published",
            Some((_, Stage::Submitted)) => "submitted",
            Some((_, Stage::Retiring(_))) => "retiring",
        }
    }

    /// The DNSKEY, CDS, CDNSKEY and CSYNC records of the zone at `apex`.
    pub fn records(&self, apex: &Name) -> Vec<Record> {
        // Our name servers lie outside the zone, so there is no glue to copy.
        let csync = Csync { serial: 0, flags: Csync::IMMEDIATE, types: vec![Type::NS] };
        let signals = [
            (Type::CDS, self.anchor().ds(apex).data()),
            (Type::CDNSKEY, self.anchor().public().data()),
            (Type::CSYNC, csync.data()),
        ];
        let keys = self.keys().map(|key| (Type::DNSKEY, key.public().data()));
        keys.chain(signals).map(|(rtype, data)| Record::new(apex.clone(), rtype, data)).collect()
    }

    /// Starts a rollover to `key`, unless one is under way.
    pub fn roll(&mut self, key: Key) {
        self.rollover.get_or_insert((key, Stage::Published(None)));
    }

    /// Ends a rollover: the new key alone stays.
    pub fn finish(&mut self) {
        if let Some((key, _)) = self.rollover.take() {
            (self.key, self.ds_ttl, self.waiting_for) = (key, 0, Vec::new());
        }
    }

    /// When the rollover moves on if nothing changes.
    pub fn deadline(&self) -> Option<u64> {
        match self.rollover {
            Some((_, Stage::Published(Some(since)))) => Some(since + PUBLICATION_SECONDS),
            Some((_, Stage::Retiring(until))) => Some(until),
            _ => None,
        }
    }

    /// Moves on as far as a look at every zone allows.
    pub fn advance(&mut self, now: u64, seen: &[Observation]) {
        for Observation { zone, ds, .. } in seen {
            let zone = zone.to_lowercase().readable();
            match ds {
                Some((set, _)) if set.is_empty() => drop(self.secured.remove(&zone)),
                Some((_, ttl)) => {
                    self.secured.insert(zone);
                    self.ds_ttl = self.ds_ttl.max(*ttl);
                }
                None => {}
            }
        }
        let Some((new, stage)) = self.rollover.clone() else { return };
        self.waiting_for = match stage {
            Stage::Published(_) => lagging_peers(seen),
            _ => self.lagging_parents(&new, seen),
        };
        let is_due = self.deadline().is_some_and(|deadline| deadline <= now);
        let stage = match (stage, self.waiting_for.is_empty()) {
            (Stage::Published(_), false) => Stage::Published(None),
            (Stage::Published(_), true) if is_due => Stage::Submitted,
            (Stage::Published(since), true) => Stage::Published(since.or(Some(now))),
            (_, false) => Stage::Submitted,
            // Twice the TTL leaves as much again for the parent's secondaries to follow.
            (Stage::Submitted, true) => Stage::Retiring(now + 2 * u64::from(self.ds_ttl)),
            (Stage::Retiring(_), true) if is_due => return self.finish(),
            (retiring, true) => retiring,
        };
        self.rollover = Some((new, stage));
    }

    fn lagging_parents(&self, new: &Key, seen: &[Observation]) -> Vec<String> {
        let has_new = |it: &Observation| it.ds.iter().flat_map(|(set, _)| set).any(|ds| new.has_ds(&it.zone, ds));
        let lagging = seen.iter().filter_map(|it| match &it.ds {
            None => Some(format!("an answer about the DS of {}", it.zone.readable())),
            Some((set, _)) if set.is_empty() || has_new(it) => None,
            Some(_) => Some(format!("the parent of {} to take the new DS", it.zone.readable())),
        });
        let is_here = |zone: &&String| seen.iter().any(|it| it.zone.to_lowercase().readable() == **zone);
        let away = self.secured.iter().filter(|zone| !is_here(zone)).map(|zone| format!("{zone} to be served again"));
        let mut all: Vec<_> = lagging.chain(away).collect();
        // With no DS anywhere, whoever validates has the old key as a trust anchor.
        if all.is_empty() && !seen.iter().any(has_new) {
            all.push("any parent to publish a DS".to_owned());
        }
        all
    }
}

/// Peers may differ in their zones, so while any has a DS, one that has none holds nothing up.
fn lagging_peers(seen: &[Observation]) -> Vec<String> {
    let is_insecure = |it: &Observation| it.ds.as_ref().is_some_and(|(set, _)| set.is_empty());
    let are_all_insecure = seen.iter().all(is_insecure);
    let zones = seen.iter().filter(|it| are_all_insecure || !is_insecure(it));
    let peers: BTreeMap<_, _> = zones.flat_map(|it| it.lagging.iter().map(|peer| (peer, &it.zone))).collect();
    let describe = |(peer, zone): (&Name, &Name)| {
        format!("{} to serve the new key in {}; copy the key file there", peer.readable(), zone.readable())
    };
    peers.into_iter().map(describe).collect()
}
