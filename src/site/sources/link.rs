//! One link, as its plan and its interface make it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tracing::{info, warn};

use crate::config::{Config, StaticService};
use crate::mdns::{Engine, Families, Settings};
use crate::site::{Plan, Site, Unusable};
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

    /// The link for `plan`, keeping what `old` has learned unless its interface was lost in between.
    pub(super) fn revise(now: Instant, site: &Site, plan: Plan, old: Option<Self>, rng: &mut SmallRng) -> Self {
        let interface = site.network.interface_named(&plan.id).ok_or(Unusable::Missing);
        let usable = interface.as_ref().ok().filter(|interface| interface.multicast.is_ok());
        let impairment = usable.and_then(|interface| interface.impairment.clone().or_else(|| interface.deafness()));
        let sources = usable.map(|interface| interface.ipv4_sources()).unwrap_or_default();
        let index = interface.as_ref().ok().map(|interface| interface.index);
        let subnets: Vec<_> = interface.iter().flat_map(|interface| interface.client_subnets()).collect();
        let has_new_subnets = old.as_ref().is_some_and(|old| old.subnets != subnets);
        let carrier = interface.and_then(|it| Ok((it.index, it.multicast.clone()?)));
        let (state, families) = (carrier.clone().map(|it| it.0), carrier.map_or(Families::NONE, |it| it.1));
        let settings = settings_of(&site.config, plan.query_rate);
        let is_news = old.as_ref().is_none_or(|old| old.state != state);
        let old_impairment = old.as_ref().and_then(|old| old.impairment.clone());
        let (unsent, unread) = old.as_ref().map_or((0, 0), |old| (old.unsent, old.unread));
        let mut engine = match old {
            Some(old) => old.engine,
            None => {
                let mut engine = Engine::new(settings, SmallRng::from_rng(rng));
                engine.pin(now, configured_records(&site.config, &plan.id));
                engine
            }
        };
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
        engine.set_sources(now, sources);
        engine.set_families(now, families);
        if has_new_subnets {
            engine.review_addresses();
        }
        Self { plan, state, index, subnets, impairment, unsent, unread, engine }
    }
}

/// The records of the `[[service]]` entries of `link`.
pub(super) fn configured_records(config: &Config, link: &str) -> BTreeSet<Record> {
    config.services.get(link).into_iter().flatten().flat_map(StaticService::records).collect()
}

pub(in crate::site) fn settings_of(config: &Config, query_rate: usize) -> Settings {
    let limits = config.limits;
    Settings {
        query_rate,
        cache_records: limits.cache_records,
        cache_bytes: limits.cache_bytes,
        questions: limits.questions_per_link,
    }
}
