//! What counts as one name in `.local`.

use crate::config::Bundle;
use crate::wire::{InstanceName, Name, Question, Shape, Type, service_type};
use crate::zone::{LinkId, Service};

const MAX_LABEL: usize = 63;

/// Names one service of one link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceId {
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
        Some(Self { kind: kind.clone(), link: link.clone(), instance, domain })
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

/// The name of a host, or of an instance under any type of one bundle: clients take `Office._ipp._tcp` and
/// `Office._ipps._tcp` for one printer, so the two must never lead to different ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key(Name);

impl Key {
    pub fn of(name: &Name) -> Self {
        let first_of_bundle = |kind: Name| name.rebase(&kind, Bundle::of(&kind)?.types.first()?);
        Self(service_type(name).and_then(first_of_bundle).unwrap_or_else(|| name.clone()))
    }

    /// The keys of a service's instance and of its host. A full DNS name is no link's, and has none.
    pub fn both(id: &ServiceId, service: &Service) -> Vec<Self> {
        let names = [&id.instance, &service.srv.target].into_iter();
        names.filter(|name| name.is_within(Name::local())).map(Self::of).collect()
    }

    pub fn as_name(&self) -> &Name {
        &self.0
    }

    /// Whether clients look for exactly this name, so that no other will do.
    pub fn is_fixed(&self) -> bool {
        service_type(&self.0).and_then(|kind| Bundle::of(&kind)).is_some_and(|bundle| bundle.name == "matter")
    }

    /// The questions that a device of this name answers.
    pub fn questions(&self) -> Vec<Question> {
        let Some(kind) = service_type(&self.0) else {
            return [Type::A, Type::AAAA, Type::CNAME].map(|rtype| Question::new(self.0.clone(), rtype)).into();
        };
        let types = Bundle::of(&kind).map_or(std::slice::from_ref(&kind), |bundle| &bundle.types);
        types.iter().filter_map(|other| Some(Question::new(self.0.rebase(&kind, other)?, Type::SRV))).collect()
    }

    /// `Name (link)` or `host-link.local`. Each `attempt` after the first adds its number.
    pub fn alias(&self, link: &str, attempt: usize) -> Option<Self> {
        let number = |separator| if attempt > 1 { format!("{separator}{attempt}") } else { String::new() };
        let suffix = match Shape::of_local(&self.0) {
            Some(Shape::Instance) => format!(" ({}{})", link, number(' ')),
            _ => format!("-{}{}", link.replace(|c: char| !c.is_ascii_alphanumeric(), "-"), number('-')),
        };
        let label = self.0.labels().next()?;
        let is_boundary = |&at: &usize| label.get(at).is_none_or(|byte| byte & 0xC0 != 0x80);
        let kept = (0..=label.len().min(MAX_LABEL.checked_sub(suffix.len())?)).rfind(is_boundary)?;
        self.0.parent()?.prepend(&[[&label[..kept], suffix.as_bytes()].concat()]).ok().map(Self)
    }

    /// The instance that this would be an alias of.
    pub fn unaliased(&self) -> Option<Self> {
        let label = self.0.labels().next()?.strip_suffix(b")")?;
        let bracket = label.windows(2).rposition(|pair| pair == b" (")?;
        self.0.parent()?.prepend(&[&label[..bracket]]).ok().map(Self)
    }

    /// `name` with the first label of this key.
    pub fn apply_to(&self, name: &Name) -> Option<Name> {
        name.parent()?.prepend(&[self.0.labels().next()?]).ok()
    }
}
