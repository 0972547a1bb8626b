//! The daemon around the parent's agent.

use std::io;

use socket2::Type;
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use super::bind::{Port, bind_all, ensure_free};
use super::supervisor::Supervisor;
use super::{ServeError, abort_on_panic};
use crate::config::ParentConfig;
use crate::delegation::parent;
use crate::net::udp::Udp;

/// Runs the agent until SIGTERM or SIGINT.
pub fn serve_parent(config: ParentConfig) -> Result<(), ServeError> {
    abort_on_panic();
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        ensure_free(&Port::both("port", &config.addresses, config.port))?;
        let [udp, tcp] = [Type::DGRAM, Type::STREAM].map(|kind| bind_all(&config.addresses, config.port, "port", kind));
        let udp = udp?.into_iter().map(|(socket, bound)| Udp::new(socket, bound)).collect::<io::Result<Vec<_>>>()?;
        let tcp =
            tcp?.into_iter().map(|(socket, _)| TcpListener::from_std(socket.into())).collect::<io::Result<_>>()?;
        let (port, mut supervisor) = (config.port, Supervisor::new());
        let mut tasks = parent::run(config, udp, tcp).map_err(ServeError::Lasting)?;
        info!("listening for notifications at port {port}");
        supervisor.ready();
        loop {
            tokio::select! {
                () = supervisor.due() => supervisor.alive(),
                _ = tasks.join_next() => return Err(ServeError::lost("a task of the agent has ended".into())),
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
            }
        }
        supervisor.stopping();
        Ok(())
    })
}
