//! Whether a link is offered a service, and under which names.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::SharedLink;
use super::neighbours::Resident;
use super::questions::VERIFIED;
use crate::share::catalog::{CatalogEntry, Named};
use crate::share::id::ServiceId;
use crate::share::label::{Label, is_fixed};
use crate::share::names::roll_call::{self, Presence};
use crate::share::names::{Claim, ClaimId, Kinship, Services};
use crate::share::offer::{Offer, Withheld};
use crate::site::{Site, Sources};
use crate::support::in_turns;
use crate::wire::Name;

/// What is to become of a service on a link.
pub(super) enum Decision {
    Offer(Arc<Offer>),
    Withhold(Withheld),
    /// It is gone, nobody has asked for it, or the same device is offered from another link.
    Ignore,
}

impl SharedLink {
    pub(super) fn decide(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        services: &mut Services,
        id: &ServiceId,
    ) -> Decision {
        let Some(listing) = services.catalog.get(id).filter(|listing| self.wants(id, listing)) else {
            return Decision::Ignore;
        };
        let outcome = match self.reach.admits(id, listing.service.as_ref()) {
            _ if listing.service.is_none() && !listing.is_refused => return Decision::Ignore,
            Err(why) => Err(why),
            Ok(()) if listing.service.is_none() => Err(Withheld::Unresolved),
            Ok(()) => self.make_offer(now, site, sources, services, id),
        };
        match outcome {
            Ok(offer) => self.yield_or_offer(services, id, offer),
            Err(why) => Decision::Withhold(why),
        }
    }

    /// Gives the room of a full link to the sources in turn, and within each to its hosts. Returns the services that
    /// have none left, and those that are to get theirs.
    pub(super) fn share_room(&self, services: &Services, room: usize) -> (Vec<ServiceId>, Vec<ServiceId>) {
        let (offers, catalog) = (&self.responder.offers, &services.catalog);
        let is_candidate = |id: &&ServiceId| {
            let listing = catalog.get(id).filter(|listing| offers.entry(id).is_none() && self.wants(id, listing));
            listing.is_some_and(|it| self.is_eligible(id, it) && !self.has_copy(it))
        };
        let waiting = self.reach.types().flat_map(|kind| catalog.of_type(kind)).filter(is_candidate);
        let host = |id: &&ServiceId| {
            let first = catalog.service(id).and_then(|service| service.hosts.first());
            (id.home(), first.map(|host| host.addresses.first().ok_or(&host.srv.target)))
        };
        // Those that are offered come first, so that none of them gives way to its equal.
        let mut ranked = in_turns(in_turns(offers.iter().map(|(id, _)| id).chain(waiting), host), |id| id.home());
        let losers = ranked.split_off(room.min(ranked.len())).into_iter().filter(|id| offers.entry(id).is_some());
        (losers.cloned().collect(), ranked.into_iter().filter(|id| offers.entry(id).is_none()).cloned().collect())
    }

    pub(super) fn is_eligible(&self, id: &ServiceId, listing: &CatalogEntry) -> bool {
        listing.service.is_some() && self.reach.covers(id) && self.reach.admits(id, listing.service.as_ref()).is_ok()
    }

    fn wants(&self, id: &ServiceId, listing: &CatalogEntry) -> bool {
        let is_awaited = |name: &Name| self.awaited.contains_key(&Label::of(name));
        let is_asked = self.responder.offers.entry(id).is_some()
            || self.withheld.contains_key(id)
            || listing.browses.iter().any(|browse| self.searches.is_browsed(browse))
            || (!self.awaited.is_empty() && listing.own_names(id).iter().any(is_awaited));
        is_asked && self.searches.get(&id.kind).is_some() && self.reach.covers(id)
    }

    /// Whether a service is offered under the name that `listing` has.
    fn has_copy(&self, listing: &CatalogEntry) -> bool {
        listing.named.as_ref().is_some_and(|named| self.responder.offers.called(&named.offer.instance).is_some())
    }

    fn make_offer(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        services: &mut Services,
        id: &ServiceId,
    ) -> Result<Arc<Offer>, Withheld> {
        let listing = services.catalog.get(id).ok_or(Withheld::Checking)?;
        let has_place =
            self.responder.offers.entry(id).is_some() || self.checks.is_waiting(id) || self.has_copy(listing);
        if !has_place && self.responder.offers.count() + self.checks.counts().1 >= site.config.limits.shared_services {
            return Err(Withheld::Full);
        }
        if now < listing.ripe_at {
            // The link is asked while the service's own is still gathered, so that a first client waits only once.
            self.pass_checks(now, sources, id, None, listing.own_names(id));
            self.reviews.set(id.clone(), listing.ripe_at);
            return Err(Withheld::Checking);
        }
        let named = services.name(now, site, sources, id, |other, listing| self.is_eligible(other, listing))?;
        self.follow_peer(now, services, id, &named);
        let mut present = Vec::new();
        for (own, claim) in &named.claims {
            if self.settle_here(now, site, sources, services, (id, &named), (own, *claim))? {
                present.push(own.clone());
            }
        }
        if present.contains(&id.instance) {
            return Err(Withheld::LocalDevice);
        }
        let is_renamed_here =
            |(_, claim): &(_, ClaimId)| services.names.get(*claim).is_some_and(|it| it.local.contains_key(&self.id));
        let offer = match present.is_empty() && !named.claims.iter().any(is_renamed_here) {
            true => named.offer,
            false => Arc::new(services.offer(id, &named.claims, Some(&self.id), &present).ok_or(Withheld::Checking)?),
        };
        let names = offer.address_records().map(|address| &address.name).chain([&offer.instance]);
        let names: BTreeSet<_> = names.cloned().collect();
        if !self.pass_checks(now, sources, id, Some(&offer.instance), names) {
            return Err(Withheld::Checking);
        }
        if self.peers.contradict(&offer) && !self.is_in_use(&offer.instance, &offer.instance) {
            return Err(Withheld::Contested(self.id.clone()));
        }
        Ok(offer)
    }

    /// Sees to it that no other device on this link has what `own` is called here. `true` if the service's own device
    /// is on this link too, and speaks for that name itself.
    fn settle_here(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        services: &mut Services,
        (id, named): (&ServiceId, &Named),
        (own, claim_id): (&Name, ClaimId),
    ) -> Result<bool, Withheld> {
        let claim = services.names.get(claim_id).ok_or(Withheld::Checking)?;
        let label = claim.called(Some(&self.id)).clone();
        let name = if label == claim.label { own.clone() } else { label.apply_to(own) };
        if self.probed.has(&label) {
            return Err(Withheld::LocalDevice);
        }
        let has_it = |(_, other): (_, &Claim)| {
            other.local.contains_key(&self.id) && other.device.kinship(&claim.device) < Kinship::SameLink
        };
        let is_given_away =
            !claim.local.contains_key(&self.id) && services.names.given(&label, Some(&self.id)).any(has_it);
        let resident = sources.link(&self.id).and_then(|link| Resident::find(site, sources, link, &name, &named.offer));
        match resident {
            None if !is_given_away => return Ok(false),
            None => {}
            Some(resident) if resident.device.kinship(&claim.device) == Kinship::Same => {
                // It may have left this link for the other.
                if resident.heard + VERIFIED <= now {
                    roll_call::ask(now, sources, &self.id, &resident.name);
                }
                return Ok(resident.name == name || label.is_host());
            }
            Some(resident) => {
                let is_other = resident.device.kinship(&claim.device) == Kinship::Other;
                let here = services.roll_call.of_name(now, sources, &self.id, &resident.name);
                let there = if is_other { Presence::Present } else { services.roll_call.of_service(now, sources, id) };
                if (here, there) != (Presence::Present, Presence::Present) {
                    return Err(Withheld::Contested(self.id.clone()));
                }
            }
        }
        if is_fixed(own) {
            return Err(Withheld::FixedName(self.id.clone()));
        }
        services.rename_on(site, sources, claim_id, &self.id)?;
        self.review_labelled(now, services, Label::of(own));
        Err(Withheld::Contested(self.id.clone()))
    }

    /// Whether all of `names` that are new to the link have been checked there.
    fn pass_checks(
        &mut self,
        now: Instant,
        sources: &mut Sources,
        id: &ServiceId,
        instance: Option<&Name>,
        names: impl IntoIterator<Item = Name>,
    ) -> bool {
        let names: Vec<_> = names.into_iter().filter(|name| !self.is_in_use(name, instance.unwrap_or(name))).collect();
        names.is_empty() || sources.wake(&self.id).is_some_and(|engine| self.checks.pass(now, engine, id, &names))
    }

    /// Whether we answer for `name`, or did so until just now as part of the service `instance`.
    fn is_in_use(&self, name: &Name, instance: &Name) -> bool {
        let parted = self.parted.get(instance).filter(|parted| !parted.is_patient).map(|parted| &parted.entry.offer);
        self.responder.offers.has_name(name) || parted.is_some_and(|it| it.records.iter().any(|it| it.name == *name))
    }

    /// A device on several links is offered from one of them, which the fixed order chooses.
    fn yield_or_offer(&self, services: &Services, id: &ServiceId, offer: Arc<Offer>) -> Decision {
        let catalog = &services.catalog;
        let claim_of = |id| Some(catalog.get(id)?.named.as_ref()?.claims.first()?.1);
        match self.responder.offers.called(&offer.instance).filter(|&other| other != id && claim_of(other).is_some()) {
            Some(other) if claim_of(other) != claim_of(id) => Decision::Withhold(Withheld::NameTaken),
            Some(other) if catalog.rank(other) < catalog.rank(id) => Decision::Ignore,
            _ => Decision::Offer(offer),
        }
    }
}
