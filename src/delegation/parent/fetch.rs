//! Gathers the evidence from all of a child's name servers.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::Evidence;
use super::primary::Primary;
use crate::client::Resolver;
use crate::delegation::lookup::{DNS_PORT, MAX_SERVERS, addresses, ask_authority, records};
use crate::wire::{Name, Question, Record, Type};

/// What each name server in `servers` says of `subject`. Each must answer at one address at least; a family that we
/// cannot reach is no disagreement.
pub(super) async fn gather(
    primary: &Primary<'_>,
    resolver: &Resolver,
    subject: &Question,
    servers: &BTreeSet<Record>,
) -> Result<Vec<Evidence>, String> {
    let names: Vec<_> = servers.iter().filter_map(|record| record.data.target()).collect();
    if names.len() > MAX_SERVERS {
        return Err(format!("it has over {MAX_SERVERS} name servers"));
    }
    let mut evidence = Vec::new();
    for name in names {
        let (before, mut failure) = (evidence.len(), "it has no address".to_owned());
        for address in addresses_of(primary, resolver, servers, name).await {
            match fetch((address, DNS_PORT).into(), subject).await {
                Ok(records) => evidence.push(Evidence { server: format!("{} [{address}]", name.readable()), records }),
                Err(error) => failure = error,
            }
        }
        if evidence.len() == before {
            return Err(format!("its name server {} gives no answer: {failure}", name.readable()));
        }
    }
    Ok(evidence)
}

async fn addresses_of(
    primary: &Primary<'_>,
    resolver: &Resolver,
    glue: &BTreeSet<Record>,
    host: &Name,
) -> BTreeSet<IpAddr> {
    let mut found: BTreeSet<_> =
        glue.iter().filter(|it| it.name == *host).filter_map(|it| it.data.as_address()).collect();
    if found.is_empty() && primary.0.zones.iter().any(|zone| host.is_within(zone)) {
        for rtype in [Type::A, Type::AAAA] {
            let reply = primary.ask(host, rtype).await;
            found.extend(reply.iter().flat_map(|it| records(it, host, rtype)).filter_map(|it| it.data.as_address()));
        }
    }
    if found.is_empty() {
        found.extend(addresses(resolver, host).await);
    }
    found.into_iter().take(MAX_SERVERS).collect()
}

async fn fetch(server: SocketAddr, subject: &Question) -> Result<Vec<Record>, String> {
    let child = &subject.name;
    let ask = async |name: &Name, rtype| {
        ask_authority(server, name, rtype)
            .await
            .map(|it| it.answers.into_iter().map(|it| it.record).collect::<Vec<_>>())
    };
    let mut all = ask(child, Type::DNSKEY).await?;
    if subject.rtype == Type::CDS {
        all.extend(ask(child, Type::CDS).await?);
        all.extend(ask(child, Type::CDNSKEY).await?);
        return Ok(all);
    }
    // RFC 7477 §3.1: the SOA before and after shows that all of it is from one version of the zone.
    let (soa, csync, servers) =
        (ask(child, Type::SOA).await?, ask(child, Type::CSYNC).await?, ask(child, Type::NS).await?);
    for host in servers.iter().filter_map(|it| it.data.target()).filter(|it| it.is_within(child)).take(MAX_SERVERS) {
        all.extend(ask(host, Type::A).await?);
        all.extend(ask(host, Type::AAAA).await?);
    }
    let only_soa = |records: &[Record]| records.iter().find(|it| it.rtype == Type::SOA).cloned();
    if only_soa(&soa) != only_soa(&ask(child, Type::SOA).await?) {
        return Err("its zone changed while it was read".into());
    }
    Ok([all, soa, csync, servers].concat())
}
