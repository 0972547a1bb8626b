//! Keeps one subscription at another proxy alive, and tells the remotes what comes of it.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::mpsc;
use tokio::time::sleep_until;

use crate::client::Error;
use crate::client::relay::{Line, Miss, Relay, RelayedSubscription, RemoteRoute};
use crate::remote::{Cause, News, Ticket};
use crate::support::{lock, unspecified_like};
use crate::wire::Question;

/// The session of a subscription, while that is live.
pub(super) type LineSlot = Arc<Mutex<Option<Line>>>;

/// News, and whom it is for.
pub(super) type Dispatch = (Arc<[Ticket]>, News);

pub(super) struct RemoteTask {
    pub news: mpsc::Sender<Dispatch>,
    /// Where this proxy itself listens for TLS.
    pub own_ports: Arc<[SocketAddr]>,
    pub relay: Relay,
    pub question: Question,
    /// One for each ticket.
    pub leads: Vec<RemoteRoute>,
    pub tickets: Arc<[Ticket]>,
    pub line: LineSlot,
}

impl RemoteTask {
    /// Runs until the task is aborted.
    pub async fn run(self) {
        let mut reported = None;
        loop {
            // A handshake needs kilobytes, which thousands of live subscriptions should not keep.
            let miss = match Box::pin(self.subscribe()).await {
                Ok(stream) => {
                    reported = None;
                    Miss { error: self.listen(stream).await, retry: Instant::now() }
                }
                Err(Some(miss)) => miss,
                Err(None) => return,
            };
            if reported.as_ref() != Some(&miss.error) {
                self.tell(News::Failed(explain(&miss.error))).await;
                reported = Some(miss.error);
            }
            sleep_until(miss.retry.into()).await;
        }
    }

    /// The miss is that of the first lead.
    async fn subscribe(&self) -> Result<RelayedSubscription, Option<Miss>> {
        let mut first_miss = None;
        for lead in &self.leads {
            match self.relay.subscribe(lead, &self.question, |address| self.is_own(address)).await {
                Ok(stream) => return Ok(stream),
                Err(miss) => first_miss = first_miss.or(Some(miss)),
            }
        }
        Err(first_miss)
    }

    async fn listen(&self, mut stream: RelayedSubscription) -> Error {
        *lock(&self.line) = Some(stream.line());
        self.tell(News::Subscribed(stream.server().to_owned())).await;
        let error = loop {
            match stream.next().await {
                Ok(changes) => self.tell(News::Changes(changes)).await,
                Err(error) => break error,
            }
        };
        *lock(&self.line) = None;
        error
    }

    async fn tell(&self, news: News) {
        self.news.send((self.tickets.clone(), news)).await.ok();
    }

    fn is_own(&self, address: SocketAddr) -> bool {
        let covers = |own: &SocketAddr| *own == address || (own.ip().is_unspecified() && own.port() == address.port());
        self.own_ports.iter().any(covers) && is_local(address)
    }
}

/// The kernel reaches an address of this machine from that same address. Nothing is sent to find that out.
fn is_local(address: SocketAddr) -> bool {
    let any = unspecified_like(address.ip());
    let source =
        UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(address).and_then(|()| socket.local_addr()));
    address.ip().is_loopback() || source.is_ok_and(|source| source.ip() == address.ip())
}

/// The cause, and what to do about it in terms of the `[[remote]]` table.
pub(super) fn explain(error: &Error) -> String {
    let cause = match error {
        Error::Unavailable { .. } => Cause::Unreachable,
        Error::Certificate { .. } | Error::NotValidated(_) | Error::NoTlsa(_) => Cause::Untrusted,
        Error::Refused { .. } => Cause::Refused,
        _ => Cause::Misconfigured,
    };
    let remedy = match error {
        Error::Certificate { pin: Some(pin), .. } => {
            &format!("if that proxy logs this pin at start, set pin = \"{pin}\", or else name its authority in `ca`")
        }
        Error::Certificate { .. } => "name its authority in `ca`, or its key in `pin`",
        Error::NotValidated(_) => "name a validating resolver in `server`, and check that the zone is signed",
        Error::NoTlsa(_) => "publish the TLSA record that `linkzone delegation` prints there",
        Error::Unavailable { .. } => {
            "check that it runs, that the firewall lets us reach it, and the remote's `server`"
        }
        Error::NoPush(_) => "check the remote's `domain` and `server`, and that the other proxy has a `tls-port`",
        _ => return cause.describe(error),
    };
    cause.describe(format_args!("{error}; {remedy}"))
}
