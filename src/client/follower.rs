//! Keeps one question answered, by the best transport that works at each moment.

use std::convert::Infallible;
use std::mem::discriminant;
use std::time::{Duration, Instant};

use super::connection::Subscription;
use super::mirror::{Mirror, Overflow};
use super::pool::Setback;
use super::resolver::lifetime;
use super::watch::Outlet;
use super::{Client, Error, Event, Question, Status, Via, until};

/// RFC 8765 §6.8: a poll comes this long after the TTL has run out, and at least every 15 minutes.
const POLL_MARGIN: Duration = Duration::from_secs(2);
const MAX_POLL_GAP: Duration = Duration::from_mins(15);
const FAILED_POLL_GAP: Duration = Duration::from_secs(5);
/// A server that restarts is back within this time, and is not worth leaving TLS for.
const PATIENCE: Duration = Duration::from_secs(15);

pub(super) struct Follower {
    client: Client,
    question: Question,
    mirror: Mirror,
    status: Option<Status>,
    outlet: Outlet,
    next_poll: Instant,
}

impl Follower {
    pub fn new(client: Client, question: Question, outlet: Outlet) -> Self {
        Self { client, question, mirror: Mirror::default(), status: None, outlet, next_poll: Instant::now() }
    }

    pub async fn run(mut self) {
        let Err(error) = self.follow().await;
        self.report(Status::Failed(error)).await;
    }

    /// Each round tries the transports from the best to the worst.
    async fn follow(&mut self) -> Result<Infallible, Error> {
        let (mut zone, mut has_pushed) = (None, false);
        loop {
            let mut setback = None;
            if self.client.may_use(Via::Push) {
                match self.client.subscribe(&self.question, &mut zone).await {
                    Ok(subscription) => {
                        has_pushed = true;
                        self.listen(subscription).await?;
                        continue;
                    }
                    // The server that we trusted may yet return, even if its peer is a stranger.
                    Err(it) if it.is_hopeless || (it.error.is_certificate() && !has_pushed) => return Err(it.error),
                    Err(it) => setback = Some(it),
                }
            }
            let wake = match setback {
                // Whoever can spoil a certificate must not gain clear text by it.
                Some(Setback { error, retry, .. }) if error.is_certificate() || !self.client.may_use(Via::Query) => {
                    self.interrupt(error).await;
                    retry
                }
                _ => {
                    let (reason, retry) = setback.map(|it| (it.error, it.retry)).unzip();
                    if self.next_poll <= Instant::now() {
                        self.poll(reason).await?;
                    }
                    retry.map_or(self.next_poll, |retry| retry.min(self.next_poll))
                }
            };
            until(self.mirror.poll_timeout().map_or(wake, |expiry| expiry.min(wake))).await;
            self.mirror.handle_timeout(Instant::now());
            self.flush().await;
        }
    }

    /// Feeds the mirror from `subscription` for as long as that lasts.
    async fn listen(&mut self, mut subscription: Subscription) -> Result<(), Error> {
        self.report(Status::Live { via: Via::Push, server: subscription.server.clone() }).await;
        self.mirror.resume(Instant::now());
        let error = loop {
            tokio::select! {
                // What has arrived may lift a doubt whose time is up.
                biased;
                changes = subscription.next() => match changes {
                    Ok(changes) => {
                        changes.into_iter().try_for_each(|it| self.mirror.apply(it)).map_err(|it| self.too_large(it))?;
                    }
                    Err(error) => break error,
                },
                () = until(self.mirror.poll_timeout()) => self.mirror.handle_timeout(Instant::now()),
            }
            self.flush().await;
        };
        self.next_poll = Instant::now() + PATIENCE;
        self.interrupt(error).await;
        Ok(())
    }

    async fn poll(&mut self, reason: Option<Error>) -> Result<(), Error> {
        match self.client.resolver.ask(&self.question).await {
            Ok(reply) => {
                self.next_poll = Instant::now() + (lifetime(&reply) + POLL_MARGIN).min(MAX_POLL_GAP);
                // Like a subscription, a poll follows no alias.
                let answers = reply.answers.into_iter().filter(|it| self.question.matches(&it.record));
                self.mirror
                    .replace(answers.map(|it| (it.record, it.ttl)).collect())
                    .map_err(|it| self.too_large(it))?;
                self.report(Status::Polling(reason)).await;
                self.flush().await;
            }
            Err(error) => {
                self.next_poll = Instant::now() + FAILED_POLL_GAP;
                self.interrupt(error).await;
            }
        }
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
        let kind = |it: &Status| (discriminant(it), matches!(it, Status::Interrupted(Error::Certificate { .. })));
        if self.status.as_ref().map(kind) != Some(kind(&status)) {
            self.status = Some(status.clone());
            self.outlet.send(Event::Status(status)).await;
        }
    }

    async fn flush(&mut self) {
        while let Some(event) = self.mirror.poll_event() {
            self.outlet.send(event).await;
        }
    }

    fn too_large(&self, _: Overflow) -> Error {
        Error::TooLarge(self.question.clone())
    }
}
