//! Whether a browse works over each transport, and finds a service.

use std::net::SocketAddr;

use super::delegation::Zone;
use super::report::{Finding, Outcome};
use super::resolver::is_from_proxy;
use super::{Doctor, MAX_FOLLOWED, ask, list, targets};
use crate::client::probe::ask_over_tcp;
use crate::client::{Data, Error, Name, Srv, Type};
use crate::wire::{Rcode, Shape, readable};

/// The types of printers, other than `_ipp._tcp`.
const PRINTERS: [&[u8]; 3] = [b"_ipps", b"_printer", b"_pdl-datastream"];

/// A service to try.
pub(super) struct Found {
    pub name: Name,
    pub srv: Srv,
    /// Where to ask for a second opinion.
    pub proxy: Option<SocketAddr>,
}

/// Why no service can be tried.
enum Obstacle {
    Failure(Error),
    /// The browse lists this instance of another zone, which the server does not know.
    Elsewhere(Name),
}

impl From<Error> for Obstacle {
    fn from(error: Error) -> Self {
        Self::Failure(error)
    }
}

impl Doctor {
    pub(super) async fn browse_by_udp(&self, zone: &Zone) -> Outcome<Found> {
        match self.find_service().await {
            Ok(Some((name, srv))) => {
                let proxy = zone.proxy.as_ref().map(|it| it.address);
                Finding::ok(format!("found {}", name.readable())).with(Found { name, srv, proxy })
            }
            Ok(None) => Err(Finding::warning(
                "the browse is answered, but finds no service",
                "See in `linkzone status` whether the link is up and has services. If not, let UDP port 5353 in\n\
                 on its interface. If so, a [[rule]] or `address-realms` hides them from this client or its resolver.",
            )),
            Err(Obstacle::Elsewhere(name)) if is_from_proxy(&zone.soa) => Err(Finding::skipped(format!(
                "found {}, which is in another router's zone; ask a resolver to try it",
                name.readable()
            ))),
            Err(Obstacle::Elsewhere(name)) => Err(Finding::failed(
                format!("the browse lists {}, but the resolver does not know that zone", name.readable()),
                "Delegate the zones of every router that the group draws on: run `linkzone delegation` on each.",
            )),
            Err(Obstacle::Failure(error @ Error::Refused { .. })) => {
                Err(Finding::failed(error, "Look in the proxy's log for a limit."))
            }
            Err(Obstacle::Failure(error)) => Err(Finding::failed(
                format!("the SOA record comes, but a list does not: {error}"),
                "Let UDP replies of 1,232 bytes through, and TCP for longer ones. Behind Unbound, keep\n\
                 `negative-wait` under 1.9 s.",
            )),
        }
    }

    /// A resolver asks the proxy by UDP whichever way it was asked, so the proxy's TCP port needs a try of its own.
    pub(super) async fn browse_by_tcp(&self, zone: &Zone) -> Outcome {
        let proxy = zone.proxy.as_ref().map(|it| it.address).filter(|it| *it != self.server);
        let servers: Vec<_> = [self.server].into_iter().chain(proxy).collect();
        for &server in &servers {
            ask_over_tcp(server, &self.printers).await.map_err(|error| {
                let (port, address) = (server.port(), server.ip());
                Finding::failed(error, format!("Open TCP port {port} to {address}: a long list does not fit in UDP."))
            })?;
        }
        Finding::ok(format!("answered by {}", list(servers))).with(())
    }

    /// A printer if there is one, else a service on TCP, else any.
    async fn find_service(&self) -> Result<Option<(Name, Srv)>, Obstacle> {
        if let Some(printer) = self.first_instance(&self.printers.name).await? {
            return Ok(Some(printer));
        }
        let Ok(name) = self.domain.prepend(&["_services", "_dns-sd", "_udp"]) else { return Ok(None) };
        let reply = ask(self.server, name, Type::PTR).await?;
        let is_type = |it: &&Name| it.labels_below(&self.domain).is_some_and(|it| Shape::of(&it) == Shape::Service);
        let mut types: Vec<_> = targets(&reply, Type::PTR).filter(is_type).collect();
        types.sort_by_key(|it| (!it.labels().next().is_some_and(|it| PRINTERS.contains(&it)), !is_tcp(it, 1)));
        for service_type in types.into_iter().take(MAX_FOLLOWED) {
            if let Some(service) = self.first_instance(service_type).await? {
                return Ok(Some(service));
            }
        }
        Ok(None)
    }

    async fn first_instance(&self, service_type: &Name) -> Result<Option<(Name, Srv)>, Obstacle> {
        let reply = ask(self.server, service_type.clone(), Type::PTR).await?;
        let is_instance = |it: &&Name| Shape::of(&it.labels().take(3).collect::<Vec<_>>()) == Shape::Instance;
        let mut instances: Vec<_> = targets(&reply, Type::PTR).filter(is_instance).collect();
        // Resolvers shuffle, and each run should try the same device.
        instances.sort();
        for name in instances.into_iter().take(2) {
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

impl Found {
    pub fn instance(&self) -> String {
        readable(self.name.labels().next().unwrap_or_default(), b"\\")
    }

    pub fn is_tcp(&self) -> bool {
        is_tcp(&self.name, 2)
    }
}

/// Whether the label at `index` is `_tcp`.
fn is_tcp(name: &Name, index: usize) -> bool {
    name.labels().nth(index).is_some_and(|it| it.eq_ignore_ascii_case(b"_tcp"))
}
