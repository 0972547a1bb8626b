//! What the client commands share: their options, their runtime and their notes.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};

use super::Failure;
use super::resolvers::{BIND_MAX_SET, BIND_OPTION};
use crate::client::probe::UNKNOWN_SIGNER;
use crate::client::{self, Client, Error, Options, Pin, Status, Trust};
use crate::wire::Rcode;

/// The options that say how to reach a server.
#[derive(Debug, clap::Args)]
pub(super) struct ConnectOptions {
    #[command(flatten)]
    access: ServerOptions,
    /// Use this transport alone
    #[arg(long)]
    via: Option<ViaOption>,
}

/// The options that say whom to ask, and whom to believe.
#[derive(Debug, clap::Args)]
pub(super) struct ServerOptions {
    /// Ask this DNS server in place of the system's resolver
    #[arg(long, short, value_name = "ADDR[:PORT]", value_parser = parse_server)]
    server: Option<SocketAddr>,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, value_name = "FILE", group = "trust")]
    ca: Option<PathBuf>,
    /// Trust the server whose key has this pin, which the proxy logs at start; may be repeated
    #[arg(long = "pin", value_name = "BASE64", group = "trust")]
    pins: Vec<Pin>,
    /// Trust the server that its TLSA record names, and the resolver to validate that by DNSSEC
    #[arg(long, group = "trust")]
    dane: bool,
    /// Trust any server
    #[arg(long, group = "trust")]
    insecure: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum ViaOption {
    /// DNS Push, over TLS
    Push,
    /// Long-Lived Queries
    Llq,
    /// Plain queries
    Query,
}

impl ConnectOptions {
    /// Does `work` until it ends or a signal says to stop, then closes the sessions gracefully.
    pub fn run(self, work: impl AsyncFnOnce(&Client) -> Result<(), Failure>) -> Result<(), Failure> {
        let client = Client::new(self.options())?;
        block_on(async {
            let result = until_stopped(work(&client)).await;
            client.close().await;
            result
        })
    }

    /// One of these options that the user has given, if there is any.
    pub fn given(&self) -> Option<&'static str> {
        self.access.given().or(self.via.map(|_| "--via"))
    }

    /// What another command needs on its line to ask the same server.
    pub fn server_option(&self) -> String {
        self.access.server.map(|server| format!(" --server {}", quoted(&server.to_string()))).unwrap_or_default()
    }

    fn options(self) -> Options {
        let via = self.via.map(|via| match via {
            ViaOption::Push => client::Via::Push,
            ViaOption::Llq => client::Via::Llq,
            ViaOption::Query => client::Via::Query,
        });
        Options { via, ..self.access.options() }
    }
}

impl ServerOptions {
    /// One of these options that the user has given, if there is any.
    pub fn given(&self) -> Option<&'static str> {
        let ServerOptions { server, ca, pins, dane, insecure } = self;
        let options = [
            ("--server", server.is_some()),
            ("--ca", ca.is_some()),
            ("--pin", !pins.is_empty()),
            ("--dane", *dane),
            ("--insecure", *insecure),
        ];
        options.into_iter().find_map(|(option, is_given)| is_given.then_some(option))
    }

    pub fn options(self) -> Options {
        let trust = match self.ca {
            Some(file) => Trust::Authorities(file),
            None if self.dane => Trust::Dane,
            None if self.insecure => Trust::Insecure,
            None if self.pins.is_empty() => Trust::System,
            None => Trust::Pins(self.pins),
        };
        Options { server: self.server, via: None, trust }
    }
}

/// Runs a client command's `work` on this thread.
pub(super) fn block_on(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A look-up by the system's resolver cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    result
}

/// Does `work` until it ends or a signal says to stop.
pub(super) async fn until_stopped(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        result = work => result,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}

/// Tells the user how a question is followed.
#[derive(Default)]
pub(super) struct Notes {
    has_worked: bool,
}

impl Notes {
    /// Trouble at the very start is more likely a mistake than an outage, so it ends the command.
    pub fn status(&mut self, status: Status) -> Result<(), Failure> {
        match status {
            Status::Failed(error) => Err(error.into()),
            Status::Interrupted(error) if !self.has_worked => Err(error.into()),
            status => {
                self.has_worked = true;
                note(status);
                Ok(())
            }
        }
    }
}

/// A note that nobody reads is no reason to stop.
pub(super) fn note(text: impl std::fmt::Display) {
    writeln!(io::stderr(), "note: {text}").ok();
}

/// Fails if an `option` for DNS was given with the domain `local`.
pub(super) fn no_dns_option(option: Option<&str>) -> Result<(), Failure> {
    let Some(option) = option else { return Ok(()) };
    let why = "`local` is browsed by mDNS, with no DNS server";
    Err(Failure::Usage(format!("{why}; leave out {option}, or name a zone's domain")))
}

/// `text` as one word of a shell's command.
pub(super) fn quoted(text: &str) -> String {
    if text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte)) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// The options of trust exclude each other.
pub(super) fn trust_by_pin(pin: Pin) -> String {
    format!("If the proxy logs this pin at start, leave out any --ca or --dane, and use --pin {pin}")
}

/// What the user can do about `error`, in terms of our options.
pub(super) fn remedy(error: &Error) -> String {
    let turned_off = |key| {
        format!(
            "\nCheck the name, or name the proxy with --server. If the proxy has `{key} = false`, take that out\n\
             and restart it; `browse` and `watch` also work without, if you leave out --via."
        )
    };
    match error {
        // No authority mends a wrong name or date.
        Error::Certificate { pin: Some(pin), why, .. } if why == UNKNOWN_SIGNER => {
            format!("\n{}\nOr name its authority with --ca FILE.", trust_by_pin(*pin))
        }
        Error::Certificate { pin: Some(pin), .. } => format!("\n{}", trust_by_pin(*pin)),
        Error::NotValidated(_) => {
            "\nName a validating resolver with --server, and check that the zone is signed.".into()
        }
        Error::NoTlsa(_) => "\nPublish the TLSA record that `linkzone delegation` prints on that proxy.".into(),
        Error::Unavailable { server, .. } if server.parse::<SocketAddr>().is_ok() => {
            "\nCheck that it is running and can be reached, or choose one with --server.".into()
        }
        // The zone names this server, so --server leads to the same one.
        Error::Unavailable { .. } => {
            "\nCheck that the proxy is running, that this name has an address, and that the port is open.".into()
        }
        Error::Refused { rcode, server }
            if Rcode(*rcode) == Rcode::SERVFAIL && server.parse::<SocketAddr>().is_ok() =>
        {
            format!(
                "\nBIND answers so for a list of over {BIND_MAX_SET}, unless its options have `{BIND_OPTION}`\n\
                 Give `linkzone doctor` the domain, and it names the cause."
            )
        }
        Error::NoPush(_) => turned_off("tls-port"),
        Error::NoLlq(_) => turned_off("llq-port"),
        _ => String::new(),
    }
}

pub(super) fn parse_server(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
    let server = text.parse().or_else(|_| bare.parse::<IpAddr>().map(|address| (address, 53).into()));
    server.map_err(|_| "give an IP address, such as 192.0.2.1, 127.0.0.1:5300 or [2001:db8::1]:53")
}
