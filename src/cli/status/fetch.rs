//! Gets the report from the status listener.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use super::text::printable;
use crate::cli::{ConfigOptions, Failure};
use crate::status::Report;

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REPORT_BYTES: u64 = 1 << 30;

/// The options that find the status listener.
#[derive(Debug, clap::Args)]
pub(super) struct ListenerOptions {
    /// The configuration file, which names the status listener [default: /etc/linkzone/linkzone.toml]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The status listener, in place of the one that the configuration names
    #[arg(long, value_name = "ADDR:PORT")]
    address: Option<SocketAddr>,
}

impl ListenerOptions {
    /// The report for the keys and values of `query`.
    pub fn fetch(&self, query: &[(&str, &str)]) -> Result<Report, Failure> {
        let address = self.address()?;
        let failure = |cause: &str| {
            let remedy = "is the proxy running? --config or --address names another";
            Failure::Other(format!("no status from {address}: {cause}; {remedy}"))
        };
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
        let response = get(address, &query).map_err(|error| failure(&error.to_string()))?;
        let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
        let first_line = printable(body.lines().next().unwrap_or_default());
        match head.split(' ').nth(1) {
            Some("200") => serde_json::from_str(body).map_err(|_| failure("what answers there is not linkzone")),
            Some("400") if !query.is_empty() => Err(Failure::Usage(first_line)),
            _ => Err(failure(&format!("it says \"{first_line}\""))),
        }
    }

    fn address(&self) -> Result<SocketAddr, Failure> {
        let listener = match self.address {
            Some(address) => Some(address),
            None => ConfigOptions::of_file(self.config.clone()).status_listener()?,
        };
        let is_off = "`status` under [listen] is off; remove that line, and restart the proxy";
        let mut address = listener.ok_or_else(|| Failure::Usage(is_off.into()))?;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        Ok(address)
    }
}

fn get(address: SocketAddr, query: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET /status.json?{query} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.take(MAX_REPORT_BYTES).read_to_string(&mut response)?;
    Ok(response)
}
