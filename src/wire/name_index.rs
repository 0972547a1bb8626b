//! Values filed under domain names.

use std::collections::BTreeMap;

use super::Name;

/// Finds the names above and below another.
#[derive(Clone, Debug)]
pub(crate) struct NameIndex<V> {
    /// By path, so that the names below one come straight after it. `None` sorts before every value, and is never
    /// stored.
    entries: BTreeMap<(Vec<u8>, Option<V>), Name>,
}

impl<V> Default for NameIndex<V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new() }
    }
}

impl<V: Copy + Ord> NameIndex<V> {
    /// Files `value` under `name`.
    pub fn insert(&mut self, name: &Name, value: V) {
        self.entries.insert((path_of(name), Some(value)), name.clone());
    }

    /// Takes `value` out from under `name`.
    pub fn remove(&mut self, name: &Name, value: V) {
        self.entries.remove(&(path_of(name), Some(value)));
    }

    /// The entries above `name`, at it and below it.
    pub fn overlapping(&self, name: &Name) -> impl Iterator<Item = (&Name, V)> {
        let ancestors = std::iter::successors(name.parent(), Name::parent);
        let above = ancestors.flat_map(|ancestor| self.within(&ancestor).take_while(move |&(at, _)| *at == ancestor));
        above.chain(self.within(name))
    }

    fn within<'a>(&'a self, name: &Name) -> impl Iterator<Item = (&'a Name, V)> + use<'a, V> {
        let start = path_of(name);
        let entries = self.entries.range((start.clone(), None)..);
        let within = entries.take_while(move |((path, _), _)| path.starts_with(&start));
        within.filter_map(|((_, value), name)| Some((name, (*value)?)))
    }
}

/// The labels from the root down, in lower case, each after its length.
fn path_of(name: &Name) -> Vec<u8> {
    let mut path = Vec::with_capacity(name.as_wire().len());
    for label in name.labels().collect::<Vec<_>>().into_iter().rev() {
        path.push(label.len() as u8);
        path.extend_from_slice(label);
    }
    path.make_ascii_lowercase();
    path
}
