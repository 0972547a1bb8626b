//! Large values that serve as keys.

use std::cmp::Ordering;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

/// Contents that are cheap to clone, hash and compare, with `D` derived from them. A digest tells most unequal
/// contents apart, and copies are equal at a glance; only the rest are compared in full.
#[derive(Debug)]
pub struct Shared<C, D = ()>(Arc<Inner<C, D>>);

#[derive(Debug)]
struct Inner<C, D> {
    digest: u64,
    contents: C,
    derived: D,
}

impl<C: Hash, D> Shared<C, D> {
    /// `derived` plays no part in comparisons.
    pub fn new(contents: C, derived: D) -> Self {
        let mut hasher = DefaultHasher::new();
        contents.hash(&mut hasher);
        Self(Arc::new(Inner { digest: hasher.finish(), contents, derived }))
    }

    /// What it is known by.
    pub fn contents(&self) -> &C {
        &self.0.contents
    }

    /// What was derived from that.
    pub fn derived(&self) -> &D {
        &self.0.derived
    }

    /// Whether there is another copy of it.
    pub fn has_copies(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl<C, D> Clone for Shared<C, D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<C: Ord, D> Ord for Shared<C, D> {
    fn cmp(&self, other: &Self) -> Ordering {
        if Arc::ptr_eq(&self.0, &other.0) {
            return Ordering::Equal;
        }
        self.0.digest.cmp(&other.0.digest).then_with(|| self.0.contents.cmp(&other.0.contents))
    }
}

impl<C: Ord, D> PartialOrd for Shared<C, D> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<C: Ord, D> PartialEq for Shared<C, D> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<C: Ord, D> Eq for Shared<C, D> {}

impl<C, D> Hash for Shared<C, D> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.digest.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
    struct Colliding(u8);

    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    #[test]
    fn contents_with_the_same_digest_are_equal_only_if_they_are() {
        assert_ne!(Shared::new(Colliding(1), ()), Shared::new(Colliding(2), ()));
        assert_eq!(Shared::new(Colliding(1), 'a'), Shared::new(Colliding(1), 'b'));
    }
}
