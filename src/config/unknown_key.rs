//! What to say of a key that is not where it belongs.

use super::{ConfigError, FileSection, Place};

/// A key of up to this length is like too many other words to be guessed at freely.
const SHORT_KEY: usize = 4;
/// How many letters may be wrong in a longer one.
const MAX_SLIPS: usize = 2;

impl FileSection {
    /// The error for the key `unknown`, which stands in this table of `file` beside the keys `given`.
    pub(super) fn unknown_key(&self, place: &Place, unknown: &str, given: &[&str], file: &[Self]) -> ConfigError {
        place.error("there is no such key here", self.remedy_for(unknown, given, file))
    }

    fn names(&self) -> impl Iterator<Item = &'static str> {
        self.keys.iter().map(|&(key, _)| key)
    }

    fn remedy_for(&self, unknown: &str, given: &[&str], file: &[Self]) -> String {
        let unknown = unknown.to_ascii_lowercase();
        let unused = self.names().filter(|key| !given.iter().any(|other| other.eq_ignore_ascii_case(key)));
        let alike = closest(&unknown, unused);
        let all_keys = || file.iter().flat_map(Self::names);
        if unknown == "port" && all_keys().any(|key| key == "dns-port") {
            return "if it is the proxy's own, call it `dns-port` and put it under [listen]; else move it under [[service]]"
                .to_owned();
        }
        // `link` in a rule is its `links` sooner than a stray table.
        let is_plural_slip = alike.is_some_and(|key| key.trim_end_matches('s') == unknown.trim_end_matches('s'));
        if !is_plural_slip && all_keys().any(|key| key == unknown) {
            return way_home(&unknown, file);
        }
        if let Some(key) = alike {
            return format!("did you mean `{key}`?");
        }
        match closest(&unknown, all_keys().filter(|key| key.len() > SHORT_KEY)).filter(|key| self.find(key).is_none()) {
            Some(key) => format!("did you mean `{key}`? Then also {}", way_home(key, file)),
            None => format!("remove it, or use one of {}", Vec::from_iter(self.names()).join(", ")),
        }
    }
}

/// The one of `keys` that `typed` could be a slip for.
fn closest(typed: &str, keys: impl Iterator<Item = &'static str>) -> Option<&'static str> {
    // Comparing is slow for a long text, such as a line that was pasted by mistake.
    let keys = keys.filter(|key| key.len().abs_diff(typed.chars().count()) <= MAX_SLIPS);
    let (distance, key) = keys.map(|key| (strsim::damerau_levenshtein(key, typed), key)).min()?;
    let allowed = if key.len() > SHORT_KEY { MAX_SLIPS } else { 1 };
    (distance <= allowed).then_some(key)
}

/// Says where in `file` the key `name` belongs.
fn way_home(name: &str, file: &[FileSection]) -> String {
    let homes = file.iter().filter(|section| section.find(name).is_some());
    let headings: Vec<_> = homes.map(|section| section.heading).filter(|heading| !heading.is_empty()).collect();
    let choice = headings.join(" or ");
    match file.iter().find(|section| section.name() == name) {
        Some(table) if headings.is_empty() => {
            format!("make it a table of its own, under the heading {}", table.heading)
        }
        Some(table) => format!("move it under {choice}, or make it a table of its own, {}", table.heading),
        None if headings.is_empty() => "move it above the first [table] of the file".to_owned(),
        None if choice.contains("[[") => format!("move it under {choice}, where it belongs"),
        None => format!("move it under {choice}, and add that heading at the end of the file if there is none"),
    }
}
