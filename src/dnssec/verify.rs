//! Checks another zone's signatures (RFC 4035 §5.3).

use ring::signature::{self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};

use super::canonical::{label_count, signed_bytes};
use super::key::ECDSA_P256;
use crate::wire::{Dnskey, Name, Reader, Record, Rrsig};

/// A zone can make every key and signature share a tag, and each try is costly (CVE-2023-50387).
const MAX_TRIES: usize = 16;

/// The latest inception among the `signatures` of `set` that one of `keys` has made in `zone` and that hold at `now`.
pub fn verify(zone: &Name, set: &[&Record], signatures: &[Rrsig], keys: &[&Dnskey], now: u64) -> Option<u32> {
    let first = set.first()?;
    let is_no_later = |a: u32, b: u32| b.wrapping_sub(a) as i32 >= 0;
    let fitting = signatures.iter().filter(|it| {
        (it.covered, &it.signer, it.labels) == (first.rtype, zone, label_count(&first.name))
            && is_no_later(it.inception, now as u32)
            && is_no_later(now as u32, it.expiration)
    });
    let tries = fitting.flat_map(|signature| {
        let usable = keys.iter().filter(|key| key.flags & (Dnskey::ZONE | Dnskey::REVOKED) == Dnskey::ZONE);
        usable
            .filter(|key| (key.algorithm, key.tag()) == (signature.algorithm, signature.tag))
            .map(move |key| (signature, key))
    });
    let sound = tries.take(MAX_TRIES).filter(|(it, key)| is_sound(key, &signed_bytes(it, set), &it.signature));
    sound.map(|(signature, _)| signature.inception).max()
}

fn is_sound(key: &Dnskey, message: &[u8], proof: &[u8]) -> bool {
    let plain = |algorithm: &'static dyn VerificationAlgorithm, prefix: &[u8]| {
        UnparsedPublicKey::new(algorithm, [prefix, &key.key].concat()).verify(message, proof).is_ok()
    };
    // RFC 3110 §2: the exponent behind its length, then the modulus.
    let rsa = |parameters: &RsaParameters| {
        let mut reader = Reader::new(&key.key);
        reader
            .string()
            .is_ok_and(|e| RsaPublicKeyComponents { e, n: reader.rest() }.verify(parameters, message, proof).is_ok())
    };
    match key.algorithm {
        8 => rsa(&signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
        10 => rsa(&signature::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY),
        ECDSA_P256 => plain(&signature::ECDSA_P256_SHA256_FIXED, &[4]),
        14 => plain(&signature::ECDSA_P384_SHA384_FIXED, &[4]),
        15 => plain(&signature::ED25519, &[]),
        _ => false,
    }
}
