//! Applies a change of the interfaces or the configuration as a difference, and says what it has touched.

use std::collections::BTreeSet;
use std::time::Instant;

use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tracing::{info, warn};

use super::ranges::Ranges;
use super::subnets::ConfiguredSubnets;
use super::{Affected, Hold, Interface, InterfaceChange, Layout, Link, LinkId, Network, Plan, Shift, Site, Unusable};
use crate::config::{Config, StaticService};
use crate::mdns::{Engine, Families, Settings};
use crate::remote::Hops;
use crate::support::lock;
use crate::wire::Record;

impl Site {
    /// Follows a whole new listing of the router's interfaces, and with `config` a new configuration.
    pub fn update(&mut self, now: Instant, network: Network, config: Option<Config>) -> Shift {
        let changes = self.network.changes_to(network);
        self.apply(now, changes, config)
    }

    /// Follows a few interfaces that have come, changed or gone. The other links cost nothing.
    pub fn update_interfaces(&mut self, now: Instant, changes: Vec<InterfaceChange>) -> Shift {
        self.apply(now, changes, None)
    }

    /// Follows `changes` of the interfaces, and with `config` a new configuration.
    pub fn apply(&mut self, now: Instant, mut changes: Vec<InterfaceChange>, config: Option<Config>) -> Shift {
        let mut shift = Shift::default();
        let mut have_other_services = BTreeSet::new();
        if let Some(config) = config {
            have_other_services = links_with_other_services(&self.config, &config);
            if config.subnets != self.config.subnets {
                changes.splice(..0, self.network.interfaces().iter().cloned().map(InterfaceChange::Present));
            }
            self.change_config(config, &mut shift);
        }
        let interfaces = self.change_network(changes, &mut shift);
        let is_first = self.layout.is_blank();
        let revision = if is_first || (shift.is_reload && !self.layout.is_for(&self.config)) {
            let old = std::mem::replace(&mut self.layout, Layout::new(&self.config, &self.network));
            self.layout.compare_with(&old)
        } else {
            self.layout.update(&self.network, &interfaces)
        };
        for problem in revision.problems {
            warn!("{problem}");
        }
        shift.zones.extend(revision.zones);
        shift.links.extend(revision.links);
        shift.links.extend(interfaces.into_iter().filter(|id| self.links.contains_key(id)));
        for id in &shift.links {
            let was_there = self.links.contains_key(id);
            self.renew(now, id);
            shift.has_other_links |= self.links.contains_key(id) != was_there;
        }
        for id in &have_other_services {
            if let Some(link) = self.links.get_mut(id) {
                link.engine.pin(now, configured_records(&self.config, id));
                self.touched.insert(id.clone());
            }
        }
        if is_first || shift.is_reload {
            self.update_remotes(now, &mut shift);
        }
        for id in &shift.links {
            self.restore_holds(now, id);
        }
        shift
    }

    /// Returns the names that the changed interfaces had and have, and those of the ones whose subnets overlap theirs.
    fn change_network(&mut self, changes: Vec<InterfaceChange>, shift: &mut Shift) -> BTreeSet<LinkId> {
        let mut names = BTreeSet::new();
        for mut change in changes {
            let index = change.index();
            if let InterfaceChange::Present(new) = &mut change {
                new.configured = self.config.subnets.get(&new.name).into_iter().flatten().copied().collect();
                if self.network.interface(index) == Some(new) {
                    continue;
                }
            }
            let old = self.network.apply(change);
            let (old, new) = (old.as_ref(), self.network.interface(index));
            for subnet in moved_subnets(old, new) {
                shift.clients.add_subnets([subnet].into_iter());
                for (_, other) in self.network.overlapping(subnet) {
                    shift.clients.add_interface(other.index);
                    names.insert(LinkId::from(&*other.name));
                }
            }
            if let Some(new) = new.filter(|new| old.is_none() && self.config.is_remote(&new.name)) {
                warn!("interface {} is not served, as a [[remote]] has its name; rename that", new.name);
            }
            shift.note_interface(index, old, new, &self.config.hostname);
            names.extend(old.into_iter().chain(new).map(|interface| LinkId::from(&*interface.name)));
        }
        names
    }

    fn change_config(&mut self, config: Config, shift: &mut Shift) {
        let old = std::mem::replace(&mut self.config, config);
        let new = &self.config;
        self.most_lenient.take();
        shift.is_reload = true;
        shift.has_new_verdicts = new.suppress_unusable != old.suppress_unusable;
        if new.rules != old.rules {
            lock(&self.rulebook).replace(&new.rules);
            shift.clients.add_audiences(&old.rules, &new.rules);
        }
        if new.subnets != old.subnets {
            self.configured_subnets = ConfiguredSubnets::new(&new.subnets);
            shift.clients = Affected::All;
        }
        if new.allow != old.allow {
            self.allow = Ranges::new(&new.allow);
            shift.clients = Affected::All;
        }
        if (new.address_realms && new.suppress_unusable) != (old.address_realms && old.suppress_unusable) {
            shift.clients = Affected::All;
        }
        if settings_of(new, 0) != settings_of(&old, 0) {
            shift.links.extend(self.links.keys().cloned());
        }
    }

    /// Makes, revises or removes the link `id`, as the layout has it.
    fn renew(&mut self, now: Instant, id: &LinkId) {
        let old = self.links.remove(id);
        // Another link may have the index by now.
        if let Some(Link { state: Ok(index), .. }) = &old
            && self.by_index.get(index) == Some(id)
        {
            self.by_index.remove(index);
        }
        let Some(plan) = self.layout.plan(id).cloned() else {
            let holds = old.iter().flat_map(|old| old.engine.holds());
            self.abandon(id, holds.map(|(question, count)| (Hold::new(question, Hops::FIRST), count)));
            return info!("link {} is gone", id.escape_debug());
        };
        let link = self.revise(now, plan, old);
        if let Ok(index) = link.state {
            self.by_index.insert(index, id.clone());
        }
        self.links.insert(id.clone(), link);
        self.touched.insert(id.clone());
    }

    /// The link for `plan`, keeping what `old` has learned unless its interface was lost in between.
    fn revise(&mut self, now: Instant, plan: Plan, old: Option<Link>) -> Link {
        let interface = self.network.interface_named(&plan.id).ok_or(Unusable::Missing);
        let usable = interface.as_ref().ok().filter(|interface| interface.multicast.is_ok());
        let impairment = usable.and_then(|interface| interface.impairment.clone().or_else(|| interface.deafness()));
        let sources = usable.map(|interface| interface.ipv4_sources()).unwrap_or_default();
        let index = interface.as_ref().ok().map(|interface| interface.index);
        let subnets: Vec<_> = interface.iter().flat_map(|interface| interface.client_subnets()).collect();
        let has_new_subnets = old.as_ref().is_some_and(|old| old.subnets != subnets);
        let carrier = interface.and_then(|it| Ok((it.index, it.multicast.clone()?)));
        let (state, families) = (carrier.clone().map(|it| it.0), carrier.map_or(Families::NONE, |it| it.1));
        let settings = settings_of(&self.config, plan.query_rate);
        let is_news = old.as_ref().is_none_or(|old| old.state != state);
        let old_impairment = old.as_ref().and_then(|old| old.impairment.clone());
        let (unsent, unread) = old.as_ref().map_or((0, 0), |old| (old.unsent, old.unread));
        let mut engine = match old {
            Some(old) => old.engine,
            None => {
                let mut engine = Engine::new(settings, SmallRng::from_rng(&mut self.rng));
                engine.pin(now, configured_records(&self.config, &plan.id));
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
        Link { plan, state, index, subnets, impairment, unsent, unread, engine }
    }
}

/// The subnets that an interface has gained or lost, or all of them if it has another name now.
fn moved_subnets(old: Option<&Interface>, new: Option<&Interface>) -> Vec<IpNet> {
    let [old, new]: [BTreeSet<_>; 2] = [old, new].map(|side| {
        side.into_iter().flat_map(|interface| interface.subnets().map(|subnet| (subnet, &interface.name))).collect()
    });
    // Every interface has `fe80::/64`, so one more or less changes nothing for the clients of the others.
    let is_everywhere = |subnet: &IpNet| matches!(subnet, IpNet::V6(subnet) if subnet.addr().is_unicast_link_local());
    old.symmetric_difference(&new).map(|&(subnet, _)| subnet).filter(|subnet| !is_everywhere(subnet)).collect()
}

/// The links whose `[[service]]` entries differ.
fn links_with_other_services(old: &Config, new: &Config) -> BTreeSet<LinkId> {
    let links = old.services.keys().chain(new.services.keys());
    links.filter(|&link| old.services.get(link) != new.services.get(link)).map(|link| LinkId::from(&**link)).collect()
}

/// The records of the `[[service]]` entries of `link`.
fn configured_records(config: &Config, link: &str) -> BTreeSet<Record> {
    config.services.get(link).into_iter().flatten().flat_map(StaticService::records).collect()
}

fn settings_of(config: &Config, query_rate: usize) -> Settings {
    let limits = config.limits;
    Settings {
        query_rate,
        cache_records: limits.cache_records,
        cache_bytes: limits.cache_bytes,
        questions: limits.questions_per_link,
    }
}
