//! Signs record sets on demand, and keeps the signatures.

use std::collections::HashMap;

use ring::digest::{Context, SHA256};

use super::Keyring;
use crate::wire::{Name, Record};

/// A signature starts this long ago, for resolvers whose clock is behind.
const BACKDATING: u64 = 3600;
/// It ends this far ahead, which bounds the replay of a record that is gone.
const VALIDITY: u64 = 24 * 3600;
/// A generation of the cache ends after this many seconds or signatures.
const GENERATION: (u64, usize) = (3600, 20_000);

type Signatures = HashMap<[u8; 32], Vec<Record>>;

/// The keys, the time, and the signatures of two generations.
#[derive(Debug)]
pub struct Signer {
    keyring: Keyring,
    now: u64,
    /// When the younger generation began.
    since: u64,
    young: Signatures,
    old: Signatures,
}

impl Signer {
    /// A signer with no signatures yet.
    pub fn new(keyring: Keyring, now: u64) -> Self {
        Self { keyring, now, since: now, young: Signatures::new(), old: Signatures::new() }
    }

    /// Tells the time. A router's clock may jump once it has been set.
    pub fn set_time(&mut self, now: u64) {
        self.now = now;
        if !(self.since..self.since + 2 * GENERATION.0).contains(&now) {
            self.age();
            self.old.clear();
        } else if now >= self.since + GENERATION.0 {
            self.age();
        }
    }

    /// Whether [`Self::sign`] would only copy.
    pub fn has(&self, set: &[&Record]) -> bool {
        let fingerprint = fingerprint(set);
        self.young.contains_key(&fingerprint) || self.old.contains_key(&fingerprint)
    }

    /// The RRSIG records for `set` in `zone`, one from each key. `ttl` is the longest that the set is ever served with.
    pub fn sign(&mut self, zone: &Name, set: &[&Record], ttl: u32) -> Vec<Record> {
        let fingerprint = fingerprint(set);
        if let Some(signatures) = self.young.get(&fingerprint).or_else(|| self.old.get(&fingerprint)) {
            return signatures.clone();
        }
        if self.young.len() >= GENERATION.1 {
            self.age();
        }
        // Signature times wrap (RFC 4034 §3.1.5).
        let validity = (self.now.saturating_sub(BACKDATING) as u32, (self.now + VALIDITY) as u32);
        let signatures: Vec<_> = self.keyring.keys().filter_map(|key| key.sign(zone, set, ttl, validity)).collect();
        self.young.insert(fingerprint, signatures.clone());
        signatures
    }

    fn age(&mut self) {
        (self.old, self.since) = (std::mem::take(&mut self.young), self.now);
    }
}

fn fingerprint(set: &[&Record]) -> [u8; 32] {
    let mut hash = Context::new(&SHA256);
    if let Some(first) = set.first() {
        hash.update(first.name.to_lowercase().as_wire());
        hash.update(&first.rtype.0.to_be_bytes());
    }
    for data in set.iter().map(|record| record.data.to_wire()) {
        hash.update(&data.len().to_be_bytes());
        hash.update(&data);
    }
    hash.finish().as_ref().try_into().unwrap_or_default()
}
