//! `linkzone explain`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};

use super::fetch::ListenerOptions;
use super::filter::Filter;
use super::services::seen;
use super::text::{Length, line, section, span};
use crate::cli::Failure;
use crate::status::{ClientReport, DepartureReport, Report, Sees, ServiceReport, Sight};

/// How many notes are printed, unless all are asked for.
const MAX_NOTES: usize = 5;
const UNHEARD: &str = "A device that stays quiet is only found when a client browses, so have one look for it and ask \
                       again. If it stays unknown, it is off, or its link is not among those in `linkzone status`.";

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct Args {
    /// The client's address, or the router's interface for all clients on that link
    client: String,
    /// Words from the service's name, type, link, host, address or location [default: every service]
    service: Vec<String>,
    #[command(flatten)]
    listener: ListenerOptions,
    /// Print a long list in full, and not a summary of it
    #[arg(long)]
    all: bool,
    /// Print the answer as JSON, which is never summed up
    #[arg(long)]
    json: bool,
}

pub(in crate::cli) fn run(args: Args) -> Result<(), Failure> {
    let mut report = args.listener.fetch(&[("as", &args.client)])?;
    let words = (!args.service.is_empty()).then(|| args.service.join(" "));
    Filter::search(words.clone()).apply(&mut report)?;
    let Report { client: Some(client), services, departures, .. } = report else {
        return Err(Failure::Other("the running proxy is of an older release; restart it".into()));
    };
    let length = if args.all { Length::Full } else { Length::Short };
    if args.json {
        let answer = serde_json::json!({ "client": client, "services": services, "departures": departures });
        writeln!(io::stdout(), "{answer}")?;
    } else {
        print_client(&client, length)?;
        print_services(&services, length)?;
        print_departures(&departures, length)?;
    }
    match words {
        _ if !services.is_empty() || !departures.is_empty() => Ok(()),
        Some(words) => {
            Err(Failure::Other(format!("no service that matches {words:?} is known or has left. {UNHEARD}")))
        }
        None if args.json => Ok(()),
        None => Ok(line(&format!("No service is known. {UNHEARD}"))?),
    }
}

fn print_client(client: &ClientReport, length: Length) -> io::Result<()> {
    line(&client.description)?;
    let shown = if length == Length::Full { usize::MAX } else { MAX_NOTES };
    for note in client.notes.iter().take(shown) {
        line(note)?;
    }
    if let more @ 1.. = client.notes.len().saturating_sub(shown) {
        line(&format!("There are {more} more such notes, which --all prints."))?;
    }
    Ok(())
}

fn print_services(services: &[ServiceReport], length: Length) -> io::Result<()> {
    if length.shortens(services.len()) {
        return print_summary(services);
    }
    for service in services {
        let when =
            if service.configured || service.remote { seen(service) } else { format!("heard {}", seen(service)) };
        line("")?;
        line(&format!("{} ({} on {}, {when})", service.instance, service.service_type, service.link))?;
        for (protocol, sight) in sights(service) {
            line(&format!("  {protocol:<4}  {}: {}", word(sight.sees), sight.detail))?;
        }
    }
    Ok(())
}

/// How many services are seen, and how many are not for each reason.
fn print_summary(services: &[ServiceReport]) -> io::Result<()> {
    let mut counts = BTreeMap::<_, usize>::new();
    for (protocol, sight) in services.iter().flat_map(sights) {
        let why = match &sight.missing {
            Some(table) => format!("no {table} covers it"),
            None if sight.sees == Sees::Yes => String::new(),
            None => sight.detail.clone(),
        };
        *counts.entry((protocol, word(sight.sees), why)).or_default() += 1;
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|((_, _, why), count)| (!why.is_empty(), Reverse(*count)));
    let rows = counts
        .into_iter()
        .map(|((protocol, sees, why), count)| [protocol.to_owned(), sees.to_owned(), count.to_string(), why]);
    section(["BY", "SEEN", "SERVICES", "WHY"], rows, Length::Short)?;
    line(&format!("There are {} services. To see about one, add words from its name.", services.len()))
}

fn print_departures(departures: &[DepartureReport], length: Length) -> io::Result<()> {
    if length.shortens(departures.len()) {
        return line(&format!("{} services have left lately, and --all lists them.", departures.len()));
    }
    for departure in departures {
        let DepartureReport { instance, service_type, link, reason, .. } = departure;
        let (heard, left) = (span(departure.last_seen_seconds), span(departure.left_seconds));
        line("")?;
        line(&format!("{instance} ({service_type} on {link}, last heard {heard} ago)"))?;
        line(&format!("  It left {left} ago: {reason}."))?;
    }
    Ok(())
}

fn sights(service: &ServiceReport) -> impl Iterator<Item = (&'static str, &Sight)> {
    let by_dns = service.dns.iter().map(|sight| ("DNS", sight));
    by_dns.chain(service.mdns.iter().map(|sight| ("mDNS", sight)))
}

fn word(sees: Sees) -> &'static str {
    match sees {
        Sees::Yes => "yes",
        Sees::Probably => "probably",
        Sees::Partly => "partly",
        Sees::No => "no",
    }
}
