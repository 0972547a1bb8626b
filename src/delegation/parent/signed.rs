//! A request under TSIG (RFC 8945). hickory signs it, and checks the signature of its response.

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::tsig::{TSIG, TsigAlgorithm, TsigError};
use hickory_proto::rr::{self, RData, TSigner};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use crate::config::TsigKey;
use crate::dnssec::hickory;
use crate::wire::{Header, Malformed, Reader, Type};

/// How far the two clocks may differ, in seconds.
const FUDGE: u16 = 300;
const TOO_LARGE: &str = "the change is too large";

/// A signed request, and what it takes to know its response.
pub struct SignedRequest {
    wire: Vec<u8>,
    signer: TSigner,
    mac: Vec<u8>,
}

impl SignedRequest {
    /// Signs `request` at the Unix time `now`.
    pub fn new(key: &TsigKey, mut request: Message, now: u64) -> Result<Self, &'static str> {
        let algorithm = match key.bits {
            384 => TsigAlgorithm::HmacSha384,
            512 => TsigAlgorithm::HmacSha512,
            _ => TsigAlgorithm::HmacSha256,
        };
        let signer = TSigner::new(key.secret.clone(), algorithm, hickory::name(&key.name), FUDGE)
            .map_err(|_| "the algorithm of the TSIG key is not supported")?;
        let (signature, _) = signer.sign_message(&request, now).map_err(|_| TOO_LARGE)?;
        let mac = signature.data.mac.clone();
        request.set_signature(signature);
        let wire = request.to_vec().map_err(|_| TOO_LARGE)?;
        // hickory leaves out what does not fit, and half of an update must never be sent.
        if Header::of(&wire).is_none_or(|header| header.has(Header::TC)) {
            return Err(TOO_LARGE);
        }
        Ok(Self { wire, signer, mac })
    }

    /// The message to send.
    pub fn as_wire(&self) -> &[u8] {
        &self.wire
    }

    /// Checks that `response` answers this request. An error says what is wrong with the server.
    pub fn verify(&self, response: &[u8], now: u64) -> Result<(), &'static str> {
        let (unsigned, tsig) =
            split(response).map_err(|Malformed| "its response is not signed; does it know the TSIG key?")?;
        let covered = self.signer.encode_response_tbs(&self.mac, &unsigned, &tsig);
        let is_genuine = covered.is_ok_and(|covered| self.signer.verify(&covered, &tsig.mac).is_ok());
        let is_timely = now.abs_diff(tsig.time) <= tsig.fudge.into();
        let wrong_clock = "its clock differs from ours by over five minutes";
        match tsig.error {
            Some(TsigError::BadSig) => Err("it has another secret for the TSIG key"),
            Some(TsigError::BadKey) => Err("it does not know the TSIG key, or does not allow it for this zone"),
            Some(TsigError::BadTime) => Err(wrong_clock),
            _ if is_genuine && !is_timely => Err(wrong_clock),
            None if is_genuine => Ok(()),
            _ => Err("its response has a wrong TSIG signature"),
        }
    }
}

/// `response` as it was before it was signed, and its TSIG record.
///
/// hickory's `TSigVerifier` would parse every record on the way, so one that it dislikes would fail a zone's transfer.
fn split(response: &[u8]) -> Result<(Vec<u8>, TSIG), Malformed> {
    let mut reader = Reader::new(response);
    reader.u32()?;
    let [questions, answers, authority, additional] = [reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?];
    let additional = additional.checked_sub(1).ok_or(Malformed)?;
    for _ in 0..questions {
        reader.skip_question()?;
    }
    for _ in 0..u32::from(answers) + u32::from(authority) + u32::from(additional) {
        reader.skip_resource()?;
    }
    let start = response.len() - reader.clone().rest().len();
    if reader.question()?.question.rtype != Type::TSIG {
        return Err(Malformed);
    }

    let mut decoder = BinDecoder::new(response);
    let mut unsigned = decoder.read_vec(start).map_err(|_| Malformed)?.unverified();
    // The header ends with the count of additional records.
    unsigned[Header::LENGTH - 2..Header::LENGTH].copy_from_slice(&additional.to_be_bytes());
    match rr::Record::read(&mut decoder).map(|record| record.data) {
        Ok(RData::TSIG(tsig)) if decoder.is_empty() => Ok((unsigned, tsig)),
        _ => Err(Malformed),
    }
}
