//! Tells a domain that has no services from a name that can have none.

use std::collections::BTreeSet;

use super::Failure;
use super::resolvers::{FILTERWIN2K, has_answer, is_bare_denial};
use super::server_options::note;
use crate::client::probe::PUSH;
use crate::client::{Client, Error, Name, Question, Record, Type};
use crate::wire::{Rcode, Shape};

/// A note names no more domains than this.
const MAX_NAMED: usize = 8;
const WHERE_TO_LOOK: &str = "`linkzone check` on the router lists the domains that it serves";

/// What DNS says of a domain.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum DomainState {
    /// It is a zone of a Discovery Proxy.
    Proxied,
    /// It is another server's zone, or has names for services below it.
    Ordinary,
    /// There is such a name, but it is no zone, and has no services below it.
    PlainName,
    /// It lies in this zone of a Discovery Proxy, which has no subdomains and never says that a name does not exist.
    Within(Name),
    /// It is a zone, but the resolver drops its SOA and SRV records.
    Filtered,
    Absent,
    /// The server would not say. The command's own questions will show why.
    Unknown,
}

/// Fails if a browse of `name` in `domain` can find nothing, now or later.
pub(super) async fn check_browse(client: &Client, name: &Name, domain: &Name) -> Result<DomainState, Failure> {
    let standing = DomainState::of(client, domain).await;
    let Some(complaint) = standing.complaint(domain) else { return Ok(standing) };
    // Some servers deny a name that only has names below it.
    if standing != DomainState::Filtered && has_answers(client, &Question::new(name.clone(), Type::PTR)).await {
        return Ok(DomainState::Ordinary);
    }
    Err(Failure::Other(complaint))
}

/// Fails if the domain of `question` does not exist. The name itself may yet come, which is worth waiting for.
pub(super) async fn check_watch(client: &Client, question: &Question) -> Result<(), Failure> {
    let name = &question.name;
    let names_domain = matches!(question.rtype, Type::SOA | Type::NS).then(|| name.clone());
    let named_domain = domain_of_service(name).or(names_domain);
    let is_service = named_domain.as_ref().is_some_and(|domain| domain != name);
    let Some(domain) = named_domain.or_else(|| name.parent()) else { return Ok(()) };
    let standing = DomainState::of(client, &domain).await;
    let is_hopeless = match standing {
        DomainState::Absent => true,
        DomainState::Within(_) => is_service,
        DomainState::Filtered => matches!(question.rtype, Type::SOA | Type::SRV),
        _ => false,
    };
    if let Some(complaint) = standing.complaint(&domain)
        && is_hopeless
        && !has_answers(client, question).await
    {
        return Err(Failure::Other(complaint));
    }
    let zone = client.reply(&Question::new(name.clone(), Type::SOA)).await;
    if zone.is_ok_and(|reply| reply.header.rcode() == Rcode::NXDOMAIN) {
        note(format_args!("{} does not exist now", name.readable()));
    }
    Ok(())
}

/// Says where else to look, for a domain that is not a proxy's and has no services.
pub(super) async fn note_other_domains(client: &Client, domain: &Name) {
    let mut listed = BTreeSet::new();
    for name in ["lb", "b"].into_iter().filter_map(|list| domain.prepend(&[list, "_dns-sd", "_udp"]).ok()) {
        let records = client.query(&Question::new(name, Type::PTR)).await.unwrap_or_default();
        listed.extend(records.iter().filter_map(|record| record.data.target().cloned()));
    }
    listed.remove(domain);
    let named: Vec<_> = listed.iter().take(MAX_NAMED).map(|other| format!("\"{}\"", other.readable())).collect();
    if named.is_empty() {
        note(format_args!("{} is no zone of a Discovery Proxy; {WHERE_TO_LOOK}", domain.readable()));
    } else {
        note(format_args!("{} tells its clients to browse {}; try that", domain.readable(), named.join(", ")));
    }
}

/// The domain of a service type, subtype or instance, or of the list of types.
pub(super) fn domain_of_service(name: &Name) -> Option<Name> {
    let labels: Vec<_> = name.labels().collect();
    let protocol = labels.iter().rposition(|&label| Shape::of(&[label]) == Shape::Branch)?;
    let (own, domain) = labels.split_at(protocol + 1);
    // A list of domains may stand under any name, such as the reverse name of a subnet.
    if Shape::of(own) == Shape::Domains { None } else { Name::from_labels(domain).ok() }
}

/// RFC 8766 §6.1: the zones of a Discovery Proxy have the serial number 0.
pub(super) fn is_soa_of_proxy(record: &Record) -> bool {
    /// The serial number and the four times end the data.
    const NUMBERS_BYTES: usize = 20;
    let data = record.data.to_wire();
    record.rtype == Type::SOA && data.last_chunk::<NUMBERS_BYTES>().is_some_and(|numbers| numbers.starts_with(&[0; 4]))
}

pub(super) async fn has_answers(client: &Client, question: &Question) -> bool {
    client.query(question).await.is_ok_and(|records| !records.is_empty())
}

impl DomainState {
    pub async fn of(client: &Client, domain: &Name) -> Self {
        Self::look_up(client, domain).await.unwrap_or(Self::Unknown)
    }

    async fn look_up(client: &Client, domain: &Name) -> Result<Self, Error> {
        let ask = async |labels: &[&str], rtype| match domain.prepend(labels) {
            Ok(name) => client.reply(&Question::new(name, rtype)).await,
            Err(why) => Err(Error::Setup(why.to_string())),
        };
        let soa = ask(&[], Type::SOA).await?;
        if has_answer(&soa, domain, Type::SOA) {
            let is_proxied = soa.answers.iter().any(|answer| is_soa_of_proxy(&answer.record));
            return Ok(if is_proxied { Self::Proxied } else { Self::Ordinary });
        }
        // A filter gives the same reply for every name, but lets this question through.
        let denial = if is_bare_denial(&soa) { ask(&[], Type::NS).await? } else { soa };
        if denial.header.rcode() == Rcode::NXDOMAIN {
            return Ok(Self::Absent);
        }
        if has_answer(&denial, domain, Type::NS) {
            return Ok(if is_bare_denial(&ask(&PUSH, Type::SRV).await?) { Self::Filtered } else { Self::Ordinary });
        }
        let mut zones = denial.authority.iter().map(|resource| &resource.record);
        if let Some(zone) = zones.find(|zone| is_soa_of_proxy(zone) && domain.is_within(&zone.name)) {
            return Ok(Self::Within(zone.name.clone()));
        }
        for protocol in ["_tcp", "_udp"] {
            match ask(&[protocol], Type::PTR).await {
                Ok(reply) if reply.header.rcode() == Rcode::NOERROR => return Ok(Self::Ordinary),
                Ok(_) | Err(Error::Refused { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self::PlainName)
    }

    /// Why `domain` has no services, and what to do, if it can have none.
    pub fn complaint(&self, domain: &Name) -> Option<String> {
        let name = domain.readable();
        match self {
            Self::Proxied | Self::Ordinary | Self::Unknown => None,
            Self::Absent if domain == Name::local() => {
                Some("DNS knows no domain local\nIts names are found by mDNS: run `linkzone browse local`.".into())
            }
            Self::Absent => Some(format!(
                "the domain {name} does not exist (NXDOMAIN)\nCheck the name: {WHERE_TO_LOOK}.\n\
                 If it is right, give the parent zone or the resolver what `linkzone delegation` prints there."
            )),
            Self::PlainName => Some(format!(
                "{name} exists, but is no zone, and has no services below it\nGive a domain: {WHERE_TO_LOOK}."
            )),
            Self::Within(zone) => Some(format!(
                "{name} is no domain, but a name in the zone {zone}\nGive the domain \"{zone}\" instead.",
                zone = zone.readable()
            )),
            Self::Filtered => Some(format!("the resolver drops the SOA and SRV records of {name}\n{FILTERWIN2K}")),
        }
    }
}
