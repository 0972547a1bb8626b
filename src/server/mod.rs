//! The daemon: sockets, interfaces, signals and the clock, around a [`Proxy`].
//!
//! The main thread serves multicast, timers and TLS sessions, so that a change is pushed by the thread that heard it.
//! Each UDP socket has a thread. So have the log and a reload's reading. Workers run TLS handshakes, plain TCP and the
//! rest.

mod bind;
mod certificate;
mod control;
mod daemon;
mod health;
mod holders;
mod http;
mod identity;
pub mod journal;
mod links;
mod log;
mod multicast;
mod netlink;
mod outbox;
mod parent;
mod ports;
mod reload;
mod remotes;
mod share_files;
mod signing;
mod stream;
mod supervisor;
mod survey;
mod tasks;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use socket2::Type;
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

pub use self::bind::Port;
use self::bind::{bind_all, ensure_free};
pub use self::certificate::Certificate;
pub use self::control::{Control, ReloadOutcome};
use self::daemon::Daemon;
pub use self::holders::Holder;
pub use self::identity::TlsIdentity;
use self::links::Links;
pub use self::log::Log;
pub use self::netlink::list_interfaces;
pub use self::parent::serve_parent;
use self::ports::Ports;
use self::reload::{Prepared, Reloader};
use self::remotes::RemoteTasks;
pub use self::remotes::check_trust;
pub use self::share_files::read_names;
use self::share_files::{ShareFiles, read_clients};
use self::signing::{MissingKeys, obtain_keys};
use self::stream::Listener;
use self::supervisor::Supervisor;
use self::tasks::Tasks;
use crate::config::{Config, ConfigError};
use crate::delegation::child::maintain;
use crate::delegation::key_file::KeyFile;
use crate::delegation::unix_time;
use crate::proxy::Proxy;
use crate::site::{Site, Sources};

/// How long to wait for clients to leave: a little more than the five seconds of RFC 8490 §6.6.1.
const FAREWELL: Duration = Duration::from_millis(5200);
/// File descriptors for the links' sockets, for refused sessions and for ourselves.
const OTHER_FILES: usize = 1500;

/// Reads the configuration again.
pub type Reload = Arc<dyn Fn() -> Result<Config, ConfigError> + Send + Sync>;

/// Why the daemon cannot run.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    /// Somebody must mend it. To try again could do harm, as by taking a port while its owner restarts.
    #[error("{0}")]
    Lasting(String),
    /// A later start may well succeed, as when an address comes late at boot.
    #[error("{0}")]
    Passing(String),
}

impl ServeError {
    /// The units start the daemon again after 75, which is `EX_TEMPFAIL`, and not after 1.
    pub fn exit_status(&self) -> i32 {
        match self {
            Self::Lasting(_) => 1,
            Self::Passing(_) => 75,
        }
    }

    fn lost(what: String) -> Self {
        Self::Passing(format!(
            "{what}, and nothing is served without it; start linkzone again, and report this as a bug"
        ))
    }
}

impl From<io::Error> for ServeError {
    fn from(error: io::Error) -> Self {
        Self::Passing(format!("the system refused what the proxy needs to run: {error}"))
    }
}

/// Serves until SIGTERM or SIGINT. `reload` gives the configuration at each reload, and `on_ready` is called once, when
/// clients can ask.
pub fn serve(config: Config, reload: Reload, on_ready: impl FnOnce(&Site, &Sources)) -> Result<(), ServeError> {
    abort_on_panic();
    raise_file_limit(&config);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // The thread that writes the state files is kept between its writes.
    let mut workers = Builder::new_multi_thread();
    workers.worker_threads((cores - 1).clamp(1, 4)).thread_keep_alive(Duration::from_secs(7200));
    let (workers, main) = (workers.enable_all().build()?, Builder::new_current_thread().enable_all().build()?);
    let result = main.block_on(run(config, reload, workers.handle(), on_ready));
    drop(main);
    // A look-up by the system's resolver cannot be cancelled, and is not worth waiting for.
    workers.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn run(
    config: Config,
    reload: Reload,
    workers: &Handle,
    on_ready: impl FnOnce(&Site, &Sources),
) -> Result<(), ServeError> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    ensure_free(&Port::all(&config))?;
    let control = control::listen()?;
    let (names, clients) = match config.shares.is_empty() {
        true => Default::default(),
        false => (read_names(&config.state_dir)?, read_clients(&config.state_dir)),
    };
    let ports = if config.has_zones() { Some(Ports::bind(&config.listen)?) } else { None };
    let status = config.listen.status.map(|it| bind_all(&[it.ip()], it.port(), "status", Type::STREAM)).transpose()?;
    let identity = obtain_identity(&config)?;
    if let Some(identity) = &identity {
        info!("TLS pin: {}", identity.pin);
    }
    let keyring = obtain_keys(&config, MissingKeys::Create).map_err(|error| ServeError::Lasting(error.to_string()))?;
    let (state_dir, interfaces) = (config.state_dir.clone(), config.interfaces());
    log_shares(&config);

    let daemon = Daemon::new(Proxy::new(config, rand::make_rng()), identity);
    daemon.with(|state, now| {
        state.proxy.shares_mut().set_time(now, unix_time());
        state.proxy.shares_mut().restore(names, clients);
        state.proxy.set_keys(now, unix_time(), keyring);
    });
    health::log_certificate(&daemon);
    let mut links = Links::start(daemon.clone(), interfaces)?;
    let mut tasks = Tasks::default();
    match ports {
        Some(ports) => ports.serve(&daemon, &mut tasks, workers)?,
        None => info!("there is no [[link]], so no DNS port is opened"),
    }
    for (socket, address) in status.into_iter().flatten() {
        let _on_workers = workers.enter();
        tasks.spawn(workers, "the status listener", http::accept(daemon.clone(), Listener::new(socket)?));
        info!("status page at http://{address}/");
    }
    let (key_file, (served, news)) = (KeyFile::new(&state_dir), watch::channel(None));
    tasks.spawn(workers, "the follower of the key file", signing::follow(daemon.clone(), key_file.clone(), served));
    tasks.spawn(workers, "the maintainer of the delegations", maintain(news, key_file));
    let keeper = ShareFiles::new(daemon.clone(), state_dir);
    tasks.spawn(workers, "the keeper of the names", keeper.clone().keep_names());
    tasks.spawn(workers, "the keeper of the clients", keeper.clone().keep_clients());
    let reloaded = Arc::new(Notify::new());
    tasks.spawn(workers, "the follower of the remotes", RemoteTasks::new(daemon.clone()).run(reloaded.clone()));
    tasks.spawn(workers, "the watch on the certificate", health::watch_certificate(daemon.clone()));
    let (asks, mut askers) = mpsc::channel(1);
    tasks.spawn(&Handle::current(), "the control socket", control::accept(control, daemon.clone(), asks));
    let clock = daemon.clone();
    tasks.spawn(&Handle::current(), "the clock", async move { clock.keep_time().await });
    daemon.with(|state, _| on_ready(state.proxy.site(), state.proxy.sources()));
    let mut reloader = Reloader::new(daemon.clone(), reload);
    let mut supervisor = Supervisor::new();
    supervisor.ready();

    loop {
        tokio::select! {
            changed = links.changed() => {
                changed?;
                links.follow(None).await;
            }
            failure = tasks.failure() => return Err(failure),
            // A signal that comes during a reload waits, and starts another.
            _ = hang_up.recv(), if reloader.is_idle() => {
                supervisor.reloading();
                reloader.start(None);
            }
            Some(asker) = askers.recv(), if reloader.is_idle() => {
                supervisor.reloading();
                reloader.start(Some(asker));
            }
            prepared = reloader.finished() => {
                let outcome = match prepared {
                    Ok(Prepared { config, ports, warnings }) => {
                        links.follow(Some(config)).await;
                        if let Some(ports) = ports {
                            ports.serve(&daemon, &mut tasks, workers)?;
                        }
                        reloaded.notify_one();
                        ReloadOutcome { refusal: None, warnings }
                    }
                    Err(error) => ReloadOutcome { refusal: Some(error.to_string()), warnings: Vec::new() },
                };
                supervisor.reloaded(outcome.refusal.as_deref());
                reloader.conclude(outcome);
            }
            // This is the thread that serves the links. The watchdog is fed only if a worker gets at the proxy too.
            () = supervisor.due() => {
                let daemon = daemon.clone();
                workers.spawn(async move { daemon.with(|_, _| ()) }).await.map_err(io::Error::other)?;
                supervisor.alive();
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    info!("stopping");
    supervisor.stopping();
    drop((askers, reloader));
    daemon.with(|state, now| state.proxy.shut_down(now));
    keeper.save().await;
    let all_gone = async {
        while daemon.with(|state, _| state.proxy.connections() + state.proxy.shares().goodbyes_owed()) > 0 {
            sleep(Duration::from_millis(20)).await;
        }
    };
    // A second signal is from someone who will not wait.
    tokio::select! {
        _ = timeout(FAREWELL, all_gone) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}

/// Half a daemon is worse than none: the service manager restarts a dead one.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let trace = Backtrace::capture();
        let trace = if trace.status() == BacktraceStatus::Captured { format!("\n{trace}") } else { String::new() };
        Log::last_words(&format!("linkzone {panic}{trace}"));
        std::process::abort();
    }));
}

/// Without a zone or a TLS port, no certificate is read or made.
fn obtain_identity(config: &Config) -> Result<Option<TlsIdentity>, ServeError> {
    if config.has_zones() && config.listen.tls_port.is_some() {
        TlsIdentity::obtain(config).map(Some)
    } else {
        Ok(None)
    }
}

fn log_shares(config: &Config) {
    for share in &config.shares {
        info!("sharing {share}");
    }
}

/// Raises the limit on open files as far as we may, and says so if the caps on connections do not fit in it.
fn raise_file_limit(config: &Config) {
    let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let connections = if config.has_zones() { config.limits.sessions + config.limits.tcp_connections } else { 0 };
    let needed = (connections + OTHER_FILES) as rlim_t;
    let raise = |to| setrlimit(Resource::RLIMIT_NOFILE, to, to).is_ok();
    if !raise(needed.max(hard)) && raise(hard) && config.has_zones() {
        warn!("only {hard} files may be open, and [limits] needs {needed}: raise LimitNOFILE or lower `sessions`");
    }
}
