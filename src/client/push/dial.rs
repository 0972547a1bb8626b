//! Connects to a server over TLS, and starts a session there.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::connection::Connection;
use super::driver::Driver;
use super::holds::{Backoff, Backoffs};
use super::pace::Pace;
use super::trust::{Tls, handshake_error};
use crate::client::lookup::discovery::Target;
use crate::client::{Error, Trust};
use crate::support::lock;

/// For TCP and TLS at one address, and again for the session to begin.
pub(crate) const OPEN_WAIT: Duration = Duration::from_secs(4);
/// Most resolvers have no DNS Push, and many drop the attempt without a word.
const RESOLVER_WAIT: Duration = Duration::from_secs(1);
const RESOLVER_HOLD: Duration = Duration::from_mins(5);
/// Finds a server that died without a word within a minute.
const TCP_KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10)).with_retries(3);

/// Opens a session. Each failure, now or later, is noted in `holds`.
pub(super) async fn open(
    tls: &Tls,
    pace: Pace,
    target: &Target,
    holds: &Arc<Mutex<Backoffs>>,
) -> Result<Connection, Backoff> {
    let wait = if target.name.is_some() { OPEN_WAIT } else { RESOLVER_WAIT };
    let (sender, commands) = mpsc::unbounded_channel();
    let started = match connect(tls, target, wait).await {
        Ok(stream) => Driver::new(target.to_string(), stream, Arc::clone(holds), pace).start(commands, wait).await,
        Err(error) => Err(lock(holds).back_off(Instant::now(), Duration::ZERO, rand::random(), error)),
    };
    match started {
        Ok(()) => Ok(Connection::new(sender)),
        Err(hold) if target.name.is_some() => Err(hold),
        Err(hold) => Err(lock(holds).set(Instant::now(), None, RESOLVER_HOLD, hold.error)),
    }
}

/// Tries each address of `target` for `wait`.
pub(crate) async fn connect(tls: &Tls, target: &Target, wait: Duration) -> Result<TlsStream<TcpStream>, Error> {
    let tls = match target.tlsa.clone() {
        // A configuration of its own resumes no session, which would skip the check against today's records.
        Some(records) => Trust::Dane.connector(records?)?,
        None => tls.config()?,
    };
    let attempt = async |address: SocketAddr| {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TCP_KEEPALIVE)?;
        let name = target.name.as_ref().and_then(|it| ServerName::try_from(it.readable()).ok());
        TlsConnector::from(Arc::clone(&tls)).connect(name.unwrap_or(address.ip().into()), stream).await
    };
    let mut errors = Vec::new();
    for &address in &target.addresses {
        match timeout(wait, attempt(address)).await.unwrap_or(Err(io::ErrorKind::TimedOut.into())) {
            Ok(stream) => return Ok(stream),
            Err(error) => errors.push(handshake_error(target, &error)),
        }
    }
    let telling = errors.into_iter().min_by_key(|it| !it.is_certificate());
    Err(telling.unwrap_or_else(|| Error::unavailable(target, "its name has no address")))
}
