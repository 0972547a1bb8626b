//! Live answers to any number of questions.
//!
//! A [`Watch`] follows aliases with `chains`, and runs a `follower` for each name on the way. A follower takes the best
//! transport that works, and feeds a `mirror`, out of which come the true differences as each `event`.

pub(super) mod chains;
mod event;
mod follower;
pub(super) mod mirror;

use std::collections::{HashMap, HashSet};

use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use self::chains::{Chains, Need};
pub use self::event::{Event, Status};
use self::follower::{EventSender, Follower};
use super::{Client, Question};

/// Events that wait for the caller. Beyond these, the followers wait.
const MAX_BACKLOG: usize = 256;

/// A set of questions whose answers are kept up to date. Dropping it ends its subscriptions.
///
/// As with [`Client::query`], the answers to a question are the aliases (CNAME) on the way and the records at their
/// end.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    chains: Chains,
    followers: HashMap<Question, (u64, AbortHandle)>,
    last_serial: u64,
    sender: mpsc::Sender<(Question, u64, Event)>,
    events: mpsc::Receiver<(Question, u64, Event)>,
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
                    let events_to = EventSender { question: question.clone(), serial, sender };
                    let task = tokio::spawn(Follower::run(self.client.clone(), question.clone(), events_to));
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
        for (_, task) in self.followers.values() {
            task.abort();
        }
    }
}
