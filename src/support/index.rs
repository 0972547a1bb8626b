//! A map from keys to sets.

use std::collections::BTreeSet;

/// Finds the values filed under a key. It suits many keys with one value each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Index<K, V>(BTreeSet<(K, Option<V>)>);

impl<K, V> Default for Index<K, V> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Clone + Ord, V: Ord> Index<K, V> {
    /// Files `value` under `key`.
    pub fn insert(&mut self, key: K, value: V) {
        self.0.insert((key, Some(value)));
    }

    /// Takes `value` out from under `key`.
    pub fn remove(&mut self, key: K, value: V) {
        self.0.remove(&(key, Some(value)));
    }

    /// The values under `key`, in order.
    pub fn get(&self, key: K) -> impl Iterator<Item = &V> {
        // `None` sorts before every value, and is never stored.
        self.0.range((key.clone(), None)..).map_while(move |(k, value)| value.as_ref().filter(|_| *k == key))
    }
}
