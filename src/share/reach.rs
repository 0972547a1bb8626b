//! What the shares and the rules let one link have.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::id::ServiceId;
use super::offer::Withheld;
use crate::config::ShareConfig;
use crate::site::{Link, LinkId, Site, Sources, Subject, View, WholeService};
use crate::wire::Name;

/// The shares to one link. It does not depend on which other links there are.
#[derive(Debug, PartialEq)]
pub(super) struct Reach {
    link: LinkId,
    /// The shares of each service type.
    shares: BTreeMap<Name, Vec<Arc<ShareConfig>>>,
    /// A multicast reaches every client of the link, so this is what all of them may see.
    view: View,
}

impl Reach {
    pub fn new(site: &Site, link: &Link, all: &[Arc<ShareConfig>]) -> Self {
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for share in all.iter().filter(|share| share.is_to(&link.plan.id)) {
            for kind in &share.services {
                shares.entry(kind.clone()).or_default().push(share.clone());
            }
        }
        let index = link.index.filter(|_| !shares.is_empty());
        let view = index.map(|index| site.view_of(Subject::Link(index))).unwrap_or_default();
        Self { link: link.plan.id.clone(), shares, view }
    }

    /// A link that is offered nothing.
    pub fn nothing(link: LinkId) -> Self {
        Self { link, shares: BTreeMap::new(), view: View::default() }
    }

    pub fn types(&self) -> impl Iterator<Item = &Name> {
        self.shares.keys()
    }

    pub fn has_type(&self, kind: &Name) -> bool {
        self.shares.contains_key(kind)
    }

    /// Whether `source` is to be asked for the type `kind`. One of which the rules hide them all is not.
    pub fn draws_on(&self, source: &LinkId, kind: &Name) -> bool {
        self.shares_of(source, kind).next().is_some() && self.view.sees_service(source, kind) != Some(false)
    }

    /// Whether the rules let every client of the link see `instance`, which is on `source`.
    pub fn sees(&self, source: &LinkId, instance: &Name) -> bool {
        self.view.sees_instance(source, instance, None)
    }

    /// Whether a client with `view` may see all that the link may be offered of the type `kind`. One with an address
    /// from outside the link's known subnets can have stricter rules than the link.
    pub fn is_open_to(&self, sources: &Sources, view: &View, kind: &Name) -> bool {
        let beyond = view.beyond(&self.view);
        let mut sources = all_sources(sources).filter(|source| self.draws_on(source, kind));
        !beyond.is_restricted() || sources.all(|source| beyond.sees_service(source, kind) == Some(true))
    }

    /// Whether a share names the type and the link of `id`.
    pub fn covers(&self, id: &ServiceId) -> bool {
        self.shares_of(&id.link, &id.kind).next().is_some()
    }

    /// Whether the link may have `service`, which is covered. Of one that is not whole, only the name is judged.
    pub fn admits(&self, id: &ServiceId, service: Option<&WholeService>) -> Result<(), Withheld> {
        let label = id.instance.labels_below(&id.kind).unwrap_or_default().join(&b'.');
        let shares = self.shares_of(&id.link, &id.kind);
        let mut shares = shares.filter(|share| share.instances.covers(Some(&label))).peekable();
        let is_routed = |share: &ShareConfig| {
            let mut addresses = service.into_iter().flat_map(WholeService::addresses);
            addresses.any(|address| share.routed.iter().any(|prefix| prefix.contains(&address)))
        };
        let is_off_link = service.is_some_and(|service| !service.is_on_link && !service.is_configured);
        if shares.peek().is_none() {
            Err(Withheld::NotNamed)
        } else if !self.sees(&id.link, &id.instance) {
            Err(Withheld::Rule)
        } else if is_off_link && !shares.any(is_routed) {
            Err(Withheld::OffLink)
        } else {
            Ok(())
        }
    }

    fn shares_of<'a>(&'a self, source: &'a LinkId, kind: &Name) -> impl Iterator<Item = &'a ShareConfig> + use<'a> {
        let shares = self.shares.get(kind).into_iter().flatten().map(Arc::as_ref);
        shares.filter(move |share| *source != self.link && share.is_from(source))
    }
}

/// Every link and every remote.
pub(super) fn all_sources(sources: &Sources) -> impl Iterator<Item = &LinkId> {
    sources.links().map(|link| &link.plan.id).chain(sources.remotes().map(|remote| &remote.config().name.value))
}
