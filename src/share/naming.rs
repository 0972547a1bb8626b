//! Under which name a service or its host is offered on a link.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use tracing::info;

use super::catalog::Catalog;
use super::contest::{Contests, Outcome, Parties, evidence};
use super::key::{Key, ServiceId};
use super::names::{Names, Twin};
use super::standing::Withheld;
use crate::support::Throttle;
use crate::wire::{Name, Shape};
use crate::zone::{LinkId, Service, Site};

/// How many characters of a domain's label an alias takes.
const MAX_PLACE: usize = 15;

/// What every link's offers are made from.
#[derive(Debug, Default)]
pub(super) struct Stock {
    pub catalog: Catalog,
    pub names: Names,
    pub contests: Contests,
    log: Throttle,
}

impl Stock {
    /// The name to offer on the link `on` for `key`, which `service` has on `link`.
    pub fn name_for(
        &mut self,
        now: Instant,
        site: &mut Site,
        key: &Key,
        (link, service): (&LinkId, &Service),
        on: &LinkId,
    ) -> Result<Key, Withheld> {
        if self.names.original(key).is_some() {
            return Err(Withheld::NameTaken);
        }
        if speaks_for_itself(site, on, key, service) {
            return Err(Withheld::LocalDevice);
        }
        let mut name = self.names.alias(key, link, Some(on)).cloned();
        if name.is_none() {
            name = self.settle_among_links(now, site, key, link, on)?;
        }
        if name.is_none() && has_namesake(site, on, key, service) {
            let twin = Twin { key: key.clone(), link: link.clone(), only_on: Some(on.clone()) };
            name = self.contend(now, site, twin, on)?;
        }
        match name {
            Some(alias) if has_namesake(site, on, &alias, service) => Err(Withheld::LocalDevice),
            name => Ok(name.unwrap_or_else(|| key.clone())),
        }
    }

    /// The links that have a service under `key`: ours before the remotes, and then the one with the lowest address
    /// first. Two routers that meet the same twins thus choose alike.
    pub fn claimants(&self, key: &Key) -> Vec<LinkId> {
        let rank =
            |id: &ServiceId| Some(((id.domain.is_some(), self.catalog.service(id)?.addresses.first()), id.home()));
        let ranked: BTreeSet<_> = self.catalog.named(key).filter_map(rank).collect();
        let mut links = Vec::new();
        for (_, link) in ranked {
            if !links.contains(&link) {
                links.push(link);
            }
        }
        links
    }

    /// The alias of `link`'s `key` on all links, or `None` if it has the name itself.
    fn settle_among_links(
        &mut self,
        now: Instant,
        site: &mut Site,
        key: &Key,
        link: &LinkId,
        on: &LinkId,
    ) -> Result<Option<Key>, Withheld> {
        let holder = self.names.holder(key).cloned().unwrap_or_else(|| {
            let mut claimants = self.claimants(key);
            claimants.retain(|claimant| self.names.alias(key, claimant, Some(on)).is_none());
            let first = claimants.first().unwrap_or(link);
            self.names.sweep(site.config().limits.shared_names, |key| self.catalog.named(key).next().is_some());
            self.names.set_holder(key, first, Some(now));
            first.clone()
        });
        if holder == *link {
            return Ok(None);
        }
        let alias = self.contend(now, site, Twin { key: key.clone(), link: link.clone(), only_on: None }, &holder)?;
        if alias.is_none() {
            self.names.set_holder(key, link, None);
        }
        Ok(alias)
    }

    /// The alias of `twin` if the device on `holder` proves alive, or `None` if it proves gone.
    fn contend(&mut self, now: Instant, site: &mut Site, twin: Twin, holder: &LinkId) -> Result<Option<Key>, Withheld> {
        let parties = Parties { key: twin.key.clone(), holder: holder.clone(), rival: twin.link.clone() };
        match self.contests.outcome(now, site, &self.catalog, &parties) {
            Outcome::Open => Err(Withheld::Contested(holder.clone())),
            Outcome::Moved => Ok(None),
            Outcome::Twins if twin.key.is_fixed() => Err(Withheld::FixedName(holder.clone())),
            Outcome::Twins => {
                let cap = site.config().limits.shared_names;
                let place = place_name(site, &twin.link);
                let alias = self.names.rename(now, twin, &place, cap).ok_or(Withheld::NoAlias)?;
                self.contests.end(&parties);
                if self.log.allows(now) {
                    let (name, alias) = (parties.key.as_name().readable(), alias.as_name().readable());
                    let (holder, rival) = (holder.escape_debug(), parties.rival.escape_debug());
                    info!("\"{name}\" is on both {holder} and {rival}; the one on {rival} is shared as \"{alias}\"");
                }
                Ok(Some(alias))
            }
        }
    }
}

/// What an alias calls `home`: a link or a remote by its name, and any other domain by its first label.
fn place_name(site: &Site, home: &LinkId) -> String {
    let Some(domain) = home.parse::<Name>().ok().filter(|_| site.link(home).is_none()) else { return home.to_string() };
    match site.config().remotes.iter().find(|remote| remote.domain.value == domain) {
        Some(remote) => remote.name.value.to_string(),
        None => String::from_utf8_lossy(domain.labels().next().unwrap_or_default()).chars().take(MAX_PLACE).collect(),
    }
}

/// Whether a device on `link` has the name `key`, and is not `service` itself, on both links or reflected.
pub(super) fn has_namesake(site: &Site, link: &LinkId, key: &Key, service: &Service) -> bool {
    hosts(site, link, key).iter().any(|addresses| !addresses.iter().any(|address| service.addresses.contains(address)))
}

/// Whether the device of `service` is on `link` too and has the name `key` there, with records that ours may contradict.
fn speaks_for_itself(site: &Site, link: &LinkId, key: &Key, service: &Service) -> bool {
    let is_here = |address: &IpAddr| site.link(link).is_some_and(|link| link.has_on_subnet(*address));
    let is_instance = Shape::of_local(key.as_name()) == Some(Shape::Instance);
    hosts(site, link, key).iter().any(|addresses| {
        let in_common = service.addresses.iter().filter(|address| addresses.contains(address)).count();
        addresses.iter().any(is_here) && in_common > 0 && (is_instance || in_common < service.addresses.len())
    })
}

/// The addresses of each host on `link` that has the name `key`, or a service of that name.
fn hosts(site: &Site, link: &LinkId, key: &Key) -> Vec<Vec<IpAddr>> {
    let records = evidence(site, link, key);
    let names: BTreeSet<_> = records.iter().map(|(record, _)| record.data.target().unwrap_or(&record.name)).collect();
    let addresses_of =
        |host| evidence(site, link, &Key::of(host)).iter().filter_map(|(record, _)| record.data.as_address()).collect();
    names.into_iter().map(addresses_of).collect()
}
