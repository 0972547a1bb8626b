//! The synthetic zones (RFC 8766 §5, §6): each link's `.local`, translated and filtered.
//!
//! [`Site`] owns the links. [`Site::locate`] says where a question's answers come from, and [`Site::judge`] what one
//! cached record is to a client. Every front end goes through these two, so they cannot disagree.

mod apex;
mod audience;
mod judge;
mod layout;
mod locate;
mod network;
mod policy;
mod reconfirm;
mod resolve;
mod reverse;
mod service;
mod shift;
mod translate;
mod view;
mod wait;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tracing::{info, warn};

pub use self::judge::{Judgement, Reason, Verdict};
pub use self::layout::{Kind, Layout, LinkId, Plan, Zone};
pub use self::locate::{Feed, GroupBrowse, Location, Source};
pub use self::network::{Interface, Network, Unusable, is_private};
pub use self::resolve::{MAX_TTL, Resolution};
pub use self::service::{Reading, Service};
pub use self::shift::{Affected, Shift};
use self::view::SharedClause;
pub use self::view::{View, Viewer};
pub use self::wait::Waits;
use crate::config::Config;
use crate::dnssec::{Keyring, Signer};
use crate::mdns::{Engine, Families, Settings};
use crate::support::{Overflow, Overflows};
use crate::wire::{Question, Record};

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
    /// Why it carries mDNS in one family only, if that is a fault.
    pub impairment: Option<String>,
    /// How many of its packets the kernel refused to send.
    pub unsent: u64,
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
    /// What each rule says.
    clauses: Vec<SharedClause>,
    network: Network,
    layout: Layout,
    signer: Option<Signer>,
    links: BTreeMap<LinkId, Link>,
    by_index: HashMap<u32, LinkId>,
    touched: BTreeSet<LinkId>,
    overflows: Overflows,
    rng: SmallRng,
}

impl Site {
    /// A site that has no links until it is given a network.
    pub fn new(config: Config, rng: SmallRng) -> Self {
        let (links, by_index, touched) = Default::default();
        let clauses = config.rules.iter().map(|rule| SharedClause::new(&rule.clause)).collect();
        Self {
            config,
            clauses,
            network: Network::default(),
            layout: Layout::default(),
            signer: None,
            links,
            by_index,
            touched,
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

    /// Marks a link as one that may have new changes, packets or deadlines.
    pub fn touch(&mut self, id: LinkId) {
        self.touched.insert(id);
    }

    /// Runs the timers of the touched links, and returns the records that came or went there.
    pub fn take_changes(&mut self, now: Instant) -> Vec<(LinkId, Arc<Record>)> {
        let mut changes = Vec::new();
        for id in &self.touched {
            let Some(link) = self.links.get_mut(id) else { continue };
            link.engine.handle_timeout(now);
            changes.extend(std::iter::from_fn(|| link.engine.poll_change()).map(|record| (id.clone(), record)));
        }
        changes
    }

    /// A touched link, which is then no longer so.
    pub fn poll_touched(&mut self) -> Option<&mut Link> {
        let id = std::iter::from_fn(|| self.touched.pop_first()).find(|id| self.links.contains_key(id))?;
        self.links.get_mut(&id)
    }

    /// Holds the questions `new` on `link` in the place of `old`. One that stays is not started again.
    pub fn exchange_holds(&mut self, now: Instant, link: &LinkId, old: &[Question], new: &[Question], client: IpAddr) {
        let Some(engine) = self.engine(link) else { return };
        for question in new {
            engine.hold(now, question, client);
        }
        for question in old {
            engine.release(question);
        }
    }

    /// Follows a change in the router's interfaces, and with `config` in the configuration.
    pub fn update(&mut self, now: Instant, network: Network, config: Option<Config>) -> Shift {
        let mut shift = Shift { clients: Affected::All, has_other_links: true, ..Shift::default() };
        if let Some(config) = config {
            (shift.is_reload, shift.has_new_verdicts) =
                (true, config.suppress_unusable != self.config.suppress_unusable);
            self.clauses = config.rules.iter().map(|rule| SharedClause::new(&rule.clause)).collect();
            self.config = config;
        }
        self.network = network;
        let layout = Layout::new(&self.config, &self.network);
        layout.problems.iter().filter(|it| !self.layout.problems.contains(it)).for_each(|it| warn!("{it}"));
        let mut old = std::mem::take(&mut self.links);
        for plan in layout.links() {
            let link = self.revise(now, plan.clone(), old.remove(&plan.id));
            self.touched.insert(plan.id.clone());
            self.links.insert(plan.id.clone(), link);
        }
        old.keys().for_each(|id| info!("link {} is gone", id.escape_debug()));
        self.by_index =
            self.links().filter_map(|link| Some((link.state.clone().ok()?, link.plan.id.clone()))).collect();
        shift.links = self.links.keys().chain(old.keys()).cloned().collect();
        shift.zones = layout.zones().iter().chain(self.layout.zones()).map(|zone| zone.apex.clone()).collect();
        self.layout = layout;
        shift
    }

    /// The link for `plan`, keeping what `old` has learned unless its interface was lost in between.
    fn revise(&mut self, now: Instant, plan: Plan, old: Option<Link>) -> Link {
        let interface = self.network.interfaces().iter().find(|it| it.name == *plan.id).ok_or(Unusable::Missing);
        let impairment = interface.as_ref().ok().and_then(|interface| interface.impairment.clone());
        let index = interface.as_ref().ok().map(|interface| interface.index);
        let subnets: Vec<_> = interface.iter().flat_map(|interface| interface.client_subnets()).collect();
        let has_new_subnets = old.as_ref().is_some_and(|old| old.subnets != subnets);
        let carrier = interface.and_then(|it| Ok((it.index, it.multicast.clone()?)));
        let (state, families) = (carrier.clone().map(|it| it.0), carrier.map_or(Families::NONE, |it| it.1));
        let limits = self.config.limits;
        let settings = Settings {
            query_rate: plan.query_rate,
            cache_records: limits.cache_records,
            cache_bytes: limits.cache_bytes,
            questions: limits.questions_per_link,
        };
        let is_news = old.as_ref().is_none_or(|old| old.state != state);
        let old_impairment = old.as_ref().and_then(|old| old.impairment.clone());
        let unsent = old.as_ref().map_or(0, |old| old.unsent);
        let mut engine = old.map_or_else(|| Engine::new(settings, SmallRng::from_rng(&mut self.rng)), |old| old.engine);
        if is_news {
            engine.set_families(now, Families::NONE);
            match &state {
                Ok(_) if !plan.has_zone() => info!("link {} is up", plan.id.escape_debug()),
                Ok(_) => info!("link {} is up, serving {}", plan.id.escape_debug(), plan.domain.readable()),
                Err(why) => warn!("link {} is unusable: {why}", plan.id.escape_debug()),
            }
        }
        if impairment != old_impairment {
            match &impairment {
                Some(why) => warn!("link {} works only in part: {why}", plan.id.escape_debug()),
                None if !is_news => info!("link {} works in full again", plan.id.escape_debug()),
                None => {}
            }
        }
        engine.configure(now, settings);
        engine.set_families(now, families);
        if has_new_subnets {
            engine.review_addresses();
        }
        Link { plan, state, index, subnets, impairment, unsent, engine }
    }
}
