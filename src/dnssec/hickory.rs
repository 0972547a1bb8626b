//! Our names, records and keys as hickory's types.
//!
//! They cross as bytes. hickory's text forms change names, and its parsers refuse data that a zone may well hold.

use hickory_proto::dnssec::rdata::{DNSKEY, RRSIG, SigInput};
use hickory_proto::dnssec::{Algorithm, PublicKeyBuf};
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::{self, RData};

use crate::wire::{Dnskey, Name, Rrsig, Type};

/// The same labels, byte for byte.
pub(crate) fn name(name: &Name) -> rr::Name {
    rr::Name::from_labels(name.labels()).expect("both kinds of name have the limits of RFC 1035")
}

/// A record of the Internet class whose `data` hickory writes as it is.
pub(crate) fn record(owner: &Name, rtype: Type, ttl: u32, data: &[u8]) -> rr::Record {
    let rdata = if data.is_empty() { NULL::new() } else { NULL::with(data.to_vec()) };
    rr::Record::from_rdata(name(owner), ttl, RData::Unknown { code: rtype.0.into(), rdata })
}

pub(super) fn key(key: &Dnskey) -> DNSKEY {
    DNSKEY::with_flags(key.flags, PublicKeyBuf::new(key.key.clone(), Algorithm::from_u8(key.algorithm)))
}

pub(super) fn signature(signature: &Rrsig) -> RRSIG {
    let input = SigInput {
        type_covered: signature.covered.0.into(),
        algorithm: Algorithm::from_u8(signature.algorithm),
        num_labels: signature.labels,
        original_ttl: signature.ttl,
        sig_expiration: signature.expiration.into(),
        sig_inception: signature.inception.into(),
        key_tag: signature.tag,
        signer_name: name(&signature.signer.to_lowercase()),
    };
    RRSIG::from_sig(input, signature.signature.clone())
}
