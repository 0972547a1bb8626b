//! Names, records and messages, made with hickory-proto so that no test trusts the codec under test.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU16, Ordering};

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query};
use hickory_proto::rr::rdata::{PTR, SRV, TXT};
use hickory_proto::rr::{Name, RData, RecordType};

/// The UDP payload size that a query advertises.
pub const EDNS_PAYLOAD: u16 = 1232;

static NEXT_ID: AtomicU16 = AtomicU16::new(1);

/// Splits at dots and takes all else literally: hickory's own parser folds case and rejects spaces.
pub fn name(text: &str) -> Name {
    Name::from_labels(text.split('.').map(str::as_bytes)).unwrap()
}

pub fn ptr(target: &str) -> RData {
    RData::PTR(PTR(name(target)))
}

pub fn srv(port: u16, target: &str) -> RData {
    RData::SRV(SRV::new(0, 0, port, name(target)))
}

pub fn txt(string: &str) -> RData {
    RData::TXT(TXT::try_new([string.as_bytes()].into_iter()).unwrap())
}

pub fn address(address: IpAddr) -> RData {
    match address {
        IpAddr::V4(v4) => RData::A(v4.into()),
        IpAddr::V6(v6) => RData::AAAA(v6.into()),
    }
}

/// The name of an address under `in-addr.arpa` or `ip6.arpa`.
pub fn reverse(address: IpAddr) -> String {
    Name::from(address).to_ascii().trim_end_matches('.').to_owned()
}

/// A query as a stub resolver sends it: a fresh ID, recursion desired, and EDNS.
pub fn query(owner: &str, kind: RecordType) -> Message {
    let mut message = Message::new(NEXT_ID.fetch_add(1, Ordering::Relaxed), MessageType::Query, OpCode::Query);
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(name(owner), kind));
    message.edns.insert(Edns::new()).set_max_payload(EDNS_PAYLOAD);
    message
}

#[track_caller]
pub fn decode(packet: &[u8]) -> Message {
    match Message::from_vec(packet) {
        Ok(message) => message,
        Err(error) => panic!("hickory cannot read {packet:02x?}: {error}"),
    }
}

/// The data of the answer section.
pub fn answers(reply: &Message) -> Vec<RData> {
    reply.answers.iter().map(|record| record.data.clone()).collect()
}
