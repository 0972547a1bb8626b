//! Errors that say where, what, and what to do.

use std::fmt;

use super::secrets::{Secrets, is_base64};

/// The most bytes of a key, a problem or a remedy. An error quotes what it finds, and a line can be a whole file long.
const MAX_PART: usize = 2000;
/// The bytes that are kept at each end of a longer one.
const KEPT_END: usize = 100;

/// Where a value was given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// The file, or the command-line option.
    pub source: String,
    /// The line in the file.
    pub line: Option<usize>,
    /// The key, with its table.
    pub key: String,
}

/// A fault in the configuration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}; {remedy}")]
pub struct ConfigError {
    place: Place,
    pub(super) problem: String,
    pub(super) remedy: String,
}

impl ConfigError {
    /// This error without the secrets of `file`, and short enough for a log.
    pub(super) fn fit_to_show(mut self, file: &str) -> Self {
        [&mut self.place.key, &mut self.problem, &mut self.remedy].into_iter().for_each(shorten);
        Self::hide_secrets(std::slice::from_mut(&mut self), file);
        self
    }

    /// Takes out of `errors` whatever they quote of the secrets in `file`.
    pub(super) fn hide_secrets(errors: &mut [Self], file: &str) {
        if errors.is_empty() {
            return;
        }
        let secrets = Secrets::of(file);
        for text in errors.iter_mut().flat_map(|error| [&mut error.place.key, &mut error.problem, &mut error.remedy]) {
            *text = secrets.hide_in(text);
        }
    }
}

/// Cuts only between words, as a short piece of a secret would no longer be known for one.
fn shorten(text: &mut String) {
    if text.len() > MAX_PART {
        let start = text[..text.floor_char_boundary(KEPT_END)].trim_end_matches(is_base64);
        let end = text[text.ceil_char_boundary(text.len() - KEPT_END)..].trim_start_matches(is_base64);
        *text = format!("{start}…{end}");
    }
}

impl Place {
    /// A whole file, or a command-line option.
    pub fn whole(source: impl fmt::Display) -> Self {
        Self { source: source.to_string(), ..Self::default() }
    }

    /// A short name for it, within its file.
    pub(super) fn describe(&self) -> String {
        self.line.map_or_else(|| self.source.clone(), |line| format!("line {line}"))
    }

    /// An error here.
    pub fn error(&self, problem: impl fmt::Display, remedy: impl fmt::Display) -> ConfigError {
        ConfigError { place: self.clone(), problem: problem.to_string(), remedy: remedy.to_string() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        if let Some(line) = self.line {
            write!(f, ", line {line}")?;
        }
        if !self.key.is_empty() {
            write!(f, ", key `{}`", self.key.escape_debug())?;
        }
        Ok(())
    }
}
