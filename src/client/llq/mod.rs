//! Long-Lived Queries (RFC 8764): finds a server, and joins a [`Lease`] to a socket and the clock.

mod lease;
mod seen;

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

pub(super) use self::lease::{Lease, LeaseEnd, LeaseNews};
use super::lookup::discovery::{LLQ, Target};
use super::lookup::resolver::connect_udp;
use super::{Client, Error, Question, until};
use crate::wire::MAX_MESSAGE;

/// Each LLQ takes a socket, and a process may have as few as 1,024 files.
const MAX_LLQS: u32 = 512;
/// How long to stay away after an error that another try is unlikely to mend.
const DECLINED_DELAY: Duration = Duration::from_mins(5);
const CLOSE_WAIT: Duration = Duration::from_secs(1);

/// Room for the LLQs of a client.
#[derive(Clone, Debug)]
pub(super) struct Slots(Arc<Semaphore>);

/// One LLQ. It has a port of its own, so nothing that was meant for an earlier one reaches it. Dropping it cancels it.
#[derive(Debug)]
pub(super) struct LlqSocket {
    pub server: String,
    socket: UdpSocket,
    lease: Lease,
    buffer: Vec<u8>,
    /// News that waits for its acknowledgment to be sent, or for a reader.
    news: Option<LeaseNews>,
    _slot: OwnedSemaphorePermit,
}

/// Why there is no LLQ.
#[derive(Debug)]
pub(super) enum LlqFailure {
    /// The server says that the records do not change.
    Static,
    /// With the time to stay away, if there is a reason for one.
    Failed(Error, Option<Duration>),
}

impl Client {
    /// Sets up an LLQ at the first server that will have `question`.
    pub(super) async fn set_up_llq(self, question: Question) -> Result<LlqSocket, LlqFailure> {
        if !question.rtype.is_data() {
            let error = Error::Setup(format!("LLQ cannot follow the type {}", question.rtype));
            return Err(LlqFailure::Failed(error, Some(DECLINED_DELAY)));
        }
        let listed = async { self.discovery.targets(&self.discovery.zone_of(&question.name).await?, LLQ).await };
        let targets = match listed.await {
            Err(Error::NoPush(_)) => Vec::new(),
            listed => listed.map_err(|error| LlqFailure::Failed(error, None))?,
        };
        let (mut first_error, mut longest) = (None, None);
        for target in &targets {
            for &address in &target.addresses {
                let (error, delay) = match LlqSocket::open(&self.llqs, target, address, &question).await {
                    Err(LlqFailure::Failed(error, delay)) => (error, delay),
                    outcome => return outcome,
                };
                // A server's own word says more than silence, and holds for all its addresses.
                if delay > longest || first_error.is_none() {
                    (first_error, longest) = (Some(error), delay);
                }
                if delay.is_some() {
                    break;
                }
            }
        }
        let unlisted = || match targets.first() {
            Some(target) => Error::unavailable(target, "it has no address"),
            None => Error::NoLlq(question.name.clone()),
        };
        Err(LlqFailure::Failed(first_error.unwrap_or_else(unlisted), longest))
    }
}

impl Slots {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_LLQS as usize)))
    }

    /// Waits for the followers that were aborted to cancel their LLQs.
    pub async fn close(&self) {
        timeout(CLOSE_WAIT, self.0.acquire_many(MAX_LLQS)).await.ok();
    }
}

impl LlqSocket {
    /// Returns once the ACK has come, which is then the first news.
    pub async fn open(
        slots: &Slots,
        target: &Target,
        address: SocketAddr,
        question: &Question,
    ) -> Result<Self, LlqFailure> {
        let at_limit = |_| LlqFailure::Failed(Error::declined(target, "this client has too many"), None);
        let mut channel = Self {
            server: target.to_string(),
            _slot: Arc::clone(&slots.0).try_acquire_owned().map_err(at_limit)?,
            socket: connect_udp(address).await.map_err(|why| LlqFailure::unavailable(target, why))?,
            lease: Lease::new(Instant::now(), question.clone(), rand::random()),
            buffer: vec![0; MAX_MESSAGE],
            news: None,
        };
        channel.news = Some(channel.next().await?);
        Ok(channel)
    }

    /// Keeps the LLQ going until it has news. It is safe to cancel.
    pub async fn next(&mut self) -> Result<LeaseNews, LlqFailure> {
        loop {
            while let Some(packet) = self.lease.poll_transmit(Instant::now()).map_err(|end| self.lapse(end))? {
                self.send(&packet).map_err(|why| LlqFailure::unavailable(&self.server, why))?;
            }
            if let Some(news) = self.news.take() {
                return Ok(news);
            }
            let length = tokio::select! {
                length = self.socket.recv(&mut self.buffer) => length,
                () = until(self.lease.poll_timeout()) => continue,
            };
            let packet = &self.buffer[..length.map_err(|why| LlqFailure::unavailable(&self.server, why))?];
            self.news = self.lease.receive(Instant::now(), packet).map_err(|end| self.lapse(end))?;
        }
    }

    /// Never waits: a full buffer is one more way to lose a packet.
    fn send(&self, packet: &[u8]) -> io::Result<()> {
        match SockRef::from(&self.socket).send(packet) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    fn lapse(&self, end: LeaseEnd) -> LlqFailure {
        match end {
            LeaseEnd::Static => LlqFailure::Static,
            LeaseEnd::Silent => LlqFailure::unavailable(&self.server, "no reply"),
            LeaseEnd::Forgotten => LlqFailure::unavailable(&self.server, "it has dropped the LLQ"),
            LeaseEnd::Full(delay) => LlqFailure::Failed(Error::declined(&self.server, "it is full"), Some(delay)),
            LeaseEnd::Refused(rcode) => LlqFailure::Failed(Error::refused(&self.server, rcode), Some(DECLINED_DELAY)),
            LeaseEnd::Declined(why) => LlqFailure::Failed(Error::declined(&self.server, why), Some(DECLINED_DELAY)),
        }
    }
}

impl Drop for LlqSocket {
    fn drop(&mut self) {
        // If this is lost, the lease soon runs out.
        if let Some(packet) = self.lease.cancellation() {
            self.send(&packet).ok();
        }
    }
}

impl LlqFailure {
    fn unavailable(server: impl Display, why: impl Display) -> Self {
        Self::Failed(Error::unavailable(server, why), None)
    }
}
