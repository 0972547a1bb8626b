//! Has hickory check another zone's signatures and make the digests of keys.
//!
//! hickory tells whether one key made one signature. Which of them are worth a try (RFC 4035 §5.3.1) is decided here.

use hickory_proto::dnssec::{DigestType, Verifier};
use hickory_proto::rr::{DNSClass, SerialNumber};

use super::canonical::{canonical_data, label_count};
use super::hickory;
use crate::wire::{Dnskey, Ds, Name, Record, Rrsig};

/// A zone can make every key and signature share a tag, and each try is costly (CVE-2023-50387).
const MAX_TRIES: usize = 16;
/// RSA with SHA-256 and SHA-512, ECDSA P-256 and P-384, and Ed25519. hickory would take RSA with SHA-1 too.
const ALGORITHMS: [u8; 5] = [8, 10, 13, 14, 15];

/// The latest inception among the `signatures` of `set` that one of `keys` has made in `zone` and that hold at `now`.
pub fn verify(zone: &Name, set: &[&Record], signatures: &[Rrsig], keys: &[&Dnskey], now: u64) -> Option<u32> {
    let Record { name, rtype, .. } = set.first()?;
    let now = SerialNumber::new(now as u32);
    let fitting = signatures.iter().filter(|signature| {
        (signature.covered, &signature.signer, signature.labels) == (*rtype, zone, label_count(name))
            && SerialNumber::new(signature.inception) <= now
            && now <= SerialNumber::new(signature.expiration)
    });
    let tries = fitting
        .flat_map(|signature| keys.iter().filter(|key| may_have_made(key, signature)).map(move |key| (signature, key)));
    // hickory would keep duplicates, and sort names by their case.
    let records: Vec<_> = canonical_data(set).iter().map(|data| hickory::record(name, *rtype, 0, data)).collect();
    let owner = hickory::name(name);
    let sound = tries.take(MAX_TRIES).filter(|(signature, key)| {
        hickory::key(key).verify_rrsig(&owner, DNSClass::IN, &hickory::signature(signature), records.iter()).is_ok()
    });
    sound.map(|(signature, _)| signature.inception).max()
}

fn may_have_made(key: &Dnskey, signature: &Rrsig) -> bool {
    key.flags & (Dnskey::ZONE | Dnskey::REVOKED) == Dnskey::ZONE
        && ALGORITHMS.contains(&key.algorithm)
        && (key.algorithm, key.tag()) == (signature.algorithm, signature.tag)
}

/// The DS of `key` in `zone`, if `digest_type` is SHA-256 (2) or SHA-384 (4).
pub fn digest_of(zone: &Name, key: &Dnskey, digest_type: u8) -> Option<Ds> {
    let kind = DigestType::from(digest_type);
    if !matches!(kind, DigestType::SHA256 | DigestType::SHA384) {
        return None;
    }
    let digest = hickory::key(key).to_digest(&hickory::name(zone), kind).ok()?;
    Some(Ds { tag: key.tag(), algorithm: key.algorithm, digest_type, digest: digest.as_ref().to_vec() })
}
