//! Live answers to any number of questions.

use std::collections::{HashMap, HashSet};
use std::fmt;

use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::chains::{Chains, Need};
use super::follower::Follower;
use super::{Client, Error, Question, Record, Via};

/// Events that wait for the caller. Beyond these, the followers wait.
const MAX_BACKLOG: usize = 256;

/// A set of questions whose answers are kept up to date. Dropping it ends its subscriptions.
///
/// As with [`Client::query`], the answers to a question are the aliases (CNAME) on the way and the records at their end.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    chains: Chains,
    followers: HashMap<Question, (u64, AbortHandle)>,
    last_serial: u64,
    sender: mpsc::Sender<(Question, u64, Event)>,
    events: mpsc::Receiver<(Question, u64, Event)>,
}

/// News of one question.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A record is among the answers that was not.
    Added(Record),
    /// A record that was among the answers is no more.
    Removed(Record),
    /// The way that the question is followed has changed. This is also every question's first event. Where aliases lead
    /// on, it is the status of the name that is followed least well.
    Status(Status),
}

/// How a question is followed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// A server tells us of each change as it happens.
    #[non_exhaustive]
    Live {
        /// The transport.
        via: Via,
        /// The server's name or address, and its port.
        server: String,
    },
    /// Plain queries are repeated as their answers expire: for this reason, or because [`Via::Query`] was chosen.
    Polling(Option<Error>),
    /// The LLQ server says that the records do not change, so they are asked for once.
    Static,
    /// No server answers now, or an alias cannot be followed. We keep trying, and keep the records until their TTLs
    /// run out.
    Interrupted(Error),
    /// Trying again would not help. This is the question's last event.
    Failed(Error),
}

/// Where a follower sends its events.
#[derive(Clone)]
pub(super) struct Outlet {
    question: Question,
    /// Tells these events from those of an earlier follower of the same question.
    serial: u64,
    sender: mpsc::Sender<(Question, u64, Event)>,
}

impl Client {
    /// A watch that has no questions yet.
    pub fn watch(&self) -> Watch {
        let (sender, events) = mpsc::channel(MAX_BACKLOG);
        let (chains, followers) = Default::default();
        Watch { client: self.clone(), chains, followers, last_serial: 0, sender, events }
    }
}

impl Watch {
    /// Starts to follow `question`, unless it is followed already.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn add(&mut self, question: Question) {
        self.chains.add(question);
        self.meet_needs();
    }

    /// Stops following `question`. No more of its events are given.
    pub fn remove(&mut self, question: &Question) {
        self.chains.remove(question);
        self.meet_needs();
    }

    /// Waits for the next event of any question. It is safe to cancel.
    pub async fn next(&mut self) -> (Question, Event) {
        loop {
            if let Some(event) = self.advance().await {
                return event;
            }
        }
    }

    /// Like [`Self::next`], but also returns when a follower has said something that is no news to the caller.
    pub(super) async fn advance(&mut self) -> Option<(Question, Event)> {
        let mut news = self.chains.poll_event();
        if news.is_none() {
            // The channel never closes, as we hold a sender.
            let (question, serial, event) = self.events.recv().await?;
            if self.followers.get(&question).is_some_and(|(current, _)| *current == serial) {
                self.chains.take(&question, event);
            }
            news = self.chains.poll_event();
        }
        self.meet_needs();
        news
    }

    /// The questions that have no status yet, with those that aliases lead to.
    pub(super) fn starting(&self) -> &HashSet<Question> {
        self.chains.starting()
    }

    fn meet_needs(&mut self) {
        while let Some(need) = self.chains.poll_need() {
            match need {
                Need::Ask(question) => {
                    self.last_serial += 1;
                    let (serial, sender) = (self.last_serial, self.sender.clone());
                    let outlet = Outlet { question: question.clone(), serial, sender };
                    let task = tokio::spawn(Follower::run(self.client.clone(), question.clone(), outlet));
                    self.followers.insert(question, (serial, task.abort_handle()));
                }
                Need::Forget(question) => {
                    if let Some((_, task)) = self.followers.remove(&question) {
                        task.abort();
                    }
                }
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.followers.values().for_each(|(_, task)| task.abort());
    }
}

impl Outlet {
    pub async fn send(&self, event: Event) {
        // Without a watch, the follower is about to be aborted.
        self.sender.send((self.question.clone(), self.serial, event)).await.ok();
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Live { via: Via::Llq, server } => write!(f, "live, by LLQ from {server}"),
            Self::Live { server, .. } => write!(f, "live, by DNS Push from {server}"),
            Self::Static => write!(f, "asked once, because the server says that these records do not change"),
            Self::Polling(None) => write!(f, "polling"),
            Self::Polling(Some(reason)) => write!(f, "polling, because {reason}"),
            Self::Interrupted(reason) => write!(f, "trying again, because {reason}"),
            Self::Failed(error) => write!(f, "given up, because {error}"),
        }
    }
}
