//! What the proxy serves, in one part for each duty.
//!
//! A [`Site`] is what the configuration gives on today's interfaces: the [`Network`], the [`Zones`] and the [`Rules`].
//! Front ends only read it. The [`Sources`] are the links and remotes that records come from, and front ends ask
//! questions there. [`Answers`] reads both to say what a client gets, so that no two front ends can disagree.

mod answers;
mod change;
mod network;
mod rules;
mod sources;
mod update;
mod zones;

pub use self::answers::{
    Answers, Host, Judgement, MAX_TTL, Reason, Resolution, ServiceReading, Verdict, Waits, WholeService, reconfirm,
    with_host,
};
pub use self::change::{Affected, SiteChange};
pub use self::network::{Interface, InterfaceChange, Network, ReversePathFilter, Unusable, is_link_local, is_private};
pub use self::rules::{Rules, Subject, View, Viewer};
pub use self::sources::{Hold, Link, Sources};
pub use self::zones::{AnswerSource, Feed, GroupBrowse, Layout, LinkId, Location, Plan, Zone, ZoneKind, Zones};
use crate::config::Config;
use crate::exchange::{Path, Route};
use crate::mdns::Family;
use crate::wire::{Question, Record};

/// It changes only by [`Self::apply`], and by new keys.
#[derive(Debug)]
pub struct Site {
    pub config: Config,
    pub network: Network,
    pub zones: Zones,
    pub rules: Rules,
}

impl Site {
    /// A site that has no links until it is given a network.
    pub fn new(config: Config) -> Self {
        let mut network = Network::default();
        network.configure(&config.subnets);
        Self { network, zones: Zones::new(&config), rules: Rules::new(&config), config }
    }

    /// Whether the client at the far end of `path` may ask at all.
    pub fn allows(&self, path: Path) -> bool {
        self.rules.allows(&self.network, path)
    }

    /// What `subject` may see. `allow` plays no part.
    pub fn view_of(&self, subject: Subject) -> View {
        self.rules.view_of(&self.network, subject)
    }

    pub fn viewer(&self, route: Route) -> Viewer {
        Viewer { view: self.view_of(Subject::Client(route.path)), reached: route.path.local.ip() }
    }

    /// Where the answers to `question` come from. `None` if the name is not ours.
    pub fn locate(&self, question: &Question, viewer: &Viewer) -> Option<Location> {
        if question.name != self.config.hostname {
            return self.zones.locate(question);
        }
        let (bound, is_outside) = (&self.config.listen.addresses, viewer.view.is_outside);
        let of = |family| self.network.own_addresses(bound, viewer.reached, is_outside, family);
        let addresses = [Family::V4, Family::V6].into_iter().flat_map(of);
        let records = addresses.map(|address| Record::address(question.name.clone(), address));
        Some(Location { apex: None, source: AnswerSource::Fixed(records.collect()) })
    }
}
