//! Keeps the multicast sockets and the proxy in step with the interfaces.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::ServeError;
use super::hub::Hub;
use super::interfaces::{Changes, list_interfaces};
use super::multicast::Group;
use super::tasks::Tasks;
use crate::config::Config;
use crate::delegation::unix_time;
use crate::mdns::{Families, Family};
use crate::zone::{Interface, Layout, Network, Unusable};

/// Changes come in bursts, and one listing covers them all.
const SETTLE: Duration = Duration::from_millis(20);
/// When to try again after the kernel refused a listing or a socket.
const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Links {
    hub: Arc<Hub>,
    changes: Changes,
    readers: HashMap<(u32, Family), AbortHandle>,
    tasks: Tasks,
    /// What went wrong in the last pass.
    failures: BTreeSet<String>,
    /// A point in time, as the wait for it starts afresh at each tick of the watchdog.
    retry_at: Instant,
}

impl Links {
    pub fn start(hub: Arc<Hub>) -> io::Result<Self> {
        let (readers, tasks, failures) = Default::default();
        let mut links = Self { hub, changes: Changes::open()?, readers, tasks, failures, retry_at: Instant::now() };
        links.apply(list_interfaces()?, None);
        Ok(links)
    }

    /// Waits until it is time for [`Self::follow`].
    pub async fn changed(&mut self) -> Result<(), ServeError> {
        tokio::select! {
            news = self.changes.wait() => Ok(news?),
            failure = self.tasks.failure() => Err(failure),
            () = sleep_until(self.retry_at), if !self.failures.is_empty() => Ok(()),
        }
    }

    /// Takes in what has changed, and with `config` a new configuration.
    pub async fn follow(&mut self, mut config: Option<Config>) {
        sleep(SETTLE).await;
        let downs = self.changes.take_downs();
        let interfaces = match list_interfaces() {
            Ok(interfaces) => interfaces,
            Err(_) if config.is_some() => self.hub.with(|state, _| state.proxy.site().network().interfaces().to_vec()),
            Err(error) => return self.report([format!("cannot list the interfaces: {error}")].into()),
        };
        let has_flapped = |it: &Interface| {
            let was_up = Families::BOTH.iter().any(|family| self.readers.contains_key(&(it.index, family)));
            was_up && it.multicast.is_ok() && downs.contains(&it.index)
        };
        if interfaces.iter().any(has_flapped) {
            let mut while_down = interfaces.clone();
            while_down.iter_mut().filter(|it| has_flapped(it)).for_each(|it| it.multicast = Err(Unusable::NoCarrier));
            self.apply(while_down, config.take());
        }
        self.apply(interfaces, config);
    }

    fn apply(&mut self, mut interfaces: Vec<Interface>, config: Option<Config>) {
        let (hub, mut failures) = (self.hub.clone(), BTreeSet::new());
        let unused = hub.with(|state, now| {
            let layout =
                Layout::new(config.as_ref().unwrap_or(state.proxy.site().config()), &Network::new(interfaces.clone()));
            let mut old = state.groups.clone();
            for interface in interfaces.iter_mut().filter(|it| layout.plans.iter().any(|plan| *plan.id == it.name)) {
                let Ok(families) = interface.multicast else { continue };
                let (mut joined, mut failure) = (Families::NONE, String::new());
                for family in families.iter() {
                    let key = (interface.index, family);
                    match old.remove(&key).map_or_else(|| self.join(key), Ok) {
                        Ok(group) => {
                            state.groups.insert(key, group);
                            joined = joined.with(family);
                        }
                        Err(error) => {
                            failure = explain(family, &error);
                            failures.insert(format!("link {}: {failure}", interface.name.escape_debug()));
                        }
                    }
                }
                interface.multicast =
                    if joined == Families::NONE { Err(Unusable::Socket(failure)) } else { Ok(joined) };
            }
            let is_reload = config.is_some();
            state.proxy.update(now, Network::new(interfaces), config);
            // A parent tells a replay by the time of its signature, so a new NS set must not get an old one.
            if is_reload {
                state.proxy.set_keys(now, unix_time(), state.proxy.site().keyring().cloned());
            }
            old
        });
        // Only now, as a link that is no longer served may have had goodbyes to send.
        hub.with(|state, _| state.groups.retain(|key, _| !unused.contains_key(key)));
        unused.keys().filter_map(|key| self.readers.remove(key)).for_each(|reader| reader.abort());
        self.report(failures);
    }

    fn join(&mut self, (interface, family): (u32, Family)) -> io::Result<Arc<Group>> {
        let group = Arc::new(Group::join(interface, family)?);
        let reader = self.tasks.spawn(&Handle::current(), "a link's reader", group.clone().run(self.hub.clone()));
        self.readers.insert((interface, family), reader);
        Ok(group)
    }

    fn report(&mut self, failures: BTreeSet<String>) {
        failures.difference(&self.failures).for_each(|failure| warn!("{failure}"));
        (self.failures, self.retry_at) = (failures, Instant::now() + RETRY);
    }
}

fn explain(family: Family, error: &io::Error) -> String {
    let version = if family == Family::V4 { "IPv4" } else { "IPv6" };
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => "; another program holds UDP port 5353 without sharing it (`ss -ulpn` names it)",
        _ => "",
    };
    format!("cannot join the {version} mDNS group: {error}{remedy}")
}
