//! The client as a proxy uses it to follow another: DNS Push alone, and the changes as they come.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

pub(crate) use super::lookup::directory::Directory;
use super::lookup::directory::{LIFETIME, Servers, domain_of};
use super::lookup::discovery::{TLS_PORT, Target};
use super::push::connection::{AcceptedSubscription, Connection};
use super::push::holds::Backoff;
use super::push::pace::Pace;
use super::push::pool::Pool;
use super::push::trust::Tls;
use super::{Error, Name, Question, Record, Trust};
use crate::wire::{Notification, Rcode};

/// The sessions with the servers that one [`Trust`] admits.
#[derive(Clone, Debug)]
pub(crate) struct Relay(Arc<Pool>);

/// How to find the servers of another proxy's zone, and of the zones that its records lead to.
#[derive(Clone, Debug)]
pub(crate) struct RemoteRoute {
    pub domain: Name,
    pub directory: Arc<Directory>,
    /// The system's, for the zones that `directory` does not know.
    pub fallback: Option<Arc<Directory>>,
}

/// An accepted subscription. Dropping it unsubscribes.
#[derive(Debug)]
pub(crate) struct RelayedSubscription(AcceptedSubscription);

/// A handle on the session of a [`RelayedSubscription`].
#[derive(Debug)]
pub(crate) struct Line(Connection);

/// Why there is no subscription, and when to try again.
#[derive(Debug)]
pub(crate) struct Miss {
    pub error: Error,
    pub retry: Instant,
}

impl Relay {
    /// The files that `trust` names are read for each new session.
    pub fn new(trust: Trust) -> Self {
        Self(Arc::new(Pool::new(Tls::Fresh(trust), Pace::BRISK)))
    }

    /// Whether the files that its trust names can be used now.
    pub fn check(&self) -> Result<(), Error> {
        self.0.tls.config().map(drop)
    }

    /// Lets every server be tried again at once.
    pub fn lift_holds(&self) {
        self.0.lift_holds();
    }

    /// Subscribes at the first server that will have `question`, but at none for which `is_own` holds.
    pub async fn subscribe(
        &self,
        lead: &RemoteRoute,
        question: &Question,
        is_own: impl Fn(SocketAddr) -> bool,
    ) -> Result<RelayedSubscription, Miss> {
        let miss = |error| Miss { error, retry: Instant::now() + LIFETIME };
        let (servers, lookup_error) = match lead.servers(&question.name).await {
            Ok(servers) => (servers, None),
            Err(error) => match lead.guess(&question.name, &error).await {
                Some(servers) => (servers, Some(error)),
                None => return Err(miss(error)),
            },
        };
        let mut holds = Vec::new();
        for target in servers.targets.iter().filter(|target| !target.addresses.iter().copied().any(&is_own)) {
            match self.0.subscribe(target, question, &servers.zone).await {
                Ok(subscription) => return Ok(RelayedSubscription(subscription)),
                Err(hold) => holds.push(hold),
            }
        }
        // The zone may name other servers before these can be tried again.
        let soonest = holds.iter().map(|hold| hold.until).min();
        let retry = soonest.into_iter().fold(Instant::now() + Pace::BRISK.max_backoff, Instant::min);
        match (lookup_error, holds.into_iter().min_by_key(|hold| !hold.error.is_certificate())) {
            (Some(error), _) => Err(miss(error)),
            (None, Some(Backoff { error, .. })) => Err(Miss { error, retry }),
            (None, None) => Err(miss(Error::Setup(format!(
                "the only server of {} is this proxy itself; name another router's zone in `domain`",
                servers.zone.readable()
            )))),
        }
    }
}

impl RemoteRoute {
    async fn servers(&self, name: &Name) -> Result<Servers, Error> {
        let domain = domain_of(name);
        let error = match self.directory.servers(&domain).await {
            Ok(servers) => return Ok(servers),
            Err(error) => error,
        };
        let Some(fallback) = self.fallback.as_ref().filter(|_| !name.is_within(&self.domain)) else {
            return Err(error);
        };
        let is_refusal = matches!(error, Error::Refused { rcode, .. } if Rcode(rcode) == Rcode::REFUSED);
        fallback.servers(&domain).await.map_err(|other| if is_refusal { other } else { error })
    }

    /// Whom to try for `name` when the resolver is silent: the servers known for the domain, as a proxy's peers have
    /// all its zones, or else the resolver's own TLS port (RFC 8765 §6.1).
    async fn guess(&self, name: &Name, error: &Error) -> Option<Servers> {
        if !matches!(error, Error::Unavailable { .. }) {
            return None;
        }
        let targets = match self.directory.servers(&self.domain).await {
            Ok(servers) => servers.targets,
            Err(_) => {
                let mut address = self.directory.server.filter(|_| !self.directory.is_dane)?;
                address.set_port(TLS_PORT);
                vec![Target { name: None, port: TLS_PORT, addresses: vec![address], tlsa: None }]
            }
        };
        Some(Servers { zone: domain_of(name), targets })
    }
}

impl RelayedSubscription {
    /// The server's name and port.
    pub fn server(&self) -> &str {
        &self.0.server
    }

    pub fn line(&self) -> Line {
        Line(self.0.connection.clone())
    }

    /// The next changes, or why there will be no more.
    pub async fn next(&mut self) -> Result<Vec<Notification>, Error> {
        self.0.next().await
    }
}

impl Line {
    pub fn reconfirm(&self, record: Record) {
        self.0.reconfirm(record);
    }
}
