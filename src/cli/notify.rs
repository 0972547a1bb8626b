//! `linkzone notify`.

use std::io::{self, Write};
use std::net::SocketAddr;

use super::server_options::parse_server;
use super::{ConfigOptions, Failure};
use crate::client::Resolver;
use crate::delegation::child::{NotifyError, QUICK, find_endpoint, notify};
use crate::wire::{Name, Question, Type};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The child zone, which need not be one of ours
    zone: Name,
    /// What has changed
    #[arg(long = "type", value_name = "TYPE", default_value = "cds", ignore_case = true)]
    kind: NotifyKind,
    /// Ask this DNS server in place of the configuration's resolver or the system's
    #[arg(long, short, value_name = "ADDR[:PORT]", value_parser = parse_server)]
    server: Option<SocketAddr>,
    #[command(flatten)]
    source: ConfigOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum NotifyKind {
    /// Its keys
    Cds,
    /// Its name servers
    Csync,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let server = if args.server.is_some() || args.source.is_absent() {
        args.server
    } else {
        args.source.load()?.dnssec.resolver
    };
    let resolver = Resolver::at(server)?;
    let subject = Question::new(args.zone, if args.kind == NotifyKind::Cds { Type::CDS } else { Type::CSYNC });
    let sent = tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let endpoint = find_endpoint(&resolver, &subject).await?;
        notify(&resolver, &endpoint, &subject, QUICK).await.map(|address| (endpoint.target.readable(), address))
    });
    let (target, address) = sent.map_err(|error| Failure::Other(format!("{error}\n{}", remedy(&error))))?;
    let Question { name, rtype } = subject;
    Ok(writeln!(io::stdout(), "{target} at {address} acknowledged NOTIFY({rtype}) for {}", name.readable())?)
}

fn remedy(error: &NotifyError) -> &'static str {
    match error {
        NotifyError::NoDsync(_) | NotifyError::NoEndpoint(..) => {
            "Check the zone's name. If it is right, change its DS or NS records in the parent zone yourself, or have\n\
             the parent's administrator run `linkzone parent` and publish its DSYNC records."
        }
        NotifyError::Lookup(_) => {
            "Name a resolver that knows the parent zone with --server; the proxy itself does not."
        }
        NotifyError::Endpoint(..) => {
            "Check that the parent's agent runs there and serves this zone, and that UDP reaches that port."
        }
    }
}
