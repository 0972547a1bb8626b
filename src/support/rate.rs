//! Rate limits for any number of keys, in fixed memory.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::{Duration, Instant};

/// Keys share these by a secret hash.
const BUCKETS: usize = 1 << 15;

/// A token bucket for each key.
#[derive(Debug, Default)]
pub struct RateLimit {
    /// For each bucket, when it will be full again.
    full_at: Vec<Instant>,
    hasher: RandomState,
}

impl RateLimit {
    /// Whether `key` may have another of its `rate` a second, of which it can save one second's worth.
    pub fn admits(&mut self, now: Instant, key: impl Hash, rate: u32) -> bool {
        self.spend(now, key, Duration::from_secs(1) / rate.max(1), Duration::from_secs(1))
    }

    /// Whether `key` may have something that takes `cost` to earn, from a bucket that holds `depth`.
    pub fn spend(&mut self, now: Instant, key: impl Hash, cost: Duration, depth: Duration) -> bool {
        self.full_at.resize(BUCKETS, now);
        let full_at = &mut self.full_at[self.hasher.hash_one(key) as usize % BUCKETS];
        let next = now.max(*full_at) + cost;
        let is_admitted = next <= now + depth;
        if is_admitted {
            *full_at = next;
        }
        is_admitted
    }
}
