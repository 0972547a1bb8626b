//! What the agent remembers of each child: when it signed what was last taken from it, so that an older set cannot be
//! played again (RFC 7344 §6.2), and whether it has had a DS, so that one that a person removed is not put back.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::state;
use crate::wire::{Name, Question, Type};

const FORMAT: u32 = 1;

/// By child, then by type.
type Times = BTreeMap<String, BTreeMap<String, u32>>;

#[derive(Debug, Serialize)]
pub(super) struct Ledger {
    format: u32,
    signed_at: Times,
    /// The children that have ever been seen with a DS.
    secured: BTreeSet<String>,
    #[serde(skip)]
    path: PathBuf,
    /// Whether the file has all of this.
    #[serde(skip)]
    is_saved: bool,
}

#[derive(Default, Deserialize)]
struct StoredLedger {
    format: u32,
    signed_at: Times,
    /// Early files lack it.
    secured: Option<BTreeSet<String>>,
}

impl Ledger {
    /// Opens the ledger, and proves that it can be written.
    pub fn open(state_dir: &Path) -> Result<Self, String> {
        let path = state_dir.join("accepted.json");
        let unfit =
            |why: &dyn std::fmt::Display| format!("cannot use {}: {why}; restore it from a backup", path.display());
        let refused = |error| format!("cannot use {}: {error}; {}", path.display(), state::remedy(&path, &error));
        let text = state::read(&path).map_err(refused)?;
        let StoredLedger { signed_at, secured, .. } = match text.map(|text| serde_json::from_str::<StoredLedger>(&text))
        {
            None => StoredLedger::default(),
            Some(Ok(stored)) if stored.format == FORMAT => stored,
            Some(Ok(stored)) => return Err(unfit(&format!("it has format {}, from a later linkzone", stored.format))),
            Some(Err(error)) => return Err(unfit(&error)),
        };
        let secured = secured.unwrap_or_else(|| {
            let with_cds = signed_at.iter().filter(|(_, times)| times.contains_key(&Type::CDS.to_string()));
            with_cds.map(|(child, _)| child.clone()).collect()
        });
        let mut ledger = Self { format: FORMAT, signed_at, secured, path: path.clone(), is_saved: false };
        ledger.save().map_err(refused)?;
        Ok(ledger)
    }

    /// The children that it knows.
    pub fn children(&self) -> impl Iterator<Item = Name> {
        self.signed_at.keys().filter_map(|child| child.parse().ok())
    }

    /// Notes a set that was signed at `signed_at`, unless one that was signed later has been taken.
    pub fn admit(&mut self, subject: &Question, signed_at: u32) -> Result<(), String> {
        let times = self.signed_at.entry(stored_name(&subject.name)).or_default();
        let last = times.entry(subject.rtype.to_string()).or_insert(signed_at);
        if (signed_at.wrapping_sub(*last) as i32) < 0 {
            return Err("it was signed before the last change that was taken, so it may be a replay".into());
        }
        *last = signed_at;
        self.save().map_err(|error| self.unwritable(&error))
    }

    /// Whether anything has been noted for `subject`.
    pub fn knows(&self, subject: &Question) -> bool {
        self.signed_at.get(&stored_name(&subject.name)).is_some_and(|it| it.contains_key(&subject.rtype.to_string()))
    }

    /// Notes that `child` has a DS.
    pub fn note_ds(&mut self, child: &Name) -> Result<(), String> {
        if self.secured.insert(stored_name(child)) {
            self.is_saved = false;
        }
        if self.is_saved { Ok(()) } else { self.save().map_err(|error| self.unwritable(&error)) }
    }

    /// Whether `child` has ever been seen with a DS.
    pub fn has_had_ds(&self, child: &Name) -> bool {
        self.secured.contains(&stored_name(child))
    }

    fn save(&mut self) -> io::Result<()> {
        let written = state::write(&self.path, &format!("{:#}\n", serde_json::json!(self)), state::PUBLIC);
        self.is_saved = written.is_ok();
        written
    }

    fn unwritable(&self, error: &io::Error) -> String {
        format!("cannot write {}: {error}", self.path.display())
    }
}

fn stored_name(child: &Name) -> String {
    child.to_lowercase().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn a_file_with_only_times_opens_whole_and_its_children_with_a_cds_have_had_a_ds() {
        let folder = tempfile::tempdir().unwrap();
        let text = r#"{"format": 1, "signed_at": {"a.example.": {"CDS": 500}, "b.example.": {"CSYNC": 7}}}"#;
        std::fs::write(folder.path().join("accepted.json"), text).unwrap();
        for _start in 0..2 {
            let mut ledger = Ledger::open(folder.path()).unwrap();
            assert!(ledger.has_had_ds(&name("A.example")) && !ledger.has_had_ds(&name("b.example")));
            assert!(ledger.admit(&Question::new(name("a.example"), Type::CDS), 499).unwrap_err().contains("replay"));
            assert!(ledger.knows(&Question::new(name("b.example"), Type::CSYNC)));
        }
    }

    #[test]
    fn a_first_ds_counts_once_the_primary_has_it_and_not_when_it_is_only_admitted() {
        let (folder, child) = (tempfile::tempdir().unwrap(), name("a.example"));
        let open = || Ledger::open(folder.path()).unwrap();
        open().admit(&Question::new(child.clone(), Type::CDS), 500).unwrap();
        assert!(!open().has_had_ds(&child));
        open().note_ds(&child).unwrap();
        assert!(open().has_had_ds(&child));
    }
}
