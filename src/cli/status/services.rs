//! The tables of the services that are there, that are shared, and that have left.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;

use super::text::{Length, line, section, span};
use crate::status::{DepartureReport, OfferReport, OfferState, ServiceReport, ServiceState, ShareReport};

pub(super) fn print_services(services: &[ServiceReport], length: Length) -> io::Result<()> {
    if length.shortens(services.len()) {
        return print_summary(services);
    }
    let rows = services.iter().map(|service| {
        let ServiceReport { instance, service_type, link, host, port, location, state, .. } = service.clone();
        let host = host.zip(port).map(|(host, port)| format!("{host}:{port}")).unwrap_or_default();
        let why =
            service.reason.as_ref().filter(|_| state == ServiceState::Suppressed || state == ServiceState::Denied);
        let state = why.map_or(state.to_string(), |why| format!("{state}: {why}"));
        [instance, service_type, link, host, location.unwrap_or_default(), seen(service), state]
    });
    section(["SERVICE", "TYPE", "LINK", "HOST", "LOCATION", "SEEN", "STATE"], rows, Length::Full)?;

    for service in services {
        let Some(strings) = service.txt.as_ref().filter(|strings| !strings.is_empty()) else { continue };
        line("")?;
        line(&format!("TXT of {} ({} on {}):", service.instance, service.service_type, service.link))?;
        for string in strings {
            line(&format!("  {string}"))?;
        }
    }
    Ok(())
}

/// When the service was last heard, if a device speaks for it here.
pub(super) fn seen(service: &ServiceReport) -> String {
    match service {
        ServiceReport { configured: true, .. } => "configured".to_owned(),
        ServiceReport { remote: true, .. } => "remote".to_owned(),
        _ => span(service.last_seen_seconds) + " ago",
    }
}

/// A row for each type, the commonest first.
fn print_summary(services: &[ServiceReport]) -> io::Result<()> {
    let mut by_type = BTreeMap::<&str, BTreeMap<ServiceState, usize>>::new();
    for service in services {
        *by_type.entry(&service.service_type).or_default().entry(service.state).or_default() += 1;
    }
    let mut by_type = Vec::from_iter(by_type);
    by_type.sort_by_key(|(_, states)| Reverse(states.values().sum::<usize>()));
    let rows = by_type.into_iter().map(|(kind, states)| {
        let counts: Vec<_> = states.iter().map(|(state, count)| format!("{count} {state}")).collect();
        [kind.to_owned(), states.values().sum::<usize>().to_string(), counts.join(", ")]
    });
    section(["TYPE", "SERVICES", "STATES"], rows, Length::Short)?;
    line(&format!("There are {} services. To list some, add --link, --type, --state or --search.", services.len()))
}

pub(super) fn print_departures(departures: &[DepartureReport], length: Length) -> io::Result<()> {
    let rows = departures.iter().map(|departure| {
        let DepartureReport { instance, service_type, link, left_seconds, reason, .. } = departure.clone();
        [instance, service_type, link, span(left_seconds) + " ago", reason]
    });
    section(["LEFT LATELY", "TYPE", "LINK", "WHEN", "WHY"], rows, length)
}

pub(super) fn print_offers(shares: &[ShareReport], length: Length) -> io::Result<()> {
    let mut offers: Vec<_> = shares.iter().flat_map(|share| share.services.iter().map(move |it| (share, it))).collect();
    if length.shortens(offers.len()) {
        // Those that need explaining are the ones to show.
        offers.sort_by_key(|(_, offer)| offer.state == OfferState::Offered);
    }
    let rows = offers.into_iter().map(|(share, offer)| {
        let OfferReport { instance, service_type, from, .. } = offer.clone();
        [instance, service_type, from, share.link.clone(), standing(offer)]
    });
    section(["SHARED SERVICE", "TYPE", "FROM", "TO", "STATE"], rows, length)
}

fn standing(offer: &OfferReport) -> String {
    match (&offer.reason, offer.offered_as.as_ref().zip(offer.host.as_ref())) {
        (Some(why), Some((name, host))) => format!("{} to \"{name}\" at {host}: {why}", offer.state),
        (Some(why), None) => format!("{}: {why}", offer.state),
        (None, _) => offer.state.to_string(),
    }
}
