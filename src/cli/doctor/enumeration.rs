//! Whether clients are told to browse the domain (RFC 6763 §11).

use std::time::Duration;
use std::{fs, iter};

use if_addrs::{IfAddr, get_if_addrs};
use ipnet::IpNet;
use tokio::time::timeout;

use super::browse::{Obstacle, browse};
use super::report::{Finding, StepOutcome};
use super::zone::{SoaOutcome, is_from_proxy};
use super::{Doctor, MAX_FOLLOWED, all, ask, list, targets};
use crate::cli::resolvers::{BIND_MAX_SET, BIND_OPTION};
use crate::client::{Error, Name, Type};
use crate::support::is_routable;
use crate::wire::{Rcode, reverse_name};

/// The reverse names of private subnets often lead nowhere, slowly.
const WAIT: Duration = Duration::from_secs(4);
/// So many of the domains that clients browse are tried for being a group.
const MAX_LISTED: usize = 32;

/// The domains at one `b` or `lb` name, if the resolver said.
struct DomainList {
    name: Name,
    /// Clients browse the domains of `lb` unasked, and only offer those of `b`.
    is_automatic: bool,
    domains: Option<Vec<Name>>,
    is_servfail: bool,
}

impl Doctor {
    /// Finding nothing is only a warning: clients can also be told by multicast, or by a profile.
    pub(super) async fn enumeration(&self, soa: &SoaOutcome) -> StepOutcome {
        let search = self.search_domains();
        let places = [search.clone(), subnets()].concat();
        let names = ["lb", "b"].into_iter().flat_map(|kind| {
            places.iter().filter_map(move |it| Some((it.prepend(&[kind, "_dns-sd", "_udp"]).ok()?, kind == "lb")))
        });
        let server = self.server;
        let listings = all(names.map(|(name, is_automatic)| async move {
            let reply = timeout(WAIT, ask(server, name.clone(), Type::PTR)).await.ok();
            let is_servfail =
                matches!(reply, Some(Err(Error::Refused { rcode, .. })) if Rcode(rcode) == Rcode::SERVFAIL);
            let domains = reply.and_then(Result::ok).map(|reply| targets(&reply, Type::PTR).cloned().collect());
            DomainList { name, is_automatic, domains, is_servfail }
        }))
        .await;

        let ours = listings.iter().find(|it| it.domains.iter().flatten().any(|domain| *domain == self.domain));
        let browses_any = listings.iter().any(|it| it.is_automatic && it.domains.iter().flatten().next().is_some());
        let places = list(search.iter().map(Name::readable));
        let is_searched =
            |name: &Name| search.iter().any(|domain| name.labels_below(domain).is_some_and(|it| it.len() == 3));
        let failing = listings.iter().find(|listing| listing.is_servfail && is_searched(&listing.name));
        let finding = match ours {
            // If `lb` names only another domain, that is likely a group which holds this one.
            Some(it) if browses_any => Finding::ok(format!("{} lists it", it.name.readable())),
            Some(it) => Finding::warning(
                format!("{} lists it, but no lb record does, so clients do not browse it unasked", it.name.readable()),
                "Add the lb._dns-sd._udp record that `linkzone delegation` prints.",
            ),
            None if is_from_proxy(soa) => Finding::skipped("these records are in the parent zone; ask a resolver"),
            None if soa.is_err() && listings.iter().all(|it| it.domains.is_none()) => Finding::skipped("see soa"),
            None if let Some(finding) = self.through_group(&listings).await => finding,
            None if let Some(DomainList { name, .. }) = failing => Finding::warning(
                format!("the resolver answers SERVFAIL for {}", name.readable()),
                format!(
                    "Check that its zone loads and is reached. If it lists over {BIND_MAX_SET} domains, list one\n\
                     [[group]] in their place, or put `{BIND_OPTION}` in the options of BIND."
                ),
            ),
            None => Finding::warning(
                format!("no b or lb record lists it, for this subnet or the search domains [{places}]"),
                "Add the _dns-sd._udp records that `linkzone delegation --search-domain DOMAIN` prints, and have\n\
                 DHCP give clients that domain (option 15 or 119). On a served link, `browse-domains` will do.",
            ),
        };
        finding.with(())
    }

    /// A group is listed in place of its links, and shows which they are only by listing their services. `None` if
    /// no domain that clients browse is a group with this one in it.
    async fn through_group(&self, listings: &[DomainList]) -> Option<Finding> {
        let browsed = listings.iter().filter(|listing| listing.is_automatic);
        let listed = browsed.flat_map(|listing| listing.domains.iter().flatten().map(|domain| (&listing.name, domain)));
        let listed: Vec<_> = listed.take(MAX_LISTED).collect();
        let (_, first) = listed.first()?;
        let Ok(Some((service, _))) = self.find_service().await else {
            let why = "and only a service here could show whether that is a group which holds this domain";
            return Some(Finding::skipped(format!("clients browse {}, {why}", first.readable())));
        };
        let labels: Vec<_> = service.labels().skip(1).take(2).collect();
        let browses = listed.iter().map(|(_, domain)| {
            let (server, name) = (self.server, domain.prepend(&labels).ok());
            async move { timeout(WAIT, browse(server, name?)).await.ok() }
        });
        let mut finding = None;
        for (outcome, (name, domain)) in all(browses).await.into_iter().zip(&listed) {
            let (name, domain) = (name.readable(), domain.readable());
            match outcome {
                Some(Ok(instances)) if instances.iter().any(|instance| instance.parent() == service.parent()) => {
                    return Some(Finding::ok(format!("{name} lists the group {domain}, which holds it")));
                }
                Some(Err(Obstacle::FailedList(_))) => {
                    finding = Some(Finding::warning(
                        format!("{name} lists {domain}, which may be a group that holds it, but a browse there fails"),
                        "Run `linkzone doctor` for that domain.",
                    ));
                }
                _ => {}
            }
        }
        finding
    }

    fn search_domains(&self) -> Vec<Name> {
        let mut domains = match &self.search_domain {
            Some(given) => vec![given.clone()],
            None => search_list(&String::from_utf8_lossy(&fs::read("/etc/resolv.conf").unwrap_or_default())),
        };
        if domains.is_empty() {
            domains.extend(iter::successors(self.domain.parent(), Name::parent).filter(|it| it.labels().count() >= 2));
        }
        domains.truncate(MAX_FOLLOWED);
        domains
    }
}

/// resolv.conf(5): the last `search` or `domain` line counts.
fn search_list(resolv_conf: &str) -> Vec<Name> {
    let mut lines = resolv_conf.lines().rev().map(str::split_whitespace);
    let words = lines.find_map(|mut words| matches!(words.next(), Some("search" | "domain")).then_some(words));
    let words = words.into_iter().flatten().take_while(|word| !word.starts_with(['#', ';']));
    words.filter_map(|word| word.parse().ok()).filter(|it| *it != Name::root()).collect()
}

/// The reverse names of this machine's subnets.
fn subnets() -> Vec<Name> {
    let mut addresses = get_if_addrs().unwrap_or_default();
    addresses.retain(|address| is_routable(address.ip()));
    // The system lists all of IPv4 first, which could leave no room for the IPv6 subnets of the first interface.
    addresses.sort_by_key(|address| address.index);
    let mut names = Vec::new();
    for address in addresses {
        let prefix_length = match &address.addr {
            IfAddr::V4(v4) => v4.prefixlen,
            IfAddr::V6(v6) => v6.prefixlen,
        };
        let Ok(subnet) = IpNet::new(address.ip(), prefix_length) else { continue };
        let name = reverse_name(subnet.network(), subnet.max_prefix_len());
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names.truncate(MAX_FOLLOWED);
    names
}
