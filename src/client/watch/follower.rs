//! Keeps the answers at one name up to date, by the best transport that works at each moment.

use std::convert::Infallible;
use std::mem::discriminant;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::mirror::{AnswerSet, TooManyAnswers};
use crate::client::llq::{LeaseNews, LlqFailure, LlqSocket};
use crate::client::lookup::resolver::lifetime;
use crate::client::push::connection::AcceptedSubscription;
use crate::client::push::holds::Backoffs;
use crate::client::push::pool::SubscribeFailure;
use crate::client::{Client, Error, Event, Question, Status, Via, until};
use crate::wire::{Message, Notification};

/// RFC 8765 §6.8: a poll comes this long after the TTL has run out, and at least every 15 minutes.
const POLL_MARGIN: Duration = Duration::from_secs(2);
const MAX_POLL_GAP: Duration = Duration::from_mins(15);
const FAILED_POLL_GAP: Duration = Duration::from_secs(5);
/// A server that restarts is back within this time, and is not worth leaving TLS for.
const PATIENCE: Duration = Duration::from_secs(15);
/// A firewall can make the setup of an LLQ take 14 s an address. Polling does not wait for that.
const LLQ_HEAD_START: Duration = Duration::from_secs(4);
/// A failure ends the caller's own question, but the target of an alias is tried again after this long.
const FAILURE_PAUSE: Duration = Duration::from_mins(5);

/// What came of trying DNS Push.
type PushAttempt = Result<AcceptedSubscription, SubscribeFailure>;

pub(super) struct Follower {
    client: Client,
    question: Question,
    mirror: AnswerSet,
    status: Option<Status>,
    events_to: EventSender,
    next_poll: Instant,
    next_llq: Instant,
    llq_holds: Backoffs,
    /// The setup that is under way, if any.
    llq_setup: JoinSet<Result<LlqSocket, LlqFailure>>,
}

/// Where a follower sends its events.
#[derive(Clone)]
pub(super) struct EventSender {
    pub question: Question,
    /// Tells these events from those of an earlier follower of the same question.
    pub serial: u64,
    pub sender: mpsc::Sender<(Question, u64, Event)>,
}

impl EventSender {
    async fn send(&self, event: Event) {
        // Without a watch, the follower is about to be aborted.
        self.sender.send((self.question.clone(), self.serial, event)).await.ok();
    }
}

impl Follower {
    fn new(client: Client, question: Question, events_to: EventSender) -> Self {
        let (now, (mirror, status, llq_holds, llq_setup)) = (Instant::now(), Default::default());
        Self { client, question, mirror, status, events_to, next_poll: now, next_llq: now, llq_holds, llq_setup }
    }

    /// Follows `question` until the task is aborted.
    pub async fn run(client: Client, question: Question, events_to: EventSender) {
        loop {
            let Err(error) = Self::new(client.clone(), question.clone(), events_to.clone()).follow().await;
            events_to.send(Event::Status(Status::Failed(error))).await;
            tokio::time::sleep(FAILURE_PAUSE).await;
        }
    }

    /// Each round tries the transports from the best to the worst.
    async fn follow(&mut self) -> Result<Infallible, Error> {
        let (mut zone, mut has_pushed, mut offered) = (None, false, None);
        loop {
            let mut failure = None;
            if self.client.may_use(Via::Push) {
                let outcome = match offered.take() {
                    Some(outcome) => outcome,
                    None => self.client.subscribe(&self.question, &mut zone).await,
                };
                match outcome {
                    Ok(subscription) => {
                        has_pushed = true;
                        self.llq_setup = JoinSet::new();
                        self.listen(subscription).await?;
                        continue;
                    }
                    // The server that we trusted may yet return, even if its peer is a stranger.
                    Err(it) if it.is_hopeless || (it.error.is_certificate() && !has_pushed) => return Err(it.error),
                    Err(it) => failure = Some(it),
                }
            }
            let wake = match failure {
                // Whoever can spoil a certificate must not gain clear text by it.
                Some(SubscribeFailure { error, retry, .. })
                    if error.is_certificate() || !self.client.may_use(Via::Query) =>
                {
                    self.llq_setup = JoinSet::new();
                    self.interrupt(error).await;
                    retry
                }
                _ => {
                    let (reason, retry) = failure.map(|it| (it.error, it.retry)).unzip();
                    match self.try_llq().await {
                        Some(Ok(channel)) => {
                            offered = self.listen_to_llq(channel, retry).await?;
                            continue;
                        }
                        Some(Err(LlqFailure::Static)) => return self.ask_once().await,
                        Some(Err(LlqFailure::Failed(error, delay))) => {
                            self.put_off_llq(Duration::ZERO, &error, delay);
                            if !self.client.may_use(Via::Query) {
                                self.interrupt(error).await;
                            }
                        }
                        None => {}
                    }
                    if self.client.may_use(Via::Query) && self.next_poll <= Instant::now() {
                        self.poll(reason).await?;
                    }
                    let turns = [(Via::Llq, self.next_llq), (Via::Query, self.next_poll)];
                    let turns = turns.into_iter().filter_map(|(via, at)| self.client.may_use(via).then_some(at));
                    turns.chain(retry).min().unwrap_or(self.next_poll)
                }
            };
            until(self.mirror.poll_timeout().map_or(wake, |expiry| expiry.min(wake))).await;
            self.mirror.handle_timeout(Instant::now());
            self.flush().await;
        }
    }

    /// Feeds the mirror from `subscription` for as long as that lasts.
    async fn listen(&mut self, mut subscription: AcceptedSubscription) -> Result<(), Error> {
        self.report(Status::Live { via: Via::Push, server: subscription.server.clone() }).await;
        self.mirror.resume(Instant::now());
        let error = loop {
            tokio::select! {
                // What has arrived may lift a doubt whose time is up.
                biased;
                changes = subscription.next() => match changes {
                    Ok(changes) => self.apply(changes)?,
                    Err(error) => break error,
                },
                () = until(self.mirror.poll_timeout()) => self.mirror.handle_timeout(Instant::now()),
            }
            self.flush().await;
        };
        self.next_poll = Instant::now() + PATIENCE;
        self.next_llq = self.next_llq.max(self.next_poll);
        self.interrupt(error).await;
        self.mirror.end_subscription();
        self.flush().await;
        Ok(())
    }

    /// Starts to set up an LLQ if it is time, and waits a little for the outcome.
    async fn try_llq(&mut self) -> Option<Result<LlqSocket, LlqFailure>> {
        if self.client.may_use(Via::Llq) && self.llq_setup.is_empty() && self.next_llq <= Instant::now() {
            self.llq_setup.spawn(self.client.clone().set_up_llq(self.question.clone()));
        }
        timeout(LLQ_HEAD_START, self.llq_setup.join_next()).await.ok()??.ok()
    }

    /// Feeds the mirror from `channel` until that ends, or DNS Push, tried from `retry` on, has something to offer.
    async fn listen_to_llq(
        &mut self,
        mut channel: LlqSocket,
        retry: Option<Instant>,
    ) -> Result<Option<PushAttempt>, Error> {
        let (start, mut push) = (Instant::now(), JoinSet::new());
        if let Some(retry) = retry {
            push.spawn(wait_for_push(self.client.clone(), self.question.clone(), retry));
        }
        self.report(Status::Live { via: Via::Llq, server: channel.server.clone() }).await;
        self.mirror.resume_slowly(start);
        let (error, delay) = loop {
            tokio::select! {
                biased;
                Some(Ok(offer)) = push.join_next() => return Ok(Some(offer)),
                news = channel.next() => match news {
                    Ok(LeaseNews::Changes(changes)) => self.apply(changes)?,
                    Ok(LeaseNews::Whole) => self.mirror.conclude(),
                    Err(LlqFailure::Failed(error, delay)) => break (error, delay),
                    Err(LlqFailure::Static) => break (Error::declined(&channel.server, "its records are static now"), None),
                },
                () = until(self.mirror.poll_timeout()) => self.mirror.handle_timeout(Instant::now()),
            }
            self.flush().await;
        };
        self.next_poll = Instant::now() + PATIENCE;
        self.put_off_llq(start.elapsed(), &error, delay);
        self.interrupt(error).await;
        Ok(None)
    }

    fn put_off_llq(&mut self, lasted: Duration, error: &Error, delay: Option<Duration>) {
        let hold = match delay {
            Some(delay) => self.llq_holds.set(Instant::now(), None, delay, error.clone()),
            None => self.llq_holds.back_off(Instant::now(), lasted, rand::random(), error.clone()),
        };
        self.next_llq = hold.until;
    }

    /// RFC 8764 §5.2.2: after STATIC there is no polling, and no other LLQ.
    async fn ask_once(&mut self) -> Result<Infallible, Error> {
        loop {
            match self.client.resolver.ask(&self.question).await {
                Ok(reply) => break self.replace(reply, Status::Static).await?,
                Err(error) => self.interrupt(error).await,
            }
            until(Instant::now() + FAILED_POLL_GAP).await;
        }
        std::future::pending().await
    }

    async fn poll(&mut self, reason: Option<Error>) -> Result<(), Error> {
        match self.client.resolver.ask(&self.question).await {
            Ok(reply) => {
                self.next_poll = Instant::now() + (lifetime(&reply) + POLL_MARGIN).min(MAX_POLL_GAP);
                self.replace(reply, Status::Polling(reason)).await?;
            }
            Err(error) => {
                self.next_poll = Instant::now() + FAILED_POLL_GAP;
                self.interrupt(error).await;
            }
        }
        Ok(())
    }

    fn apply(&mut self, changes: Vec<Notification>) -> Result<(), Error> {
        for change in changes {
            self.mirror.apply(change).map_err(|limit_hit| self.too_large(limit_hit))?;
        }
        Ok(())
    }

    async fn replace(&mut self, reply: Message, status: Status) -> Result<(), Error> {
        // What lies behind an alias has a follower of its own, which may have a better transport.
        let answers = reply.answers.into_iter().filter(|answer| self.question.is_answered_by(&answer.record));
        self.mirror.replace(answers.map(|it| (it.record, it.ttl)).collect()).map_err(|it| self.too_large(it))?;
        self.report(status).await;
        self.flush().await;
        Ok(())
    }

    async fn interrupt(&mut self, error: Error) {
        if !matches!(self.status, Some(Status::Interrupted(_))) {
            self.mirror.interrupt(Instant::now());
        }
        self.report(Status::Interrupted(error)).await;
    }

    /// A new reason for the same state is no news, unless it is a certificate.
    async fn report(&mut self, status: Status) {
        let kind = |it: &Status| (discriminant(it), matches!(it, Status::Interrupted(why) if why.is_certificate()));
        if self.status.as_ref().map(kind) != Some(kind(&status)) || matches!(status, Status::Live { .. }) {
            self.status = Some(status.clone());
            self.events_to.send(Event::Status(status)).await;
        }
    }

    async fn flush(&mut self) {
        while let Some(event) = self.mirror.poll_event() {
            self.events_to.send(event).await;
        }
    }

    fn too_large(&self, _: TooManyAnswers) -> Error {
        Error::TooLarge(self.question.clone())
    }
}

/// Tries DNS Push from `retry` on, until it works or a certificate fails.
async fn wait_for_push(client: Client, question: Question, mut retry: Instant) -> PushAttempt {
    let mut zone = None;
    loop {
        until(retry).await;
        match client.subscribe(&question, &mut zone).await {
            Err(failure) if !failure.error.is_certificate() => retry = failure.retry,
            offer => return offer,
        }
    }
}
