//! Resolved services, live.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::catalog::{BrowseState, may_be_cut};
use super::schedule::{MAX_TURNS, QuestionSchedule, TICK};
use super::service::differences;
use crate::client::watch::chains::Need;
use crate::client::{Change, Client, Error, Event, Name, Question, Service, Status, Type, Via, Watch, until};

/// The records of one service come apart, and are reported together once it has been quiet this long.
pub(super) const QUIET: Duration = Duration::from_millis(150);
/// A busy link or a slow question holds a report back no longer.
pub(super) const MAX_DELAY: Duration = Duration::from_secs(2);

/// The services at one name, kept up to date. Dropping it ends its subscriptions.
///
/// Every arrival and departure is followed live, and so are the details of the first 500 services. Those of further
/// ones are read when they come, and then again in turn.
#[derive(Debug)]
pub struct Browse {
    watch: Watch,
    catalog: BrowseState,
    schedule: QuestionSchedule,
    next_tick: Instant,
    reported: BTreeMap<Name, Service>,
    /// When the first and the last event came that are not reported yet.
    unreported: Option<(Instant, Instant)>,
    /// The lists that come by plain queries, and have not been reported as cut.
    polled: BTreeSet<Question>,
    is_live: bool,
    last_warning: Option<Status>,
}

/// News of a browse.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// These services came, changed or went, in the order of their types and names.
    Changes(Vec<Change>),
    /// How the list is followed now. This is also the first update.
    Status(Status),
    /// A detail of some service, such as its address, is followed less well than the list.
    Detail(Question, Status),
    /// The list at this name may be longer, as it comes in a plain reply that is nearly as large as one can be.
    Cut(Name),
}

/// No transport says that a live list is whole, so a listing ends after some silence, or at a limit.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    pub quiet: Duration,
    pub limit: Duration,
}

impl Patience {
    pub fn with(via: Via) -> Self {
        match via {
            // The last transmission of an event comes six seconds after the first (RFC 8764 §6).
            Via::Llq => Self { quiet: Duration::from_millis(6500), limit: Duration::from_mins(1) },
            _ => Self { quiet: Duration::from_millis(2500), limit: Duration::from_secs(15) },
        }
    }
}

impl Client {
    /// Follows the services that are listed at `name`: a type or subtype in a domain, such as
    /// `_ipp._tcp.example.com`, or `_services._dns-sd._udp.example.com` for every type.
    pub fn browse(&self, name: Name) -> Browse {
        Browse {
            watch: self.watch(),
            catalog: BrowseState::new(name),
            schedule: QuestionSchedule::default(),
            next_tick: Instant::now(),
            reported: BTreeMap::new(),
            unreported: None,
            polled: BTreeSet::new(),
            is_live: false,
            last_warning: None,
        }
    }
}

impl Browse {
    /// Waits for the next update. After an error the browse is over. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Update, Error> {
        loop {
            while let Some(need) = self.catalog.poll_need() {
                if let Need::Forget(question) = &need {
                    self.polled.remove(question);
                }
                self.schedule.take(need);
            }
            while let Some(need) = self.schedule.poll_need() {
                match need {
                    Need::Ask(question) => self.watch.add(question),
                    Need::Forget(question) => self.watch.remove(&question),
                }
            }
            let due = self.unreported.map(|(first, last)| match self.is_starting() {
                false => (last + QUIET).min(first + MAX_DELAY),
                true => first + MAX_DELAY,
            });
            let update = tokio::select! {
                news = self.watch.advance() => self.take(news)?,
                () = until(due) => self.report(),
                () = until(self.next_tick), if self.schedule.is_running() => {
                    self.tick()?;
                    None
                }
            };
            if let Some(update) = update {
                return Ok(update);
            }
        }
    }

    pub(super) async fn settle(mut self, patience: Patience) -> Result<BrowseState, Error> {
        let mut limit = Instant::now() + patience.limit;
        while Instant::now() < limit || self.watch.starting().contains(self.catalog.root()) {
            match timeout(patience.quiet, self.next()).await {
                Ok(Ok(Update::Status(Status::Interrupted(error))) | Err(error)) => return Err(error),
                // A server that is full would leave services out.
                Ok(Ok(Update::Detail(_, Status::Interrupted(error @ Error::Declined { .. })))) => return Err(error),
                Err(_) if !self.is_starting() && self.unreported.is_none() => break,
                _ => {}
            }
            if self.schedule.unseen().len() > MAX_TURNS {
                limit = Instant::now() + patience.limit;
            }
        }
        Ok(self.catalog)
    }

    /// Whether some question has yet to be heard for the first time.
    fn is_starting(&self) -> bool {
        !self.schedule.unseen().is_empty()
            || self.watch.starting().iter().any(|question| !self.schedule.has_turn(question))
    }

    fn note_change(&mut self) {
        let now = Instant::now();
        self.unreported = Some((self.unreported.map_or(now, |(first, _)| first), now));
    }

    fn tick(&mut self) -> Result<(), Error> {
        let mut has_news = !self.schedule.unseen().is_empty();
        for (question, records) in self.schedule.tick() {
            has_news |= self.catalog.replace(&question, records)?;
        }
        if has_news {
            self.note_change();
        }
        // Time in which the caller kept us from listening does not count.
        self.next_tick = Instant::now() + TICK;
        Ok(())
    }

    fn take(&mut self, news: Option<(Question, Event)>) -> Result<Option<Update>, Error> {
        let is_in_turn = news.as_ref().is_some_and(|(question, _)| self.schedule.has_turn(question));
        // The outcome of a turn is news when the turn ends.
        if !is_in_turn {
            self.note_change();
        }
        let Some((question, event)) = news else { return Ok(None) };
        self.schedule.hear(&question, &event);
        match &event {
            Event::Status(Status::Polling(_) | Status::Static) if question.rtype == Type::PTR => {
                self.polled.insert(question.clone());
            }
            Event::Status(Status::Live { .. }) => {
                self.polled.remove(&question);
            }
            _ => {}
        }
        match event {
            Event::Added(_) | Event::Removed(_) if is_in_turn => {}
            Event::Added(record) => self.catalog.add(&question, record)?,
            Event::Removed(record) => self.catalog.remove(&question, &record),
            Event::Status(Status::Failed(error)) if question == *self.catalog.root() => return Err(error),
            Event::Status(status) if question == *self.catalog.root() => {
                self.is_live = matches!(status, Status::Live { .. });
                return Ok(Some(Update::Status(status)));
            }
            Event::Status(status) => {
                let is_worse = match status {
                    Status::Failed(_) | Status::Interrupted(Error::EndlessAlias(_)) => true,
                    Status::Interrupted(ref error) if error.is_certificate() => self.is_live,
                    Status::Polling(_)
                    | Status::Interrupted(
                        Error::Refused { .. } | Error::Declined { .. } | Error::NoPush(_) | Error::NoLlq(_),
                    ) => self.is_live,
                    // A lost session is told of once, for the list.
                    _ => false,
                };
                // A thousand hosts in one zone all have the same trouble.
                if is_worse && self.last_warning.as_ref() != Some(&status) {
                    self.last_warning = Some(status.clone());
                    return Ok(Some(Update::Detail(question, status)));
                }
            }
        }
        Ok(None)
    }

    fn report(&mut self) -> Option<Update> {
        if let Some(list) = self.polled.iter().find(|list| may_be_cut(self.catalog.answers(list))).cloned() {
            self.polled.remove(&list);
            return Some(Update::Cut(list.name));
        }
        let mut services = self.catalog.services();
        // A new service is reported whole, once its details have had their turns.
        let is_unseen = |name: &Name, rtype| self.schedule.unseen().contains(&Question::new(name.clone(), rtype));
        services.retain(|name, Service { host, .. }| {
            let is_partial = is_unseen(name, Type::TXT) || is_unseen(host, Type::A) || is_unseen(host, Type::AAAA);
            !is_partial || self.reported.contains_key(name)
        });
        self.unreported = None;
        let before = std::mem::replace(&mut self.reported, services);
        let changes = differences(before, &self.reported);
        (!changes.is_empty()).then_some(Update::Changes(changes))
    }
}
