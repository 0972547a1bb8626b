//! `linkzone browse --toml`: what a browse has found, as `[[service]]` entries.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use tokio::task::JoinSet;

use super::Failure;
use super::domain::is_soa_of_proxy;
use super::local::LocalBrowse;
use super::server_options::note;
use crate::client::{Client, Name, Question, Record, Service, Type};
use crate::config::StaticService;
use crate::support::is_routable;
use crate::wire::{InstanceName, Srv};

/// DNS-SD has no way to list subtypes, so those that clients are known to browse are asked for.
const KNOWN_SUBTYPES: [(&str, &[&str]); 3] = [
    ("_ipp._tcp", &["_universal", "_print", "_cups"]),
    ("_ipps._tcp", &["_universal", "_print", "_cups"]),
    ("_http._tcp", &["_printer"]),
];

/// What a browse has found, and what else its entries need.
pub(super) struct Findings {
    services: Vec<Service>,
    /// The first labels of the subtypes of each instance.
    subtypes: BTreeMap<Name, BTreeSet<Vec<u8>>>,
    /// The domains that stand for some link's `.local`.
    link_domains: BTreeSet<Name>,
}

impl Findings {
    /// Completes `services`, which `browse` has listed.
    pub async fn by_mdns(browse: &mut LocalBrowse, services: Vec<Service>) -> Result<Self, Failure> {
        let mut findings = Self { services, subtypes: BTreeMap::new(), link_domains: [Name::local().clone()].into() };
        let browses = findings.subtype_browses(None);
        if !browses.is_empty() {
            browse.also_ask(&browses);
            for warning in &browse.list().await?.warnings {
                note(warning);
            }
        }
        findings.take_subtypes(browse.records());
        Ok(findings)
    }

    /// Completes `services`, which are listed at `name`.
    pub async fn by_dns(client: &Client, name: &Name, services: Vec<Service>) -> Result<Self, Failure> {
        let mut findings = Self { services, subtypes: BTreeMap::new(), link_domains: BTreeSet::new() };
        let mut questions = findings.subtype_browses(Some(name));
        for service in &findings.services {
            let ancestors = std::iter::successors(service.host.parent(), Name::parent);
            let domains = ancestors.take_while(|domain| domain.labels().count() > 1);
            questions.extend(domains.map(|domain| Question::new(domain, Type::SOA)));
        }
        let mut queries = JoinSet::new();
        for question in questions {
            let client = client.clone();
            queries.spawn(async move { (client.query(&question).await, question) });
        }
        for (answer, question) in queries.join_all().await {
            match (answer, question.rtype) {
                (Ok(records), Type::PTR) => findings.take_subtypes(&records),
                (Err(error), Type::PTR) => return Err(error.into()),
                (Ok(records), _) if records.iter().any(is_soa_of_proxy) => {
                    findings.link_domains.insert(question.name);
                }
                // A proxy refuses to speak of the domains above its own.
                _ => {}
            }
        }
        Ok(findings)
    }

    /// Prints the entries, each under `link` if that is given.
    pub fn print(&self, link: Option<&str>, domain: &Name) -> io::Result<()> {
        let entries: Vec<_> = self.services.iter().filter_map(|service| self.entry(service)).collect();
        if entries.is_empty() {
            note(format_args!("no services found in {}", domain.readable()));
        } else if link.is_none() {
            note("each entry needs the `link` that it falls under; --link NAME writes that line");
        }
        entries.iter().try_for_each(|entry| writeln!(io::stdout(), "{}", entry.to_toml(link)))
    }

    /// The questions for the subtypes that the services may have. `browsed` may be one more.
    fn subtype_browses(&self, browsed: Option<&Name>) -> BTreeSet<Question> {
        let is_subtype = |name: &&Name| name.labels().nth(1).is_some_and(|label| label.eq_ignore_ascii_case(b"_sub"));
        let mut names: BTreeSet<_> = browsed.filter(is_subtype).cloned().into_iter().collect();
        for service in &self.services {
            let kind = service.service_type();
            let known = KNOWN_SUBTYPES.iter().filter(|(other, _)| kind.eq_ignore_ascii_case(other));
            let labels = known.flat_map(|(_, labels)| *labels);
            names.extend(labels.filter_map(|label| service.name.parent()?.prepend(&[label, "_sub"]).ok()));
        }
        names.into_iter().map(|name| Question::new(name, Type::PTR)).collect()
    }

    /// Takes those of `records` that list an instance under a subtype.
    fn take_subtypes<'a>(&mut self, records: impl IntoIterator<Item = &'a Record>) {
        for record in records.into_iter().filter(|record| record.rtype == Type::PTR) {
            let labels: Vec<_> = record.name.labels().collect();
            if let ([subtype, sub, ..], Some(instance)) = (&labels[..], record.data.target())
                && sub.eq_ignore_ascii_case(b"_sub")
            {
                self.subtypes.entry(instance.clone()).or_default().insert(subtype.to_vec());
            }
        }
    }

    fn entry(&self, service: &Service) -> Option<StaticService> {
        let InstanceName { own, kind, .. } = InstanceName::parse(&service.name)?;
        let on_link = self.link_domains.iter().find_map(|domain| service.host.rebase(domain, Name::local()));
        let addresses = service.addresses.iter().copied().filter(|&address| on_link.is_some() && is_routable(address));
        Some(StaticService {
            name: own,
            kind,
            subtypes: self.subtypes.get(&service.name).cloned().unwrap_or_default(),
            addresses: addresses.collect(),
            srv: Srv {
                priority: service.priority,
                weight: service.weight,
                port: service.port,
                target: on_link.unwrap_or_else(|| service.host.clone()),
            },
            text: service.text.clone(),
        })
    }
}
