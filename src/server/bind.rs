//! Opens the listening sockets, and says what to do when that fails.

use std::net::{IpAddr, SocketAddr};
use std::{fmt, io};

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};
use tracing::info;

use super::ServeError;
use super::holders::{Holder, holders_of};
use crate::config::Config;
use crate::state;

const BACKLOG: i32 = 4096;
/// Room for a burst of queries. The kernel grants what its limit allows.
const RECEIVE_BUFFER: usize = 2 << 20;

/// One socket that a configuration calls for.
#[derive(Clone, Copy, Debug)]
pub struct Port {
    /// The key that sets its number.
    pub key: &'static str,
    /// Where it is bound.
    pub address: SocketAddr,
    /// `DGRAM` or `STREAM`.
    pub kind: Type,
}

impl Port {
    /// All that the proxy opens with `config`.
    pub fn all(config: &Config) -> Vec<Self> {
        let (listen, mut ports) = (&config.listen, Vec::new());
        if config.has_zones() {
            ports.extend(Self::both("dns-port", &listen.addresses, listen.dns_port));
            if let Some(port) = listen.llq_port.filter(|&port| port != listen.dns_port) {
                ports.extend(Self::both("llq-port", &listen.addresses, port));
            }
            if let Some(port) = listen.tls_port {
                ports.extend(Self::each("tls-port", &listen.addresses, port, Type::STREAM));
            }
        }
        if let Some(address) = listen.status {
            ports.push(Self { key: "status", address, kind: Type::STREAM });
        }
        ports
    }

    /// UDP and TCP on each of `addresses`.
    pub(super) fn both(key: &'static str, addresses: &[IpAddr], port: u16) -> Vec<Self> {
        [Type::DGRAM, Type::STREAM].into_iter().flat_map(|kind| Self::each(key, addresses, port, kind)).collect()
    }

    fn each(key: &'static str, addresses: &[IpAddr], port: u16, kind: Type) -> impl Iterator<Item = Self> {
        addresses.iter().map(move |&ip| Self { key, address: SocketAddr::new(ip, port), kind })
    }

    /// The sockets that keep it from being bound.
    pub fn holders(&self) -> Vec<Holder> {
        holders_of(self.address, self.kind)
    }

    /// What to do about `holder`.
    pub fn way_around(&self, holder: Option<&Holder>) -> String {
        let is_local_stub = holder.is_some_and(|holder| holder.address.ip().is_loopback());
        match self.key {
            "status" => "set `status` under [listen] to another port, or to false".to_owned(),
            "dns-port" if is_local_stub && self.address.ip().is_unspecified() => {
                "list this machine's other addresses in `addresses` under [listen], or set another `dns-port`"
                    .to_owned()
            }
            "dns-port" => "set another `dns-port` under [listen], such as 5300, and have the resolver forward to it \
                           (`linkzone delegation --format` prints how), or set `addresses` that the other does not use"
                .to_owned(),
            key => format!("set another `{key}`, or `addresses` that the other does not use"),
        }
    }

    fn socket(&self) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(self.address), self.kind.nonblocking(), None)?;
        if self.address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        if self.kind == Type::STREAM {
            socket.set_reuse_address(true)?;
        }
        Ok(socket)
    }

    fn bind(&self) -> io::Result<Socket> {
        let socket = self.socket()?;
        socket.bind(&self.address.into())?;
        if self.kind == Type::STREAM {
            socket.listen(BACKLOG)?;
        } else {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        Ok(socket)
    }

    /// Binds it as if its address were there already, and lets go at once.
    fn probe(&self) -> io::Result<()> {
        let socket = self.socket()?;
        if self.address.is_ipv6() {
            socket.set_freebind_v6(true)?;
        } else {
            socket.set_freebind_v4(true)?;
        }
        socket.bind(&self.address.into())
    }

    fn refusal(&self, error: &io::Error) -> ServeError {
        let say = |why: &dyn fmt::Display| format!("cannot listen on {self}: {why}");
        match error.kind() {
            io::ErrorKind::AddrInUse => ServeError::Lasting(say(&self.in_use())),
            io::ErrorKind::PermissionDenied => ServeError::Lasting(say(&self.needs_privilege())),
            io::ErrorKind::AddrNotAvailable => {
                let key = if self.key == "status" { self.key } else { "addresses" };
                ServeError::Passing(say(&format!(
                    "this machine has no such address. Correct `{key}`, or add the address"
                )))
            }
            _ => ServeError::Passing(say(error)),
        }
    }

    fn in_use(&self) -> String {
        let holder = self.holders().into_iter().next();
        let by = match holder.as_ref().and_then(|holder| holder.program.as_ref()) {
            Some(program) => format!("by {program}"),
            None => format!("(`sudo ss -tulpn sport = :{}` names the program)", self.address.port()),
        };
        format!("the port is in use {by}. Stop that program, or {}. Then start again", self.way_around(holder.as_ref()))
    }

    fn needs_privilege(&self) -> String {
        // A unit's sandbox takes away what root or `setcap` would give.
        let grant = if state::unit_folder().is_some() {
            "Put AmbientCapabilities=CAP_NET_BIND_SERVICE and CapabilityBoundingSet=CAP_NET_BIND_SERVICE under \
             [Service] with `systemctl edit`"
        } else {
            "Run as root, grant CAP_NET_BIND_SERVICE (`setcap cap_net_bind_service=+ep` on the binary)"
        };
        format!("permission denied: a port below 1024 needs privilege. {grant}, or set `{}` to 1024 or above", self.key)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.kind == Type::DGRAM { "UDP" } else { "TCP" }, self.address)
    }
}

/// Fails for good if another program has one of `ports`, even at an address that is still to come.
///
/// A missing address makes the service manager try again. If it hid a clash, one of those tries would take the port
/// while the other program restarts.
pub(super) fn ensure_free(ports: &[Port]) -> Result<(), ServeError> {
    for port in ports {
        if let Err(error) = port.probe()
            && error.kind() == io::ErrorKind::AddrInUse
        {
            return Err(port.refusal(&error));
        }
    }
    Ok(())
}

/// A socket of `kind` on each of `addresses` at `port`, which is the value of `key`.
pub(super) fn bind_all(
    addresses: &[IpAddr],
    port: u16,
    key: &'static str,
    kind: Type,
) -> Result<Vec<(Socket, SocketAddr)>, ServeError> {
    let mut sockets = Vec::new();
    for port in Port::each(key, addresses, port, kind) {
        match port.bind() {
            Ok(socket) => sockets.push((socket, port.address)),
            // The defaults name both families, and must work on a machine without IPv6.
            Err(error) if lacks_ipv6(port.address.ip(), &error) && !sockets.is_empty() => {
                info!("not listening on {}: no IPv6", port.address);
            }
            Err(error) => return Err(port.refusal(&error)),
        }
    }
    Ok(sockets)
}

fn lacks_ipv6(ip: IpAddr, error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    ip.is_ipv6() && (errno == Some(Errno::EAFNOSUPPORT) || (errno == Some(Errno::EADDRNOTAVAIL) && ip.is_loopback()))
}
