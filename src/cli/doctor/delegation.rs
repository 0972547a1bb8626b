//! Whether the parent zone leads to the proxy, and where the proxy can be asked with no resolver in between.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::time::timeout;

use super::report::{Finding, StepOutcome};
use super::zone::{FoundProxy, SoaOutcome, ZoneAccess, is_from_proxy};
use super::{Doctor, MAX_FOLLOWED, all, ask, is_first_hand, list, targets};
use crate::cli::domain::DomainState;
use crate::cli::resolvers::{has_answer, is_bare_denial};
use crate::client::probe::{LLQ, addresses_of};
use crate::client::{Error, Name, Question, Resolver, Type};
use crate::wire::{Header, Message};

/// A delegation can name no other port.
const DNS_PORT: u16 = 53;
/// For what is only nice to know. Many sites let no client talk to a name server but their resolver.
const SIDE_WAIT: Duration = Duration::from_secs(3);

/// A name server, and what each of its addresses says to the zone's SOA question.
struct NameServer {
    name: Name,
    replies: Vec<(SocketAddr, SoaOutcome)>,
}

impl Doctor {
    pub(super) async fn delegation(&self, soa: &SoaOutcome) -> StepOutcome<ZoneAccess> {
        let zone = |proxy| ZoneAccess { soa: soa.clone(), proxy, is_filtered: false };
        if is_from_proxy(soa) {
            let proxy = soa.clone().ok().map(|soa| FoundProxy { address: self.server, soa });
            return Finding::skipped("no resolver is in between").with(zone(proxy));
        }
        if self.is_filtered(soa).await {
            return Finding::ok("the resolver gives the zone's NS records")
                .with(ZoneAccess { is_filtered: true, ..zone(None) });
        }
        let resolves = soa.as_ref().is_ok_and(|it| self.has_soa(it));
        if let Some(referral) = self.referral().await {
            let servers = self.name_servers(&referral).await;
            let finding = Finding::of_servers(servers.iter().map(|it| self.judge(it)).collect());
            // Only the resolver has to reach them.
            return if resolves { finding.tolerated() } else { finding }.with(zone(self.proxy_among(&servers)));
        }
        match soa {
            Ok(_) if resolves => {
                let finding = Finding::ok("the resolver needs no referral: it has a stub, forward or parent zone");
                finding.with(zone(self.find_proxy().await))
            }
            Ok(_) if let DomainState::Within(zone) = DomainState::of(&self.client, &self.domain).await => {
                let (domain, zone) = (self.domain.readable(), zone.readable());
                let remedy = format!("Check the domain \"{zone}\" instead.");
                Err(Finding::failed(format!("{domain} is no domain, but a name in the proxy's zone {zone}"), remedy))
            }
            Ok(_) => Err(Finding::failed(
                format!("{} is not delegated, and the resolver knows no other way to it", self.domain.readable()),
                "Check the name. Put what `linkzone delegation` prints on the router in the parent zone. Or give it\n\
                 `--format unbound`, `--format bind` or `--format dnsmasq`, and configure the resolver with that.",
            )),
            Err(_) => Finding::skipped("none is to be seen; see soa").with(zone(None)),
        }
    }

    async fn is_filtered(&self, soa: &SoaOutcome) -> bool {
        if !soa.as_ref().is_ok_and(is_bare_denial) {
            return false;
        }
        let servers = ask(self.server, self.domain.clone(), Type::NS).await;
        servers.is_ok_and(|reply| has_answer(&reply, &self.domain, Type::NS))
    }

    /// What the parent zone's own servers say. The resolver would give the proxy's NS records, or none if that is down.
    async fn referral(&self) -> Option<Message> {
        let ask_parent = async {
            let above = ask(self.server, self.domain.parent()?, Type::SOA).await.ok()?;
            let parent = above.records().find(|it| it.record.rtype == Type::SOA)?.record.name.clone();
            let servers = ask(self.server, parent, Type::NS).await.ok()?;
            let mut addresses = Vec::new();
            for name in targets(&servers, Type::NS).take(2) {
                addresses.extend(addresses_of(&self.resolver, name).await.into_iter().take(2));
            }
            let servers: Vec<_> = addresses.into_iter().map(|it| SocketAddr::new(it, DNS_PORT)).collect();
            // With RD, a parent that is a resolver too would follow the referral and not show it.
            let parent = (!servers.is_empty()).then(|| Resolver::new(servers).with_dnssec(0))?;
            parent.ask(&Question::new(self.domain.clone(), Type::NS)).await.ok()
        };
        let reply = timeout(2 * SIDE_WAIT, ask_parent).await.ok()??;
        let refers = reply.authority.iter().any(|it| it.record.rtype == Type::NS && it.record.name == self.domain);
        (refers && reply.answers.is_empty()).then_some(reply)
    }

    /// Asks each of the name servers that `reply` gives for the domain.
    async fn name_servers(&self, reply: &Message) -> Vec<NameServer> {
        let records = reply.records().map(|it| &it.record).filter(|it| it.rtype == Type::NS && it.name == self.domain);
        all(records.filter_map(|it| it.data.target().cloned()).take(MAX_FOLLOWED).map(|name| {
            let glue = reply.additional.iter().filter(|it| it.record.name == name);
            let glue: Vec<IpAddr> = glue.filter_map(|it| it.record.data.as_address()).collect();
            let (resolver, domain) = (self.resolver.clone(), self.domain.clone());
            async move {
                let addresses = if glue.is_empty() { addresses_of(&resolver, &name).await } else { glue };
                let addresses = addresses.into_iter().map(|it| SocketAddr::new(it, DNS_PORT));
                NameServer { replies: ask_each(addresses.collect(), domain).await, name }
            }
        }))
        .await
    }

    /// One address is enough, as this machine may lack the family of another.
    fn judge(&self, server: &NameServer) -> Finding {
        let name = server.name.readable();
        let is_sound = |soa: &SoaOutcome| soa.as_ref().is_ok_and(|it| it.header.has(Header::AA) && self.has_soa(it));
        let sound: Vec<_> = server.replies.iter().filter(|(_, soa)| is_sound(soa)).map(|(it, _)| it.ip()).collect();
        if !sound.is_empty() {
            return Finding::ok(format!("{name} answers with authority at {}", list(sound)));
        }
        match server.replies.iter().min_by_key(|(_, soa)| matches!(soa, Err(Error::Unavailable { .. }))) {
            None => Finding::failed(
                format!("the name server {name} has no address"),
                "Add the address records that `linkzone delegation` prints.",
            ),
            Some((_, Err(error @ Error::Unavailable { .. }))) => Finding::failed(
                format!("the name server {name} at {error}"),
                "Start the proxy there with no other `dns-port`, and open UDP and TCP port 53 to the resolver.",
            ),
            Some((address, _)) => Finding::failed(
                format!("the name server {name} at {address} does not answer with authority"),
                "Point the NS record at the proxy. Check the domain against `linkzone check`, and `allow`.",
            ),
        }
    }

    /// Without a delegation the proxy may have any DNS port, but its LLQ port is listed and answers queries too.
    async fn find_proxy(&self) -> Option<FoundProxy> {
        let by_ns = async {
            let reply = ask(self.server, self.domain.clone(), Type::NS).await.ok()?;
            self.proxy_among(&self.name_servers(&reply).await)
        };
        let by_llq = async {
            let target = self.client.listed(&self.domain, LLQ).await.ok()?.into_iter().next()?;
            let replies = ask_each(target.addresses, self.domain.clone()).await;
            self.proxy_among(&[NameServer { name: target.name?, replies }])
        };
        match timeout(SIDE_WAIT, by_ns).await {
            Ok(Some(proxy)) => Some(proxy),
            _ => timeout(SIDE_WAIT, by_llq).await.ok()?,
        }
    }

    fn proxy_among(&self, servers: &[NameServer]) -> Option<FoundProxy> {
        servers.iter().flat_map(|it| &it.replies).find_map(|(address, soa)| {
            let soa = soa.as_ref().ok().filter(|it| is_first_hand(it) && self.has_soa(it))?;
            Some(FoundProxy { address: *address, soa: soa.clone() })
        })
    }
}

async fn ask_each(addresses: Vec<SocketAddr>, domain: Name) -> Vec<(SocketAddr, SoaOutcome)> {
    all(addresses.into_iter().take(MAX_FOLLOWED).map(|address| {
        let soa = ask(address, domain.clone(), Type::SOA);
        async move { (address, soa.await) }
    }))
    .await
}
