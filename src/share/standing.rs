//! What has become of a service on a link that asks for it.

use std::sync::Arc;

use crate::wire::{Name, Record};
use crate::zone::LinkId;

/// A service as one link is offered it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The name of its instance there.
    pub instance: Name,
    /// The name of its host there.
    pub host: Name,
    /// Why either is not its own, if so.
    pub renamed: Option<Renamed>,
    /// As much of it as the link has asked for.
    pub(super) records: Vec<Arc<Record>>,
}

/// Why a service is offered under another name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Renamed {
    /// The alias holds on every link.
    #[error("a device on another link had the name first")]
    Twin,
    /// The alias holds on this link alone.
    #[error("a device on this link has the name, or another router has renamed it")]
    Here,
}

/// Why a service is not offered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Withheld {
    /// No share's `instances` match.
    #[error("the share's `instances` do not name it")]
    NotNamed,
    /// A rule denies it to some client of the link.
    #[error("a rule hides it from clients of this link")]
    Rule,
    /// It may have come through a reflector.
    #[error(
        "it has no address on its link's known subnets; if its subnet is on that link, give it in an [[interface]], and \
         if it is routed behind that link, add its prefix to `routed`"
    )]
    OffLink,
    /// Its own link is being gathered, or this one asked for its names.
    #[error("its names are being checked")]
    Checking,
    /// It is not yet known whether it has moved from that link.
    #[error("its name is also on {}, which is being asked whether it has moved", .0.escape_debug())]
    Contested(LinkId),
    /// A device on this link probes for one of its names, or has it.
    #[error("a device on this link has its name")]
    LocalDevice,
    /// A Matter instance of the same name is on that link.
    #[error("its name is also on {}, and a Matter instance cannot be renamed", .0.escape_debug())]
    FixedName(LinkId),
    /// Its own name is the alias of a twin.
    #[error("its name is one that another device has been given")]
    NameTaken,
    /// It needs an alias, and none is to be had.
    #[error("it needs another name, and there are too many of those; raise `shared-names` under [limits]")]
    NoAlias,
    /// The link is offered too many services.
    #[error("this link is offered too many services; narrow the share, or raise `shared-services` under [limits]")]
    Full,
}

impl Withheld {
    /// One word for it, for metrics.
    pub fn label(&self) -> &'static str {
        match self {
            Self::NotNamed => "not_named",
            Self::Rule => "rule",
            Self::OffLink => "off_link",
            Self::Checking => "checking",
            Self::Contested(_) => "contested",
            Self::LocalDevice => "local_device",
            Self::FixedName(_) => "fixed_name",
            Self::NameTaken => "name_taken",
            Self::NoAlias => "no_alias",
            Self::Full => "full",
        }
    }
}
