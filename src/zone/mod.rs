//! The synthetic zones (RFC 8766 §5, §6): each link's `.local`, translated and filtered.
//!
//! [`Site`] owns the links and the remotes. [`Site::locate`] says where a question's answers come from, and [`Site::judge`] what one
//! cached record is to a client. Every front end goes through these two, so they cannot disagree.

mod apex;
mod audience;
mod claims;
mod denials;
mod feed;
mod interface;
mod judge;
mod layout;
mod locate;
mod network;
mod plan;
mod policy;
mod ranges;
mod reconfirm;
mod remote_service;
mod remotes;
mod resolve;
mod reverse;
mod reverse_names;
mod rulebook;
mod rulings;
mod service;
mod shift;
mod sources;
mod subnets;
mod terms;
mod translate;
mod update;
mod view;
mod wait;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use ipnet::IpNet;
use rand::rngs::SmallRng;

pub use self::audience::Subject;
pub use self::denials::Denial;
pub use self::feed::{Feed, Source};
pub use self::interface::{Interface, InterfaceChange, ReversePathFilter, Unusable};
pub use self::judge::{Judgement, Reason, Verdict};
pub use self::layout::{Kind, Layout, Zone};
pub use self::locate::{GroupBrowse, Location};
pub use self::network::{Network, is_link_local, is_private};
pub use self::plan::{LinkId, Plan};
use self::ranges::Ranges;
pub use self::remote_service::with_host;
use self::remotes::Remotes;
pub use self::resolve::{MAX_TTL, Resolution};
use self::rulebook::Rulebook;
use self::rulings::Rulings;
pub use self::service::{Host, Reading, Service};
pub use self::shift::{Affected, Shift};
use self::sources::Abandoned;
pub use self::sources::Hold;
use self::subnets::ConfiguredSubnets;
pub use self::view::{View, Viewer};
pub use self::wait::Waits;
use crate::config::Config;
use crate::dnssec::{Keyring, Signer};
use crate::mdns::Engine;
use crate::support::{Overflow, Overflows};
use crate::wire::Record;

/// One proxied link.
#[derive(Debug)]
pub struct Link {
    /// Its names.
    pub plan: Plan,
    /// Its interface's index, or why it carries no mDNS.
    pub state: Result<u32, Unusable>,
    /// Its interface's index, even while that is down.
    pub index: Option<u32>,
    /// The subnets of its interface that hold other hosts.
    subnets: Vec<IpNet>,
    /// Why it does not carry all mDNS, though it is up.
    pub impairment: Option<String>,
    /// How many of its packets the kernel refused to send.
    pub unsent: u64,
    /// How many packets the kernel dropped before we could read them.
    pub unread: u64,
    /// Its cache and querier.
    pub engine: Engine,
}

impl Link {
    /// Whether `address` is on one of its subnets, and of use beyond it.
    pub fn has_on_subnet(&self, address: IpAddr) -> bool {
        self.subnets.iter().any(|subnet| subnet.contains(&address))
    }
}

/// The configuration, the links and the zones.
#[derive(Debug)]
pub struct Site {
    config: Config,
    /// Who may ask.
    allow: Ranges,
    configured_subnets: ConfiguredSubnets,
    /// Behind a lock, as it remembers the views that it is asked for.
    rulebook: Mutex<Rulebook>,
    /// The rules as the most favoured client could have them. Made when the status first needs it.
    most_lenient: OnceLock<Rulings>,
    network: Network,
    layout: Layout,
    signer: Option<Signer>,
    links: BTreeMap<LinkId, Link>,
    by_index: HashMap<u32, LinkId>,
    touched: BTreeSet<LinkId>,
    remotes: Remotes,
    abandoned: Abandoned,
    overflows: Overflows,
    rng: SmallRng,
}

impl Site {
    /// A site that has no links until it is given a network.
    pub fn new(config: Config, rng: SmallRng) -> Self {
        let (links, by_index, touched) = Default::default();
        let mut rulebook = Rulebook::default();
        rulebook.replace(&config.rules);
        Self {
            allow: Ranges::new(&config.allow),
            configured_subnets: ConfiguredSubnets::new(&config.subnets),
            rulebook: Mutex::new(rulebook),
            most_lenient: OnceLock::new(),
            config,
            network: Network::default(),
            layout: Layout::default(),
            signer: None,
            links,
            by_index,
            touched,
            remotes: Remotes::default(),
            abandoned: Abandoned::new(),
            overflows: Overflows::default(),
            rng,
        }
    }

    /// The configuration.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The router's interfaces.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// The links and zones.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The keys, if the zones are signed.
    pub fn keyring(&self) -> Option<&Keyring> {
        self.signer.as_ref().map(Signer::keyring)
    }

    /// The signer, if they are.
    pub fn signer(&mut self) -> Option<&mut Signer> {
        self.signer.as_mut()
    }

    /// Signs the zones with `signer` from now on, or not at all.
    pub fn set_signer(&mut self, signer: Option<Signer>) {
        self.signer = signer;
    }

    /// Every link.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.values()
    }

    /// One link.
    pub fn link(&self, id: &str) -> Option<&Link> {
        self.links.get(id)
    }

    /// The usable link on the interface with `index`.
    pub fn link_at(&self, index: u32) -> Option<LinkId> {
        self.by_index.get(&index).cloned()
    }

    /// A link's engine, to act on. This touches the link.
    pub fn engine(&mut self, id: &LinkId) -> Option<&mut Engine> {
        let link = self.links.get_mut(id)?;
        self.touched.insert(id.clone());
        Some(&mut link.engine)
    }

    /// Each limit that has been reached, and how often.
    pub fn overflows(&self) -> impl Iterator<Item = (Overflow, u64)> {
        self.overflows.iter()
    }

    /// Counts `count` cases of `overflow`, and tells the administrator. `whom` is the client or the link concerned.
    pub fn note_overflow(&mut self, now: Instant, overflow: Overflow, count: u64, whom: impl std::fmt::Display) {
        self.overflows.note(now, overflow, count, whom);
    }

    /// Counts a packet that could not be sent on the interface with `index`.
    pub fn note_unsent(&mut self, index: u32) {
        if let Some(link) = self.by_index.get(&index).and_then(|id| self.links.get_mut(id)) {
            link.unsent += 1;
        }
    }

    /// Counts packets that the kernel dropped on `link` before we could read them.
    pub fn note_unread(&mut self, link: &str, count: u64) {
        if let Some(link) = self.links.get_mut(link) {
            link.unread += count;
        }
    }

    /// Marks a link as one that may have new changes, packets or deadlines.
    pub fn touch(&mut self, id: LinkId) {
        self.touched.insert(id);
    }

    /// Runs the timers of the touched links and of the remotes, and returns the records that came or went there.
    pub fn take_changes(&mut self, now: Instant) -> Vec<(LinkId, Arc<Record>)> {
        let mut changes = Vec::new();
        for id in &self.touched {
            let Some(link) = self.links.get_mut(id) else { continue };
            link.engine.handle_timeout(now);
            changes.extend(std::iter::from_fn(|| link.engine.poll_change()).map(|record| (id.clone(), record)));
        }
        self.take_remote_changes(now, &mut changes);
        changes
    }

    /// A touched link, which is then no longer so.
    pub fn poll_touched(&mut self) -> Option<&mut Link> {
        let id = std::iter::from_fn(|| self.touched.pop_first()).find(|id| self.links.contains_key(id))?;
        self.links.get_mut(&id)
    }
}
