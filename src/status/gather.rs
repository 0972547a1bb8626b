//! Reads a [`Report`] off the proxy, and causes no multicast.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::{DnssecReport, DropReason, GroupReport, LimitReport, LinkReport, Report, SubscriberReport};
use crate::config::GroupConfig;
use crate::dnssec::Key;
use crate::proxy::Proxy;
use crate::share;
use crate::site::{Link, LinkId, Site, ZoneKind};
use crate::support::{Limit, LimitHit};
use crate::wire::{Rcode, readable};

/// How many subscribers are listed, the busiest first.
const MAX_SUBSCRIBERS: usize = 200;

/// The clients that have subscribed, copied off the proxy so that they can be summed up at leisure.
pub struct Subscribers {
    /// Each Push session's client, and how many subscriptions it has.
    sessions: Vec<(IpAddr, usize)>,
    llqs: Vec<IpAddr>,
}

impl Report {
    /// All but the lists that grow with the site, which can be read a part at a time.
    pub fn totals(proxy: &Proxy, uptime_seconds: u64) -> Self {
        let (push, llq, own) = (proxy.sessions().counters(), proxy.llqs().counters(), proxy.counters());
        let replies = |rcode| proxy.queries().replies().get(&rcode).copied().unwrap_or(0);
        let rcodes = [Rcode::NOERROR, Rcode::FORMERR, Rcode::SERVFAIL, Rcode::NOTIMP, Rcode::REFUSED, Rcode::BADVERS];
        let reached = |limit| proxy.limit_hits().iter().find(|(it, _)| it.limit == limit).map_or(0, |(_, count)| count);
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            hostname: proxy.site().config.hostname.readable(),
            uptime_seconds,
            connections: proxy.connections(),
            pending_queries: proxy.queries().pending(),
            push_sessions: proxy.sessions().count(),
            push_subscriptions: proxy.sessions().subscriptions(),
            llqs: proxy.llqs().count(),
            watches: proxy.watches().count(),
            replies: rcodes.into_iter().map(|rcode| (rcode.to_string(), replies(rcode))).collect(),
            dnssec: proxy.site().zones.keyring.as_ref().map(|keyring| DnssecReport {
                key_tags: keyring.keys().map(Key::tag).collect(),
                stage: keyring.stage(),
                waiting_for: keyring.waiting_for.clone(),
            }),
            pushes: push.pushes,
            llq_events: llq.events,
            reconfirms: push.reconfirms,
            drops: BTreeMap::from([
                (DropReason::QueriesRefused, replies(Rcode::SERVFAIL)),
                (DropReason::RateLimited, own.rate_limited),
                (DropReason::ConnectionsRefused, own.connections_refused),
                (DropReason::SlowReaders, own.slow_readers),
                (DropReason::Unsent, own.unsent),
                (DropReason::SessionsAborted, push.aborted),
                (DropReason::SubscriptionsRefused, push.subscriptions_refused),
                (DropReason::LlqsRefused, llq.refused),
                (DropReason::LlqsDropped, llq.dropped),
                (DropReason::BrowsesCut, reached(Limit::BrowseCut)),
                (DropReason::KernelDropped, reached(Limit::KernelQueries)),
            ]),
            limits: proxy.limit_hits().iter().map(|(limit_hit, count)| LimitReport::new(limit_hit, count)).collect(),
            ..Self::default()
        }
    }
}

impl LimitReport {
    pub(crate) fn new(limit_hit: LimitHit, count: u64) -> Self {
        Self { limit: limit_hit.limit, count, advice: limit_hit.advice() }
    }
}

/// Those of the links `ids` that are still there.
pub fn links(proxy: &Proxy, ids: &[LinkId]) -> Vec<LinkReport> {
    let shared_links: BTreeMap<_, _> = proxy.shares().links().map(|shared| (shared.id(), shared.counters())).collect();
    let report = |id: &LinkId| Some(link(proxy.sources().link(id)?, shared_links.get(id).copied().unwrap_or_default()));
    ids.iter().filter_map(report).collect()
}

pub fn groups(site: &Site) -> Vec<GroupReport> {
    let names = |ids: &[LinkId]| ids.iter().map(|id| readable(id.as_bytes(), b"")).collect();
    let report = |group: &GroupConfig| {
        let zone = site.zones.layout.zone_of(group.domain.value.as_name())?;
        let ZoneKind::Group(links) = &zone.kind else { return None };
        Some(GroupReport {
            domain: zone.apex.readable(),
            links: names(links),
            remotes: names(site.zones.remotes_of(&zone.apex)),
        })
    };
    site.config.groups.iter().filter_map(report).collect()
}

pub(super) fn zone(link: &Link) -> Option<String> {
    link.plan.has_zone().then(|| link.plan.domain.readable())
}

fn link(link: &Link, shared: share::Counters) -> LinkReport {
    let counters = link.engine.counters();
    LinkReport {
        interface: readable(link.plan.id.as_bytes(), b""),
        domain: zone(link),
        up: link.state.is_ok(),
        problem: link.state.as_ref().err().map(ToString::to_string),
        warning: link.impairment.clone(),
        services: 0,
        cache_records: link.engine.cache().count(),
        cache_bytes: link.engine.cache().bytes(),
        packets_received: counters.received,
        queries_sent: counters.queries_sent,
        drops: BTreeMap::from([
            (DropReason::Malformed, counters.malformed),
            (DropReason::WrongPort, counters.wrong_port),
            (DropReason::Unsent, link.unsent),
            (DropReason::KernelDropped, link.unread),
            (DropReason::Evicted, counters.evicted),
            (DropReason::QuestionsRefused, counters.questions_refused),
            (DropReason::SecondHand, counters.second_hand),
            (DropReason::Overruled, counters.overruled),
            (DropReason::ShareQuestionsRefused, shared.questions_refused),
            (DropReason::ShareServicesRefused, shared.services_refused),
            (DropReason::OneShotsDropped, shared.one_shots_dropped),
        ]),
        last_wrong_port: counters.last_wrong_port.map(|source| source.to_string()),
    }
}

impl Subscribers {
    /// Those of `proxy`.
    pub fn of(proxy: &Proxy) -> Self {
        Self { sessions: proxy.sessions().clients().collect(), llqs: proxy.llqs().clients().collect() }
    }

    /// The addresses with the most subscriptions.
    pub fn busiest(self) -> Vec<SubscriberReport> {
        let mut counts = BTreeMap::<IpAddr, [usize; 3]>::new();
        for (client, subscriptions) in self.sessions {
            let [sessions, all, _] = counts.entry(client).or_default();
            (*sessions, *all) = (*sessions + 1, *all + subscriptions);
        }
        for client in self.llqs {
            counts.entry(client).or_default()[2] += 1;
        }
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|(_, [_, subscriptions, llqs])| std::cmp::Reverse(subscriptions + llqs));
        let report = |(address, [push_sessions, push_subscriptions, llqs]): (IpAddr, [usize; 3])| SubscriberReport {
            address: address.to_string(),
            push_sessions,
            push_subscriptions,
            llqs,
        };
        counts.into_iter().take(MAX_SUBSCRIBERS).map(report).collect()
    }
}
