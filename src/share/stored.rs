//! What the stored files of the shares have in common.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::wire::Name;

/// Why a stored file cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// It is not what we write.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// A later release has written it.
    #[error("it has format {0}, which only a later release can read")]
    Format(u32),
}

pub(super) fn format_of(text: &str) -> Result<u32, FileError> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    parse(text).map(|Head { format }| format)
}

pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, FileError> {
    serde_json::from_str(text).map_err(|error| FileError::Damaged(error.to_string()))
}

pub(super) fn parse_name(text: &str) -> Result<Name, FileError> {
    text.parse().map_err(|why| FileError::Damaged(format!("{text:?} is no name: {why}")))
}
