//! Which device has which name. It outlasts a restart.

use std::collections::{BTreeMap, BTreeSet};

use super::device::Device;
use crate::share::label::Label;
use crate::site::LinkId;
use crate::support::Index;
use crate::wire::Name;

/// How many aliases are tried for one twin.
const MAX_ATTEMPTS: usize = 99;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::share) struct ClaimId(u64);

/// One device's use of one of its own names.
#[derive(Clone, Debug)]
pub(in crate::share) struct Claim {
    pub label: Label,
    /// The bundles in which it has used the name. Devices of unrelated kinds may have the same.
    pub bundles: BTreeSet<Name>,
    pub device: Device,
    /// The device as it was before a move that nothing proved. If that turns up again, there was no move.
    pub former: Option<Device>,
    /// What it is called on every link, if it is a twin.
    pub alias: Option<Label>,
    /// What it is called on single links, whatever else holds.
    pub local: BTreeMap<LinkId, Label>,
    /// When it was last listed, in seconds since 1970.
    pub seen: u64,
}

/// How often the names have changed, so that their keeper can tell when to save them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    /// Changes to what a device is called. They should be saved at once.
    pub aliases: u64,
    /// Devices that came, went or moved. There are many, and they can wait.
    pub devices: u64,
}

/// The names that shares have given out.
#[derive(Debug, Default)]
pub struct Names {
    claims: BTreeMap<ClaimId, Claim>,
    by_label: Index<Label, ClaimId>,
    /// By each other name that they have, on every link or on one.
    by_alias: Index<Label, ClaimId>,
    twins: usize,
    last_id: u64,
    revision: Revision,
}

impl Claim {
    pub fn new(label: Label, device: Device, seen: u64) -> Self {
        Self { label, bundles: BTreeSet::new(), device, former: None, alias: None, local: BTreeMap::new(), seen }
    }

    /// What it is called on the link `on`, or with `None` wherever nothing else holds.
    pub fn called(&self, on: Option<&LinkId>) -> &Label {
        on.and_then(|link| self.local.get(link)).or(self.alias.as_ref()).unwrap_or(&self.label)
    }

    pub fn aliases(&self) -> impl Iterator<Item = &Label> {
        self.alias.iter().chain(self.local.values())
    }
}

impl Names {
    /// How often they have changed since they were read.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub(in crate::share) fn get(&self, id: ClaimId) -> Option<&Claim> {
        self.claims.get(&id)
    }

    pub(in crate::share) fn iter(&self) -> impl Iterator<Item = (ClaimId, &Claim)> {
        self.claims.iter().map(|(&id, claim)| (id, claim))
    }

    /// How many claims have an alias on every link, and how many have none.
    pub(super) fn counts(&self) -> (usize, usize) {
        (self.twins, self.claims.len() - self.twins)
    }

    /// The claims of the devices whose own name is `label`, the oldest first.
    pub(in crate::share) fn of(&self, label: &Label) -> impl Iterator<Item = (ClaimId, &Claim)> + use<'_> {
        self.by_label.get(label.clone()).filter_map(|&id| Some((id, self.get(id)?)))
    }

    /// The claims that have been given `label` as their name on the link `on`, or with `None` on all.
    pub(in crate::share) fn given<'a>(
        &'a self,
        label: &'a Label,
        on: Option<&'a LinkId>,
    ) -> impl Iterator<Item = (ClaimId, &'a Claim)> {
        let claims = self.by_alias.get(label.clone()).filter_map(|&id| Some((id, self.get(id)?)));
        claims.filter(move |(_, claim)| claim.called(on) == label)
    }

    /// The own name of the device that is called `label` on `link`.
    pub(in crate::share) fn original(&self, label: Label, link: &LinkId) -> Label {
        let original = self.given(&label, Some(link)).next().map(|(_, claim)| claim.label.clone());
        original.unwrap_or(label)
    }

    /// An alias for the claim `id` that names `place`, and that no other device has or is called. It is a later one
    /// than the claim has, so a link whose devices have taken several cannot keep it changing.
    pub(in crate::share) fn free_alias(&self, id: ClaimId, place: &str, on: Option<&LinkId>) -> Option<Label> {
        let claim = self.get(id)?;
        let aliases = || (1..=MAX_ATTEMPTS).filter_map(|attempt| claim.label.alias(place, attempt));
        let tried = aliases().position(|alias| alias == *claim.called(on)).map_or(0, |current| current + 1);
        aliases().skip(tried).find(|alias| self.of(alias).next().is_none() && self.given(alias, on).next().is_none())
    }

    pub(super) fn insert(&mut self, claim: Claim) -> ClaimId {
        self.last_id += 1;
        self.revision.devices += 1;
        self.file(ClaimId(self.last_id), claim);
        ClaimId(self.last_id)
    }

    pub(in crate::share) fn change(&mut self, id: ClaimId, change: impl FnOnce(&mut Claim)) {
        let Some(mut claim) = self.unfile(id) else { return };
        let before = (claim.alias.clone(), claim.local.clone());
        change(&mut claim);
        self.revision.devices += 1;
        self.revision.aliases += u64::from((&before.0, &before.1) != (&claim.alias, &claim.local));
        self.file(id, claim);
    }

    /// Gives a claim back to its former device. The one that had taken it keeps only what single links call it.
    pub(super) fn undo_move(&mut self, id: ClaimId) {
        let Some(Claim { label, device, former: Some(former), local, seen, .. }) = self.get(id).cloned() else {
            return;
        };
        self.change(id, |claim| (claim.device, claim.former, claim.local) = (former, None, BTreeMap::new()));
        if !local.is_empty() {
            self.insert(Claim { local, ..Claim::new(label, device, seen) });
        }
    }

    pub(super) fn remove(&mut self, id: ClaimId) {
        self.unfile(id);
        self.revision.devices += 1;
    }

    /// Has the next change saved at once.
    pub(super) fn hurry(&mut self) {
        self.revision.aliases += 1;
    }

    /// The same names as ones that have just been read.
    pub(super) fn unchanged(self) -> Self {
        Self { revision: Revision::default(), ..self }
    }

    fn file(&mut self, id: ClaimId, claim: Claim) {
        self.by_label.insert(claim.label.clone(), id);
        for alias in claim.aliases() {
            self.by_alias.insert(alias.clone(), id);
        }
        self.twins += usize::from(claim.alias.is_some());
        self.claims.insert(id, claim);
    }

    fn unfile(&mut self, id: ClaimId) -> Option<Claim> {
        let claim = self.claims.remove(&id)?;
        self.by_label.remove(claim.label.clone(), id);
        for alias in claim.aliases() {
            self.by_alias.remove(alias.clone(), id);
        }
        self.twins -= usize::from(claim.alias.is_some());
        Some(claim)
    }
}
