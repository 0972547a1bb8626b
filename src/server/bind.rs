//! Opens the listening sockets, and says what to do when that fails.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};
use tracing::info;

use super::ServeError;

const BACKLOG: i32 = 4096;
/// Room for a burst of queries. The kernel grants what its limit allows.
const RECEIVE_BUFFER: usize = 2 << 20;

/// A socket of `kind` on each of `addresses` at `port`, which is the value of `key`.
pub(super) fn bind_all(
    addresses: &[IpAddr],
    port: u16,
    key: &str,
    kind: Type,
) -> Result<Vec<(Socket, SocketAddr)>, ServeError> {
    let mut sockets = Vec::new();
    for &ip in addresses {
        let address = SocketAddr::new(ip, port);
        match bind(address, kind) {
            Ok(socket) => sockets.push((socket, address)),
            // The defaults name both families, and must work on a machine without IPv6.
            Err(error) if lacks_ipv6(ip, &error) && !sockets.is_empty() => info!("not listening on {address}: no IPv6"),
            Err(error) => {
                let protocol = if kind == Type::DGRAM { "UDP" } else { "TCP" };
                return Err(ServeError(format!(
                    "cannot listen on {protocol} {address}: {}",
                    explain(&error, port, key)
                )));
            }
        }
    }
    Ok(sockets)
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if kind == Type::STREAM {
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
    } else {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.bind(&address.into())?;
    }
    Ok(socket)
}

fn lacks_ipv6(ip: IpAddr, error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    ip.is_ipv6() && (errno == Some(Errno::EAFNOSUPPORT) || (errno == Some(Errno::EADDRNOTAVAIL) && ip.is_loopback()))
}

fn explain(error: &io::Error, port: u16, key: &str) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "the port is in use. Stop the program that has it (`ss -tulpn sport = :{port}` names it), or set \
             another `{key}`, or `addresses` that it does not use"
        ),
        io::ErrorKind::PermissionDenied => format!(
            "permission denied: a port below 1024 needs privilege. Run as root, grant CAP_NET_BIND_SERVICE (`setcap \
             cap_net_bind_service=+ep` on the binary), or set `{key}` to 1024 or above"
        ),
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address. Correct `addresses`, or add the address first".to_owned()
        }
        _ => error.to_string(),
    }
}
