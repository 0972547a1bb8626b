//! The DNS, LLQ and TLS ports, which are opened once there is a zone.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::{Socket, Type};
use tokio::runtime::Handle;
use tracing::info;

use super::ServeError;
use super::bind::bind_all;
use super::daemon::Daemon;
use super::stream::{self, Listener};
use super::tasks::Tasks;
use crate::config::Listen;
use crate::net::udp::Udp;

/// Sockets that are bound, and not yet read.
pub(super) struct Ports {
    udp: Vec<Udp>,
    tcp: Vec<(Socket, SocketAddr)>,
    tls_port: Option<u16>,
}

impl Ports {
    pub fn bind(listen: &Listen) -> Result<Self, ServeError> {
        let (mut udp, mut tcp) = (Vec::new(), Vec::new());
        let llq = listen.llq_port.filter(|&port| port != listen.dns_port).map(|port| ("llq-port", port));
        for (key, port) in [("dns-port", listen.dns_port)].into_iter().chain(llq) {
            udp.extend(bind_all(&listen.addresses, port, key, Type::DGRAM)?);
            tcp.extend(bind_all(&listen.addresses, port, key, Type::STREAM)?);
        }
        if let Some(port) = listen.tls_port {
            tcp.extend(bind_all(&listen.addresses, port, "tls-port", Type::STREAM)?);
        }
        let udp = udp.into_iter().map(|(socket, bound)| Udp::new(socket, bound)).collect::<io::Result<_>>()?;
        Ok(Self { udp, tcp, tls_port: listen.tls_port })
    }

    /// Starts to answer. Call it on the main thread, which is to serve the TLS sessions.
    pub fn serve(self, daemon: &Arc<Daemon>, tasks: &mut Tasks, workers: &Handle) -> io::Result<()> {
        daemon.serve_udp(self.udp)?;
        let main = Handle::current();
        for (socket, address) in self.tcp {
            let secure = Some(address.port()) == self.tls_port;
            let (runtime, handshakes) = if secure { (&main, Some(workers.clone())) } else { (workers, None) };
            let _on_runtime = runtime.enter();
            let listener = Listener::new(socket)?;
            tasks.spawn(runtime, "a listener", stream::accept(daemon.clone(), listener, handshakes));
            info!("listening on {address}{}", if secure { " (TLS)" } else { "" });
        }
        Ok(())
    }
}
