//! Opens a session over TLS, and gives handles on it and on its subscriptions.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::discovery::Target;
use super::driver::Driver;
use super::holds::{Hold, Holds};
use super::pace::Pace;
use super::trust::{Tls, handshake_error};
use super::{Error, Name, Question, Record, Trust};
use crate::support::lock;
use crate::wire::Notification;

/// For TCP and TLS at one address, and again for the session to begin.
pub(super) const OPEN_WAIT: Duration = Duration::from_secs(4);
/// Most resolvers have no DNS Push, and many drop the attempt without a word.
const RESOLVER_WAIT: Duration = Duration::from_secs(1);
const RESOLVER_HOLD: Duration = Duration::from_mins(5);
/// Finds a server that died without a word within a minute.
const TCP_KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10)).with_retries(3);

/// A handle on an open session.
#[derive(Clone, Debug)]
pub(super) struct Connection(mpsc::UnboundedSender<Command>);

/// An accepted subscription. Dropping it unsubscribes.
#[derive(Debug)]
pub(super) struct Subscription {
    /// The server's name and port.
    pub server: String,
    pub question: Question,
    pub changes: mpsc::Receiver<Vec<Notification>>,
    pub ended: oneshot::Receiver<Error>,
    pub connection: Connection,
}

/// A request that is dropped without one has to try another session.
type Answer = Result<Subscription, Hold>;

#[derive(Debug)]
pub(super) enum Command {
    Subscribe(Question, Request),
    Unsubscribe(Question),
    Reconfirm(Record),
    Close,
}

#[derive(Debug)]
pub(super) struct Request {
    pub zone: Name,
    pub answer: oneshot::Sender<Answer>,
    pub connection: Connection,
}

impl Connection {
    /// Opens a session. Each failure, now or later, is noted in `holds`.
    pub async fn open(tls: &Tls, pace: Pace, target: &Target, holds: &Arc<Mutex<Holds>>) -> Result<Self, Hold> {
        let wait = if target.name.is_some() { OPEN_WAIT } else { RESOLVER_WAIT };
        let (sender, commands) = mpsc::unbounded_channel();
        let started = match connect(tls, target, wait).await {
            Ok(stream) => Driver::new(target.to_string(), stream, Arc::clone(holds), pace).start(commands, wait).await,
            Err(error) => Err(lock(holds).back_off(Instant::now(), Duration::ZERO, rand::random(), error)),
        };
        match started {
            Ok(()) => Ok(Self(sender)),
            Err(hold) if target.name.is_some() => Err(hold),
            Err(hold) => Err(lock(holds).set(Instant::now(), None, RESOLVER_HOLD, hold.error)),
        }
    }

    /// Subscribes to `question`, which is in `zone`. `None` if it takes another session.
    pub async fn subscribe(&self, question: &Question, zone: &Name) -> Option<Answer> {
        let (answer, answered) = oneshot::channel();
        self.send(Command::Subscribe(
            question.clone(),
            Request { zone: zone.clone(), answer, connection: self.clone() },
        ));
        answered.await.ok()
    }

    pub fn reconfirm(&self, record: Record) {
        self.send(Command::Reconfirm(record));
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    pub async fn close(&self) {
        self.send(Command::Close);
        self.0.closed().await;
    }

    /// A session that is over has nothing left to do.
    fn send(&self, command: Command) {
        self.0.send(command).ok();
    }
}

impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}

impl Subscription {
    /// The next changes, or why there will be no more. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Vec<Notification>, Error> {
        let changes = self.changes.recv().await;
        changes.ok_or_else(|| self.ended.try_recv().unwrap_or(Error::unavailable(&self.server, "we fell behind it")))
    }

    pub fn reconfirm(&self, record: Record) {
        self.connection.reconfirm(record);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.changes.close();
        self.connection.send(Command::Unsubscribe(self.question.clone()));
    }
}

/// Tries each address of `target` for `wait`.
pub(super) async fn connect(tls: &Tls, target: &Target, wait: Duration) -> Result<TlsStream<TcpStream>, Error> {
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
