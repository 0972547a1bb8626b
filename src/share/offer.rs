//! A service as clients get it, or why they do not.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use crate::site::{LinkId, WholeService, with_host};
use crate::support::words;
use crate::wire::{Data, Name, Record, Srv, Type};

/// The records of a service. They are built once, for all links on which it has the same names.
#[derive(Debug)]
pub struct Offer {
    /// The name of its instance.
    pub instance: Name,
    /// Why that or the name of a host is not its own, if so.
    pub renamed: Option<Renamed>,
    pub(super) records: Vec<Arc<Record>>,
    /// Tells whether the TXT has changed over a restart, for which it is too large to store.
    pub(super) text_digest: u64,
    /// When its device was heard at the time that it was listed.
    pub(super) seen_at: Instant,
}

/// Why a service is offered under another name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Renamed {
    /// The alias holds on every link.
    #[error("another device had the name first")]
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
    /// A remote lists it, and a subscription to its records has failed.
    #[error("its own router does not give its records; see the remote's failing subscriptions")]
    Unresolved,
    /// Its own link is being gathered, or this one asked for its names.
    #[error("its names are being checked")]
    Checking,
    /// It is not yet known whether it has moved from that link.
    #[error("its name is also on {}, which is being asked whether it has moved", .0.escape_debug())]
    Contested(LinkId),
    /// A device on this link probes for one of its names, or it is on this link itself.
    #[error("a device on this link has its name")]
    LocalDevice,
    /// A Matter instance of the same name is on that link.
    #[error("its name is also on {}, and a Matter instance cannot be renamed", .0.escape_debug())]
    FixedName(LinkId),
    /// Another service is offered under its name on this link.
    #[error("its name is one that another device has been given")]
    NameTaken,
    /// It needs an alias, and none is to be had.
    #[error("it needs another name, and there are too many of those; raise `shared-names` under [limits]")]
    NoAlias,
    /// The link is offered too many services.
    #[error("this link is offered too many services; narrow the share, or raise `shared-services` under [limits]")]
    Full,
}

impl Offer {
    /// `service` as `instance`, listed under `browses`. `call` gives the name of each host, and whether to give its
    /// addresses.
    pub(super) fn new<'a>(
        instance: Name,
        service: &WholeService,
        browses: impl IntoIterator<Item = &'a Name>,
        seen_at: Instant,
        call: impl Fn(&Name) -> (Name, bool),
    ) -> Self {
        let pointer = |browse: &Name| Record::new(browse.clone(), Type::PTR, Data::Name(instance.clone()));
        let (mut records, mut texts): (Vec<_>, _) = (browses.into_iter().map(pointer).collect(), service.texts.clone());
        for host in &service.hosts {
            let (target, has_addresses) = call(&host.srv.target);
            texts = texts.iter().map(|text| with_host(text, &host.srv.target, &target)).collect();
            let addresses = host.addresses.iter().filter(|_| has_addresses);
            records.extend(addresses.map(|&address| Record::address(target.clone(), address)));
            records.push(Record::new(instance.clone(), Type::SRV, Data::Srv(Srv { target, ..host.srv.clone() })));
        }
        let text_digest = texts.iter().fold(FNV_START, |digest, text| text.to_wire().iter().fold(digest, fnv));
        records.extend(texts.into_iter().map(|text| Record::new(instance.clone(), Type::TXT, text)));
        records.sort();
        records.dedup();
        Self { instance, renamed: None, records: records.into_iter().map(Arc::new).collect(), text_digest, seen_at }
    }

    /// The names of its hosts.
    pub fn hosts(&self) -> impl Iterator<Item = &Name> {
        self.of_type(Type::SRV).filter_map(|service| service.data.target())
    }

    pub(super) fn of_type(&self, rtype: Type) -> impl Iterator<Item = &Arc<Record>> {
        self.records.iter().filter(move |record| record.rtype == rtype)
    }

    pub(super) fn address_records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.records.iter().filter(|record| record.rtype.is_address())
    }

    pub(super) fn has_any_of(&self, addresses: &[IpAddr]) -> bool {
        self.address_records().filter_map(|record| record.data.as_address()).any(|own| addresses.contains(&own))
    }

    pub(super) fn has(&self, record: &Record) -> bool {
        self.records.iter().any(|own| **own == *record)
    }
}

words! {
    /// [`Withheld`] without its details, for counting.
    WithheldReason {
        Checking = "checking",
        Contested = "contested",
        FixedName = "fixed_name",
        Full = "full",
        LocalDevice = "local_device",
        NameTaken = "name_taken",
        NoAlias = "no_alias",
        NotNamed = "not_named",
        OffLink = "off_link",
        Rule = "rule",
        Unresolved = "unresolved",
    }
}

impl Withheld {
    pub fn reason(&self) -> WithheldReason {
        match self {
            Self::NotNamed => WithheldReason::NotNamed,
            Self::Rule => WithheldReason::Rule,
            Self::OffLink => WithheldReason::OffLink,
            Self::Unresolved => WithheldReason::Unresolved,
            Self::Checking => WithheldReason::Checking,
            Self::Contested(_) => WithheldReason::Contested,
            Self::LocalDevice => WithheldReason::LocalDevice,
            Self::FixedName(_) => WithheldReason::FixedName,
            Self::NameTaken => WithheldReason::NameTaken,
            Self::NoAlias => WithheldReason::NoAlias,
            Self::Full => WithheldReason::Full,
        }
    }

    /// Whether it passes in seconds.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Checking | Self::Contested(_))
    }
}

/// FNV-1a. The standard library's hash may differ from one build to the next.
const FNV_START: u64 = 0xcbf2_9ce4_8422_2325;

fn fnv(digest: u64, byte: &u8) -> u64 {
    (digest ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3)
}
