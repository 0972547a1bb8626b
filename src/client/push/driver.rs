//! The task that joins a [`ClientSession`] to its socket, its clock and its subscribers.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;

use super::connection::{AcceptedSubscription, SessionCommand, SessionRequest};
use super::holds::{Backoff, Backoffs};
use super::pace::{Backlog, Pace};
use super::session::{ClientSession, SessionEnd, SessionOutput};
use crate::client::{Error, Name, Question, until};
use crate::support::lock;
use crate::wire::{Notification, Rcode};

/// RFC 8490 §6.6.3.3.
const BROKEN_HOLD: Duration = Duration::from_hours(1);
const WRITE_WAIT: Duration = Duration::from_secs(30);
const CLOSE_WAIT: Duration = Duration::from_secs(1);

struct Subscriber {
    zone: Name,
    changes: mpsc::Sender<Vec<Notification>>,
    ended: oneshot::Sender<Error>,
}

pub(super) struct Driver {
    server: String,
    stream: TlsStream<TcpStream>,
    /// The start of a message that is not whole yet.
    received: Vec<u8>,
    session: ClientSession,
    requests: HashMap<Question, SessionRequest>,
    subscribers: HashMap<Question, Subscriber>,
    holds: Arc<Mutex<Backoffs>>,
    opened: Instant,
    backlog: Backlog,
}

impl Subscriber {
    fn end(self, error: &Error) {
        self.ended.send(error.clone()).ok();
    }
}

impl Driver {
    pub fn new(server: String, stream: TlsStream<TcpStream>, holds: Arc<Mutex<Backoffs>>, pace: Pace) -> Self {
        let (opened, (received, requests, subscribers)) = (Instant::now(), Default::default());
        let (session, backlog) = (ClientSession::new(opened, pace), pace.backlog);
        Self { server, stream, received, session, requests, subscribers, holds, opened, backlog }
    }

    /// Establishes the session within `wait`, and leaves it running.
    pub async fn start(
        mut self,
        mut commands: mpsc::UnboundedReceiver<SessionCommand>,
        wait: Duration,
    ) -> Result<(), Backoff> {
        let establish = async {
            while !self.session.is_established() {
                self.step(&mut commands).await?;
            }
            Ok(())
        };
        if let Err(end) =
            timeout(wait, establish).await.unwrap_or(Err(SessionEnd::Lost("it does not answer DSO".into())))
        {
            let hold = self.note(&end);
            self.close(&end).await;
            return Err(hold);
        }
        tokio::spawn(self.run(commands));
        Ok(())
    }

    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<SessionCommand>) {
        let end = loop {
            if let Err(end) = self.step(&mut commands).await {
                break end;
            }
        };
        if end != SessionEnd::Idle {
            self.note(&end);
        }
        self.close(&end).await;
    }

    /// Carries out what the session wants, then gives it one event.
    async fn step(&mut self, commands: &mut mpsc::UnboundedReceiver<SessionCommand>) -> Result<(), SessionEnd> {
        self.flush().await?;
        self.received.reserve(4096);
        tokio::select! {
            read = self.stream.read_buf(&mut self.received) => match read {
                Ok(1..) => self.receive(),
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(SessionEnd::Lost(error.to_string())),
                _ => Err(SessionEnd::Lost("it closed the connection".to_owned())),
            },
            command = commands.recv() => self.obey(command.unwrap_or(SessionCommand::Close)),
            () = until(self.session.poll_timeout()) => self.session.handle_timeout(Instant::now()),
        }
    }

    fn receive(&mut self) -> Result<(), SessionEnd> {
        let mut rest = &self.received[..];
        while let Some((length, after)) = rest.split_first_chunk()
            && let Some((message, after)) = after.split_at_checked(u16::from_be_bytes(*length).into())
        {
            self.session.receive(Instant::now(), message)?;
            rest = after;
        }
        self.received.drain(..self.received.len() - rest.len());
        Ok(())
    }

    fn obey(&mut self, command: SessionCommand) -> Result<(), SessionEnd> {
        match command {
            SessionCommand::Subscribe(question, request) => {
                // Whoever had the question may have just left, and that is no reason for another session.
                self.unsubscribe_if_left(&question);
                let is_abandoned = self.requests.get(&question).is_some_and(|earlier| earlier.answer.is_closed());
                if is_abandoned || self.session.subscribe(Instant::now(), &question) {
                    self.requests.insert(question, request);
                }
            }
            SessionCommand::Unsubscribe(question) => self.unsubscribe_if_left(&question),
            SessionCommand::Reconfirm(record) => self.session.reconfirm(Instant::now(), record),
            SessionCommand::Close => return Err(SessionEnd::Idle),
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), SessionEnd> {
        let mut bytes = Vec::new();
        while let Some(output) = self.session.poll_output() {
            match output {
                SessionOutput::Send(message) => {
                    let message = message.to_wire();
                    // Only the dispute of a record of nearly 64 KiB can be too long.
                    if let Ok(length) = u16::try_from(message.len()) {
                        bytes.extend(length.to_be_bytes().into_iter().chain(message));
                    }
                }
                SessionOutput::Accepted(question) => self.accept(question),
                SessionOutput::Full(question) => {
                    self.requests.remove(&question);
                }
                SessionOutput::Refused(question, rcode, delay) => self.refuse(&question, rcode, delay),
                SessionOutput::Changed(question, batch) => self.deliver(&question, batch).await,
            }
        }
        let write = async {
            self.stream.write_all(&bytes).await?;
            self.stream.flush().await
        };
        let written = timeout(WRITE_WAIT, write).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        written.map_err(|error| SessionEnd::Lost(error.to_string()))
    }

    async fn deliver(&mut self, question: &Question, batch: Vec<Notification>) {
        let Some(subscriber) = self.subscribers.get(question) else { return };
        let is_taken = match self.backlog {
            Backlog::DropAt(_) => subscriber.changes.try_send(batch).is_ok(),
            Backlog::WaitAt(_) => subscriber.changes.send(batch).await.is_ok(),
        };
        if !is_taken {
            self.unsubscribe(question);
        }
    }

    fn accept(&mut self, question: Question) {
        let Some(SessionRequest { zone, answer, connection }) = self.requests.remove(&question) else { return };
        let (Backlog::DropAt(backlog) | Backlog::WaitAt(backlog)) = self.backlog;
        let ((sender, changes), (end, ended)) = (mpsc::channel(backlog), oneshot::channel());
        self.subscribers.insert(question.clone(), Subscriber { zone, changes: sender, ended: end });
        // If nobody waits any more, the subscription is dropped here, which cancels it.
        answer
            .send(Ok(AcceptedSubscription { server: self.server.clone(), question, changes, ended, connection }))
            .ok();
    }

    fn refuse(&mut self, question: &Question, rcode: Rcode, delay: Duration) {
        // RFC 8765 §6.2.2: NOTAUTH speaks for one zone, and every other code for the server.
        let hold = |zone: &Name| {
            let zone = (rcode == Rcode::NOTAUTH).then(|| zone.clone());
            lock(&self.holds).set(Instant::now(), zone, delay, Error::refused(&self.server, rcode))
        };
        if let Some(request) = self.requests.remove(question) {
            request.answer.send(Err(hold(&request.zone))).ok();
        } else if let Some(subscriber) = self.subscribers.remove(question) {
            let error = hold(&subscriber.zone).error;
            subscriber.end(&error);
        }
    }

    /// The subscription may have ended first, and the question be someone else's by now.
    fn unsubscribe_if_left(&mut self, question: &Question) {
        if self.subscribers.get(question).is_some_and(|subscriber| subscriber.changes.is_closed()) {
            self.unsubscribe(question);
        }
    }

    fn unsubscribe(&mut self, question: &Question) {
        self.subscribers.remove(question);
        self.session.unsubscribe(Instant::now(), question);
    }

    /// Notes how long `end` keeps us away, and only then tells the subscribers, who will want to return at once.
    fn note(&mut self, end: &SessionEnd) -> Backoff {
        let (now, mut holds) = (Instant::now(), lock(&self.holds));
        let error = |why: &str| Error::unavailable(&self.server, why);
        let hold = match end {
            SessionEnd::Idle => holds.set(now, None, Duration::ZERO, error("the session was closed")),
            SessionEnd::RetryDelay(delay, Rcode::REFUSED) => {
                holds.set(now, None, *delay, error("it refuses this client; check its `allow`"))
            }
            SessionEnd::RetryDelay(delay, _) => {
                holds.set(now, None, *delay, error(&format!("it asked us to return in {:.1} s", delay.as_secs_f64())))
            }
            SessionEnd::Unsupported(rcode) => holds.set(now, None, BROKEN_HOLD, Error::refused(&self.server, *rcode)),
            SessionEnd::Fatal(what) => {
                holds.set(now, None, BROKEN_HOLD, error(&format!("it broke the protocol with {what}")))
            }
            SessionEnd::Lost(why) => holds.back_off(now, now - self.opened, rand::random(), error(why)),
        };
        self.requests.clear();
        for (_, subscriber) in self.subscribers.drain() {
            subscriber.end(&hold.error);
        }
        hold
    }

    /// RFC 8490 §5.3.
    async fn close(mut self, end: &SessionEnd) {
        if matches!(end, SessionEnd::Lost(_) | SessionEnd::Fatal(_)) {
            SockRef::from(self.stream.get_ref().0).set_linger(Some(Duration::ZERO)).ok();
            return;
        }
        // Closing a socket that has unread data would send a reset.
        let close = async {
            self.stream.shutdown().await?;
            tokio::io::copy(self.stream.get_mut().0, &mut tokio::io::sink()).await
        };
        timeout(CLOSE_WAIT, close).await.ok();
    }
}
