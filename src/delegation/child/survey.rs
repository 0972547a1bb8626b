//! Looks at one zone's delegation from outside: at the parent, and at the peers.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::served::Served;
use crate::client::Resolver;
use crate::delegation::lookup::{DNS_PORT, addresses, ask_authority, ask_directly, name_servers, records};
use crate::dnssec::{KeyStage, Observation};
use crate::wire::{Data, Ds, Header, Message, Name, Question, Reader, Rrsig, Type};

/// How many of the parent's servers are tried for the delegation.
const TRIES: usize = 3;

pub(super) struct Survey {
    pub observation: Observation,
    /// For CDS and for CSYNC, if that could be told.
    pub comparisons: Vec<Comparison>,
    /// Why something could not be told.
    pub failure: Option<String>,
}

/// How the parent and the peers stand to what we serve.
pub(super) struct Comparison {
    pub subject: Question,
    /// Whether the parent has something else.
    pub differs: bool,
    /// The peers that do not serve what we do.
    pub lagging: Vec<Name>,
}

impl Survey {
    /// Nobody is led to our `zone`, so its parent need not hear from us, and a rollover need not wait for it.
    fn of_unused(zone: &Name) -> Self {
        let ds = Some((Vec::new(), 0));
        let observation = Observation { zone: zone.clone(), ds, lagging: Vec::new(), silent: Vec::new() };
        Self { observation, comparisons: Vec::new(), failure: None }
    }
}

/// The peers that are not known to serve what we do.
#[derive(Default)]
struct Doubtful {
    /// They serve something else.
    lagging: Vec<Name>,
    /// They give no answer.
    silent: Vec<Name>,
}

impl Doubtful {
    fn all(self) -> Vec<Name> {
        [self.lagging, self.silent].concat()
    }
}

pub(super) async fn survey(resolver: &Resolver, served: &Served, zone: &Name) -> Survey {
    let (mut ds, (delegated, parent)) = tokio::join!(parent_ds(resolver, zone), parent_servers(resolver, zone));
    // A resolver may remember an absence for hours after the first DS came, and a rollover would skip that zone.
    if let Some(parent) = parent.filter(|_| ds.as_ref().is_ok_and(|(set, _)| set.is_empty())) {
        match ask_directly(parent, zone, Type::DS).await {
            Ok(reply) if reply.header.has(Header::AA) => ds = Ok(ds_in(&reply, zone)),
            Ok(_) => {}
            Err(error) => ds = Err(format!("cannot look up DS records: {error}")),
        }
    }
    let is_secured_by_us =
        ds.iter().flat_map(|(set, _)| set).any(|ds| served.keyring.keys().any(|key| key.has_ds(zone, ds)));
    if !is_secured_by_us {
        match is_unused_form(resolver, served, zone).await {
            Ok(false) => {}
            Ok(true) => return Survey::of_unused(zone),
            Err(error) => ds = Err(error),
        }
    }
    let own = served.keyring.records(zone);
    let own = |rtype| own.iter().filter(move |it| it.rtype == rtype).map(|it| it.data.clone()).collect::<BTreeSet<_>>();
    let mut comparisons = Vec::new();
    if let Ok((set, _)) = &ds {
        let differs = set.is_empty()
            || !set.iter().all(|ds| served.keyring.anchor().has_ds(zone, ds) || is_foreign_digest(served, ds));
        let lagging = if differs {
            ask_peers(resolver, served, zone, Type::CDS, &own(Type::CDS)).await.all()
        } else {
            Vec::new()
        };
        comparisons.push(Comparison { subject: Question::new(zone.clone(), Type::CDS), differs, lagging });
    }
    if let Some(delegated) = delegated.filter(|servers| !servers.is_empty()) {
        let ours: BTreeSet<_> = served.peers.iter().chain([&served.hostname]).cloned().collect();
        let (differs, data) = (delegated != ours, ours.into_iter().map(Data::Name).collect());
        let lagging = if differs { ask_peers(resolver, served, zone, Type::NS, &data).await.all() } else { Vec::new() };
        comparisons.push(Comparison { subject: Question::new(zone.clone(), Type::CSYNC), differs, lagging });
    }
    let Doubtful { lagging, silent } = match served.keyring.stage() {
        KeyStage::Published => ask_peers(resolver, served, zone, Type::DNSKEY, &own(Type::DNSKEY)).await,
        _ => Doubtful::default(),
    };
    let failure = ds.as_ref().err().cloned();
    Survey { observation: Observation { zone: zone.clone(), ds: ds.ok(), lagging, silent }, comparisons, failure }
}

/// Whether `zone` is one of the two that a small prefix is served in, and resolvers are led to the other. The zone
/// around the prefix is most often another server's, with a DS that will never be ours.
async fn is_unused_form(resolver: &Resolver, served: &Served, zone: &Name) -> Result<bool, String> {
    let Some(around) = served.around_small_prefixes.iter().find(|around| zone.is_within(around)) else {
        return Ok(false);
    };
    let reply = ask_unchecked(resolver, around, Type::SOA).await?;
    let is_around_ours = records(&reply, around, Type::SOA).into_iter().any(|soa| {
        let primary = Reader::new(&soa.data.to_wire()).name();
        primary.is_ok_and(|primary| primary == served.hostname || served.peers.contains(&primary))
    });
    Ok(if zone == around { !is_around_ours } else { is_around_ours })
}

/// A parent may add a digest of our key in a kind that we cannot make.
fn is_foreign_digest(served: &Served, ds: &Ds) -> bool {
    !matches!(ds.digest_type, 2 | 4) && ds.tag == served.keyring.anchor().tag()
}

async fn parent_ds(resolver: &Resolver, zone: &Name) -> Result<(Vec<Ds>, u32), String> {
    Ok(ds_in(&ask_unchecked(resolver, zone, Type::DS).await?, zone))
}

/// Checking is disabled, so that the records of a broken chain are seen too.
async fn ask_unchecked(resolver: &Resolver, name: &Name, rtype: Type) -> Result<Message, String> {
    let failed = |why: String| format!("cannot look up {rtype} records: {why}");
    let reply = resolver.clone().with_dnssec(Header::RD | Header::CD).ask(&Question::new(name.clone(), rtype)).await;
    let reply = reply.map_err(|error| failed(error.to_string()))?;
    // A server that neither recurses nor has the zone can only refer us on, which does not say that there are none.
    if reply.answers.is_empty() && !reply.header.has(Header::RA) && !reply.header.has(Header::AA) {
        return Err(failed(format!("{} is no resolver; set `resolver` under [dnssec]", resolver.first())));
    }
    Ok(reply)
}

/// The DS set and its full TTL.
fn ds_in(reply: &Message, zone: &Name) -> (Vec<Ds>, u32) {
    // A resolver counts the TTL down, but the signature has it whole.
    let signed = records(reply, zone, Type::RRSIG).into_iter().filter_map(|it| Rrsig::read(&it.data)).map(|it| it.ttl);
    let ttl = reply.answers.iter().map(|it| it.ttl).chain(signed).max().unwrap_or(0);
    (records(reply, zone, Type::DS).into_iter().filter_map(|it| Ds::read(&it.data)).collect(), ttl)
}

/// The NS set of the delegation, and the parent's server that gave it. A resolver would give the child's own.
async fn parent_servers(resolver: &Resolver, zone: &Name) -> (Option<BTreeSet<Name>>, Option<SocketAddr>) {
    let ask = async |name: &Name, rtype| resolver.ask(&Question::new(name.clone(), rtype)).await.ok();
    let soa = ask(&zone.parent().unwrap_or_else(Name::root), Type::SOA).await;
    let parent = soa.iter().flat_map(|it| it.records()).map(|it| &it.record).find(|it| it.rtype == Type::SOA);
    if let Some(parent) = parent.map(|soa| &soa.name)
        && let Some(reply) = ask(parent, Type::NS).await
    {
        for server in name_servers(&reply, parent).into_iter().take(TRIES) {
            for address in addresses(resolver, &server).await.into_iter().take(TRIES) {
                let address = SocketAddr::new(address, DNS_PORT);
                if let Ok(referral) = ask_directly(address, zone, Type::NS).await {
                    return (Some(name_servers(&referral, zone)), Some(address));
                }
            }
        }
    }
    (ask(zone, Type::NS).await.map(|reply| name_servers(&reply, zone)), None)
}

/// Asks whether each peer serves `expected` as the `rtype` set of `zone`. We do, by the time this is asked.
async fn ask_peers(
    resolver: &Resolver,
    served: &Served,
    zone: &Name,
    rtype: Type,
    expected: &BTreeSet<Data>,
) -> Doubtful {
    let mut doubtful = Doubtful::default();
    for peer in &served.peers {
        match set_at(resolver, peer, served.port, zone, rtype).await {
            Some(set) if set == *expected => {}
            Some(_) => doubtful.lagging.push(peer.clone()),
            None => doubtful.silent.push(peer.clone()),
        }
    }
    doubtful
}

/// The `rtype` set of `zone`, from the first address of `peer` that answers.
async fn set_at(resolver: &Resolver, peer: &Name, port: u16, zone: &Name, rtype: Type) -> Option<BTreeSet<Data>> {
    for address in addresses(resolver, peer).await {
        if let Ok(reply) = ask_authority(SocketAddr::new(address, port), zone, rtype).await {
            return Some(records(&reply, zone, rtype).into_iter().map(|record| record.data.clone()).collect());
        }
    }
    None
}
