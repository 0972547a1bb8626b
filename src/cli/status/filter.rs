//! Narrows a report to some of its services.

use std::collections::HashSet;

use wildmatch::WildMatch;

use crate::cli::Failure;
use crate::config::{Bundle, Instances};
use crate::status::{DepartureReport, OfferState, Report, ServiceReport, ServiceState};
use crate::wire::Name;

/// A service that has gone has a cause, and this for its state.
const LEFT: &str = "left";
const STATES: [&str; 9] = [
    ServiceState::Served.word(),
    ServiceState::Denied.word(),
    ServiceState::Unshared.word(),
    ServiceState::Suppressed.word(),
    ServiceState::Unchecked.word(),
    LEFT,
    OfferState::Offered.word(),
    OfferState::Renamed.word(),
    OfferState::Withheld.word(),
];

/// The options that pick services.
#[derive(Debug, Default, clap::Args)]
pub(super) struct Filter {
    /// Only the services of a link, a remote or a group's domain; `*` stands for any text; may be repeated
    #[arg(long = "link", value_name = "NAME")]
    links: Vec<String>,
    /// Only the services of a type, such as _ipp._tcp, or of a bundle, such as printing
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Only the services in this state
    #[arg(long, value_parser = STATES)]
    state: Option<String>,
    /// Only the services that have each of these words in their name, type, link, host, address or location
    #[arg(long, value_name = "WORDS")]
    search: Option<String>,
}

/// What a filter looks at in a service.
struct Searchable<'a> {
    instance: &'a str,
    kind: &'a str,
    state: &'a str,
    /// The links that it is on or is shared to.
    links: Vec<&'a str>,
    /// Whatever else a search finds it by.
    more: Vec<String>,
}

impl Filter {
    /// A search for `words`.
    pub fn search(words: Option<String>) -> Self {
        Self { search: words, ..Self::default() }
    }

    /// Whether it keeps everything.
    pub fn is_empty(&self) -> bool {
        self.link_names().next().is_none() && self.kind.is_none() && self.state.is_none() && self.search.is_none()
    }

    /// `--link IFACE=DOMAIN` is accepted so that the options of `serve` can be repeated here, and picks nothing.
    fn link_names(&self) -> impl Iterator<Item = &String> {
        self.links.iter().filter(|name| !name.contains('='))
    }

    /// Takes what does not match out of the services, the departures and the shared services.
    pub fn apply(&self, report: &mut Report) -> Result<(), Failure> {
        if self.is_empty() {
            return Ok(());
        }
        let mut links = HashSet::new();
        for name in self.link_names() {
            links.extend(links_named(name, report)?);
        }
        let keeps = |facts: Searchable| {
            (links.is_empty() || facts.links.iter().any(|link| links.contains(*link)))
                && self.kind.as_deref().is_none_or(|wanted| is_of_type(facts.kind, wanted))
                && self.state.as_deref().is_none_or(|wanted| facts.state == wanted)
                && self.search.as_deref().is_none_or(|words| facts.has_all(words))
        };
        report.services.retain(|service| keeps(Searchable::of_service(service)));
        report.departures.retain(|departure| keeps(Searchable::of_departure(departure)));
        for share in &mut report.shares {
            share.services.retain(|offer| {
                let more = offer.offered_as.iter().chain(&offer.host).cloned().collect();
                let (instance, kind, state) = (&offer.instance, &offer.service_type, offer.state.word());
                keeps(Searchable { instance, kind, state, links: vec![&offer.from, &share.link], more })
            });
        }
        Ok(())
    }
}

impl<'a> Searchable<'a> {
    fn of_service(service: &'a ServiceReport) -> Self {
        let ServiceReport { instance, service_type: kind, state, link, domain, .. } = service;
        let mut more: Vec<_> = service.host.iter().chain(&service.location).cloned().collect();
        more.extend(service.addresses.iter().map(ToString::to_string));
        more.extend(domain.iter().map(|domain| format!("{instance}.{kind}.{domain}.")));
        Self { instance, kind, state: state.word(), links: vec![link], more }
    }

    fn of_departure(departure: &'a DepartureReport) -> Self {
        let DepartureReport { instance, service_type: kind, link, host, domain, .. } = departure;
        let full_name = domain.iter().map(|domain| format!("{instance}.{kind}.{domain}."));
        Self { instance, kind, state: LEFT, links: vec![link], more: host.iter().cloned().chain(full_name).collect() }
    }

    fn has_all(&self, words: &str) -> bool {
        let local_name = format!("{}.{}.local.", self.instance, self.kind);
        let bundle = bundle_of(self.kind).unwrap_or_default();
        let text =
            Instances::fold([&local_name, bundle, &self.links.join(" "), &self.more.join(" ")].join(" ").as_bytes());
        // `dig` writes a space in a name in this way.
        Instances::fold(words.replace("\\032", " ").as_bytes()).split_whitespace().all(|word| text.contains(word))
    }
}

/// The links and remotes that `name` stands for.
fn links_named(name: &str, report: &Report) -> Result<HashSet<String>, Failure> {
    let pattern = WildMatch::new(name);
    let is_domain = |domain: &String| domain.eq_ignore_ascii_case(name.trim_end_matches('.'));
    let links =
        report.links.iter().filter(|link| pattern.matches(&link.interface) || link.domain.iter().any(is_domain));
    let mut names: HashSet<_> = links.map(|link| link.interface.clone()).collect();
    names.extend(report.remotes.iter().map(|remote| &remote.name).filter(|name| pattern.matches(name)).cloned());
    for group in report.groups.iter().filter(|group| is_domain(&group.domain)) {
        names.extend(group.links.iter().chain(&group.remotes).cloned());
    }
    if names.is_empty() {
        let remedy = "`linkzone status --all` lists them";
        return Err(Failure::Usage(format!("the proxy has no link, remote or group {name:?}; {remedy}")));
    }
    Ok(names)
}

/// Whether `wanted` is the type `kind`, in full or as `ipp` for `_ipp._tcp`, or its bundle.
fn is_of_type(kind: &str, wanted: &str) -> bool {
    let wanted = wanted.trim_end_matches('.').trim_end_matches(".local");
    let short = kind.split('.').next().unwrap_or_default().trim_start_matches('_');
    [kind, short].into_iter().chain(bundle_of(kind)).any(|name| name.eq_ignore_ascii_case(wanted))
}

fn bundle_of(kind: &str) -> Option<&'static str> {
    Some(Bundle::of(&format!("{kind}.local").parse::<Name>().ok()?)?.name)
}
