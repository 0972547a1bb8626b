//! Values filed under address prefixes.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

/// Finds the prefixes around and inside another. No prefix may have host bits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixIndex<V> {
    /// `None` sorts before every value, and is never stored.
    entries: BTreeSet<(IpNet, Option<V>)>,
    /// How many entries there are of each size, so that a search tries only those sizes.
    sizes: BTreeMap<Size, usize>,
}

/// The bits of an address, and those of the prefix.
type Size = (u8, u8);

impl<V> Default for PrefixIndex<V> {
    fn default() -> Self {
        Self { entries: BTreeSet::new(), sizes: BTreeMap::new() }
    }
}

impl<V: Copy + Ord> PrefixIndex<V> {
    /// Files `value` under `prefix`.
    pub fn insert(&mut self, prefix: IpNet, value: V) {
        if self.entries.insert((prefix, Some(value))) {
            *self.sizes.entry(size_of(prefix)).or_default() += 1;
        }
    }

    /// Takes `value` out from under `prefix`.
    pub fn remove(&mut self, prefix: IpNet, value: V) {
        if self.entries.remove(&(prefix, Some(value)))
            && let Some(count) = self.sizes.get_mut(&size_of(prefix))
        {
            *count -= 1;
            if *count == 0 {
                self.sizes.remove(&size_of(prefix));
            }
        }
    }

    /// The entries that hold all of `inner`, the longest prefix first.
    pub fn around(&self, inner: IpNet) -> impl Iterator<Item = (IpNet, V)> {
        let sizes = self.sizes.range((inner.max_prefix_len(), 0)..=size_of(inner)).rev();
        let outer = sizes.filter_map(move |(&(_, length), _)| Some(IpNet::new(inner.addr(), length).ok()?.trunc()));
        outer.flat_map(|outer| self.from(outer).take_while(move |&(prefix, _)| prefix == outer))
    }

    /// The entries that lie wholly in `outer`.
    pub fn inside(&self, outer: IpNet) -> impl Iterator<Item = (IpNet, V)> {
        self.from(outer).take_while(move |(prefix, _)| outer.contains(prefix))
    }

    /// The entries that share an address with `prefix`.
    pub fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, V)> {
        self.around(prefix).chain(self.inside(prefix).filter(move |&(inner, _)| inner != prefix))
    }

    /// Whether one entry holds all of `inner`.
    pub fn covers(&self, inner: IpNet) -> bool {
        self.around(inner).next().is_some()
    }

    /// Prefixes sort by address and then by length, so those inside `start` come straight after it.
    fn from(&self, start: IpNet) -> impl Iterator<Item = (IpNet, V)> {
        self.entries.range((start, None)..).filter_map(|&(prefix, value)| Some((prefix, value?)))
    }
}

impl<V: Copy + Ord> FromIterator<(IpNet, V)> for PrefixIndex<V> {
    fn from_iter<I: IntoIterator<Item = (IpNet, V)>>(entries: I) -> Self {
        let mut index = Self::default();
        for (prefix, value) in entries {
            index.insert(prefix, value);
        }
        index
    }
}

fn size_of(prefix: IpNet) -> Size {
    (prefix.max_prefix_len(), prefix.prefix_len())
}
