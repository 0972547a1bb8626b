//! Whether a browse works over each transport, and finds a service.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::timeout;

use super::report::{Finding, StepOutcome};
use super::zone::{ZoneAccess, is_from_proxy};
use super::{Doctor, MAX_FOLLOWED, all, ask, is_named, list, rank_of_type, targets};
use crate::cli::resolvers::{BIND_MAX_SET, BIND_OPTION};
use crate::client::probe::ask_over_tcp;
use crate::client::{Data, Error, Name, Question, Srv, Type};
use crate::wire::{Rcode, Shape};

/// So many types are browsed, to see whether the resolver fails one of their lists.
const MAX_TYPES: usize = 64;
/// A list that is long enough to fail is in the proxy's cache, and comes at once.
const LIST_WAIT: Duration = Duration::from_secs(2);
const LIMIT: &str = "Look in the proxy's log (`journalctl -u linkzone`) for one of the [limits], and raise it.";
const BY_TCP: &str = "Let the resolver reach the proxy's DNS port by TCP, and by UDP with replies of 1,232 bytes.";

/// A service to try.
pub(super) struct Found {
    pub name: Name,
    pub srv: Srv,
    /// Where to ask for a second opinion.
    pub proxy: Option<SocketAddr>,
}

/// Why no service can be tried.
pub(super) enum Obstacle {
    Failure(Error),
    /// The server answers SERVFAIL for the list of this name.
    FailedList(Name),
    /// The browse lists this instance of another zone, which the server does not know.
    Elsewhere(Name),
}

impl From<Error> for Obstacle {
    fn from(error: Error) -> Self {
        Self::Failure(error)
    }
}

impl Doctor {
    pub(super) async fn browse_by_udp(&self, zone: &ZoneAccess) -> StepOutcome<Found> {
        let search = async {
            let found = self.find_service().await?;
            if !is_from_proxy(&zone.soa) {
                self.try_every_list(zone).await?;
            }
            Ok(found)
        };
        match search.await {
            Ok(Some((name, srv))) => {
                let proxy = zone.proxy.as_ref().map(|it| it.address);
                Finding::ok(format!("found {}", name.readable())).with(Found { name, srv, proxy })
            }
            Ok(None) if let Some(instance) = &self.instance => Err(Finding::failed(
                format!("the browse is answered, but finds no service named {instance:?}"),
                "Compare the name with what `linkzone browse` lists. `linkzone explain CLIENT` on the router says why\n\
                 a client does not see a service; behind a resolver, give it the resolver's address.",
            )),
            Ok(None) => Err(Finding::warning(
                "the browse is answered, but finds no service",
                "See in `linkzone status` whether the link is up and has services. If not, let UDP port 5353 in\n\
                 on its interface. If so, `linkzone explain CLIENT` says what hides them from it or its resolver.",
            )),
            Err(Obstacle::Elsewhere(name)) if is_from_proxy(&zone.soa) => Err(Finding::skipped(format!(
                "found {}, which is in another router's zone; ask a resolver to try it",
                name.readable()
            ))),
            Err(Obstacle::Elsewhere(name)) => Err(Finding::failed(
                format!("the browse lists {}, but the resolver does not know that zone", name.readable()),
                "Delegate the zones of every router that the group draws on: run `linkzone delegation` on each.",
            )),
            Err(Obstacle::FailedList(name)) => Err(self.explain_failed_list(zone, name).await),
            Err(Obstacle::Failure(error @ Error::Refused { .. })) => Err(Finding::failed(error, LIMIT)),
            Err(Obstacle::Failure(error)) => Err(Finding::failed(
                format!("the SOA record comes, but a list does not: {error}"),
                "Let UDP replies of 1,232 bytes through, and TCP for longer ones. Behind Unbound, keep\n\
                 `negative-wait` under 1.9 s.",
            )),
        }
    }

    /// A resolver asks the proxy by UDP whichever way it was asked, so the proxy's TCP port needs a try of its own.
    pub(super) async fn browse_by_tcp(&self, zone: &ZoneAccess) -> StepOutcome {
        let proxy = zone.proxy.as_ref().map(|it| it.address).filter(|it| *it != self.server);
        let servers: Vec<_> = [self.server].into_iter().chain(proxy).collect();
        for &server in &servers {
            let mut outcome = ask_over_tcp(server, &self.printers).await;
            // A list that fails by any transport is the fault that the step before has named.
            if matches!(outcome, Err(Error::Refused { .. })) {
                outcome = ask_over_tcp(server, &Question::new(self.domain.clone(), Type::SOA)).await;
            }
            outcome.map_err(|error| {
                let (port, address) = (server.port(), server.ip());
                Finding::failed(error, format!("Open TCP port {port} to {address}: a long list does not fit in UDP."))
            })?;
        }
        Finding::ok(format!("answered by {}", list(servers))).with(())
    }

    async fn explain_failed_list(&self, zone: &ZoneAccess, name: Name) -> Finding {
        let cause = format!("{} answers SERVFAIL for {}", self.server, name.readable());
        if is_from_proxy(&zone.soa) {
            return Finding::failed(cause, LIMIT);
        }
        let direct = match &zone.proxy {
            Some(proxy) => ask(proxy.address, name, Type::PTR).await.ok(),
            None => None,
        };
        let raise = format!("Put `{BIND_OPTION}` in the options of BIND, and run `rndc reconfig`.");
        match direct.map(|reply| targets(&reply, Type::PTR).count()) {
            Some(count) if count > BIND_MAX_SET => Finding::failed(
                format!("{cause}, which has {count} records; BIND takes {BIND_MAX_SET} by default"),
                format!("{raise}\nIf that is not it: {BY_TCP}"),
            ),
            Some(_) => Finding::failed(
                format!("{cause}, though the proxy gives that list"),
                format!("{BY_TCP}\nBehind Unbound, keep `negative-wait` under 1.9 s."),
            ),
            None => Finding::failed(
                format!("{cause}, as BIND does for a list of over {BIND_MAX_SET}"),
                format!("{raise}\nIf that is not it: {BY_TCP}\n{LIMIT}"),
            ),
        }
    }

    /// A resolver can fail the long list of one type, and give all the others.
    async fn try_every_list(&self, zone: &ZoneAccess) -> Result<(), Obstacle> {
        // If no device lists its type, the proxy's answer is slow, which a resolver may hold against it.
        let source = zone.proxy.as_ref().map_or(self.server, |proxy| proxy.address);
        let Ok(Ok(types)) = timeout(LIST_WAIT, self.types(source)).await else { return Ok(()) };
        let browses = types.into_iter().take(MAX_TYPES).map(|name| timeout(LIST_WAIT, browse(self.server, name)));
        for outcome in all(browses).await {
            if let Ok(Err(obstacle @ Obstacle::FailedList(_))) = outcome {
                return Err(obstacle);
            }
        }
        Ok(())
    }

    /// The service that the user named, else a printer, else a service on TCP, else any.
    pub(super) async fn find_service(&self) -> Result<Option<(Name, Srv)>, Obstacle> {
        if let Some(printer) = self.first_instance(&self.printers.name).await? {
            return Ok(Some(printer));
        }
        let most = if self.instance.is_some() { MAX_TYPES } else { MAX_FOLLOWED };
        for service_type in self.types(self.server).await?.iter().take(most) {
            if let Some(service) = self.first_instance(service_type).await? {
                return Ok(Some(service));
            }
        }
        Ok(None)
    }

    /// In the order to try them.
    async fn types(&self, server: SocketAddr) -> Result<Vec<Name>, Obstacle> {
        let Ok(name) = self.domain.prepend(&["_services", "_dns-sd", "_udp"]) else { return Ok(Vec::new()) };
        let mut types = browse(server, name).await?;
        types.retain(|it| it.labels_below(&self.domain).is_some_and(|labels| Shape::of(&labels) == Shape::Service));
        types.sort_by_key(|service_type| (rank_of_type(service_type), service_type.clone()));
        Ok(types)
    }

    async fn first_instance(&self, service_type: &Name) -> Result<Option<(Name, Srv)>, Obstacle> {
        let mut instances = browse(self.server, service_type.clone()).await?;
        instances.retain(|name| Shape::of(&name.labels().take(3).collect::<Vec<_>>()) == Shape::Instance);
        instances.retain(|name| is_named(name, self.instance.as_deref()));
        // Resolvers shuffle, and each run should try the same device.
        instances.sort();
        for name in instances.iter().take(2) {
            let reply = ask(self.server, name.clone(), Type::SRV).await;
            let rcode = match &reply {
                Ok(reply) => Some(reply.header.rcode()),
                Err(Error::Refused { rcode, .. }) => Some(Rcode(*rcode)),
                Err(_) => None,
            };
            if !name.is_within(&self.domain) && matches!(rcode, Some(Rcode::REFUSED | Rcode::NXDOMAIN)) {
                return Err(Obstacle::Elsewhere(name.clone()));
            }
            let answers = reply?.answers;
            let mut records = answers.into_iter().map(|it| it.record.data);
            // Port 0 only holds a name (RFC 6763 §8).
            if let Some(Data::Srv(srv)) = records.find(|it| matches!(it, Data::Srv(Srv { port: 1.., .. }))) {
                return Ok(Some((name.clone(), srv)));
            }
        }
        Ok(None)
    }
}

/// The names that `server` lists at `name`.
pub(super) async fn browse(server: SocketAddr, name: Name) -> Result<Vec<Name>, Obstacle> {
    match ask(server, name.clone(), Type::PTR).await {
        Ok(reply) => Ok(targets(&reply, Type::PTR).cloned().collect()),
        Err(Error::Refused { rcode, .. }) if Rcode(rcode) == Rcode::SERVFAIL => Err(Obstacle::FailedList(name)),
        Err(error) => Err(error.into()),
    }
}
