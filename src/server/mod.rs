//! The daemon: sockets, interfaces, signals and the clock, around a [`Proxy`].
//!
//! The main thread serves UDP, multicast and timers. Connections run on other threads.

mod bind;
mod hub;
mod interfaces;
mod links;
mod multicast;
mod outbox;
mod stream;
mod udp;

use std::io;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::Type;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use self::bind::bind_all;
use self::hub::Hub;
pub use self::interfaces::list_interfaces;
use self::links::Links;
use self::udp::Udp;
use crate::config::Config;
use crate::proxy::Proxy;
use crate::zone::Site;

/// Why the daemon cannot run.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ServeError(String);

impl From<io::Error> for ServeError {
    fn from(error: io::Error) -> Self {
        Self(format!("the system refused what the proxy needs to run: {error}"))
    }
}

/// Serves until SIGTERM or SIGINT. `on_ready` is called once, when clients can ask.
pub fn serve(config: Config, on_ready: impl FnOnce(&Site)) -> Result<(), ServeError> {
    // Half a proxy is worse than none: the service manager restarts a dead one.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).ok();
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = Builder::new_multi_thread().worker_threads((cores - 1).clamp(1, 4)).enable_all().build()?;
    Builder::new_current_thread().enable_all().build()?.block_on(run(config, workers.handle(), on_ready))
}

async fn run(config: Config, workers: &Handle, on_ready: impl FnOnce(&Site)) -> Result<(), ServeError> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let listen = config.listen.clone();
    let udp = bind_all(&listen.addresses, listen.dns_port, "dns-port", Type::DGRAM)?;
    let tcp = bind_all(&listen.addresses, listen.dns_port, "dns-port", Type::STREAM)?;
    let udp = udp.into_iter().map(|(socket, bound)| Udp::new(socket, bound).map(Arc::new));
    let udp = udp.collect::<io::Result<Vec<_>>>()?;

    let hub = Hub::new(Proxy::new(config, rand::make_rng()), udp.clone());
    let mut links = Links::start(hub.clone())?;
    udp.into_iter().for_each(|udp| drop(tokio::spawn(udp.run(hub.clone()))));
    for (socket, address) in tcp {
        let _on_workers = workers.enter();
        workers.spawn(stream::accept(hub.clone(), TcpListener::from_std(socket.into())?));
        info!("listening on {address}");
    }
    let clock = hub.clone();
    tokio::spawn(async move { clock.keep_time().await });
    hub.with(|state, _| on_ready(state.proxy.site()));

    loop {
        tokio::select! {
            changed = links.changed() => {
                changed?;
                links.follow().await;
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    info!("stopping");
    Ok(())
}
