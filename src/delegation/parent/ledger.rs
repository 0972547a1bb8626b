//! When each child signed what was last taken from it, so that an older set cannot be played again (RFC 7344 §6.2).

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::state;
use crate::wire::{Name, Question};

const FORMAT: u32 = 1;

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Ledger {
    format: u32,
    /// By child, then by type.
    signed_at: BTreeMap<String, BTreeMap<String, u32>>,
    #[serde(skip)]
    path: PathBuf,
}

impl Ledger {
    /// Opens the ledger, and proves that it can be written.
    pub fn open(state_dir: &Path) -> Result<Self, String> {
        let path = state_dir.join("accepted.json");
        let unfit = |why: &dyn std::fmt::Display| {
            format!("cannot use {}: {why}; restore it, or check `state-dir`", path.display())
        };
        let signed_at = match state::read(&path)
            .map_err(|error| unfit(&error))?
            .map(|it| serde_json::from_str::<Self>(&it))
        {
            None => BTreeMap::new(),
            Some(Ok(stored)) if stored.format == FORMAT => stored.signed_at,
            Some(Ok(stored)) => return Err(unfit(&format!("it has format {}, from a later linkzone", stored.format))),
            Some(Err(error)) => return Err(unfit(&error)),
        };
        let ledger = Self { format: FORMAT, signed_at, path: path.clone() };
        ledger.save().map_err(|error| unfit(&error)).map(|()| ledger)
    }

    /// The children that it knows.
    pub fn children(&self) -> impl Iterator<Item = Name> {
        self.signed_at.keys().filter_map(|child| child.parse().ok())
    }

    /// Notes a set that was signed at `signed_at`, unless one that was signed later has been taken.
    pub fn admit(&mut self, subject: &Question, signed_at: u32) -> Result<(), String> {
        let times = self.signed_at.entry(subject.name.to_lowercase().to_string()).or_default();
        let last = times.entry(subject.rtype.to_string()).or_insert(signed_at);
        if (signed_at.wrapping_sub(*last) as i32) < 0 {
            return Err("it was signed before the last change that was taken, so it may be a replay".into());
        }
        *last = signed_at;
        self.save().map_err(|error| format!("cannot write {}: {error}", self.path.display()))
    }

    /// Whether anything has been noted for `subject`.
    pub fn knows(&self, subject: &Question) -> bool {
        self.signed_at
            .get(&subject.name.to_lowercase().to_string())
            .is_some_and(|it| it.contains_key(&subject.rtype.to_string()))
    }

    fn save(&self) -> io::Result<()> {
        state::write(&self.path, &format!("{:#}\n", serde_json::json!(self)), state::PUBLIC)
    }
}
