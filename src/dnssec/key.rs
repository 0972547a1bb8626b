//! One ECDSA P-256 key.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use serde::{Deserialize, Serialize};

use super::canonical::{label_count, signed_bytes};
use super::digest_of;
use crate::wire::{Dnskey, Ds, Name, Record, Rrsig, Type};

/// RFC 6605.
const ECDSA_P256: u8 = 13;

/// A private key. It is stored as PKCS #8 in Base64.
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Key {
    pkcs8: Vec<u8>,
    pair: Arc<EcdsaKeyPair>,
    public: Dnskey,
    tag: u16,
}

impl Key {
    /// A new key. `None` if the system gives no randomness.
    pub fn generate() -> Option<Self> {
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new()).ok()?;
        Self::from_pkcs8(pkcs8.as_ref().to_vec())
    }

    fn from_pkcs8(pkcs8: Vec<u8>) -> Option<Self> {
        let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &pkcs8, &SystemRandom::new()).ok()?;
        // The first byte only says that the point is not compressed.
        let key = pair.public_key().as_ref().get(1..)?.to_vec();
        let public = Dnskey { flags: Dnskey::ZONE | Dnskey::ENTRY_POINT, algorithm: ECDSA_P256, key };
        Some(Self { pkcs8, pair: Arc::new(pair), tag: public.tag(), public })
    }

    /// Its public half.
    pub fn public(&self) -> &Dnskey {
        &self.public
    }

    /// The number by which DS records and signatures name it.
    pub fn tag(&self) -> u16 {
        self.tag
    }

    /// Its SHA-256 DS in `zone`.
    pub fn ds(&self, zone: &Name) -> Ds {
        digest_of(zone, &self.public, 2).expect("SHA-256 is known")
    }

    /// Whether `ds` is its digest in `zone`.
    pub fn has_ds(&self, zone: &Name, ds: &Ds) -> bool {
        digest_of(zone, &self.public, ds.digest_type).as_ref() == Some(ds)
    }

    /// The RRSIG record for `set` in `zone`, valid from `inception` to `expiration`.
    pub fn sign(&self, zone: &Name, set: &[&Record], ttl: u32, (inception, expiration): (u32, u32)) -> Option<Record> {
        let Record { name, rtype, .. } = set.first()?;
        let (labels, signer, signature) = (label_count(name), zone.to_lowercase(), Vec::new());
        let mut rrsig = Rrsig {
            covered: *rtype,
            algorithm: ECDSA_P256,
            labels,
            ttl,
            expiration,
            inception,
            tag: self.tag,
            signer,
            signature,
        };
        rrsig.signature = self.pair.sign(&SystemRandom::new(), &signed_bytes(&rrsig, set)).ok()?.as_ref().to_vec();
        Some(Record::new(name.clone(), Type::RRSIG, rrsig.data()))
    }
}

impl TryFrom<String> for Key {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).ok().and_then(Self::from_pkcs8).ok_or("this is no P-256 private key")
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        BASE64_STANDARD.encode(key.pkcs8)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.public == other.public
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "key {}", self.tag)
    }
}
