//! Reads the configuration again, and all that it calls for, before any of it is put to use.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use tokio::sync::oneshot;
use tracing::{info, warn};

use super::hub::Hub;
use super::names::read_names;
use super::ports::Ports;
use super::signing::obtain_keys;
use super::{Reload, log_shares, obtain_identity, raise_file_limit};
use crate::config::{Config, Listen, ShareConfig};
use crate::delegation::unix_time;
use crate::share::Revision;

/// The new configuration, and the ports if it has the first zone.
type Prepared = Result<(Config, Option<Ports>), Box<dyn Error + Send + Sync>>;

/// Does the reading on a thread of its own, one reload at a time, so that a large file or a slow disk holds up nobody.
pub(super) struct Reloader {
    hub: Arc<Hub>,
    reload: Reload,
    pending: Option<oneshot::Receiver<Prepared>>,
}

/// What a reload needs to know of the configuration in force.
struct Old {
    listen: Listen,
    state_dir: PathBuf,
    shares: Vec<ShareConfig>,
    has_zones: bool,
}

impl Reloader {
    pub fn new(hub: Arc<Hub>, reload: Reload) -> Self {
        Self { hub, reload, pending: None }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_none()
    }

    pub fn start(&mut self) {
        let (hub, reload) = (self.hub.clone(), self.reload.clone());
        let (sender, receiver) = oneshot::channel();
        // If there is no thread, the sender is dropped, which `finished` reports.
        thread::Builder::new().name("reload".into()).spawn(move || sender.send(prepare(&hub, &reload)).ok()).ok();
        self.pending = Some(receiver);
    }

    /// Waits for the reload that was started, or for ever if none was.
    pub async fn finished(&mut self) -> Prepared {
        let Some(pending) = &mut self.pending else { return std::future::pending().await };
        let prepared = pending.await;
        self.pending = None;
        prepared.map_err(|_| "the system refused a thread to read it on; raise TasksMax, and reload again")?
    }
}

/// Reads the new configuration, and if all of it is sound puts its certificate, keys and names to use.
fn prepare(hub: &Hub, reload: &Reload) -> Prepared {
    let mut config = reload()?;
    let old = hub.with(|state, _| {
        let config @ Config { listen, state_dir, shares, .. } = state.proxy.site().config();
        Old {
            listen: listen.clone(),
            state_dir: state_dir.clone(),
            shares: shares.clone(),
            has_zones: config.has_zones(),
        }
    });
    let old_pin = hub.with(|state, _| state.identity.as_ref().map(|identity| identity.pin));
    let is_signing = hub.with(|state, _| state.proxy.site().keyring().is_some());
    let has_named = hub.with(|state, _| state.proxy.shares().names().revision() != Revision::default());

    let listen = if hub.has_ports() { &old.listen } else { &config.listen };
    let listen = Listen { status: old.listen.status, ..listen.clone() };
    let fixed = [
        ("listen.addresses", config.listen.addresses != listen.addresses),
        ("listen.dns-port", config.listen.dns_port != listen.dns_port),
        ("listen.tls-port", config.listen.tls_port != listen.tls_port),
        ("listen.llq-port", config.listen.llq_port != listen.llq_port),
        ("listen.status", config.listen.status != listen.status),
        ("state-dir", config.state_dir != old.state_dir),
    ];
    for (key, _) in fixed.iter().filter(|(_, differs)| *differs) {
        warn!("the new `{key}` needs a restart");
    }
    (config.listen, config.state_dir) = (listen, old.state_dir.clone());

    let starts_sharing = old.shares.is_empty() && !config.shares.is_empty() && !has_named;
    let names = if starts_sharing { Some(read_names(&config.state_dir)?) } else { None };
    let ports = if config.has_zones() && !hub.has_ports() { Some(Ports::bind(&config.listen)?) } else { None };
    let identity = obtain_identity(&config)?;
    let keyring = obtain_keys(&config, !is_signing)?;

    if let Some(identity) = &identity
        && Some(identity.pin) != old_pin
    {
        info!("TLS pin: {}", identity.pin);
    }
    if old.has_zones && !config.has_zones() {
        warn!("there is no [[link]] any more; the DNS ports serve no zone, and closing them needs a restart");
    }
    if config.shares != old.shares {
        log_shares(&config);
    }
    hub.with(|state, now| {
        // A TLS port that outlasts the zones keeps its certificate.
        if identity.is_some() {
            state.identity = identity;
        }
        if let Some(names) = names {
            state.proxy.restore_names(names);
        }
        if state.proxy.site().keyring() != keyring.as_ref() {
            state.proxy.set_keys(now, unix_time(), keyring);
        }
    });
    hub.signing_enabled.notify_one();
    raise_file_limit(&config);
    Ok((config, ports))
}
