//! Whether a found service's addresses get past the resolver, and its port can be reached.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::browse::Found;
use super::endpoint::{Endpoint, is_host_name};
use super::report::{Finding, StepOutcome};
use super::{Doctor, MAX_FOLLOWED, ask, instance_of, is_tcp, list};
use crate::client::{Data, Error, Name, Srv, Type, attribute};
use crate::site::is_private;
use crate::wire::Rcode;

/// Time for three SYNs.
const CONNECT_WAIT: Duration = Duration::from_secs(4);
const REBIND: &str = "Exempt the host's zone from rebind protection: private-domain in Unbound, rebind-domain-ok in\n\
                      dnsmasq, except-from of deny-answer-addresses in BIND.";
const HOST_ZONE: &str = "Delegate the link's `host-domain` too, or give it to the resolver (`linkzone delegation`).\n\
                         If the host is in no zone of the proxy, correct its name in the device or [[service]].";

/// A service that has an address.
pub(super) struct TriedService {
    pub instance: String,
    /// IPv4 first.
    addresses: Vec<IpAddr>,
    port: u16,
    is_tcp: bool,
    /// Its IPP services, if it is a printer.
    pub endpoints: Vec<Endpoint>,
}

impl Doctor {
    pub(super) async fn addresses(&self, found: &Found) -> StepOutcome<TriedService> {
        let (target, host) = (&found.srv.target, found.srv.target.readable());
        // The proxy goes first, so that an address that it learns in between does not count as stripped.
        let given = match found.proxy.filter(|it| *it != self.server) {
            Some(proxy) => look_up(proxy, target).await.unwrap_or_default(),
            None => Vec::new(),
        };
        let seen = look_up(self.server, target).await.map_err(|cause| match cause {
            Unknown::Name => Finding::failed(format!("the resolver does not know the host {host}"), HOST_ZONE),
            Unknown::Failure(error) => {
                Finding::failed(format!("for {host}, {error}"), format!("{HOST_ZONE}\n{REBIND}"))
            }
        })?;
        let stripped: Vec<_> = given.iter().filter(|it| is_private(**it) && !seen.contains(it)).collect();
        if !stripped.is_empty() {
            let cause = format!("the resolver strips private addresses from {host}: {}", list(stripped));
            return Err(Finding::failed(cause, REBIND));
        }
        if seen.is_empty() {
            let remedy = format!("Check in `linkzone status` that the device has one that can be routed.\n{REBIND}");
            return Err(Finding::failed(format!("{host} has no address"), remedy));
        }
        let place = format!("{host} is at {}", list(&seen));
        let finding = if is_host_name(target) {
            Finding::ok(place)
        } else {
            let remedy = match target.parent() {
                Some(domain) if !is_host_name(&domain) => "Give its link a `host-domain`, and delegate that too.",
                _ => "Give the device another host name.",
            };
            Finding::warning(
                format!("{place}, but Linux clients cannot look that name up"),
                format!("{remedy} Use only letters, digits and hyphens."),
            )
        };
        finding.with(TriedService::new(&found.name, seen, found.srv.port, self.endpoints(found).await))
    }

    /// The IPP service that was found, and the one over TLS that it says it has, as clients prefer that.
    async fn endpoints(&self, found: &Found) -> Vec<Endpoint> {
        let Some((plain, offers_tls)) = self.endpoint(&found.name, &found.srv).await else { return Vec::new() };
        let secure = async {
            let name = Endpoint::secure_name(&found.name).filter(|_| offers_tls && !plain.is_tls)?;
            let answers = ask(self.server, name.clone(), Type::SRV).await.ok()?.answers;
            let Data::Srv(srv) = &answers.first()?.record.data else { return None };
            Some(self.endpoint(&name, srv).await?.0)
        }
        .await;
        [plain].into_iter().chain(secure).collect()
    }

    /// Also whether its TXT record tells of TLS.
    async fn endpoint(&self, name: &Name, srv: &Srv) -> Option<(Endpoint, bool)> {
        let is_tls = Endpoint::uses_tls(name)?;
        let answers = ask(self.server, name.clone(), Type::TXT).await.map(|reply| reply.answers).unwrap_or_default();
        let text = answers.iter().find(|answer| answer.record.rtype == Type::TXT);
        let strings: Vec<_> = text.into_iter().flat_map(|text| text.record.data.strings()).map(Vec::from).collect();
        let resource = attribute(&strings, "rp").unwrap_or_default().to_vec();
        let endpoint = Endpoint { host: srv.target.clone(), port: srv.port, is_tls, resource };
        Some((endpoint, attribute(&strings, "TLS").is_some()))
    }
}

impl TriedService {
    pub fn new(name: &Name, addresses: Vec<IpAddr>, port: u16, endpoints: Vec<Endpoint>) -> Self {
        let is_tcp = name.parent().as_ref().is_some_and(is_tcp);
        Self { instance: instance_of(name), addresses, port, is_tcp, endpoints }
    }

    /// Connects once, at the first address that this machine has a route to, and sends nothing.
    pub async fn connect(&self) -> StepOutcome<IpAddr> {
        let Self { instance, addresses, port, .. } = self;
        if !self.is_tcp {
            return Err(Finding::skipped(format!("{instance} does not use TCP")));
        }
        for &host in addresses.iter().take(MAX_FOLLOWED) {
            let address = SocketAddr::new(host, *port);
            let outcome = timeout(CONNECT_WAIT, TcpStream::connect(address)).await;
            let Err(error) = outcome.unwrap_or(Err(io::ErrorKind::TimedOut.into())) else {
                return Finding::ok(format!("{instance} takes a connection at {address}")).with(host);
            };
            let remedy = match error.kind() {
                io::ErrorKind::NetworkUnreachable | io::ErrorKind::AddrNotAvailable => continue,
                io::ErrorKind::ConnectionRefused => {
                    format!("Start the service on the device, and let no firewall reject TCP port {port} of {host}.")
                }
                _ => format!(
                    "Let clients reach TCP port {port} of {host}. Check that the device is on, and has a default route."
                ),
            };
            return Err(Finding::failed(format!("{instance} cannot be reached at {address}: {error}"), remedy));
        }
        Err(Finding::failed(
            format!("{instance} cannot be reached, as there is no route to {}", list(addresses)),
            "Give this machine a default route, and its router a route to the device's subnet.",
        ))
    }
}

/// Why a server has nothing to say of a host.
enum Unknown {
    /// The proxy never says NXDOMAIN, so the question did not get to it.
    Name,
    Failure(Error),
}

/// IPv4 first.
async fn look_up(server: SocketAddr, host: &Name) -> Result<Vec<IpAddr>, Unknown> {
    let (v4, v6) = tokio::join!(ask(server, host.clone(), Type::A), ask(server, host.clone(), Type::AAAA));
    let answers = v4.iter().chain(&v6).flat_map(|it| &it.answers);
    let addresses: Vec<_> = answers.filter_map(|it| it.record.data.as_address()).collect();
    match v4 {
        _ if !addresses.is_empty() => Ok(addresses),
        Ok(reply) if reply.header.rcode() == Rcode::NXDOMAIN => Err(Unknown::Name),
        Err(Error::Refused { rcode, .. }) if Rcode(rcode) == Rcode::REFUSED => Err(Unknown::Name),
        reply => reply.map(|_| addresses).map_err(Unknown::Failure),
    }
}
