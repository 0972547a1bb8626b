//! The task that joins a [`Session`] to its socket, its clock and its subscribers.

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

use super::connection::{Command, Request, Subscription};
use super::holds::{Hold, Holds};
use super::pace::{Backlog, Pace};
use super::session::{End, Output, Session};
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
    session: Session,
    requests: HashMap<Question, Request>,
    subscribers: HashMap<Question, Subscriber>,
    holds: Arc<Mutex<Holds>>,
    opened: Instant,
    backlog: Backlog,
}

impl Subscriber {
    fn end(self, error: &Error) {
        self.ended.send(error.clone()).ok();
    }
}

impl Driver {
    pub fn new(server: String, stream: TlsStream<TcpStream>, holds: Arc<Mutex<Holds>>, pace: Pace) -> Self {
        let (opened, (received, requests, subscribers)) = (Instant::now(), Default::default());
        let (session, backlog) = (Session::new(opened, pace), pace.backlog);
        Self { server, stream, received, session, requests, subscribers, holds, opened, backlog }
    }

    /// Establishes the session within `wait`, and leaves it running.
    pub async fn start(mut self, mut commands: mpsc::UnboundedReceiver<Command>, wait: Duration) -> Result<(), Hold> {
        let establish = async {
            while !self.session.is_established() {
                self.step(&mut commands).await?;
            }
            Ok(())
        };
        if let Err(end) = timeout(wait, establish).await.unwrap_or(Err(End::Lost("it does not answer DSO".into()))) {
            let hold = self.note(&end);
            self.close(&end).await;
            return Err(hold);
        }
        tokio::spawn(self.run(commands));
        Ok(())
    }

    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let end = loop {
            if let Err(end) = self.step(&mut commands).await {
                break end;
            }
        };
        if end != End::Idle {
            self.note(&end);
        }
        self.close(&end).await;
    }

    /// Carries out what the session wants, then gives it one event.
    async fn step(&mut self, commands: &mut mpsc::UnboundedReceiver<Command>) -> Result<(), End> {
        self.flush().await?;
        self.received.reserve(4096);
        tokio::select! {
            read = self.stream.read_buf(&mut self.received) => match read {
                Ok(1..) => self.receive(),
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(End::Lost(error.to_string())),
                _ => Err(End::Lost("it closed the connection".to_owned())),
            },
            command = commands.recv() => self.obey(command.unwrap_or(Command::Close)),
            () = until(self.session.poll_timeout()) => self.session.handle_timeout(Instant::now()),
        }
    }

    fn receive(&mut self) -> Result<(), End> {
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

    fn obey(&mut self, command: Command) -> Result<(), End> {
        match command {
            Command::Subscribe(question, request) => {
                // Whoever had the question may have just left, and that is no reason for another session.
                self.unsubscribe_if_left(&question);
                let is_abandoned = self.requests.get(&question).is_some_and(|earlier| earlier.answer.is_closed());
                if is_abandoned || self.session.subscribe(Instant::now(), &question) {
                    self.requests.insert(question, request);
                }
            }
            Command::Unsubscribe(question) => self.unsubscribe_if_left(&question),
            Command::Reconfirm(record) => self.session.reconfirm(Instant::now(), record),
            Command::Close => return Err(End::Idle),
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), End> {
        let mut bytes = Vec::new();
        while let Some(output) = self.session.poll_output() {
            match output {
                Output::Send(message) => {
                    let message = message.to_wire();
                    // Only the dispute of a record of nearly 64 KiB can be too long.
                    if let Ok(length) = u16::try_from(message.len()) {
                        bytes.extend(length.to_be_bytes().into_iter().chain(message));
                    }
                }
                Output::Accepted(question) => self.accept(question),
                Output::Full(question) => {
                    self.requests.remove(&question);
                }
                Output::Refused(question, rcode, delay) => self.refuse(&question, rcode, delay),
                Output::Changed(question, batch) => self.deliver(&question, batch).await,
            }
        }
        let write = async {
            self.stream.write_all(&bytes).await?;
            self.stream.flush().await
        };
        let written = timeout(WRITE_WAIT, write).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        written.map_err(|error| End::Lost(error.to_string()))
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
        let Some(Request { zone, answer, connection }) = self.requests.remove(&question) else { return };
        let (Backlog::DropAt(backlog) | Backlog::WaitAt(backlog)) = self.backlog;
        let ((sender, changes), (end, ended)) = (mpsc::channel(backlog), oneshot::channel());
        self.subscribers.insert(question.clone(), Subscriber { zone, changes: sender, ended: end });
        // If nobody waits any more, the subscription is dropped here, which cancels it.
        answer.send(Ok(Subscription { server: self.server.clone(), question, changes, ended, connection })).ok();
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
    fn note(&mut self, end: &End) -> Hold {
        let (now, mut holds) = (Instant::now(), lock(&self.holds));
        let error = |why: &str| Error::unavailable(&self.server, why);
        let hold = match end {
            End::Idle => holds.set(now, None, Duration::ZERO, error("the session was closed")),
            End::RetryDelay(delay, Rcode::REFUSED) => {
                holds.set(now, None, *delay, error("it refuses this client; check its `allow`"))
            }
            End::RetryDelay(delay, _) => {
                holds.set(now, None, *delay, error(&format!("it asked us to return in {:.1} s", delay.as_secs_f64())))
            }
            End::Unsupported(rcode) => holds.set(now, None, BROKEN_HOLD, Error::refused(&self.server, *rcode)),
            End::Fatal(what) => holds.set(now, None, BROKEN_HOLD, error(&format!("it broke the protocol with {what}"))),
            End::Lost(why) => holds.back_off(now, now - self.opened, rand::random(), error(why)),
        };
        self.requests.clear();
        for (_, subscriber) in self.subscribers.drain() {
            subscriber.end(&hold.error);
        }
        hold
    }

    /// RFC 8490 §5.3.
    async fn close(mut self, end: &End) {
        if matches!(end, End::Lost(_) | End::Fatal(_)) {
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
