//! What the shares and the rules let one link have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::key::ServiceId;
use super::standing::Withheld;
use crate::config::ShareConfig;
use crate::wire::Name;
use crate::zone::{Link, LinkId, Service, Site, Subject, View};

/// A share, with the links and remotes that its `from` matches.
#[derive(Debug, PartialEq)]
pub(super) struct Share {
    config: ShareConfig,
    from: BTreeSet<LinkId>,
}

/// The shares to one link.
#[derive(Debug, PartialEq)]
pub(super) struct Reach {
    link: LinkId,
    /// The shares of each service type.
    shares: BTreeMap<Name, Vec<Arc<Share>>>,
    /// A multicast reaches every client of the link, so this is what all of them may see.
    view: View,
}

impl Share {
    /// The shares of `site`.
    pub fn all(site: &Site) -> Vec<Arc<Self>> {
        let share = |config: &ShareConfig| {
            let remotes = site.remotes().map(|remote| &remote.config().name.value);
            let sources = site.links().map(|link| &link.plan.id).chain(remotes);
            let from = sources.filter(|id| config.is_from(id)).cloned().collect();
            Arc::new(Self { config: config.clone(), from })
        };
        site.config().shares.iter().map(share).collect()
    }
}

impl Reach {
    pub fn new(site: &Site, link: &Link, all: &[Arc<Share>]) -> Self {
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for share in all.iter().filter(|share| share.config.is_to(&link.plan.id)) {
            for kind in &share.config.services {
                shares.entry(kind.clone()).or_default().push(share.clone());
            }
        }
        let index = link.index.filter(|_| !shares.is_empty());
        Self {
            link: link.plan.id.clone(),
            shares,
            view: index.map(|it| site.view_of(Subject::Link(it))).unwrap_or_default(),
        }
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

    /// The links that services of the type `kind` come from. One of which the rules hide them all is not asked.
    pub fn sources(&self, kind: &Name) -> BTreeSet<LinkId> {
        let links = self.shares.get(kind).into_iter().flatten().flat_map(|share| &share.from);
        links.filter(|&link| *link != self.link && self.view.sees_service(link, kind) != Some(false)).cloned().collect()
    }

    /// Whether the rules let every client of the link see `instance`, which is on `source`.
    pub fn sees(&self, source: &LinkId, instance: &Name) -> bool {
        self.view.sees_instance(source, instance, None)
    }

    /// Whether a client with `view` may see all that the link may be offered of the type `kind`. One with an address
    /// from outside the link's known subnets can have stricter rules than the link.
    pub fn is_open_to(&self, view: &View, kind: &Name) -> bool {
        let beyond = view.beyond(&self.view);
        !beyond.is_restricted() || self.sources(kind).iter().all(|link| beyond.sees_service(link, kind) == Some(true))
    }

    /// Whether a share names the type and the link of `id`.
    pub fn covers(&self, id: &ServiceId) -> bool {
        self.shares_of(id).next().is_some()
    }

    /// Whether the link may have `service`, which is covered. Of one that is not whole, only the name is judged.
    pub fn admits(&self, id: &ServiceId, service: Option<&Service>) -> Result<(), Withheld> {
        let label = id.instance.labels_below(&id.kind).unwrap_or_default().join(&b'.');
        let mut shares = self.shares_of(id).filter(|share| share.instances.covers(Some(&label))).peekable();
        let addresses = service.map_or(&[][..], |service| &service.addresses);
        let is_routed = |share: &ShareConfig| {
            share.routed.iter().any(|prefix| addresses.iter().any(|address| prefix.contains(address)))
        };
        if shares.peek().is_none() {
            Err(Withheld::NotNamed)
        } else if !self.sees(&id.link, &id.instance) {
            Err(Withheld::Rule)
        } else if service.is_some_and(|service| !service.is_on_link && !service.is_configured) && !shares.any(is_routed)
        {
            Err(Withheld::OffLink)
        } else {
            Ok(())
        }
    }

    fn shares_of<'a>(&'a self, id: &'a ServiceId) -> impl Iterator<Item = &'a ShareConfig> {
        let shares = self.shares.get(&id.kind).into_iter().flatten();
        shares.filter(|share| id.link != self.link && share.from.contains(&id.link)).map(|share| &share.config)
    }
}
