//! What counts as one name in `.local`.

use crate::config::Bundle;
use crate::wire::{Name, Question, Shape, Type, service_type};
use crate::zone::{LinkId, Service};

const MAX_LABEL: usize = 63;

/// Names one service of one link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceId {
    /// Its type, under `.local`.
    pub kind: Name,
    /// Its link.
    pub link: LinkId,
    /// Its own name there.
    pub instance: Name,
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

    /// The keys of a service's instance and of its host.
    pub fn both(id: &ServiceId, service: &Service) -> [Self; 2] {
        [Self::of(&id.instance), Self::of(&service.srv.target)]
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
