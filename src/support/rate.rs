//! Rate limits for any number of keys, in fixed memory.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::{Duration, Instant};

/// Keys share these by a secret hash.
const BUCKETS: usize = 1 << 15;

/// A token bucket for each key, which holds one second's worth.
#[derive(Debug, Default)]
pub struct RateLimit {
    /// For each bucket, when it will be full again.
    full_at: Vec<Instant>,
    hasher: RandomState,
}

impl RateLimit {
    /// Whether `key` may have another of its `rate` a second.
    pub fn admits(&mut self, now: Instant, key: impl Hash, rate: u32) -> bool {
        self.full_at.resize(BUCKETS, now);
        let full_at = &mut self.full_at[self.hasher.hash_one(key) as usize % BUCKETS];
        let next = now.max(*full_at) + Duration::from_secs(1) / rate.max(1);
        let is_admitted = next <= now + Duration::from_secs(1);
        if is_admitted {
            *full_at = next;
        }
        is_admitted
    }
}
