//! Reads off the proxy what each link is offered, and where the reflectors are.

use std::collections::BTreeMap;
use std::time::Instant;

use super::{OfferReport, OfferState, ReflectorReport, ShareReport};
use crate::share::{Offer, ServiceId, SharedLink, Shares, Withheld};
use crate::wire::{Name, readable};

/// What is shared to the link on `interface`. Each of its lists has at most `max_listed` entries.
pub fn share(shares: &Shares, interface: &str, max_listed: usize) -> Option<ShareReport> {
    let shared = shares.link(interface)?;
    let mut withheld = BTreeMap::new();
    for why in shared.withheld().values() {
        *withheld.entry(why.reason()).or_default() += 1;
    }
    Some(ShareReport {
        link: readable(interface.as_bytes(), b""),
        types: shared.types().map(below_local).collect(),
        questions: shared.asked().count(),
        asked: shared.asked().take(max_listed).map(below_local).collect(),
        offered: shared.offers().count(),
        renamed: shared.offers().filter(|(_, offer)| offer.renamed.is_some()).count(),
        withheld,
        responses_sent: shared.counters().responses,
        services: services(shared).take(max_listed).collect(),
    })
}

/// The foreign reflectors.
pub fn reflectors(shares: &Shares, now: Instant) -> Vec<ReflectorReport> {
    let reports = shares.reflectors().map(|(link, address, reflector)| ReflectorReport {
        address: address.to_string(),
        link: readable(link.as_bytes(), b""),
        from: readable(reflector.from.as_bytes(), b""),
        ignored: reflector.is_ignored,
        last_seen_seconds: now.duration_since(reflector.seen).as_secs(),
    });
    reports.collect()
}

/// What needs explaining comes first, and so is listed even where the list is cut.
fn services(shared: &SharedLink) -> impl Iterator<Item = OfferReport> {
    let renamed = shared.offers().filter(|(_, offer)| offer.renamed.is_some());
    let plain = shared.offers().filter(|(_, offer)| offer.renamed.is_none());
    renamed.map(offered).chain(shared.withheld().iter().map(withheld)).chain(plain.map(offered))
}

fn offered((id, offer): (&ServiceId, &Offer)) -> OfferReport {
    OfferReport {
        offered_as: Some(text_below(&offer.instance, &id.kind)),
        host: offer.hosts().next().map(Name::readable),
        reason: offer.renamed.map(|why| why.to_string()),
        ..report(id, if offer.renamed.is_some() { OfferState::Renamed } else { OfferState::Offered })
    }
}

fn withheld((id, why): (&ServiceId, &Withheld)) -> OfferReport {
    OfferReport { reason: Some(why.to_string()), ..report(id, OfferState::Withheld) }
}

fn report(id: &ServiceId, state: OfferState) -> OfferReport {
    OfferReport {
        instance: text_below(&id.instance, &id.kind),
        service_type: below_local(&id.kind),
        from: readable(id.link.as_bytes(), b""),
        state,
        ..OfferReport::default()
    }
}

pub(super) fn below_local(name: &Name) -> String {
    text_below(name, Name::local())
}

fn text_below(name: &Name, parent: &Name) -> String {
    readable(&name.labels_below(parent).unwrap_or_default().join(&b'.'), b"")
}
