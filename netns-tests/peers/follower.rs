//! A Push subscription that keeps the record set which it is told.

use hickory_proto::rr::{RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use rustls::version::TLS13;

use super::client::Transport;
use super::subscriber::{PUSH, Subscriber, primary, tls_config};
use crate::lab::Lab;
use crate::sites::site::Site;

/// RFC 8765 §6.3.1.
const TTL_REMOVE: u32 = 0xFFFF_FFFF;
/// The DNS header, then a TLV's type and length.
const RECORDS_OFFSET: usize = 16;

#[derive(Debug, PartialEq)]
pub enum Change {
    Added(RData),
    Removed(RData),
}

/// Fails the test if it is told to add what it has, or to remove what it has not.
pub struct Follower {
    session: Subscriber,
    records: Vec<RData>,
}

impl Follower {
    /// Subscribes from the office, in a session of its own.
    #[track_caller]
    pub fn start(lab: &Lab, site: &Site, owner: &str, kind: RecordType) -> Self {
        let mut session = Subscriber::connect(site, &tls_config(lab, &TLS13));
        session.subscribe(1, owner, kind);
        Self { session, records: Vec::new() }
    }

    /// Reads until the set is `expected`, in any order, and returns the changes on the way.
    #[track_caller]
    pub fn wait_for(&mut self, expected: &[RData]) -> Vec<Change> {
        let mut changes = Vec::new();
        while self.records.len() != expected.len() || !expected.iter().all(|data| self.records.contains(data)) {
            let message = match self.session.receive_packet() {
                Ok(message) => message,
                Err(error) => panic!("the set is {:?}, not {expected:?}: {error}", self.records),
            };
            assert_eq!(primary(&message), Some(PUSH), "{message:02x?}");
            let mut decoder = BinDecoder::new(&message);
            decoder.read_slice(RECORDS_OFFSET).unwrap();
            while !decoder.is_empty() {
                changes.push(self.apply(Record::read(&mut decoder).unwrap()));
            }
        }
        changes
    }

    fn apply(&mut self, Record { ttl, data, .. }: Record) -> Change {
        assert_eq!(self.records.contains(&data), ttl == TTL_REMOVE, "{data} with TTL {ttl} changes nothing");
        if ttl == TTL_REMOVE {
            self.records.retain(|other| *other != data);
            Change::Removed(data)
        } else {
            self.records.push(data.clone());
            Change::Added(data)
        }
    }
}
