//! Finds the servers of a name's zone (RFC 8765 §6.1, RFC 8764 §4), and remembers them for when the resolver is gone.

use std::collections::HashMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::dane::{self, Tlsa};
use super::resolver::{Resolver, lifetime};
use crate::client::{Data, Error, Name, Question, Srv, Type};
use crate::support::lock;
use crate::wire::Message;

/// The labels in front of a zone at which it lists its servers of one kind.
pub(crate) type ServerKind = [&'static str; 2];

pub(crate) const PUSH: ServerKind = ["_dns-push-tls", "_tcp"];
pub(crate) const LLQ: ServerKind = ["_dns-llq", "_udp"];
/// RFC 7858 §3.1.
pub(crate) const TLS_PORT: u16 = 853;
/// A list is kept at least this long, so that the questions of one browse share a look-up.
const MIN_LIFETIME: Duration = Duration::from_secs(5);
/// One target without an address must not hold up the others for long.
const ADDRESS_WAIT: Duration = Duration::from_secs(3);
const MAX_ZONES: usize = 256;
const MAX_TARGETS: usize = 16;
const MAX_ADDRESSES: usize = 8;

/// A server to try.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    /// What its certificate must name. The resolver is known by its address alone.
    pub name: Option<Name>,
    pub port: u16,
    pub addresses: Vec<SocketAddr>,
    /// With DANE, what its certificate must match.
    pub tlsa: Option<Result<Vec<Tlsa>, Error>>,
}

#[derive(Debug)]
pub(crate) struct Discovery {
    resolver: Resolver,
    is_dane: bool,
    lists: Mutex<HashMap<(Name, ServerKind), ListLock>>,
}

/// Whoever holds the lock looks the list up for all who wait.
type ListLock = Arc<tokio::sync::Mutex<Option<ServerList>>>;

#[derive(Debug)]
struct ServerList {
    targets: Result<Vec<Target>, Error>,
    /// In the order of `targets`.
    records: Vec<Srv>,
    expires: Instant,
}

impl Discovery {
    pub fn new(resolver: Resolver, is_dane: bool) -> Self {
        Self { resolver, is_dane, lists: Mutex::default() }
    }

    /// The apex of the zone that holds `name`.
    pub async fn zone_of(&self, name: &Name) -> Result<Name, Error> {
        let ancestors = std::iter::successors(name.parent(), Name::parent).filter(|it| it.labels().count() >= 2);
        for candidate in [name.clone()].into_iter().chain(ancestors) {
            let reply = match self.resolver.ask(&Question::new(candidate, Type::SOA)).await {
                Ok(reply) => reply,
                Err(error @ Error::Unavailable { .. }) => return self.remembered_zone_of(name).ok_or(error),
                Err(error) => return Err(error),
            };
            if let Some(zone) = zone_in(&reply, name) {
                return Ok(zone);
            }
        }
        Err(Error::NoPush(name.clone()))
    }

    /// The servers of one kind that `zone` lists, in the order to try them.
    pub async fn targets(&self, zone: &Name, kind: ServerKind) -> Result<Vec<Target>, Error> {
        let slot = {
            let mut lists = lock(&self.lists);
            if lists.len() >= MAX_ZONES {
                lists.retain(|(other, _), _| other == zone);
            }
            Arc::clone(lists.entry((zone.clone(), kind)).or_default())
        };
        let mut slot = slot.lock().await;
        if let Some(list) = &*slot
            && Instant::now() < list.expires
        {
            return list.targets.clone();
        }
        let found = self.look_up(zone, kind, slot.as_ref().map_or(&[], |it| &it.records)).await;
        let expires = Instant::now() + MIN_LIFETIME;
        // The resolver may be the very server whose death sent us here.
        let list = match (found, slot.take()) {
            (Ok(list), _) => list,
            (Err(_), Some(stale)) if stale.targets.is_ok() => ServerList { expires, ..stale },
            (Err(error), _) => ServerList { targets: Err(error), records: Vec::new(), expires },
        };
        slot.insert(list).targets.clone()
    }

    /// Puts the resolver's own TLS port before `targets`. If it is one of them, it keeps the name to check it by.
    pub fn resolver_first(&self, mut targets: Vec<Target>) -> Vec<Target> {
        let mut address = self.resolver.first();
        address.set_port(TLS_PORT);
        let position = targets.iter().position(|target| target.addresses.contains(&address));
        let mut resolver = match position {
            Some(position) => targets.remove(position),
            // With no name it has no TLSA record.
            None if self.is_dane => return targets,
            None => Target { name: None, port: TLS_PORT, addresses: Vec::new(), tlsa: None },
        };
        resolver.addresses.retain(|other| *other != address);
        resolver.addresses.insert(0, address);
        targets.insert(0, resolver);
        targets
    }

    fn remembered_zone_of(&self, name: &Name) -> Option<Name> {
        let lists = lock(&self.lists);
        lists.keys().map(|(zone, _)| zone).filter(|it| name.is_within(it)).max_by_key(|it| it.labels().count()).cloned()
    }

    async fn look_up(&self, zone: &Name, kind: ServerKind, before: &[Srv]) -> Result<ServerList, Error> {
        let name = zone.prepend(&kind).map_err(|_| Error::NoPush(zone.clone()))?;
        let (question, is_dane) = (Question::new(name, Type::SRV), self.is_dane && kind == PUSH);
        // RFC 7673 §3.1: whoever could forge this answer could name a server that has a sound TLSA record of its own.
        let reply = match is_dane {
            true => dane::ask_validated(&self.resolver, question).await?,
            false => self.resolver.ask(&question).await?,
        };
        let found = reply.answers.iter().filter_map(|it| match &it.record.data {
            // RFC 2782: the root as the target means that there is no such service.
            Data::Srv(srv) if srv.target != Name::root() => Some(srv.clone()),
            _ => None,
        });
        let mut records = in_order(found.collect(), &mut rand::rng());
        records.truncate(MAX_TARGETS);
        // A new draw for the same servers would spread one client over all of them.
        if records.len() == before.len() && records.iter().all(|it| before.contains(it)) {
            records = before.to_vec();
        }

        let mut lookups = JoinSet::new();
        for (rank, Srv { target, port, .. }) in records.iter().cloned().enumerate() {
            let given = reply.additional.iter().filter(|it| it.record.name == target);
            let given: Vec<_> = given.filter_map(|it| it.record.data.as_address()).collect();
            let resolver = self.resolver.clone();
            lookups.spawn(async move {
                let found = if given.is_empty() { addresses_of(&resolver, &target).await } else { given };
                let addresses = found.into_iter().take(MAX_ADDRESSES).map(|it| SocketAddr::new(it, port)).collect();
                let tlsa = if is_dane { Some(dane::look_up(&resolver, &target, port).await) } else { None };
                (rank, Target { name: Some(target), port, addresses, tlsa })
            });
        }
        let mut ranked = lookups.join_all().await;
        ranked.sort_by_key(|&(rank, _)| rank);
        let targets: Vec<_> = ranked.into_iter().map(|(_, target)| target).collect();
        let is_whole = targets.iter().all(|it| !it.addresses.is_empty());
        // The resolver keeps TLSA records for as long as they hold, so we need not.
        let lifetime = if is_whole && !is_dane { lifetime(&reply).max(MIN_LIFETIME) } else { MIN_LIFETIME };
        Ok(ServerList { targets: Ok(targets), records, expires: Instant::now() + lifetime })
    }
}

/// The zone of `name`, if the reply to a query for an SOA tells it. Behind an alias, the SOA is that of the target's
/// zone.
pub(crate) fn zone_in(reply: &Message, name: &Name) -> Option<Name> {
    if reply.answers.iter().any(|answer| answer.record.rtype == Type::CNAME) {
        return None;
    }
    let mut records = reply.answers.iter().chain(&reply.authority).map(|resource| &resource.record);
    let soa = records.find(|record| record.rtype == Type::SOA && name.is_within(&record.name))?;
    Some(soa.name.clone())
}

pub(crate) async fn addresses_of(resolver: &Resolver, host: &Name) -> Vec<IpAddr> {
    let ask = async |rtype| timeout(ADDRESS_WAIT, resolver.ask(&Question::new(host.clone(), rtype))).await.ok()?.ok();
    let (v4, v6) = tokio::join!(ask(Type::A), ask(Type::AAAA));
    if v4.is_some() || v6.is_some() {
        return v4.iter().chain(&v6).flat_map(|it| &it.answers).filter_map(|it| it.record.data.as_address()).collect();
    }
    // A proxy that stands in for the resolver knows no host but itself, so its peers are left to the system.
    match timeout(ADDRESS_WAIT, tokio::net::lookup_host((host.readable(), 0))).await {
        Ok(Ok(found)) => found.map(|it| it.ip()).collect(),
        _ => Vec::new(),
    }
}

/// RFC 2782: by priority, and within one priority by a draw that goes by weight.
pub(crate) fn in_order(mut records: Vec<Srv>, rng: &mut impl Rng) -> Vec<Srv> {
    records.shuffle(rng);
    // In a race of exponential delays, each wins in proportion to its rate. A weight of zero comes last.
    let mut draw = |weight: u16| (-rng.random_range(f64::EPSILON..1.0).ln() / f64::from(weight)).to_bits();
    records.sort_by_cached_key(|it| (it.priority, draw(it.weight)));
    records
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{}:{}", name.readable(), self.port),
            None => self.addresses.iter().try_for_each(|address| address.fmt(f)),
        }
    }
}
