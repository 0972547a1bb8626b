//! Reads off the proxy the services of a link or a remote, and those that have left. This causes no multicast.

use std::collections::{BTreeSet, HashSet};
use std::time::Instant;

use super::explain::Explainer;
use super::gather::zone;
use super::listed::{Listed, hidden_by};
use super::shares::below_local;
use super::{DepartureCause, DepartureReport, ServiceReport, ServiceState};
use crate::mdns::Loss;
use crate::proxy::Proxy;
use crate::share::Withheld;
use crate::site::{Link, LinkId, Site, Sources, Subject, Verdict, View};
use crate::wire::{InstanceName, Name, Shape, readable};

/// What to report of each service beside the usual.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extras {
    /// Its TXT strings.
    pub txt: bool,
    /// What this client or link sees of it.
    pub seen_by: Option<Subject>,
}

/// The names of the services that the link or the remote `source` has now.
pub fn instances(site: &Site, sources: &Sources, now: Instant, source: &str) -> Vec<Name> {
    if let Some(link) = sources.link(source) {
        // A service that has said goodbye may have left a record behind.
        let departed: HashSet<_> = link.engine.departures(now).map(|departure| &departure.instance).collect();
        return link.engine.instances().into_iter().filter(|name| !departed.contains(name)).cloned().collect();
    }
    let records = sources.remote(source).into_iter().flat_map(|remote| remote.records());
    let listings = records.filter(|it| matches!(Shape::of_local(&it.name), Some(Shape::Service | Shape::Subtype)));
    let names: BTreeSet<_> = listings.filter_map(|pointer| pointer.data.target()).collect();
    names.into_iter().filter(|name| site.zones.layout.zone_of(name).is_none()).cloned().collect()
}

/// What `source` knows of some of its [`instances`].
pub fn describe(proxy: &Proxy, now: Instant, source: &LinkId, names: &[Name], extras: Extras) -> Vec<ServiceReport> {
    let explainer = extras.seen_by.map(|subject| Explainer::new(proxy, now, subject));
    let mut reports = Vec::new();
    for listed in names.iter().filter_map(|name| Listed::new(proxy.answers(), source, name)) {
        let mut report = service(proxy, now, &listed);
        if extras.txt {
            report.txt = Some(listed.texts().iter().map(|text| readable(text, b"")).collect());
        }
        if let Some(explainer) = &explainer {
            report.dns = Some(explainer.by_dns(&listed));
            report.mdns = Some(explainer.by_mdns(&listed));
        }
        reports.push(report);
    }
    reports
}

/// Puts one link's services in the order in which they are shown.
pub fn sort_services(services: &mut [ServiceReport]) {
    services.sort_by(|a, b| (&a.service_type, &a.instance).cmp(&(&b.service_type, &b.instance)));
}

/// The services that have lately left the link on `interface`.
pub fn departures(sources: &Sources, now: Instant, interface: &str) -> Vec<DepartureReport> {
    let Some(link) = sources.link(interface) else { return Vec::new() };
    let reports = link.engine.departures(now).filter_map(|departure| {
        let parts = InstanceName::parse(&departure.instance)?;
        let (cause, reason) = cause_of(departure.loss);
        Some(DepartureReport {
            instance: readable(&parts.own, b""),
            service_type: below_local(&parts.kind),
            link: readable(interface.as_bytes(), b""),
            domain: zone(link),
            host: departure.host.as_ref().map(|host| host_name(link, host)),
            left_seconds: now.duration_since(departure.left).as_secs(),
            last_seen_seconds: now.duration_since(departure.heard).as_secs(),
            cause,
            reason: reason.to_owned(),
        })
    });
    reports.collect()
}

fn cause_of(loss: Loss) -> (DepartureCause, &'static str) {
    match loss {
        Loss::Withdrawn => (DepartureCause::Goodbye, "it said goodbye"),
        Loss::Unanswered => (DepartureCause::Silent, "it stopped answering"),
        Loss::Expired => {
            (DepartureCause::Expired, "its records ran out while no client was looking; it may still be there")
        }
        Loss::Refuted => (DepartureCause::Disputed, "a client disputed it, and it did not answer"),
        Loss::Evicted => (
            DepartureCause::Evicted,
            "the link's cache was full; raise `cache-records` or `cache-bytes` under [limits]",
        ),
        Loss::LinkDown => (DepartureCause::LinkDown, "its link went down"),
    }
}

fn service(proxy: &Proxy, now: Instant, listed: &Listed) -> ServiceReport {
    let (srv, configured) = (listed.srv(), listed.is_configured());
    let heard = listed.link.filter(|_| !configured).and_then(|link| link.engine.last_heard(&listed.name));
    let (state, reason) = state(proxy, now, listed);
    ServiceReport {
        instance: readable(&listed.parts.own, b""),
        service_type: below_local(&listed.parts.kind),
        link: readable(listed.source.as_bytes(), b""),
        domain: listed.domain().map(Name::readable),
        host: srv.as_ref().map(|srv| listed.link.map_or(srv.target.readable(), |link| host_name(link, &srv.target))),
        port: srv.as_ref().map(|srv| srv.port),
        addresses: srv.as_ref().map(|srv| listed.addresses(&srv.target)).unwrap_or_default(),
        location: listed.texts().iter().find_map(|text| location(text)),
        configured,
        remote: listed.link.is_none(),
        last_seen_seconds: heard.map_or(0, |heard| now.duration_since(heard).as_secs()),
        state,
        reason,
        ..ServiceReport::default()
    }
}

/// Whether any client can get the service, and if not why.
fn state(proxy: &Proxy, now: Instant, listed: &Listed) -> (ServiceState, Option<String>) {
    let site = proxy.site();
    if let Some(rule) = site.rules.denial_to_all(&listed.source, &listed.name) {
        return (ServiceState::Denied, Some(format!("{} from every client", hidden_by(Some(rule)))));
    }
    if !listed.is_in_a_zone()
        && let Some((state, reason)) = kept_from_all_shares(proxy, now, listed)
    {
        return (state, Some(reason));
    }
    match listed.verdict(now, &View::default()) {
        Verdict::Suppressed(reason) => (ServiceState::Suppressed, Some(reason.to_string())),
        Verdict::Usable => match listed.why_no_share_can_offer().filter(|_| !listed.is_in_a_zone()) {
            Some(why) => (ServiceState::Suppressed, Some(why.to_owned())),
            None => (ServiceState::Served, None),
        },
        _ => (
            ServiceState::Unchecked,
            Some("it will be asked for its host and addresses when a client wants it".to_owned()),
        ),
    }
}

/// The state of a service that no link may be offered.
fn kept_from_all_shares(proxy: &Proxy, now: Instant, listed: &Listed) -> Option<(ServiceState, String)> {
    let (id, service) = (listed.id()?, listed.read(now));
    let mut obstacles = Vec::new();
    for shared in proxy.shares().links().filter(|shared| shared.covers(&id)) {
        obstacles.push(shared.admits(&id, service.as_ref()).err()?);
    }
    let no_zone = if listed.link.is_some() { "its link has no zone" } else { "no group has its remote" };
    Some(if obstacles.contains(&Withheld::OffLink) {
        (ServiceState::Suppressed, Withheld::OffLink.to_string())
    } else if obstacles.contains(&Withheld::Rule) {
        (ServiceState::Denied, format!("{no_zone}, and rules hide it from every link that it is shared to"))
    } else if obstacles.contains(&Withheld::NotNamed) {
        (ServiceState::Unshared, format!("{no_zone}, and {}", Withheld::NotNamed))
    } else {
        (ServiceState::Unshared, format!("{no_zone}, and no share takes its type from there"))
    })
}

/// Printers and scanners say where they stand in the TXT key `note`.
fn location(text: &[u8]) -> Option<String> {
    let (key, value) = text.split_at_checked(b"note=".len())?;
    (key.eq_ignore_ascii_case(b"note=") && !value.is_empty()).then(|| readable(value, b""))
}

fn host_name(link: &Link, host: &Name) -> String {
    host.rebase(Name::local(), &link.plan.hosts).as_ref().unwrap_or(host).readable()
}
