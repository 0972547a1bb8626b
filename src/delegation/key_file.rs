//! The keyring on disk. The daemon and the commands both change it, each under a lock.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use crate::dnssec::{Key, Keyring};
use crate::state;

const FILE: &str = "dnssec-keys.json";

/// Why the keys cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(String);

/// The key file of one state directory.
#[derive(Clone, Debug)]
pub struct KeyFile(PathBuf);

impl KeyFile {
    /// The file in `state_dir`.
    pub fn new(state_dir: &Path) -> Self {
        Self(state_dir.join(FILE))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The keys, or `None` if there is no file.
    pub fn read(&self) -> Result<Option<Keyring>, KeyError> {
        let text = state::read(&self.0).map_err(|error| self.refused(&error))?;
        let remedy = "restore it from a backup or a peer: with a new key, every zone that has a DS would be bogus";
        text.map(|text| Keyring::parse(&text).map_err(|why| self.error(why, remedy))).transpose()
    }

    /// The keys, which are made if there is no file. `true` with new ones.
    pub fn read_or_create(&self) -> Result<(Keyring, bool), KeyError> {
        if let Some(keyring) = self.read()? {
            return Ok((keyring, false));
        }
        let _lock = state::lock(&self.0).map_err(|error| self.refused(&error))?;
        let keyring = self.read()?.map_or_else(|| self.generate().map(Keyring::new), Ok)?;
        self.write(&keyring).map(|()| (keyring, true))
    }

    /// Applies `change` to the keys as they are on disk, and returns them once they are stored.
    pub fn update(&self, change: impl FnOnce(&mut Keyring)) -> Result<Keyring, KeyError> {
        let _lock = state::lock(&self.0).map_err(|error| self.refused(&error))?;
        let before = self.read()?.ok_or_else(|| self.missing())?;
        let mut keyring = before.clone();
        change(&mut keyring);
        if keyring != before {
            self.write(&keyring)?;
        }
        Ok(keyring)
    }

    /// A key that is not stored yet.
    pub fn generate(&self) -> Result<Key, KeyError> {
        Key::generate().ok_or_else(|| self.error("the system gives no randomness for a key", "try again"))
    }

    /// The error for a file that should be there.
    pub fn missing(&self) -> KeyError {
        self.error("there is no such file", "the proxy makes it when it starts with [dnssec] enabled")
    }

    fn write(&self, keyring: &Keyring) -> Result<(), KeyError> {
        state::write(&self.0, &keyring.to_text(), state::SECRET).map_err(|error| self.refused(&error))
    }

    fn refused(&self, error: &io::Error) -> KeyError {
        self.error(error, &state::remedy(&self.0, error))
    }

    fn error(&self, why: impl Display, remedy: &str) -> KeyError {
        KeyError(format!("cannot use {}: {why}; {remedy}", self.0.display()))
    }
}
