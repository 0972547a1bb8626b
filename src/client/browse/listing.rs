//! Resolved services, once.

use std::time::Instant;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::catalog::{BrowseState, may_be_cut};
use super::live::Patience;
use super::service::order;
use crate::client::watch::chains::Need;
use crate::client::{Client, Error, Event, Name, Question, Record, Service, Status, Type, Via};
use crate::wire::Message;

/// The services at one name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// In the order of their types and names.
    pub services: Vec<Service>,
    /// The lists that may be longer, as they came in a plain reply that was nearly as large as one can be.
    pub cut: Vec<Name>,
}

impl Client {
    /// The services that [`Self::browse`] would find now. It makes plain queries, unless the client is held to another
    /// transport. A list that is too long for a plain reply is fetched by DNS Push or LLQ, if the client may use them.
    pub async fn list(&self, name: Name) -> Result<Listing, Error> {
        let (catalog, cut) = match self.via {
            None | Some(Via::Query) => self.ask_all(name).await?,
            Some(via) => (self.browse(name).settle(Patience::with(via)).await?, Vec::new()),
        };
        let mut services: Vec<_> = catalog.services().into_values().collect();
        services.sort_by_cached_key(order);
        Ok(Listing { services, cut })
    }

    /// The services of [`Self::list`] alone.
    pub async fn services(&self, name: Name) -> Result<Vec<Service>, Error> {
        Ok(self.list(name).await?.services)
    }

    async fn ask_all(&self, name: Name) -> Result<(BrowseState, Vec<Name>), Error> {
        let (mut catalog, mut queries, mut cut) = (BrowseState::new(name), JoinSet::new(), Vec::new());
        let mut is_long = false;
        loop {
            while let Some(Need::Ask(question)) = catalog.poll_need() {
                // A proxy must ask its link before it can say that a host has no address of the other family, which
                // for thousands of hosts takes minutes.
                if !matches!(question.rtype, Type::A | Type::AAAA) || !catalog.has_address(&question.name) {
                    let resolver = self.resolver.clone();
                    queries.spawn(async move { (resolver.ask(&question).await, question) });
                }
            }
            let Some(Ok((reply, question))) = queries.join_next().await else { return Ok((catalog, cut)) };
            let Message { answers, additional, .. } = match reply {
                Ok(reply) => reply,
                // One device that names a host in a foreign domain must not spoil the list.
                Err(Error::Refused { .. }) if !matches!(question.rtype, Type::PTR | Type::SRV) => continue,
                Err(error) => return Err(error),
            };
            let mut records: Vec<_> = answers.into_iter().map(|answer| answer.record).collect();
            if question.rtype == Type::PTR && may_be_cut(&records) {
                is_long = true;
                match self.whole_list(&question).await {
                    Some(whole) => records.extend(whole),
                    None => cut.push(question.name.clone()),
                }
            }
            for record in records {
                catalog.add(&question, record)?;
            }
            if is_long && question.rtype == Type::SRV {
                for extra in additional.into_iter().filter(|extra| extra.record.data.as_address().is_some()) {
                    catalog.add(&extra.record.question(), extra.record)?;
                }
            }
        }
    }

    /// The answers to `question` by the first transport that has no limit on size and works. The listing is in clear
    /// text anyway, so a certificate that fails is no reason to do without LLQ.
    async fn whole_list(&self, question: &Question) -> Option<Vec<Record>> {
        for via in [Via::Push, Via::Llq].into_iter().filter(|&via| self.may_use(via)) {
            let client = Self { via: Some(via), ..self.clone() };
            if let Some(records) = client.gather(question, Patience::with(via)).await {
                return Some(records);
            }
        }
        None
    }

    /// Follows `question` until no more records come. `None` if it cannot be followed for so long.
    async fn gather(&self, question: &Question, patience: Patience) -> Option<Vec<Record>> {
        let (mut watch, mut records) = (self.watch(), Vec::new());
        watch.add(question.clone());
        let (_, Event::Status(Status::Live { .. })) = watch.next().await else { return None };
        let limit = Instant::now() + patience.limit;
        while Instant::now() < limit
            && let Ok((_, event)) = timeout(patience.quiet, watch.next()).await
        {
            match event {
                Event::Added(record) => records.push(record),
                Event::Removed(record) => records.retain(|other| *other != record),
                Event::Status(Status::Live { .. }) => {}
                Event::Status(_) => return None,
            }
        }
        Some(records)
    }
}
