//! Sharing scarce room.

use std::collections::BTreeMap;

/// `items` with their groups taking turns, so that a cut at any point leaves no group more than its share. Within a
/// group, and within a turn, the order stays.
pub fn in_turns<T, K: Ord>(items: impl IntoIterator<Item = T>, group: impl Fn(&T) -> K) -> Vec<T> {
    let mut counts = BTreeMap::<K, usize>::new();
    let with_turn = |item| {
        let count = counts.entry(group(&item)).or_default();
        *count += 1;
        (*count, item)
    };
    let mut items: Vec<_> = items.into_iter().map(with_turn).collect();
    items.sort_by_key(|&(turn, _)| turn);
    items.into_iter().map(|(_, item)| item).collect()
}
