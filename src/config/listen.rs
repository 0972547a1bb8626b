//! The `[listen]` table.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::keys::{ValueKind, keys};
use super::table::{Field, Result};

keys! {
    ListenKeys "[listen]" {
        "addresses" addresses = r#"["0.0.0.0", "::"]"#,
        "dns-port" dns_port = "53",
        "tls-port" tls_port = "853" => ValueKind::NumberOrOff,
        "llq-port" llq_port = "5352" => ValueKind::NumberOrOff,
        "status" status = r#""127.0.0.1:8053""#,
    }
}

/// Where clients reach the proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    /// The addresses to bind.
    pub addresses: Vec<IpAddr>,
    /// For plain DNS, over UDP and TCP.
    pub dns_port: u16,
    /// For DNS Push and DNS over TLS, unless they are off.
    pub tls_port: Option<u16>,
    /// For Long-Lived Queries, unless they are off. The DNS port takes them too, and may be the same port.
    pub llq_port: Option<u16>,
    /// For the status page and the metrics.
    pub status: Option<SocketAddr>,
}

impl Default for Listen {
    fn default() -> Self {
        Self {
            addresses: vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()],
            dns_port: 53,
            tls_port: Some(853),
            llq_port: Some(5352),
            status: Some((Ipv4Addr::LOCALHOST, 8053).into()),
        }
    }
}

impl Listen {
    /// Loopback alone, at ports that need no privilege.
    pub fn unprivileged() -> Self {
        Self {
            addresses: vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            dns_port: 5300,
            tls_port: Some(8853),
            ..Self::default()
        }
    }

    /// The value of `status` in `text`, which need not be valid TOML. No other table has a key of that name, so it is
    /// found under a mistyped heading too.
    pub(crate) fn find_status(text: &str) -> Option<Option<SocketAddr>> {
        let lines = text.lines().filter_map(|line| line.split('#').next());
        for pair in lines.flat_map(|line| line.split(['{', ',', '}'])) {
            let pair = pair.replace(char::is_whitespace, "").to_ascii_lowercase();
            let Some(("status" | "\"status\"" | "listen.status", value)) = pair.split_once('=') else { continue };
            if matches!(value, "false" | "\"off\"" | "'off'") {
                return Some(None);
            }
            if let Ok(address) = value.trim_matches(['"', '\'', '“', '”']).parse() {
                return Some(Some(address));
            }
        }
        None
    }

    pub(super) fn read(field: &Field) -> Result<Self> {
        let (keys, mut listen) = (ListenKeys::of(field)?, Self::default());
        keys.addresses.set(&mut listen.addresses, read_addresses)?;
        keys.dns_port.set(&mut listen.dns_port, read_port)?;
        keys.tls_port.set(&mut listen.tls_port, read_optional_port)?;
        keys.llq_port.set(&mut listen.llq_port, read_optional_port)?;
        keys.status.set(&mut listen.status, read_status)?;
        for (other, port) in [(&keys.dns_port, Some(listen.dns_port)), (&keys.llq_port, listen.llq_port)] {
            let clashes = port.is_some() && port == listen.tls_port;
            if clashes && let Some(field) = keys.tls_port.get().or(other.get()) {
                let problem = format!("`{}` and `{}` are the same", other.key(), keys.tls_port.key());
                return Err(field.place.error(problem, "give TLS a port of its own"));
            }
        }
        Ok(listen)
    }
}

fn read_port(field: &Field) -> Result<u16> {
    match field.integer(1..=u16::MAX)? {
        5353 => Err(field.place.error("port 5353 belongs to multicast DNS", "choose another port")),
        port => Ok(port),
    }
}

fn read_optional_port(field: &Field) -> Result<Option<u16>> {
    if is_off(field) {
        return Ok(None);
    }
    if field.integer(1..=u16::MAX).is_err() {
        let remedy = "write a whole number from 1 to 65535 or, for none, false, and use no quotes";
        return Err(field.place.error("this is no port", remedy));
    }
    read_port(field).map(Some)
}

fn is_off(field: &Field) -> bool {
    field.boolean() == Ok(false) || field.is("off")
}

fn read_status(field: &Field) -> Result<Option<SocketAddr>> {
    if is_off(field) {
        return Ok(None);
    }
    let unfit = || field.place.error("this is not an address with a port", field.example() + ", or false for none");
    field.text().ok().and_then(|text| text.parse().ok()).map(Some).ok_or_else(unfit)
}

pub(super) fn read_addresses(field: &Field) -> Result<Vec<IpAddr>> {
    let mut addresses: Vec<IpAddr> = field.list(|item| item.parsed("an IP address", "\"192.0.2.1\" or \"::\""))?;
    if addresses.is_empty() {
        return Err(field
            .place
            .error("nobody could reach the proxy", "remove the line to listen on all addresses, or list one"));
    }
    // Binding an address beside its family's wildcard would fail, and adds nothing.
    addresses.sort();
    addresses.dedup_by(|b, a| a == b || (a.is_unspecified() && a.is_ipv4() == b.is_ipv4()));
    Ok(addresses)
}
