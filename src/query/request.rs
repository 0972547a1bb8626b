//! One query, and the reply to it.

use std::collections::HashSet;
use std::time::Instant;

use crate::transport::Route;
use crate::wire::{
    Asked, CLASS_ANY, CLASS_IN, Edns, Header, MAX_DATAGRAM, MAX_MESSAGE, Message, Opcode, Rcode, Record, Section, Type,
    Writer,
};
use crate::zone::{MAX_TTL, Resolution, Site};

/// RFC 1035 §2.3.4.
const CLASSIC_DATAGRAM: usize = 512;

/// What a reply needs to know of its query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub route: Route,
    header: Header,
    pub asked: Option<Asked>,
    /// The OPT record of the reply.
    edns: Option<Edns>,
    limit: usize,
}

impl Request {
    /// The request in `message`, and the error that it must get, if any.
    pub fn new(route: Route, message: &Message) -> (Self, Option<Rcode>) {
        let asked = if let [asked] = &message.questions[..] { Some(asked.clone()) } else { None };
        let fault = match &asked {
            _ if message.header.opcode() != Opcode::QUERY => Some(Rcode::NOTIMP),
            _ if message.damaged > 0 => Some(Rcode::FORMERR),
            _ if message.edns.as_ref().is_some_and(|edns| edns.version > 0) => Some(Rcode::BADVERS),
            None => Some(Rcode::FORMERR),
            Some(Asked { class, .. }) if !matches!(*class, CLASS_IN | CLASS_ANY) => Some(Rcode::REFUSED),
            Some(Asked { question, .. }) => match question.rtype {
                // RFC 8766 §6.1: there is no zone to transfer.
                Type::AXFR | Type::IXFR => Some(Rcode::REFUSED),
                Type::OPT => Some(Rcode::FORMERR),
                rtype => (rtype != Type::ANY && !rtype.is_data()).then_some(Rcode::NOTIMP),
            },
        };
        let payload = message.edns.as_ref().map_or(0, |edns| edns.payload.into());
        let limit = if route.stream.is_some() { MAX_MESSAGE } else { payload.clamp(CLASSIC_DATAGRAM, MAX_DATAGRAM) };
        let edns = message.edns.as_ref().map(|edns| Edns { dnssec_ok: edns.dnssec_ok, ..Edns::default() });
        (Self { route, header: message.header, asked, edns, limit }, fault)
    }

    /// A reply with no records.
    pub fn refuse(&self, rcode: Rcode) -> Vec<u8> {
        self.writer(rcode).finish()
    }

    /// The reply that gives `resolution`.
    pub fn answer(&self, now: Instant, site: &Site, resolution: &Resolution) -> Vec<u8> {
        let mut writer = self.writer(Rcode::NOERROR);
        writer.set(Header::AA);
        let answers: Vec<_> = resolution.records.iter().map(|(record, ttl)| (self.echo_case(record), *ttl)).collect();
        if !writer.records(Section::Answer, answers.iter().map(|(record, ttl)| (record, *ttl))) {
            if self.route.stream.is_some() {
                // There is no larger transport to try, and most of a list is better than none.
                answers.iter().all(|(record, ttl)| writer.record(Section::Answer, record, *ttl));
            } else {
                writer.set(Header::TC);
            }
        } else if let Some(apex) = &resolution.negative {
            if !writer.record(Section::Authority, &site.soa(apex), MAX_TTL) {
                writer.set(Header::TC);
            }
        } else {
            self.add_additionals(now, site, &answers, &mut writer);
        }
        writer.finish()
    }

    /// Adds whole record sets, until an answer's own no longer fit. Leaving some out is no truncation (RFC 2181 §9).
    fn add_additionals(&self, now: Instant, site: &Site, answers: &[(Record, u32)], writer: &mut Writer) {
        let mut written: HashSet<_> = answers.iter().map(|(record, _)| record.question()).collect();
        for (answer, _) in answers {
            let mut all_fit = true;
            for set in site.additionals(now, answer, self.route.path.local.ip()) {
                if set.first().is_some_and(|(record, _)| written.insert(record.question())) {
                    all_fit &= writer.records(Section::Additional, set.iter().map(|(record, ttl)| (record, *ttl)));
                }
            }
            if !all_fit {
                break;
            }
        }
    }

    fn writer(&self, rcode: Rcode) -> Writer {
        let edns = self.edns.clone().map(|edns| Edns { extended_rcode: rcode.0 >> 4, ..edns });
        let mut writer = Writer::new(self.header.reply(rcode), self.limit).with_edns(edns);
        if let Some(asked) = &self.asked {
            writer.question(&asked.question, asked.class);
        }
        writer
    }

    /// `record` under the name as it was asked, which resolvers check letter by letter.
    fn echo_case(&self, record: &Record) -> Record {
        let asked = self.asked.as_ref().map(|asked| &asked.question.name).filter(|name| **name == record.name);
        Record { name: asked.unwrap_or(&record.name).clone(), ..record.clone() }
    }
}
