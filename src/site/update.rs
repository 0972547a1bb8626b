//! Applies a change of the interfaces or the configuration as a difference, and says what it has touched.

use std::collections::BTreeSet;

use ipnet::IpNet;
use tracing::warn;

use super::sources::settings_of;
use super::{Affected, Interface, InterfaceChange, Layout, LinkId, Site, SiteChange};
use crate::config::Config;

impl Site {
    /// Follows `changes` of the interfaces, and with `config` a new configuration. The other links cost nothing.
    pub fn apply(&mut self, mut changes: Vec<InterfaceChange>, config: Option<Config>) -> SiteChange {
        let mut site_change = SiteChange::default();
        if let Some(config) = config {
            if config.subnets != self.config.subnets {
                changes.splice(..0, self.network.interfaces().iter().cloned().map(InterfaceChange::Present));
            }
            self.change_config(config, &mut site_change);
        }
        let interfaces = self.change_network(changes, &mut site_change);
        let is_first = self.zones.layout.is_blank();
        if is_first || site_change.is_reload {
            site_change.zones.extend(self.zones.configure(&self.config));
        }
        let layout = &mut self.zones.layout;
        let revision = if is_first || (site_change.is_reload && !layout.is_for(&self.config)) {
            let old = std::mem::replace(layout, Layout::new(&self.config, &self.network));
            layout.compare_with(&old)
        } else {
            layout.update(&self.network, &interfaces)
        };
        for problem in revision.problems {
            warn!("{problem}");
        }
        site_change.zones.extend(revision.zones);
        site_change.links.extend(revision.links);
        site_change.links.extend(interfaces.into_iter().filter(|id| layout.plan(id).is_some()));
        site_change
    }

    /// Returns the names that the changed interfaces had and have, and those of the ones whose subnets overlap theirs.
    fn change_network(&mut self, changes: Vec<InterfaceChange>, site_change: &mut SiteChange) -> BTreeSet<LinkId> {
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
                site_change.clients.add_subnets([subnet].into_iter());
                for (_, other) in self.network.overlapping(subnet) {
                    site_change.clients.add_interface(other.index);
                    names.insert(LinkId::from(&*other.name));
                }
            }
            if let Some(new) = new.filter(|new| old.is_none() && self.config.is_remote(&new.name)) {
                warn!("interface {} is not served, as a [[remote]] has its name; rename that", new.name);
            }
            site_change.note_interface(index, old, new, &self.config.hostname);
            names.extend(old.into_iter().chain(new).map(|interface| LinkId::from(&*interface.name)));
        }
        names
    }

    fn change_config(&mut self, config: Config, site_change: &mut SiteChange) {
        let old = std::mem::replace(&mut self.config, config);
        let new = &self.config;
        site_change.is_reload = true;
        site_change.has_new_verdicts = new.suppress_unusable != old.suppress_unusable;
        site_change.configured_services = links_with_other_services(&old, new);
        site_change.clients = self.rules.configure(new);
        if new.subnets != old.subnets {
            self.network.configure(&new.subnets);
            site_change.clients = Affected::All;
        }
        if settings_of(new, 0) != settings_of(&old, 0) {
            site_change.links.extend(self.zones.layout.links().map(|plan| plan.id.clone()));
        }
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
