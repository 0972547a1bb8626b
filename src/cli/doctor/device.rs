//! Whether a found service's addresses get past the resolver, and its port can be reached.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::browse::Found;
use super::report::{Finding, Outcome};
use super::{Doctor, ask, list};
use crate::client::{Error, Name, Type};
use crate::wire::Rcode;
use crate::zone::is_private;

/// Time for three SYNs.
const CONNECT_WAIT: Duration = Duration::from_secs(4);
const REBIND: &str = "Exempt the host's zone from rebind protection: private-domain in Unbound, rebind-domain-ok in\n\
                      dnsmasq, except-from of deny-answer-addresses in BIND.";
const HOST_ZONE: &str = "Delegate the link's `host-domain` too, or give it to the resolver: see `linkzone delegation`.";

pub(super) struct Device {
    instance: String,
    address: SocketAddr,
    is_tcp: bool,
}

impl Doctor {
    pub(super) async fn addresses(&self, found: &Found) -> Outcome<Device> {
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
        let Some(&first) = seen.first() else {
            let remedy = format!("Check in `linkzone status` that the device has one that can be routed.\n{REBIND}");
            return Err(Finding::failed(format!("{host} has no address"), remedy));
        };
        let device =
            Device { instance: found.instance(), address: (first, found.srv.port).into(), is_tcp: found.is_tcp() };
        Finding::ok(format!("{host} is at {}", list(seen))).with(device)
    }
}

impl Device {
    /// Connects once, and sends nothing.
    pub async fn connect(&self) -> Outcome {
        let Self { instance, address, is_tcp } = self;
        if !is_tcp {
            return Err(Finding::skipped(format!("{instance} does not use TCP")));
        }
        let outcome = timeout(CONNECT_WAIT, TcpStream::connect(address)).await;
        let Err(error) = outcome.unwrap_or(Err(io::ErrorKind::TimedOut.into())) else {
            return Finding::ok(format!("{instance} takes a connection at {address}")).with(());
        };
        let (port, host) = (address.port(), address.ip());
        Err(Finding::failed(
            format!("{instance} cannot be reached at {address}: {error}"),
            format!(
                "Let clients reach TCP port {port} of {host}. Check that the device is on, and has a default route."
            ),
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
