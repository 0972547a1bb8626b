//! The records of an mDNS device.

use std::net::IpAddr;

use hickory_proto::op::{Message, OpCode, Query};
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{RData, Record, RecordType};

use crate::dns;

pub const IPP_PORT: u16 = 631;
pub const PRINTER_TXT: &str = "rp=queues/main";

/// Seconds. No record expires during a test, so one that is gone was removed for a reason.
const TTL: u32 = 4500;

#[derive(Clone, PartialEq)]
pub struct Device {
    records: Vec<Record>,
}

impl Device {
    /// One IPP service on `host`.local, with that host's addresses and their reverse names.
    pub fn printer(instance: &str, host: &str, addresses: &[IpAddr]) -> Self {
        let (instance, host) = (format!("{instance}._ipp._tcp.local"), format!("{host}.local"));
        let mut records = vec![
            shared("_ipp._tcp.local", dns::ptr(&instance)),
            unique(&instance, dns::srv(IPP_PORT, &host)),
            unique(&instance, dns::txt(PRINTER_TXT)),
        ];
        for &address in addresses {
            records.extend([unique(&host, dns::address(address)), unique(&dns::reverse(address), dns::ptr(&host))]);
        }
        Self { records }
    }

    /// A CNAME from `host`.local to `target`.
    pub fn alias(host: &str, target: &str) -> Self {
        Self { records: vec![unique(&format!("{host}.local"), RData::CNAME(CNAME(dns::name(target))))] }
    }

    /// The same, with `string` as its whole TXT record.
    pub fn with_txt(self, string: &str) -> Self {
        self.with_text(dns::txt(string))
    }

    /// The same, with `text` as the data of its TXT record.
    pub fn with_text(mut self, text: RData) -> Self {
        for record in self.records.iter_mut().filter(|record| record.record_type() == RecordType::TXT) {
            record.data = text.clone();
        }
        self
    }

    /// The same printer, listed under `subtype` too.
    pub fn with_subtype(mut self, subtype: &str) -> Self {
        self.records.push(shared(&format!("{subtype}._sub._ipp._tcp.local"), self.records[0].data.clone()));
        self
    }

    /// The same printer, which lists its type too.
    pub fn with_listed_type(mut self) -> Self {
        self.records.push(shared("_services._dns-sd._udp.local", dns::ptr("_ipp._tcp.local")));
        self
    }

    /// The same, with records that live `seconds`.
    pub fn with_ttl(mut self, seconds: u32) -> Self {
        for record in &mut self.records {
            record.ttl = seconds;
        }
        self
    }

    pub fn announcement(&self) -> Vec<u8> {
        response(self.records.clone(), Vec::new())
    }

    pub fn goodbye(&self) -> Vec<u8> {
        let mut records = self.records.clone();
        records.iter_mut().for_each(|record| record.ttl = 0);
        response(records, Vec::new())
    }

    /// Its response to these questions, if it has one. The rest of the service rides along as additionals.
    pub fn answer(&self, questions: &[Query]) -> Option<Vec<u8>> {
        let (answers, mut others): (Vec<_>, Vec<_>) = self.records.iter().cloned().partition(|record| {
            questions.iter().any(|question| {
                question.name == record.name && [record.record_type(), RecordType::ANY].contains(&question.query_type)
            })
        });
        others.retain(|record| record.record_type() != RecordType::PTR);
        (!answers.is_empty()).then(|| response(answers, others))
    }
}

fn shared(owner: &str, data: RData) -> Record {
    Record::from_rdata(dns::name(owner), TTL, data)
}

fn unique(owner: &str, data: RData) -> Record {
    let mut record = shared(owner, data);
    record.mdns_cache_flush = true;
    record
}

fn response(answers: Vec<Record>, additionals: Vec<Record>) -> Vec<u8> {
    let mut message = Message::response(0, OpCode::Query);
    message.metadata.authoritative = true;
    message.add_answers(answers).add_additionals(additionals);
    message.to_vec().unwrap()
}
