//! What the agent asks of the primary, as hickory's messages.

use std::collections::BTreeSet;

use hickory_proto::op::{Message, MessageType, OpCode, Query, UpdateMessage};
use hickory_proto::rr::{self, DNSClass, RecordType};

use crate::dnssec::hickory;
use crate::wire::{Name, Question, Record, Type};

/// Asks for the `rtype` set at `name`, without recursion.
pub fn query(name: &Name, rtype: Type) -> Message {
    let mut query = Message::new(rand::random(), MessageType::Query, OpCode::Query);
    query.add_query(Query::query(hickory::name(name), rtype.0.into()));
    query
}

/// Replaces the records `old` in `zone` with `new`, provided that the `guard` set is still as it is in `old` (RFC
/// 2136).
pub fn update(zone: &Name, guard: &Question, old: &BTreeSet<Record>, new: &BTreeSet<Record>, ttl: u32) -> Message {
    let mut update = Message::new(rand::random(), MessageType::Query, OpCode::Update);
    update.add_zone(Query::query(hickory::name(zone), RecordType::SOA));
    for record in old.iter().filter(|record| guard.matches(record)) {
        update.add_pre_requisite(with_ttl(record, 0));
    }
    if update.prerequisites().is_empty() {
        update.add_pre_requisite(negated(hickory::record(&guard.name, guard.rtype, 0, &[])));
    }
    for record in new.difference(old) {
        update.add_update(with_ttl(record, ttl));
    }
    for record in old.difference(new) {
        update.add_update(negated(with_ttl(record, 0)));
    }
    update
}

fn with_ttl(record: &Record, ttl: u32) -> rr::Record {
    hickory::record(&record.name, record.rtype, ttl, &record.data.to_wire())
}

/// As a prerequisite it then means "this is not there", and as an update "remove this" (RFC 2136 §2.4.3, §2.5.4).
fn negated(mut record: rr::Record) -> rr::Record {
    record.dns_class = DNSClass::NONE;
    record
}
