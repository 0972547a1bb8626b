//! One service read whole, under its own names, for the clients that speak only mDNS.

use std::net::IpAddr;
use std::time::Instant;

use super::judge::MAX_ALIASES;
use super::translate::Mapping;
use super::{Feed, LinkId, Site, Verdict, View};
use crate::support::is_routable;
use crate::wire::{Data, Name, Question, Record, Srv, Type};

/// What a client needs to use a service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    /// Its host and port.
    pub srv: Srv,
    /// The data of its TXT records, of which there is at least one.
    pub texts: Vec<Data>,
    /// Its host's addresses that are of use from another link. Only a configured full DNS name has none.
    pub addresses: Vec<IpAddr>,
    /// Whether one of them is on a subnet of its link.
    pub is_on_link: bool,
    /// Whether a `[[service]]` gives it, and no device.
    pub is_configured: bool,
}

/// What can be said of a service now.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// The service, if it is whole and usable.
    pub service: Option<Service>,
    /// The questions on its link that this rests on.
    pub needs: Vec<Question>,
    /// When to read again even if none of their answers changes.
    pub wait: Option<Instant>,
}

impl Feed {
    /// `question` on `link`, with its answers left in `.local`.
    pub fn untranslated(link: LinkId, question: Question) -> Self {
        Self { link, question, hops: None, mapping: Mapping::new(Name::local(), Name::local(), Name::local()) }
    }
}

impl Site {
    /// Reads the service `instance` of `link`, by the same verdicts as any other answer.
    pub fn read_service(&self, now: Instant, link: &LinkId, instance: &Name) -> Reading {
        let [srv_question, txt_question] = [Type::SRV, Type::TXT].map(|rtype| Question::new(instance.clone(), rtype));
        let mut reading = Reading { needs: vec![srv_question.clone(), txt_question.clone()], ..Reading::default() };
        let Some(own) = self.link(link) else { return reading };
        let Some(Data::Srv(srv)) = self.current(now, link, &srv_question).pop() else { return reading };
        let addresses = self.addresses(now, link, &srv.target, &mut reading.needs);
        let mut texts = self.current(now, link, &txt_question);
        if texts.is_empty() {
            let sent = own.engine.first_asked(&txt_question).unwrap_or(now);
            reading.wait = own.engine.awaiting(now, &txt_question, sent, self.config.negative_wait);
            // RFC 6763 §6.1: a service always has a TXT record, and clients wait for it.
            texts.push(Data::from_strings([""]));
        }
        let is_configured = own.engine.cache().is_closed(instance);
        if reading.wait.is_none() && (is_configured || !addresses.is_empty()) {
            texts.sort();
            let is_on_link = addresses.iter().any(|&address| own.has_on_subnet(address));
            reading.service = Some(Service { srv, texts, addresses, is_on_link, is_configured });
        }
        reading
    }

    /// The usable addresses of `host` or of what it is an alias for. The questions on the way are added to `needs`.
    fn addresses(&self, now: Instant, link: &LinkId, host: &Name, needs: &mut Vec<Question>) -> Vec<IpAddr> {
        let mut host = host.clone();
        for _ in 0..MAX_ALIASES {
            let question = Question::new(host.clone(), Type::CNAME);
            let Some(Data::Name(target)) = self.current(now, link, &question).pop() else { break };
            needs.push(question);
            host = target;
        }
        if !host.is_within(Name::local()) {
            return Vec::new();
        }
        let questions = [Type::A, Type::AAAA].map(|rtype| Question::new(host.clone(), rtype));
        let found = questions.iter().flat_map(|question| self.current(now, link, question));
        let mut addresses: Vec<_> = found.filter_map(|data| data.as_address()).filter(|&it| is_routable(it)).collect();
        addresses.sort();
        let is_needed = |question: &Question| {
            addresses.is_empty() || addresses.iter().any(|address| address.is_ipv4() == (question.rtype == Type::A))
        };
        needs.extend(questions.into_iter().filter(is_needed));
        addresses
    }

    /// The data of the usable answers to `question`, the last heard at the end. What a newer record has replaced is
    /// left out, though the cache keeps it for a moment.
    fn current(&self, now: Instant, link: &LinkId, question: &Question) -> Vec<Data> {
        let Some(own) = self.link(link) else { return Vec::new() };
        let feed = Feed::untranslated(link.clone(), question.clone());
        let is_usable = |record: &Record| self.judge(now, &feed, &View::default(), record).verdict == Verdict::Usable;
        let mut answers: Vec<_> =
            own.engine.cache().answers(question).filter(|(record, _)| is_usable(record)).collect();
        if answers.iter().any(|(_, entry)| !entry.is_replaced()) {
            answers.retain(|(_, entry)| !entry.is_replaced());
        }
        answers.sort_by_key(|(_, entry)| entry.heard());
        answers.into_iter().map(|(record, _)| record.data.clone()).collect()
    }
}
