//! Values filed under patterns with `*` and `?`.

use std::collections::BTreeMap;

use wildmatch::WildMatch;

/// Finds the patterns that match a text. It tries only those that start as the text does.
#[derive(Clone, Debug)]
pub struct Wildcards<V> {
    /// The patterns that have no wildcard.
    exact: BTreeMap<String, V>,
    /// The others, by what comes before the first wildcard, and then by their whole text.
    by_head: BTreeMap<String, BTreeMap<String, (WildMatch, V)>>,
    /// The lengths of those heads, in bytes.
    head_lengths: Vec<usize>,
}

impl<V> Default for Wildcards<V> {
    fn default() -> Self {
        Self { exact: BTreeMap::new(), by_head: BTreeMap::new(), head_lengths: Vec::new() }
    }
}

impl<V> Wildcards<V> {
    /// The value of `pattern`, which `make` gives if it has none yet.
    pub fn entry(&mut self, pattern: &WildMatch, make: impl FnOnce() -> V) -> &mut V {
        let text = pattern.pattern();
        let Some(length) = text.find(['*', '?']) else { return self.exact.entry(text).or_insert_with(make) };
        if !self.head_lengths.contains(&length) {
            self.head_lengths.push(length);
        }
        let alike = self.by_head.entry(text[..length].to_owned()).or_default();
        &mut alike.entry(text).or_insert_with(|| (pattern.clone(), make())).1
    }

    /// The values of the patterns that match `text`, in no order.
    pub fn matching<'a>(&'a self, text: &str) -> impl Iterator<Item = &'a V> {
        let alike = self.head_lengths.iter().filter_map(|&length| self.by_head.get(text.get(..length)?));
        let matching = alike.flat_map(BTreeMap::values).filter(|(pattern, _)| pattern.matches(text));
        self.exact.get(text).into_iter().chain(matching.map(|(_, value)| value))
    }

    /// Whether any pattern matches `text`.
    pub fn matches(&self, text: &str) -> bool {
        self.matching(text).next().is_some()
    }

    /// Whether `text` is itself a pattern that has no wildcard.
    pub fn has_name(&self, text: &str) -> bool {
        self.exact.contains_key(text)
    }

    /// Whether there is no pattern.
    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.by_head.is_empty()
    }
}

impl<'a> FromIterator<&'a WildMatch> for Wildcards<()> {
    fn from_iter<I: IntoIterator<Item = &'a WildMatch>>(patterns: I) -> Self {
        let mut set = Self::default();
        for pattern in patterns {
            set.entry(pattern, || ());
        }
        set
    }
}
