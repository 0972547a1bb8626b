//! Names one service of one source.

use std::ops::Deref;
use std::sync::Arc;

use crate::site::LinkId;
use crate::wire::{InstanceName, Name};

/// One service of one link or remote. Every link that is offered it holds a few of these, so it is one pointer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceId(Arc<ServiceIdParts>);

/// What a [`ServiceId`] consists of.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceIdParts {
    /// Its type, under `.local`.
    pub kind: Name,
    /// Its link, or the remote that lists it.
    pub link: LinkId,
    /// Its own name in `.local`.
    pub instance: Name,
    /// The domain under which the remote lists it.
    pub domain: Option<Name>,
}

impl ServiceId {
    /// The service of the type `kind` that a PTR record of `link` lists as `target`, if it is of that type.
    pub fn listed(link: &LinkId, kind: &Name, target: &Name) -> Option<Self> {
        let parts = InstanceName::parse(target).filter(|parts| parts.kind == *kind)?;
        let instance = target.rebase(&parts.domain, Name::local())?;
        let domain = (parts.domain != *Name::local()).then_some(parts.domain);
        Some(Self(Arc::new(ServiceIdParts { kind: kind.clone(), link: link.clone(), instance, domain })))
    }

    /// Sorts before every service of the type `kind`, and after those of the types before it.
    pub(super) fn first_of(kind: &Name) -> Self {
        Self(Arc::new(ServiceIdParts { kind: kind.clone(), link: "".into(), instance: Name::root(), domain: None }))
    }

    /// Where its name is its own: its link, or its domain. One remote may list twins, and two may list one service.
    pub(super) fn home(&self) -> LinkId {
        self.domain.as_ref().map_or_else(|| self.link.clone(), |domain| domain.to_lowercase().readable().into())
    }

    /// Its name at the remote, if it is from one.
    pub(super) fn remote_name(&self) -> Option<Name> {
        self.instance.rebase(Name::local(), self.domain.as_ref()?)
    }
}

impl Deref for ServiceId {
    type Target = ServiceIdParts;

    fn deref(&self) -> &ServiceIdParts {
        &self.0
    }
}
