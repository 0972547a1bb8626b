//! The part of a name that belongs to a device.

use std::sync::LazyLock;

use crate::config::Bundle;
use crate::wire::{Name, Question, Type, service_type};

const MAX_LABEL: usize = 63;
/// `_raop._tcp` puts twelve hexadecimal digits and `@` before the name that people see.
const RAOP_PREFIX: usize = 13;

/// Apple's devices tell their model in a TXT record under this type, which has no SRV and no PTR.
static DEVICE_INFO: LazyLock<Name> =
    LazyLock::new(|| Name::local().prepend(&["_device-info", "_tcp"]).unwrap_or_else(|_| Name::root()));

/// The name of a host, or of an instance whatever its type: clients take `Office._ipp._tcp` and `Office._uscan._tcp`
/// for one device. An instance's is kept under the one type that stands for a whole device, `_device-info._tcp`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Label(Name);

impl Label {
    pub fn of(name: &Name) -> Self {
        let own = service_type(name).and_then(|kind| {
            let mut labels = name.labels_below(&kind)?;
            let first = labels.first_mut()?;
            *first = split_raop(first).1;
            DEVICE_INFO.prepend(&labels).ok()
        });
        Self(own.unwrap_or_else(|| name.clone()))
    }

    pub fn as_name(&self) -> &Name {
        &self.0
    }

    pub fn is_host(&self) -> bool {
        !is_device_info(&self.0)
    }

    /// As people see it: `Office`, or `office.local`.
    pub fn text(&self) -> String {
        self.0
            .rebase(&DEVICE_INFO, &Name::root())
            .filter(|_| !self.is_host())
            .unwrap_or_else(|| self.0.clone())
            .readable()
    }

    /// The label whose [`Self::text`] is `name`.
    pub fn from_text(name: &Name, is_host: bool) -> Option<Self> {
        if is_host { Some(Self(name.clone())) } else { name.rebase(&Name::root(), &DEVICE_INFO).map(Self) }
    }

    /// The instance of this name that has the type `kind`, or else this host.
    pub fn under(&self, kind: &Name) -> Name {
        self.0.rebase(&DEVICE_INFO, kind).unwrap_or_else(|| self.0.clone())
    }

    /// `Name (place)` or `host-place.local`. Each `attempt` after the first adds its number.
    pub fn alias(&self, place: &str, attempt: usize) -> Option<Self> {
        let number = |separator| if attempt > 1 { format!("{separator}{attempt}") } else { String::new() };
        let suffix = match self.is_host() {
            true => format!("-{}{}", place.replace(|c: char| !c.is_ascii_alphanumeric(), "-"), number('-')),
            false => format!(" ({place}{})", number(' ')),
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

    /// `name` with this in the place of its own label. A Matter instance keeps its own, as controllers look for that.
    pub fn apply_to(&self, name: &Name) -> Name {
        let renamed = || {
            let label = [split_raop(name.labels().next()?).0, self.0.labels().next()?].concat();
            name.parent()?.prepend(&[label]).ok().filter(|_| !is_fixed(name))
        };
        renamed().unwrap_or_else(|| name.clone())
    }
}

/// What stands for the type of `name` and the others of its bundle. For a host it is `.local`.
pub(super) fn bundle_of(name: &Name) -> Name {
    let Some(kind) = service_type(name) else { return Name::local().clone() };
    Bundle::of(&kind).and_then(|bundle| bundle.types.first()).cloned().unwrap_or(kind)
}

/// Whether clients take instances of one name in these two bundles for one device.
pub(super) fn go_together(one: &Name, other: &Name) -> bool {
    let is_paired = |kind| Bundle::of(kind).is_some_and(|bundle| matches!(bundle.name, "printing" | "scanning"));
    one == other || (is_paired(one) && is_paired(other))
}

/// The printer that clients would take for the same device as `name`, if that is a scanner.
pub(super) fn printer_of(name: &Name) -> Option<Name> {
    let kind = service_type(name).filter(|kind| Bundle::of(kind).is_some_and(|bundle| bundle.name == "scanning"))?;
    name.rebase(&kind, &Name::local().prepend(&["_ipp", "_tcp"]).ok()?)
}

/// Whether clients look for exactly `name`, so that no other will do.
pub(super) fn is_fixed(name: &Name) -> bool {
    service_type(name).and_then(|kind| Bundle::of(&kind)).is_some_and(|bundle| bundle.name == "matter")
}

pub(super) fn is_device_info(name: &Name) -> bool {
    name.is_within(&DEVICE_INFO) && *name != *DEVICE_INFO
}

/// The questions that a device answers if it has `name`, under any type of its bundle or as its printer.
pub(super) fn questions_for(name: &Name) -> Vec<Question> {
    let Some(kind) = service_type(name) else {
        return [Type::A, Type::AAAA, Type::CNAME].map(|rtype| Question::new(name.clone(), rtype)).into();
    };
    let types = Bundle::of(&kind).map_or(std::slice::from_ref(&kind), |bundle| &bundle.types);
    let names = types.iter().filter_map(|other| name.rebase(&kind, other)).chain(printer_of(name));
    names.map(|name| Question::new(name, Type::SRV)).collect()
}

/// The `MAC@` of a speaker's instance, which is empty for any other, and the rest.
pub(super) fn split_raop(label: &[u8]) -> (&[u8], &[u8]) {
    match label.split_at_checked(RAOP_PREFIX) {
        Some((prefix @ [digits @ .., b'@'], rest @ [_, ..])) if digits.iter().all(u8::is_ascii_hexdigit) => {
            (prefix, rest)
        }
        _ => (&[], label),
    }
}
