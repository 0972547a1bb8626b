//! Records, and devices that answer with them.

use crate::mdns::{Families, Family};
use crate::wire::{Data, Header, MAX_MESSAGE, Message, Name, Record, Section, Srv, Type, Writer};

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn pointer(owner: &str, target: &str) -> Record {
    Record::new(name(owner), Type::PTR, Data::Name(name(target)))
}

pub fn alias(owner: &str, target: &str) -> Record {
    Record::new(name(owner), Type::CNAME, Data::Name(name(target)))
}

pub fn srv(owner: &str, target: &str) -> Record {
    Record::new(name(owner), Type::SRV, Data::Srv(Srv { priority: 0, weight: 0, port: 631, target: name(target) }))
}

pub fn text(owner: &str, string: &str) -> Record {
    Record::new(name(owner), Type::TXT, Data::from_strings([string]))
}

pub fn address(owner: &str, address: &str) -> Record {
    Record::address(name(owner), address.parse().unwrap())
}

/// A response with every record at `ttl`, and with the cache-flush bit if `flush`.
pub fn response(records: &[Record], ttl: u32, flush: bool) -> Vec<u8> {
    packet(records.iter().map(|record| (record, ttl, flush)))
}

fn packet<'a>(records: impl Iterator<Item = (&'a Record, u32, bool)>) -> Vec<u8> {
    let mut packet = vec![0, 0, 0x84, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut count = 0u16;
    for (record, ttl, flush) in records {
        let data = record.data.to_wire();
        packet.extend(record.name.as_wire());
        packet.extend([record.rtype.0, 1 | u16::from(flush) << 15].map(u16::to_be_bytes).as_flattened());
        packet.extend(ttl.to_be_bytes());
        packet.extend((data.len() as u16).to_be_bytes());
        packet.extend(&*data);
        count += 1;
    }
    packet[6..8].copy_from_slice(&count.to_be_bytes());
    packet
}

/// Another host's query.
pub fn query(owner: &str, rtype: Type, class: u16, known: &[Record]) -> Vec<u8> {
    let mut writer = Writer::new(Header::default(), MAX_MESSAGE);
    writer.question(&crate::wire::Question::new(name(owner), rtype), class);
    writer.records(Section::Answer, known.iter().map(|record| (record, 4500)));
    writer.finish()
}

/// An mDNS responder, with the faults that real ones have.
#[derive(Clone)]
pub struct Device {
    pub records: Vec<Record>,
    pub interface: u32,
    pub families: Families,
    /// The TTL of SRV and address records.
    pub host_ttl: u32,
    pub delay_ms: u64,
    pub sends_additionals: bool,
    pub takes_several_questions: bool,
    pub matches_exact_case: bool,
    /// The types that it gives only beside other answers.
    pub deaf_to: &'static [Type],
}

impl Device {
    pub fn new(records: Vec<Record>) -> Self {
        Self {
            records,
            interface: crate::tests::sim::world::LAN,
            families: Families::NONE.with(Family::V4),
            host_ttl: 120,
            delay_ms: 20,
            sends_additionals: true,
            takes_several_questions: true,
            matches_exact_case: false,
            deaf_to: &[],
        }
    }

    /// A device with one service, on the host `<instance>-host`.
    pub fn service(instance: &str, kind: &str, addresses: &[&str]) -> Self {
        let (kind, host) = (format!("{kind}.local"), format!("{instance}-host.local"));
        let full = format!("{instance}.{kind}");
        let records = [pointer(&kind, &full), srv(&full, &host), text(&full, "rp=print")];
        Self::new(records.into_iter().chain(addresses.iter().map(|it| address(&host, it))).collect())
    }

    pub fn printer(instance: &str) -> Self {
        Self::service(instance, "_ipp._tcp", &["10.1.0.20"])
    }

    pub fn announcement(&self) -> Vec<u8> {
        self.packet(self.records.iter())
    }

    pub fn goodbye(&self) -> Vec<u8> {
        response(&self.records, 0, false)
    }

    pub fn answer(&self, query: &Message) -> Option<Vec<u8>> {
        let is_asked = |record: &Record| {
            let is_alias = record.rtype == Type::CNAME;
            query.questions.iter().map(|asked| &asked.question).any(|question| {
                let same_case = !self.matches_exact_case || question.name.as_wire() == record.name.as_wire();
                same_case && (question.matches(record) || (is_alias && question.name == record.name))
            })
        };
        let is_known =
            |it: &Record| query.answers.iter().any(|known| known.record == *it && known.ttl >= self.ttl(it) / 2);
        let answers: Vec<_> = self
            .records
            .iter()
            .filter(|it| is_asked(it) && !is_known(it) && !self.deaf_to.contains(&it.rtype))
            .collect();
        let is_extra = |it: &&Record| self.sends_additionals && it.rtype != Type::PTR && !answers.contains(it);
        let speaks = !answers.is_empty() && (self.takes_several_questions || query.questions.len() == 1);
        speaks.then(|| self.packet(answers.iter().copied().chain(self.records.iter().filter(is_extra))))
    }

    fn ttl(&self, record: &Record) -> u32 {
        if matches!(record.rtype, Type::PTR | Type::TXT) { 4500 } else { self.host_ttl }
    }

    fn packet<'a>(&self, records: impl Iterator<Item = &'a Record>) -> Vec<u8> {
        packet(records.map(|record| (record, self.ttl(record), record.rtype != Type::PTR)))
    }
}

/// `count` printers, whose answers are spread over 20 to 120 ms.
pub fn printers(count: u64) -> impl Iterator<Item = Device> {
    (0..count).map(|n| Device { delay_ms: 20 + n * 37 % 101, ..Device::printer(&format!("Printer-{n:04}")) })
}
