//! Names belong to devices. This settles what each service is called on every link.
//!
//! A device that is known again keeps its claim. One that is not known has either moved, or is a twin of those that
//! have the name. It is renamed only on proof: their lasting identifiers differ, or both answer at once.

mod device;
mod file;
mod register;
pub(super) mod roll_call;
mod twins;

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::info;

pub(super) use self::device::{Device, Kinship};
pub(super) use self::register::{Claim, ClaimId};
pub use self::register::{Names, Revision};
use self::roll_call::{Presence, RollCall};
pub use self::twins::Twin;
use super::catalog::{Catalog, CatalogEntry, Named};
use super::id::ServiceId;
use super::label::{Label, bundle_of, go_together, is_fixed};
use super::offer::{Offer, Renamed, Withheld};
use crate::site::{LinkId, Site, Sources};
use crate::support::{Throttle, in_turns};
use crate::wire::Name;

/// How many characters of a domain's label an alias takes.
const MAX_PLACE: usize = 15;
/// After a search for room has found none, the next waits for this long.
const SEARCH_PAUSE: Duration = Duration::from_secs(1);

/// The services and their names, from which every link's offers are made.
#[derive(Debug, Default)]
pub(super) struct Services {
    pub catalog: Catalog,
    pub names: Names,
    pub roll_call: RollCall,
    /// The wall clock at some moment, in seconds since 1970.
    pub clock: Option<(Instant, u64)>,
    next_search: Option<Instant>,
    log: Throttle,
}

/// One name of one service.
struct Applicant<'a> {
    id: &'a ServiceId,
    name: &'a Name,
    device: Device,
}

impl Services {
    pub fn unix_time(&self, now: Instant) -> u64 {
        self.clock.map_or(0, |(then, time)| time + now.saturating_duration_since(then).as_secs())
    }

    /// Settles the names of `id`. Its namesakes that rank higher and are `eligible` get theirs first.
    pub fn name(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        id: &ServiceId,
        eligible: impl Fn(&ServiceId, &CatalogEntry) -> bool,
    ) -> Result<Named, Withheld> {
        let listing = self.catalog.get(id).ok_or(Withheld::Checking)?;
        if let Some(named) = &listing.named {
            return Ok(named.clone());
        }
        let is_open = |other: &&ServiceId| {
            let is_elsewhere = (&other.link, &other.domain) != (&id.link, &id.domain);
            is_elsewhere && self.catalog.get(other).is_some_and(|it| it.named.is_none() && eligible(other, it))
        };
        let labels = listing.own_names(id).into_iter().map(|name| Label::of(&name));
        let new_labels = labels.filter(|label| self.names.of(label).next().is_none());
        let namesakes = new_labels.flat_map(|label| self.catalog.labelled(&label));
        let first = namesakes.filter(is_open).min_by_key(|other| self.catalog.rank(other)).cloned();
        if let Some(first) = first.filter(|first| self.catalog.rank(first) < self.catalog.rank(id)) {
            // If that must wait, the link that wants it comes back to it.
            self.settle_service(now, site, sources, &first).ok();
        }
        self.settle_service(now, site, sources, id)
    }

    /// The offer of `id`, which has `claims`, for the link `on` or with `None` for all. `present` are the hosts whose
    /// addresses it leaves out.
    pub fn offer(
        &self,
        id: &ServiceId,
        claims: &[(Name, ClaimId)],
        on: Option<&LinkId>,
        present: &[Name],
    ) -> Option<Offer> {
        let listing = self.catalog.get(id)?;
        let claim_of = |own: &Name| self.names.get(claims.iter().find(|(name, _)| name == own)?.1);
        let call = |own: &Name, on| match claim_of(own).map(|claim| (claim.called(on), &claim.label)) {
            Some((called, label)) if called != label => called.apply_to(own),
            _ => own.clone(),
        };
        let is_renamed = claims.iter().any(|(own, _)| call(own, on) != *own);
        let is_local = claims.iter().any(|(own, _)| call(own, on) != call(own, None));
        let renamed = is_renamed.then_some(if is_local { Renamed::Here } else { Renamed::Twin });
        let host = |own: &Name| (call(own, on), !present.contains(own));
        let offer =
            Offer::new(call(&id.instance, on), listing.service.as_ref()?, &listing.browses, listing.seen_at, host);
        Some(Offer { renamed, ..offer })
    }

    /// Gives the claim an alias that holds on `link` alone.
    pub fn rename_on(&mut self, site: &Site, sources: &Sources, id: ClaimId, link: &LinkId) -> Result<(), Withheld> {
        let place = self.names.get(id).map(|claim| place_name(site, sources, &claim.device.home())).unwrap_or_default();
        let alias = self.names.free_alias(id, &place, Some(link)).ok_or(Withheld::NoAlias)?;
        self.names.change(id, |claim| claim.local.extend([(link.clone(), alias)]));
        Ok(())
    }

    /// Notes when the devices that are no longer listed were last seen.
    pub fn note_departures(&mut self, now: Instant) {
        let time = self.unix_time(now);
        for id in self.catalog.take_released() {
            self.names.change(id, |claim| claim.seen = time);
        }
    }

    fn settle_service(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        id: &ServiceId,
    ) -> Result<Named, Withheld> {
        let listing = self.catalog.get(id).ok_or(Withheld::Checking)?;
        let service = listing.service.clone().ok_or(Withheld::Checking)?;
        // All are settled even if the first must wait, so that their roll calls run at the same time.
        let mut claims = Vec::new();
        for name in listing.own_names(id) {
            let host =
                service.hosts.iter().map(|host| &host.srv.target).find(|&host| name == id.instance || name == *host);
            let device = Device::of_service(site, sources, id, &service, host.unwrap_or(&name));
            let claim = self.settle(now, site, sources, &Applicant { id, name: &name, device });
            claims.push(claim.map(|claim| (name, claim)));
        }
        let claims: Vec<_> = claims.into_iter().collect::<Result<_, _>>()?;
        // The device is on two links, or has just left the other.
        let copies = claims.iter().take(1).flat_map(|&(_, claim)| self.catalog.holding(claim));
        for copy in copies.filter(|other| other.kind == id.kind && other.home() != id.home()) {
            roll_call::verify(now, sources, copy);
        }
        let named = Named { offer: Arc::new(self.offer(id, &claims, None, &[]).ok_or(Withheld::Checking)?), claims };
        self.catalog.set_named(id, named.clone());
        Ok(named)
    }

    fn settle(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &mut Sources,
        applicant: &Applicant,
    ) -> Result<ClaimId, Withheld> {
        let (label, bundle, time) = (Label::of(applicant.name), bundle_of(applicant.name), self.unix_time(now));
        let own = match self.recognise(&label, &bundle, applicant).map(|own| self.merge(own, applicant)) {
            Some(own) if self.is_settled(own, &bundle) => Some(own),
            known => self.contest(now, sources, applicant, known)?,
        };
        let holder = self.rivals(&label, &bundle, own).find(|(_, claim)| claim.alias.is_none());
        let holder = holder.or(self.names.given(&label, None).next()).map(|(_, claim)| claim.device.home());
        let holder = holder.filter(|_| !own.is_some_and(|own| self.is_settled(own, &bundle)));
        if let Some(holder) = holder.clone().filter(|_| is_fixed(applicant.name)) {
            return Err(Withheld::FixedName(holder));
        }
        if own.is_none() || holder.is_some() {
            self.make_room(now, site.config.limits.shared_names, holder.is_some())?;
        }
        let own = own.unwrap_or_else(|| self.names.insert(Claim::new(label.clone(), Device::default(), time)));
        self.names.change(own, |claim| {
            claim.device.update(&applicant.device);
            claim.seen = time;
        });
        if let Some(holder) = holder {
            self.rename(now, site, sources, own, &holder)?;
        }
        self.names.change(own, |claim| claim.bundles.extend([bundle]));
        Ok(own)
    }

    /// The claim that the applicant's device has had before.
    fn recognise(&self, label: &Label, bundle: &Name, applicant: &Applicant) -> Option<ClaimId> {
        let kinship = |id, claim: &Claim| match claim.device.kinship(&applicant.device) {
            // Two devices that one link lets have one name, in different types, are no twins elsewhere either.
            Kinship::Other if self.catalog.holding(id).any(|it| it.home() == applicant.id.home()) => Kinship::SameLink,
            kinship => kinship,
        };
        let claims = self.names.of(label).map(|(id, claim)| (claim.bundles.contains(bundle), kinship(id, claim), id));
        claims.filter(|&(_, kinship, _)| kinship >= Kinship::SameLink).max().map(|(.., id)| id)
    }

    /// Makes one claim of `own` and the others that have turned out to be of its device. The plain name wins.
    fn merge(&mut self, mut own: ClaimId, applicant: &Applicant) -> ClaimId {
        let Some(claim) = self.names.get(own).filter(|it| it.device.kinship(&applicant.device) == Kinship::Same) else {
            return own;
        };
        let is_still_there = self.catalog.labelled(&claim.label).any(|it| it.home() == claim.device.home());
        let is_on_two_links = is_still_there && claim.device.home() != applicant.id.home();
        let is_its = |device: &Device| match device.kinship(&applicant.device) {
            Kinship::Same => device.kinship(&claim.device) != Kinship::Other,
            kinship => kinship == Kinship::SameLink && device.is_unseen() && is_on_two_links,
        };
        let others =
            self.names.of(&claim.label).filter(|&(id, it)| id != own && !it.bundles.is_disjoint(&claim.bundles));
        let doubles: Vec<_> =
            others.filter(|(_, it)| is_its(&it.device)).map(|(id, it)| (id, it.alias.is_none())).collect();
        for (double, is_plain) in doubles {
            let is_better = is_plain && self.names.get(own).is_some_and(|claim| claim.alias.is_some());
            self.names.remove(if is_better { std::mem::replace(&mut own, double) } else { double });
            self.names.hurry();
            self.catalog.unname_all(&Label::of(applicant.name));
        }
        own
    }

    /// Whether it is known what the claim is called in `bundle`.
    fn is_settled(&self, id: ClaimId, bundle: &Name) -> bool {
        let Some(claim) = self.names.get(id) else { return false };
        let has_it = |claim: &Claim| claim.alias.is_none() && claim.bundles.contains(bundle);
        claim.alias.is_some()
            || self.names.of(&claim.label).find(|(_, it)| has_it(it)).is_some_and(|(first, _)| first == id)
    }

    /// The other claims to `label` that clients would take for the same device in `bundle`.
    fn rivals<'a>(
        &'a self,
        label: &Label,
        bundle: &'a Name,
        own: Option<ClaimId>,
    ) -> impl Iterator<Item = (ClaimId, &'a Claim)> + use<'a> {
        let others = self.names.of(label).filter(move |&(id, _)| Some(id) != own);
        others.filter(|(_, claim)| claim.bundles.iter().any(|other| go_together(other, bundle)))
    }

    /// Asks the rivals that may be the applicant's device itself. Returns its claim, if it turns out to have one.
    fn contest(
        &mut self,
        now: Instant,
        sources: &mut Sources,
        applicant: &Applicant,
        own: Option<ClaimId>,
    ) -> Result<Option<ClaimId>, Withheld> {
        let (label, bundle) = (Label::of(applicant.name), bundle_of(applicant.name));
        let rivals = self.rivals(&label, &bundle, own);
        let rivals = rivals.filter(|(_, claim)| claim.device.kinship(&applicant.device) == Kinship::Unknown);
        let rivals: Vec<_> = rivals.map(|(id, claim)| (id, claim.clone())).collect();
        let (mut gone, mut usurped, mut waiting) = (Vec::new(), None, None);
        for (id, claim) in &rivals {
            let is_here = self.roll_call.of_service(now, sources, applicant.id) == Presence::Present;
            let was_it = claim.former.as_ref().is_some_and(|it| it.kinship(&applicant.device) >= Kinship::SameLink);
            usurped = usurped.or(was_it.then_some(*id));
            match self.presence(now, sources, *id, claim) {
                Presence::Gone => gone.push((claim.seen, *id)),
                Presence::Present if is_here => {}
                _ => waiting = Some(claim.device.home()),
            }
        }
        if let Some(link) = waiting {
            return Err(Withheld::Contested(link));
        }
        match (own, usurped, gone.iter().max()) {
            (None, Some(id), _) => {
                self.names.undo_move(id);
                self.catalog.unname_all(&label);
                Ok(Some(id))
            }
            // Of those that are gone, the one that was seen last is the likeliest to have moved.
            (None, None, Some(&(_, id))) => {
                self.names.change(id, |claim| claim.former = Some(std::mem::take(&mut claim.device)));
                Ok(Some(id))
            }
            _ => {
                let plain =
                    rivals.iter().filter(|(id, claim)| claim.alias.is_none() && gone.contains(&(claim.seen, *id)));
                plain.for_each(|&(id, _)| self.names.remove(id));
                Ok(own)
            }
        }
    }

    fn presence(&mut self, now: Instant, sources: &mut Sources, id: ClaimId, claim: &Claim) -> Presence {
        let bundle = claim.bundles.first().unwrap_or(Name::local());
        match self.catalog.holding(id).next() {
            Some(service) => self.roll_call.of_service(now, sources, service),
            None => self.roll_call.of_name(now, sources, &claim.device.home(), &claim.label.under(bundle)),
        }
    }

    fn rename(
        &mut self,
        now: Instant,
        site: &Site,
        sources: &Sources,
        id: ClaimId,
        holder: &LinkId,
    ) -> Result<(), Withheld> {
        let Some((label, home)) = self.names.get(id).map(|it| (it.label.clone(), it.device.home())) else {
            return Ok(());
        };
        let alias = self.names.free_alias(id, &place_name(site, sources, &home), None).ok_or(Withheld::NoAlias)?;
        if self.log.allows(now) {
            let (name, alias, holder, home) = (label.text(), alias.text(), holder.escape_debug(), home.escape_debug());
            info!("\"{name}\" is on both {holder} and {home}; the one on {home} is shared as \"{alias}\"");
        }
        self.names.change(id, |claim| claim.alias = Some(alias));
        if self.catalog.holding(id).next().is_some() {
            self.catalog.unname_all(&label);
        }
        Ok(())
    }

    /// Keeps the twins, or else the other claims, within `cap`, by forgetting those that have been gone longest.
    fn make_room(&mut self, now: Instant, cap: usize, for_twin: bool) -> Result<(), Withheld> {
        let (twins, others) = self.names.counts();
        // A search costs the same whether it frees one place or many, but no twin is forgotten before it must be.
        let (count, spare) = if for_twin { (twins, 0) } else { (others, cap / 8) };
        let mut excess = (count + 1).saturating_sub(cap);
        if excess > 0 && self.next_search.is_none_or(|at| at <= now) {
            let time = self.unix_time(now);
            let is_gone = |id, claim: &Claim| claim.seen != time && self.catalog.holding(id).next().is_none();
            let mut ranked: Vec<_> = self.names.iter().filter(|(_, claim)| claim.alias.is_some() == for_twin).collect();
            ranked.sort_by_cached_key(|&(id, claim)| (is_gone(id, claim), Reverse((claim.seen, id))));
            if !for_twin {
                // Each link has its share of the room, so that one cannot wear out the names of another.
                ranked = in_turns(ranked, |&(_, claim)| &claim.device.link);
                // A name that has twins is kept longer, or it would go to one of them.
                ranked.sort_by_cached_key(|(_, claim)| self.names.of(&claim.label).nth(1).is_none());
            }
            let beyond = ranked.into_iter().skip(cap.saturating_sub(spare + 1));
            let gone: Vec<_> = beyond.filter(|&(id, claim)| is_gone(id, claim)).map(|(id, _)| id).collect();
            gone.iter().for_each(|&id| self.names.remove(id));
            excess = excess.saturating_sub(gone.len());
            self.next_search = (excess > 0).then(|| now + SEARCH_PAUSE);
        }
        // The caches cap how many devices are listed.
        if for_twin && excess > 0 { Err(Withheld::NoAlias) } else { Ok(()) }
    }
}

/// What an alias calls `home`: a link or a remote by its name, and any other domain by its first label.
fn place_name(site: &Site, sources: &Sources, home: &LinkId) -> String {
    let Some(domain) = home.parse::<Name>().ok().filter(|_| sources.link(home).is_none()) else {
        return home.to_string();
    };
    match site.config.remotes.iter().find(|remote| remote.domain.value == domain) {
        Some(remote) => remote.name.value.to_string(),
        None => String::from_utf8_lossy(domain.labels().next().unwrap_or_default()).chars().take(MAX_PLACE).collect(),
    }
}
