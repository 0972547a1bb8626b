//! Whether the resolver answers, reaches the zone, and leaves its TTLs alone.

use std::net::Ipv4Addr;

use super::report::{Finding, StepOutcome};
use super::zone::{SoaOutcome, ZoneAccess, is_from_proxy};
use super::{Doctor, ask};
use crate::cli::resolvers::{FILTERWIN2K, has_answer};
use crate::client::{Error, Question, Type};
use crate::site::MAX_TTL;
use crate::wire::{Header, Message, Rcode, reverse_name};

const REFUSED: &str = "Check the domain against `linkzone check`, and that `allow` holds this client and its\n\
                       resolver. That must admit it too: access-control in Unbound, allow-recursion in BIND.";
const UNREACHED: &str = "Check that the proxy runs, that the resolver reaches its DNS port, and is in `allow`.";
const BOGUS: &str = "If the zone is signed, compare the parent's DS with `linkzone delegation`, and check the proxy's\n\
                     clock. If not, remove that DS, or exempt the zone: domain-insecure in Unbound, validate-except\n\
                     in BIND.";
const SHADOWED: &str = "Check the domain against `linkzone check`. Flush the resolver's cache, and lift any zone\n\
                        of its own that hides this one, as `linkzone delegation --format unbound` does.";

impl Doctor {
    pub(super) async fn reach_resolver(&self) -> StepOutcome<SoaOutcome> {
        // A resolver answers for loopback by itself, which tells its own silence from that of a server behind it.
        let loopback = ask(self.server, reverse_name(Ipv4Addr::LOCALHOST.into(), 32), Type::PTR);
        let (soa, loopback) = tokio::join!(ask(self.server, self.domain.clone(), Type::SOA), loopback);
        if let (Err(error @ Error::Unavailable { .. }), Err(Error::Unavailable { .. })) = (&soa, loopback) {
            let port = self.server.port();
            let remedy = format!("Start it, open UDP port {port} to it, or name another with --server.");
            return Err(Finding::failed(error, remedy));
        }
        let role = if is_from_proxy(&soa) { ", and is the proxy itself" } else { "" };
        Finding::ok(format!("{} answers{role}", self.server)).with(soa)
    }

    pub(super) async fn soa(&self, zone: &ZoneAccess) -> StepOutcome<ZoneAccess> {
        let domain = self.domain.readable();
        let finding = match &zone.soa {
            Ok(reply) if self.has_soa(reply) => Finding::ok(format!("{domain} is a zone")),
            Ok(_) if zone.is_filtered => Finding::failed(
                format!("{} reaches {domain}, but drops its SOA record, as dnsmasq's filterwin2k does", self.server),
                format!("{FILTERWIN2K} It drops SRV records too, so no service can be used."),
            ),
            Ok(_) => Finding::failed(format!("{} knows no zone {domain}", self.server), SHADOWED),
            Err(Error::Refused { rcode, .. }) if Rcode(*rcode) == Rcode::REFUSED => {
                Finding::failed(format!("{} answered REFUSED", self.server), REFUSED)
            }
            Err(Error::Refused { .. }) if self.resolves_unchecked().await => {
                Finding::failed(format!("{} reaches {domain}, but its DNSSEC validation fails", self.server), BOGUS)
            }
            Err(Error::Refused { rcode, .. }) => {
                Finding::failed(format!("{} answered {}", self.server, Rcode(*rcode)), UNREACHED)
            }
            Err(_) => Finding::failed(format!("{} gives no reply for {domain}", self.server), UNREACHED),
        };
        finding.with(zone.clone())
    }

    /// Whether the resolver gives the SOA record when it is told not to validate.
    async fn resolves_unchecked(&self) -> bool {
        let unchecked = self.resolver.clone().with_dnssec(Header::RD | Header::CD);
        unchecked.ask(&Question::new(self.domain.clone(), Type::SOA)).await.is_ok_and(|it| self.has_soa(&it))
    }

    pub(super) fn has_soa(&self, reply: &Message) -> bool {
        has_answer(reply, &self.domain, Type::SOA)
    }

    pub(super) fn ttl(&self, zone: &ZoneAccess) -> StepOutcome {
        if is_from_proxy(&zone.soa) {
            return Err(Finding::skipped("no resolver is in between"));
        }
        let longest = |reply: &Message| reply.answers.iter().map(|it| it.ttl).max();
        let seen = zone.soa.as_ref().ok().and_then(longest).unwrap_or(0);
        // Where the proxy cannot be asked from here, it is taken to keep to RFC 8766 §5.5.1.
        let given = zone.proxy.as_ref().and_then(|it| longest(&it.soa)).unwrap_or(MAX_TTL);
        if seen <= given {
            return Finding::ok(format!("the resolver keeps to the proxy's {given} s")).with(());
        }
        Err(Finding::failed(
            format!("the resolver raises a TTL of {given} s to {seen} s, so lists are that much out of date"),
            format!("Set cache-min-ttl (Unbound) or min-cache-ttl (BIND, dnsmasq) to {given} or less."),
        ))
    }
}
