//! One service read whole, under its own names, for the clients that speak only mDNS.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use super::judge::MAX_ALIASES;
use crate::mdns::Entry;
use crate::site::zones::Mapping;
use crate::site::{Answers, Feed, Link, LinkId, Verdict, View};
use crate::support::is_routable;
use crate::wire::{Data, Name, Question, Record, Srv, Type};

/// What a client needs to use a service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WholeService {
    /// One for each SRV record, the preferred first. There is at least one.
    pub hosts: Vec<Host>,
    /// The data of its TXT records, of which there is at least one.
    pub texts: Vec<Data>,
    /// Whether it has an address on a subnet of its link, or a device there has named a host in the DNS.
    pub is_on_link: bool,
    /// Whether a `[[service]]` gives it, and no device.
    pub is_configured: bool,
}

/// Where a service is to be reached.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host {
    /// The name and the port.
    pub srv: Srv,
    /// Those that are of use from another link. Only a name in the DNS has none.
    pub addresses: Vec<IpAddr>,
}

/// What can be said of a service now.
#[derive(Clone, Debug, Default)]
pub struct ServiceReading {
    /// The service, if it is whole and usable.
    pub service: Option<WholeService>,
    /// Whether it is not whole because its router will not give us its records.
    pub is_refused: bool,
    /// The questions on its link that this rests on.
    pub needs: Vec<Question>,
    /// When to read again even if none of their answers changes.
    pub wait: Option<Instant>,
}

impl WholeService {
    /// The addresses of all its hosts.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.hosts.iter().flat_map(|host| host.addresses.iter().copied())
    }
}

impl Feed {
    /// `question` on `link`, with its answers left in `.local`.
    pub fn untranslated(link: LinkId, question: Question) -> Self {
        Self { link, question, hops: None, mapping: Mapping::new(Name::local(), Name::local(), Name::local()) }
    }
}

impl Answers<'_> {
    /// Reads the service `instance` of `link`, by the same verdicts as any other answer.
    pub fn read_service(&self, now: Instant, link: &LinkId, instance: &Name) -> ServiceReading {
        let [srv_question, txt_question] = [Type::SRV, Type::TXT].map(|rtype| Question::new(instance.clone(), rtype));
        let mut reading =
            ServiceReading { needs: vec![srv_question.clone(), txt_question.clone()], ..ServiceReading::default() };
        let Some(link) = self.sources.link(link) else { return reading };
        let (mut hosts, mut is_on_link) = (Vec::new(), false);
        for (record, entry) in current(link, &srv_question) {
            let Data::Srv(srv) = &record.data else { continue };
            let addresses = self.addresses(now, link, &srv.target, &mut reading.needs);
            let is_in_dns = !srv.target.is_within(Name::local()) && srv.target != Name::root();
            let is_here = addresses.iter().any(|&it| link.has_on_subnet(it)) || (is_in_dns && entry.is_from_link());
            if is_in_dns || !addresses.is_empty() {
                let is_reachable = is_here || entry.is_pinned() || addresses.iter().any(|&it| self.is_routed(link, it));
                hosts.push((Host { srv: srv.clone(), addresses }, is_reachable));
                is_on_link |= is_here;
            }
        }
        if hosts.iter().any(|&(_, is_reachable)| is_reachable) {
            hosts.retain(|&(_, is_reachable)| is_reachable);
        }
        let mut texts: Vec<_> = current(link, &txt_question).iter().map(|(text, _)| text.data.clone()).collect();
        if texts.is_empty() && !hosts.is_empty() {
            let sent = link.engine.first_asked(&txt_question).unwrap_or(now);
            reading.wait = link.engine.awaiting(now, &txt_question, sent, self.site.config.negative_wait);
            // RFC 6763 §6.1: a service always has a TXT record, and clients wait for it.
            texts.push(Data::from_strings([""]));
        }
        if reading.wait.is_none() && !hosts.is_empty() {
            let (hosts, is_configured) =
                (hosts.into_iter().map(|(host, _)| host).collect(), link.engine.cache().is_closed(instance));
            reading.service = Some(WholeService { hosts, texts, is_on_link, is_configured });
        }
        reading
    }

    /// The usable addresses of `host` or of what it is an alias for. The questions on the way are added to `needs`.
    fn addresses(&self, now: Instant, link: &Link, host: &Name, needs: &mut Vec<Question>) -> Vec<IpAddr> {
        let is_usable = |record: &Record| {
            let feed = Feed::untranslated(link.plan.id.clone(), record.question());
            self.judge(now, &feed, &View::default(), record).verdict == Verdict::Usable
        };
        let mut host = host.clone();
        for _ in 0..MAX_ALIASES {
            let question = Question::new(host.clone(), Type::CNAME);
            let alias = current(link, &question).into_iter().map(|(alias, _)| alias).find(|alias| is_usable(alias));
            let Some(target) = alias.and_then(|alias| alias.data.target()) else { break };
            needs.push(question);
            host = target.clone();
        }
        if !host.is_within(Name::local()) {
            return Vec::new();
        }
        let questions = [Type::A, Type::AAAA].map(|rtype| Question::new(host.clone(), rtype));
        let usable_address = |(record, _): (&Arc<Record>, _)| {
            record.data.as_address().filter(|&it| is_routable(it) && (is_usable(record) || self.is_routed(link, it)))
        };
        let addresses: Vec<_> = questions.iter().flat_map(|it| current(link, it)).filter_map(usable_address).collect();
        let is_needed = |question: &Question| {
            addresses.is_empty() || addresses.iter().any(|address| address.is_ipv4() == (question.rtype == Type::A))
        };
        needs.extend(questions.into_iter().filter(is_needed));
        addresses
    }

    /// Whether a share from `link` says that `address` is reached by way of it.
    fn is_routed(&self, link: &Link, address: IpAddr) -> bool {
        let mut shares = self.site.config.shares.iter();
        shares.any(|share| share.routed.iter().any(|it| it.contains(&address)) && share.is_from(&link.plan.id))
    }
}

/// The answers to `question`, in order. What a newer record has replaced is left out, though the cache keeps it for a
/// moment.
fn current<'a>(link: &'a Link, question: &Question) -> Vec<(&'a Arc<Record>, &'a Entry)> {
    let mut answers: Vec<_> = link.engine.cache().answers(question).collect();
    if answers.iter().any(|(_, entry)| !entry.is_replaced()) {
        answers.retain(|(_, entry)| !entry.is_replaced());
    }
    answers
}
