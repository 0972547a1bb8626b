//! The keys of all zones, their stored form, and the stages of a rollover.
//!
//! One key signs every zone, so a copy of one file serves a peer, and a zone that appears later needs no new secret.
//! During a rollover both keys sign everything, so a resolver validates whichever DS and DNSKEY it has cached.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Key;
use crate::support::words;
use crate::wire::{Csync, Name, Record, Type};

/// The format of a file with no rollover, which every version can read.
const STEADY_FORMAT: u64 = 1;
/// The format during a rollover. Format 1 had times of the wall clock in its stages.
const ROLLOVER_FORMAT: u64 = 2;

/// The keys, and how far their rollover is.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Keyring {
    /// The key in use, which in a rollover is the old one.
    pub key: Key,
    /// The new key and its stage.
    pub rollover: Option<(Key, Stage)>,
    /// How much of the stage's wait is over, once that has begun.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waited_ms: Option<u64>,
    /// The zones whose parent had a DS when last seen. One that is away meanwhile must still hold up a rollover.
    pub(super) secured: BTreeSet<String>,
    /// The longest TTL that a parent's DS had.
    pub(super) ds_ttl: u32,
    /// What the rollover is waiting for.
    pub waiting_for: Vec<String>,
}

/// How far a rollover is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// The new key is in the DNSKEY set, and the peers and the caches are to get it.
    Published,
    /// CDS names the new key, and the parents are to change their DS.
    Submitted,
    /// They have; the old key stays until no resolver has the old DS.
    Retiring,
}

words! {
    /// Where a rollover stands, or that there is none.
    KeyStage {
        Steady = "steady",
        Published = "published",
        Submitted = "submitted",
        Retiring = "retiring",
    }
}

impl Keyring {
    /// A ring with one key.
    pub fn new(key: Key) -> Self {
        Self { key, rollover: None, waited_ms: None, secured: BTreeSet::new(), ds_ttl: 0, waiting_for: Vec::new() }
    }

    /// Reads the stored form.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut value: Value = serde_json::from_str(text).map_err(|error| format!("it is damaged ({error})"))?;
        match value["format"].as_u64() {
            None => return Err("it is damaged (it names no format)".to_owned()),
            Some(..ROLLOVER_FORMAT) => drop_wall_clock_time(&mut value),
            Some(ROLLOVER_FORMAT) => {}
            Some(format) => return Err(format!("it has format {format}, from a later linkzone")),
        }
        serde_json::from_value(value).map_err(|error| format!("it is damaged ({error})"))
    }

    /// The stored form.
    pub fn to_text(&self) -> String {
        let mut value = json!(self);
        value["format"] = json!(if self.rollover.is_some() { ROLLOVER_FORMAT } else { STEADY_FORMAT });
        format!("{value:#}\n")
    }

    /// The keys that are published and sign.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        [&self.key].into_iter().chain(self.rollover.as_ref().map(|(key, _)| key))
    }

    /// The key that the parent's DS should name.
    pub fn anchor(&self) -> &Key {
        match &self.rollover {
            Some((new, Stage::Submitted | Stage::Retiring)) => new,
            _ => &self.key,
        }
    }

    pub fn stage(&self) -> KeyStage {
        match self.rollover {
            None => KeyStage::Steady,
            Some((_, Stage::Published)) => KeyStage::Published,
            Some((_, Stage::Submitted)) => KeyStage::Submitted,
            Some((_, Stage::Retiring)) => KeyStage::Retiring,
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
        self.rollover.get_or_insert((key, Stage::Published));
    }

    /// Ends a rollover: the new key alone stays.
    pub fn finish(&mut self) {
        if let Some((key, _)) = self.rollover.take() {
            *self = Self { secured: std::mem::take(&mut self.secured), ..Self::new(key) };
        }
    }
}

/// Turns a stage of format 1, such as `{"retiring": 1800001216}`, into its name. The clock that gave the time may have
/// been wrong, so the wait starts again.
fn drop_wall_clock_time(file: &mut Value) {
    if let Some(stage) = file.pointer_mut("/rollover/1")
        && let Some(name) = stage.as_object().and_then(|timed| timed.keys().next())
    {
        *stage = json!(name);
    }
}
