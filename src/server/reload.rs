//! Reads the configuration again, and all that it calls for, before any of it is put to use.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use tokio::sync::oneshot;
use tracing::{error, info, warn};

use super::control::{ReloadCaller, ReloadOutcome};
use super::daemon::Daemon;
use super::ports::Ports;
use super::share_files::read_names;
use super::signing::{MissingKeys, obtain_keys};
use super::{Reload, check_trust, health, log_shares, obtain_identity, raise_file_limit};
use crate::config::{Config, Listen, ShareConfig};
use crate::delegation::unix_time;
use crate::share::{Memory, Revision};

type ReloadRefusal = Box<dyn Error + Send + Sync>;

/// A sound configuration, whose certificate, keys and names are in use already.
pub(super) struct Prepared {
    pub config: Config,
    /// The ports, if it has the first zone.
    pub ports: Option<Ports>,
    /// These are in the log already.
    pub warnings: Vec<String>,
}

/// Does the reading on a thread of its own, one reload at a time, so that a large file or a slow disk holds up nobody.
pub(super) struct Reloader {
    daemon: Arc<Daemon>,
    reload: Reload,
    pending: Option<oneshot::Receiver<Result<Prepared, ReloadRefusal>>>,
    /// Who waits for the outcome, unless a signal began the reload.
    asker: Option<ReloadCaller>,
}

/// What a reload needs to know of the configuration in force.
struct InForce {
    listen: Listen,
    state_dir: PathBuf,
    shares: Vec<ShareConfig>,
    has_zones: bool,
}

impl Reloader {
    pub fn new(daemon: Arc<Daemon>, reload: Reload) -> Self {
        Self { daemon, reload, pending: None, asker: None }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_none()
    }

    pub fn start(&mut self, asker: Option<ReloadCaller>) {
        let (daemon, reload, is_asked) = (self.daemon.clone(), self.reload.clone(), asker.is_some());
        let read = move || {
            let config = reload()?;
            // Whoever waits for the outcome can mend a `ca` at once. After a signal it is logged, as at the start.
            if is_asked {
                config.remotes.iter().try_for_each(check_trust)?;
            }
            prepare(&daemon, config)
        };
        let (sender, receiver) = oneshot::channel();
        // If there is no thread, the sender is dropped, which `finished` reports.
        thread::Builder::new().name("reload".into()).spawn(move || sender.send(read()).ok()).ok();
        (self.pending, self.asker) = (Some(receiver), asker);
    }

    /// Waits for the reload that was started, or for ever if none was.
    pub async fn finished(&mut self) -> Result<Prepared, ReloadRefusal> {
        let Some(pending) = &mut self.pending else { return std::future::pending().await };
        let prepared = pending.await;
        self.pending = None;
        prepared.map_err(|_| "the system refused a thread to read it on; raise TasksMax, and reload again")?
    }

    /// Tells the status, the log and the asker how it went.
    pub fn conclude(&mut self, outcome: ReloadOutcome) {
        self.daemon.with(|state, _| {
            state.reloads.failures += u64::from(outcome.refusal.is_some());
            state.reloads.problem.clone_from(&outcome.refusal);
        });
        match &outcome.refusal {
            None => info!("reloaded the configuration"),
            Some(refusal) => error!("not reloaded, the old configuration stays in force: {refusal}"),
        }
        if let Some(asker) = self.asker.take() {
            asker.send(outcome).ok();
        }
    }
}

/// Reads what `config` calls for, and if all of that is sound puts its certificate, keys and names to use.
fn prepare(daemon: &Daemon, mut config: Config) -> Result<Prepared, ReloadRefusal> {
    for warning in &config.warnings {
        warn!("{warning}");
    }
    let old = daemon.with(|state, _| {
        let config @ Config { listen, state_dir, shares, .. } = &state.proxy.site().config;
        InForce {
            listen: listen.clone(),
            state_dir: state_dir.clone(),
            shares: shares.clone(),
            has_zones: config.has_zones(),
        }
    });
    let old_pin = daemon.with(|state, _| state.identity.as_ref().map(|identity| identity.pin));
    let is_signing = daemon.with(|state, _| state.proxy.site().zones.keyring.is_some());
    let has_named = daemon.with(|state, _| state.proxy.shares().names().revision() != Revision::default());

    let listen = if daemon.has_ports() { &old.listen } else { &config.listen };
    let listen = Listen { status: old.listen.status, ..listen.clone() };
    let fixed = [
        ("listen.addresses", config.listen.addresses != listen.addresses),
        ("listen.dns-port", config.listen.dns_port != listen.dns_port),
        ("listen.tls-port", config.listen.tls_port != listen.tls_port),
        ("listen.llq-port", config.listen.llq_port != listen.llq_port),
        ("listen.status", config.listen.status != listen.status),
        ("state-dir", config.state_dir != old.state_dir),
    ];
    let changed = fixed.iter().filter(|(_, differs)| *differs);
    let mut warnings: Vec<_> = changed.map(|(key, _)| format!("the new `{key}` needs a restart")).collect();
    (config.listen, config.state_dir) = (listen, old.state_dir.clone());

    let starts_sharing = old.shares.is_empty() && !config.shares.is_empty() && !has_named;
    let names = if starts_sharing { Some(read_names(&config.state_dir)?) } else { None };
    let ports = if config.has_zones() && !daemon.has_ports() { Some(Ports::bind(&config.listen)?) } else { None };
    let if_missing = if is_signing { MissingKeys::Fail } else { MissingKeys::Create };
    let keyring = obtain_keys(&config, if_missing)?;
    // This comes last, as it may replace the self-signed certificate on disk.
    let identity = obtain_identity(&config)?;

    if let Some(identity) = &identity
        && Some(identity.pin) != old_pin
    {
        info!("TLS pin: {}", identity.pin);
    }
    if old.has_zones && !config.has_zones() {
        warnings.push(
            "there is no [[link]] any more; the DNS ports serve no zone, and closing them needs a restart".into(),
        );
    }
    for warning in &warnings {
        warn!("{warning}");
    }
    if config.shares != old.shares {
        log_shares(&config);
    }
    daemon.with(|state, now| {
        // A TLS port that outlasts the zones keeps its certificate.
        if identity.is_some() {
            state.identity = identity;
        }
        if let Some(names) = names {
            state.proxy.shares_mut().restore(names, Memory::default());
        }
        if state.proxy.site().zones.keyring.as_ref() != keyring.as_ref() {
            state.proxy.set_keys(now, unix_time(), keyring);
        }
    });
    daemon.signing_enabled.notify_one();
    raise_file_limit(&config);
    warnings.extend(health::log_certificate(daemon));
    Ok(Prepared { config, ports, warnings })
}
