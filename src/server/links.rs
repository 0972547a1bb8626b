//! Keeps the multicast sockets and the proxy in step with the interfaces and the firewall.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::ServeError;
use super::daemon::Daemon;
use super::multicast::{Group, GroupId};
use super::netlink::{Changes, Interfaces};
use super::tasks::Tasks;
use crate::config::Config;
use crate::delegation::unix_time;
use crate::mdns::{Families, Family};
use crate::proxy::Proxy;
use crate::site::{Interface, InterfaceChange, Unusable};
use crate::support::Wildcards;

/// Changes come in bursts, and one pass covers them all.
const SETTLE: Duration = Duration::from_millis(20);
/// When to try again after the kernel refused a listing or a socket.
const RETRY: Duration = Duration::from_secs(5);
/// A refusal must last this long to count, so that the reload of a firewall does not cost a link its cache.
const FIRST_PROBE: Duration = Duration::from_millis(500);
/// How often to see whether a firewall has been opened.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Links {
    daemon: Arc<Daemon>,
    interfaces: Interfaces,
    /// The interfaces that the configuration names.
    wanted: Wildcards<()>,
    members: HashMap<GroupId, Membership>,
    /// The interfaces on which a group could not be joined, or not yet be left.
    unsettled: BTreeSet<u32>,
    tasks: Tasks,
    /// The groups to which the firewall lets nothing out.
    blocked: BTreeSet<GroupId>,
    /// Why the table of interfaces is behind, if it is.
    listing_failure: Option<String>,
    // These are points in time, as the wait for them starts afresh at each tick of the watchdog.
    retry_at: Option<Instant>,
    probe_at: Option<Instant>,
}

/// Our membership of one group.
struct Membership {
    group: Arc<Group>,
    reader: AbortHandle,
}

impl Links {
    pub fn start(daemon: Arc<Daemon>, wanted: Wildcards<()>) -> io::Result<Self> {
        let mut links = Self {
            daemon,
            interfaces: Interfaces::open()?,
            wanted,
            members: HashMap::new(),
            unsettled: BTreeSet::new(),
            tasks: Tasks::default(),
            blocked: BTreeSet::new(),
            listing_failure: None,
            retry_at: None,
            probe_at: None,
        };
        links.apply(links.look_up(links.interfaces.indexes()), None);
        links.plan_retry();
        Ok(links)
    }

    /// Waits until it is time for [`Self::follow`].
    pub async fn changed(&mut self) -> Result<(), ServeError> {
        loop {
            let deadline = self.retry_at.into_iter().chain(self.probe_at).min();
            tokio::select! {
                news = self.interfaces.wait() => return Ok(news?),
                failure = self.tasks.failure() => return Err(failure),
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => return Ok(()),
                () = self.daemon.send_refused.notified() => {
                    self.probe_at.get_or_insert(Instant::now() + FIRST_PROBE);
                }
            }
        }
    }

    /// Takes in what has changed, and with `config` a new configuration.
    pub async fn follow(&mut self, mut config: Option<Config>) {
        sleep(SETTLE).await;
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= Instant::now());
        let failure = self.interfaces.catch_up().err().map(|error| format!("cannot list the interfaces: {error}"));
        if let Some(failure) = &failure
            && self.listing_failure.as_ref() != Some(failure)
        {
            warn!("{failure}");
        }
        self.listing_failure = failure;
        let changes = self.interfaces.take_changes();
        self.rejoin(&changes);
        let mut due = changes.touched.clone();
        if is_due(self.probe_at) {
            due.extend(self.probe());
        }
        if is_due(self.retry_at) {
            self.retry_at = None;
            due.extend(&self.unsettled);
        }
        if let Some(config) = &config {
            self.wanted = config.interfaces();
            due.extend(self.interfaces.indexes());
        }
        let interfaces = self.look_up(due.into_iter());
        if let Some(meanwhile) = self.meanwhile(&interfaces, &changes) {
            self.apply(meanwhile, config.take());
        }
        if !interfaces.is_empty() || config.is_some() {
            self.apply(interfaces, config);
        }
        self.plan_retry();
    }

    fn plan_retry(&mut self) {
        if self.listing_failure.is_some() || !self.unsettled.is_empty() {
            self.retry_at.get_or_insert(Instant::now() + RETRY);
        }
    }

    fn look_up(&self, indexes: impl Iterator<Item = u32>) -> Vec<InterfaceChange> {
        let state = |index| self.interfaces.get(index).map_or(InterfaceChange::Gone(index), InterfaceChange::Present);
        indexes.map(state).collect()
    }

    /// Renews the memberships that the kernel may have forgotten. One that cannot be renewed starts from nothing.
    fn rejoin(&mut self, changes: &Changes) {
        for &(interface, family) in &changes.interrupted {
            let id = GroupId { interface, family };
            let Some(member) = self.members.get(&id) else { continue };
            if member.group.rejoin().is_err() {
                self.leave(id);
            }
        }
    }

    /// The interfaces as they were in between, if some lost their link or a family and already have it back. The proxy
    /// must learn of that to forget what may be stale, and to ask again.
    fn meanwhile(&self, interfaces: &[InterfaceChange], changes: &Changes) -> Option<Vec<InterfaceChange>> {
        let mut meanwhile = interfaces.to_vec();
        for change in &mut meanwhile {
            let InterfaceChange::Present(interface) = change else { continue };
            let (index, Ok(families)) = (interface.index, interface.multicast.clone()) else { continue };
            if !Families::BOTH.iter().any(|family| self.members.contains_key(&GroupId { interface: index, family })) {
                continue;
            }
            let steady = families.iter().filter(|&family| !changes.interrupted.contains(&(index, family))).collect();
            if changes.flapped.contains(&index) {
                interface.multicast = Err(Unusable::NoCarrier);
            } else if steady != Families::NONE {
                interface.multicast = Ok(steady);
            }
        }
        (meanwhile != interfaces).then_some(meanwhile)
    }

    /// Tries each group to which sending was refused. Returns the interfaces on which that changes what is blocked.
    fn probe(&mut self) -> Vec<u32> {
        let mut suspects = self.daemon.with(|state, _| mem::take(&mut state.refused));
        suspects.extend(&self.blocked);
        suspects.retain(|id| self.members.get(id).is_some_and(|member| member.group.is_blocked()));
        self.probe_at = (!suspects.is_empty()).then(|| Instant::now() + PROBE_INTERVAL);
        let before = mem::replace(&mut self.blocked, suspects);
        before.symmetric_difference(&self.blocked).map(|id| id.interface).collect()
    }

    /// Joins and leaves groups as `changes` call for, and tells the proxy. Only the telling holds it up.
    fn apply(&mut self, mut changes: Vec<InterfaceChange>, config: Option<Config>) {
        let mut unused = Vec::new();
        for change in &mut changes {
            let (index, mut used) = (change.index(), Families::NONE);
            self.unsettled.remove(&index);
            if let InterfaceChange::Present(interface) = change
                && let Ok(families) = interface.multicast
                && self.wanted.matches(&interface.name)
            {
                used = families;
                self.connect(interface, families);
            }
            unused.extend(Families::BOTH.without(used).iter().map(|family| GroupId { interface: index, family }));
        }
        self.daemon.with(|state, now| {
            let is_reload = config.is_some();
            state.proxy.apply(now, changes, config);
            // A parent tells a replay by the time of its signature, so a new NS set must not get an old one.
            if is_reload && let Some(keyring) = state.proxy.site().zones.keyring.clone() {
                state.proxy.set_keys(now, unix_time(), Some(keyring));
            }
        });
        unused.retain(|id| self.members.contains_key(id));
        for id in unused {
            // A link that is no longer served may have goodbyes to send.
            let is_parting = |proxy: &Proxy| {
                proxy.sources().link_at(id.interface).is_none() && proxy.shares().speaks_on(id.interface)
            };
            match self.daemon.with(|state, _| is_parting(&state.proxy)) {
                true => drop(self.unsettled.insert(id.interface)),
                false => self.leave(id),
            }
        }
    }

    /// Joins the groups of `families` on `interface`, and leaves it with those that work.
    fn connect(&mut self, interface: &mut Interface, families: Families) {
        let (mut working, mut blocked) = (Families::NONE, Families::NONE);
        let mut faults = Vec::new();
        for family in families.iter() {
            let id = GroupId { interface: interface.index, family };
            match self.join(id) {
                Ok(()) if self.blocked.contains(&id) => blocked = blocked.with(family),
                Ok(()) => working = working.with(family),
                Err(error) => {
                    faults.push(explain_join(family, &error));
                    self.unsettled.insert(interface.index);
                }
            }
        }
        if blocked != Families::NONE {
            faults.push(explain_firewall(blocked));
        }
        if working == Families::NONE {
            interface.multicast = Err(Unusable::Socket(faults.join("; ")));
        } else {
            interface.multicast = Ok(working);
            interface.impairment = faults.pop();
        }
    }

    fn join(&mut self, id: GroupId) -> io::Result<()> {
        if self.members.contains_key(&id) {
            return Ok(());
        }
        let group = Arc::new(Group::join(id)?);
        let read = self.daemon.clone().read_group(id.interface, group.clone());
        let reader = self.tasks.spawn(&Handle::current(), "a link's reader", read);
        self.members.insert(id, Membership { group: group.clone(), reader });
        self.daemon.with(|state, _| state.groups.insert(id, group));
        Ok(())
    }

    fn leave(&mut self, id: GroupId) {
        let Some(member) = self.members.remove(&id) else { return };
        self.daemon.with(|state, _| state.groups.remove(&id));
        self.blocked.remove(&id);
        member.group.leave();
        member.reader.abort();
    }
}

fn version(family: Family) -> &'static str {
    if family == Family::V4 { "IPv4" } else { "IPv6" }
}

fn explain_join(family: Family, error: &io::Error) -> String {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => "; another program holds UDP port 5353 without sharing it (`ss -ulpn` names it)",
        _ => "",
    };
    format!("cannot join the {} mDNS group: {error}{remedy}", version(family))
}

fn explain_firewall(families: Families) -> String {
    let versions: Vec<_> = families.iter().map(version).collect();
    format!(
        "this machine's firewall refuses to send mDNS over {}; let UDP to port 5353 out on this interface",
        versions.join(" and ")
    )
}
