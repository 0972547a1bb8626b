//! A pattern that can be a key.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use wildmatch::WildMatch;

/// A pattern with `*` and `?`, known by its text.
#[derive(Clone, Debug)]
pub(super) struct Wildcard(pub WildMatch);

impl Ord for Wildcard {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.pattern_chars().cmp(other.0.pattern_chars())
    }
}

impl PartialOrd for Wildcard {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Wildcard {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Wildcard {}

impl Hash for Wildcard {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.pattern_chars().hash(state);
    }
}
