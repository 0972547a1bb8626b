//! Handles on an open session and on its subscriptions, and the commands that they send to its driver.

use tokio::sync::{mpsc, oneshot};

use super::holds::Backoff;
use crate::client::{Error, Name, Question, Record};
use crate::wire::Notification;

/// A handle on an open session.
#[derive(Clone, Debug)]
pub(crate) struct Connection(mpsc::UnboundedSender<SessionCommand>);

/// An accepted subscription. Dropping it unsubscribes.
#[derive(Debug)]
pub(crate) struct AcceptedSubscription {
    /// The server's name and port.
    pub server: String,
    pub question: Question,
    pub changes: mpsc::Receiver<Vec<Notification>>,
    pub ended: oneshot::Receiver<Error>,
    pub connection: Connection,
}

/// A request that is dropped without one has to try another session.
type ReplyTo = Result<AcceptedSubscription, Backoff>;

#[derive(Debug)]
pub(super) enum SessionCommand {
    Subscribe(Question, SessionRequest),
    Unsubscribe(Question),
    Reconfirm(Record),
    Close,
}

#[derive(Debug)]
pub(super) struct SessionRequest {
    pub zone: Name,
    pub answer: oneshot::Sender<ReplyTo>,
    pub connection: Connection,
}

impl Connection {
    pub(super) fn new(commands: mpsc::UnboundedSender<SessionCommand>) -> Self {
        Self(commands)
    }

    /// Subscribes to `question`, which is in `zone`. `None` if it takes another session.
    pub async fn subscribe(&self, question: &Question, zone: &Name) -> Option<ReplyTo> {
        let (answer, answered) = oneshot::channel();
        self.send(SessionCommand::Subscribe(
            question.clone(),
            SessionRequest { zone: zone.clone(), answer, connection: self.clone() },
        ));
        answered.await.ok()
    }

    pub fn reconfirm(&self, record: Record) {
        self.send(SessionCommand::Reconfirm(record));
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    pub async fn close(&self) {
        self.send(SessionCommand::Close);
        self.0.closed().await;
    }

    /// A session that is over has nothing left to do.
    fn send(&self, command: SessionCommand) {
        self.0.send(command).ok();
    }
}

impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}

impl AcceptedSubscription {
    /// The next changes, or why there will be no more. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Vec<Notification>, Error> {
        let changes = self.changes.recv().await;
        changes.ok_or_else(|| self.ended.try_recv().unwrap_or(Error::unavailable(&self.server, "we fell behind it")))
    }

    pub fn reconfirm(&self, record: Record) {
        self.connection.reconfirm(record);
    }
}

impl Drop for AcceptedSubscription {
    fn drop(&mut self) {
        self.changes.close();
        self.connection.send(SessionCommand::Unsubscribe(self.question.clone()));
    }
}
