//! Resolved services, once or live.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::catalog::Catalog;
use super::chains::Need;
use super::{Change, Client, Error, Event, Name, Question, Service, Status, Type, Via, Watch, until};

/// The records of one service come apart, and are reported together once it has been quiet this long.
pub(super) const QUIET: Duration = Duration::from_millis(150);
/// A busy link or a slow question holds a report back no longer.
pub(super) const MAX_DELAY: Duration = Duration::from_secs(2);
/// DNS Push never says that a list is whole, so a listing ends after this much silence, or at the limit.
const LISTING_QUIET: Duration = Duration::from_millis(2500);
const LISTING_LIMIT: Duration = Duration::from_secs(15);
/// Nor does LLQ, where the last transmission of an event comes six seconds after the first (RFC 8764 §6).
const LLQ_LISTING_QUIET: Duration = Duration::from_millis(6500);
const LLQ_LISTING_LIMIT: Duration = Duration::from_mins(1);

/// The services at one name, kept up to date. Dropping it ends its subscriptions.
#[derive(Debug)]
pub struct Browse {
    watch: Watch,
    catalog: Catalog,
    reported: BTreeMap<Name, Service>,
    /// When the first and the last event came that are not reported yet.
    unreported: Option<(Instant, Instant)>,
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
}

impl Client {
    /// Follows the services that are listed at `name`: a type or subtype in a domain, such as
    /// `_ipp._tcp.example.com`, or `_services._dns-sd._udp.example.com` for every type.
    pub fn browse(&self, name: Name) -> Browse {
        let (reported, unreported, is_live, last_warning) = Default::default();
        let catalog = Catalog::new(name);
        Browse { watch: self.watch(), catalog, reported, unreported, is_live, last_warning }
    }

    /// The services that [`Self::browse`] would find now, in the order of their types and names. It makes plain
    /// queries, unless the client is held to another transport.
    pub async fn services(&self, name: Name) -> Result<Vec<Service>, Error> {
        let catalog = match self.via {
            None | Some(Via::Query) => self.ask_all(name).await?,
            Some(Via::Push) => self.browse(name).settle(LISTING_QUIET, LISTING_LIMIT).await?,
            Some(Via::Llq) => self.browse(name).settle(LLQ_LISTING_QUIET, LLQ_LISTING_LIMIT).await?,
        };
        let mut services: Vec<_> = catalog.services().into_values().collect();
        services.sort_by_cached_key(order);
        Ok(services)
    }

    async fn ask_all(&self, name: Name) -> Result<Catalog, Error> {
        let (mut catalog, mut queries) = (Catalog::new(name), JoinSet::new());
        loop {
            while let Some(Need::Ask(question)) = catalog.poll_need() {
                let client = self.clone();
                queries.spawn(async move { (client.query(&question).await, question) });
            }
            let Some(Ok((answer, question))) = queries.join_next().await else { return Ok(catalog) };
            match answer {
                Ok(records) => records.into_iter().try_for_each(|record| catalog.add(&question, record))?,
                // One device that names a host in a foreign domain must not spoil the list.
                Err(Error::Refused { .. }) if !matches!(question.rtype, Type::PTR | Type::SRV) => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl Browse {
    /// Waits for the next update. After an error the browse is over. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Update, Error> {
        loop {
            while let Some(need) = self.catalog.poll_need() {
                match need {
                    Need::Ask(question) => self.watch.add(question),
                    Need::Forget(question) => self.watch.remove(&question),
                }
            }
            let due = self.unreported.map(|(first, last)| match self.watch.starting().is_empty() {
                true => (last + QUIET).min(first + MAX_DELAY),
                false => first + MAX_DELAY,
            });
            let update = tokio::select! {
                news = self.watch.advance() => self.take(news)?,
                () = until(due) => self.report(),
            };
            if let Some(update) = update {
                return Ok(update);
            }
        }
    }

    async fn settle(mut self, quiet: Duration, limit: Duration) -> Result<Catalog, Error> {
        let limit = Instant::now() + limit;
        while Instant::now() < limit || self.watch.starting().contains(self.catalog.root()) {
            match timeout(quiet, self.next()).await {
                Ok(Ok(Update::Status(Status::Interrupted(error))) | Err(error)) => return Err(error),
                // A server that is full would leave services out.
                Ok(Ok(Update::Detail(_, Status::Interrupted(error @ Error::Declined { .. })))) => return Err(error),
                Err(_) if self.watch.starting().is_empty() && self.unreported.is_none() => break,
                _ => {}
            }
        }
        Ok(self.catalog)
    }

    fn take(&mut self, news: Option<(Question, Event)>) -> Result<Option<Update>, Error> {
        let now = Instant::now();
        self.unreported = Some((self.unreported.map_or(now, |(first, _)| first), now));
        let Some((question, event)) = news else { return Ok(None) };
        match event {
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
                if is_worse && self.last_warning.replace(status.clone()).as_ref() != Some(&status) {
                    return Ok(Some(Update::Detail(question, status)));
                }
            }
        }
        Ok(None)
    }

    fn report(&mut self) -> Option<Update> {
        self.unreported = None;
        let before = std::mem::replace(&mut self.reported, self.catalog.services());
        let changes = differences(before, &self.reported);
        (!changes.is_empty()).then_some(Update::Changes(changes))
    }
}

/// How the services have changed, in the order of their types and names.
pub(super) fn differences(mut before: BTreeMap<Name, Service>, after: &BTreeMap<Name, Service>) -> Vec<Change> {
    let mut changes = Vec::new();
    for (name, service) in after {
        match before.remove(name) {
            None => changes.push(Change::Added(service.clone())),
            Some(old) if old != *service => changes.push(Change::Updated(service.clone())),
            Some(_) => {}
        }
    }
    changes.extend(before.into_values().map(Change::Removed));
    changes.sort_by_cached_key(|(Change::Added(it) | Change::Updated(it) | Change::Removed(it))| order(it));
    changes
}

pub(super) fn order(service: &Service) -> [String; 2] {
    [service.service_type(), service.instance()].map(|it| it.to_lowercase())
}
