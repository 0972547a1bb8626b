//! `linkzone browse`.

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use unicode_width::UnicodeWidthStr;

use super::domain::{DomainState, check_browse, domain_of_service, has_answers, note_other_domains};
use super::entries::Findings;
use super::local::{LocalBrowse, LocalEvent, LocalListing};
use super::server_options::{ConnectOptions, Notes, block_on, no_dns_option, note, until_stopped};
use super::{Failure, print_table};
use crate::client::{Change, Client, Name, Question, Service, Type, Update};
use crate::wire::{Shape, readable};

#[derive(Debug, clap::Args)]
#[command(allow_missing_positional = true)]
pub(super) struct Args {
    /// A service type or subtype, such as _ipp._tcp [default: every type]
    #[arg(value_name = "TYPE", value_parser = parse_type)]
    service_type: Option<Name>,
    /// The domain to look in; `local` is browsed by mDNS, on this machine's own links
    domain: Name,
    /// Keep the list live: + is a service that came, ~ one that changed, - one that went
    #[arg(long, short)]
    watch: bool,
    /// Print each service as a line of JSON
    #[arg(long)]
    json: bool,
    /// Print each service as a [[service]] entry for a proxy's configuration
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is help text, and the brackets are TOML's")]
    #[arg(long, conflicts_with_all = ["watch", "json"])]
    toml: bool,
    /// The proxy's interface that those entries fall under
    #[arg(long, requires = "toml", value_name = "NAME")]
    link: Option<String>,
    /// Browse `local` on this interface alone [default: all that carry multicast]
    #[arg(long, short, value_name = "NAME")]
    interface: Option<String>,
    #[command(flatten)]
    remote: ConnectOptions,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    // People also write the type and the domain as one name.
    let starts_with_type = (2..=4).any(|count| is_type(&args.domain.labels().take(count).collect::<Vec<_>>()));
    let labels: Vec<&[u8]> = match &args.service_type {
        Some(service_type) => service_type.labels().collect(),
        None if starts_with_type => Vec::new(),
        None => vec![b"_services", b"_dns-sd", b"_udp"],
    };
    let name = args.domain.prepend(&labels).map_err(|why| Failure::Usage(format!("cannot browse that name: {why}")))?;
    let shows_type = args.service_type.is_none() && !starts_with_type;
    let list = ListPrinter { json: args.json, is_live: args.watch, shows_type, widths: Vec::new() };
    if Shape::of_local(&name).is_some_and(Shape::is_shared) {
        no_dns_option(args.remote.given())?;
        if args.toml {
            return block_on(until_stopped(print_local_entries(name, args.interface, args.link)));
        }
        return block_on(until_stopped(browse_local(name, args.interface, list)));
    }
    if args.interface.is_some() {
        return Err(Failure::Usage("--interface is for mDNS; leave it out, or browse the domain `local`".into()));
    }
    let domain = domain_of_service(&args.domain).filter(|_| starts_with_type).unwrap_or_else(|| args.domain.clone());
    if domain == Name::root() {
        return Err(Failure::Usage("give a domain too, such as `local` or lab.example.com".into()));
    }
    args.remote.run(async |client| {
        let check = check_browse(client, &name, &domain);
        if args.watch {
            let check = async {
                if check.await? == DomainState::Ordinary
                    && !has_answers(client, &Question::new(name.clone(), Type::PTR)).await
                {
                    note_other_domains(client, &domain).await;
                }
                Ok(())
            };
            tokio::try_join!(check, follow(client, name.clone(), list))?;
            return Ok(());
        }
        let (standing, listing) = tokio::try_join!(check, async { Ok(client.list(name.clone()).await?) })?;
        let is_empty = listing.services.is_empty();
        if args.toml {
            Findings::by_dns(client, &name, listing.services).await?.print(args.link.as_deref(), &args.domain)?;
        } else {
            list.print_once(listing.services, &args.domain)?;
        }
        for name in &listing.cut {
            note_cut(name);
        }
        if is_empty && standing == DomainState::Ordinary {
            note_other_domains(client, &domain).await;
        }
        Ok(())
    })
}

async fn browse_local(name: Name, interface: Option<String>, mut list: ListPrinter) -> Result<(), Failure> {
    let mut browse = LocalBrowse::start(name, interface)?;
    if !list.is_live {
        let LocalListing { services, warnings } = browse.list().await?;
        for warning in &warnings {
            note(warning);
        }
        return Ok(list.print_once(services, Name::local())?);
    }
    note(format_args!("live, by mDNS on {}", browse.interfaces().join(", ")));
    loop {
        match browse.next().await? {
            LocalEvent::Changes(changes) => list.print(&changes)?,
            LocalEvent::Warning(warning) => note(warning),
        }
    }
}

async fn print_local_entries(name: Name, interface: Option<String>, link: Option<String>) -> Result<(), Failure> {
    let mut browse = LocalBrowse::start(name, interface)?;
    let LocalListing { services, warnings } = browse.list().await?;
    for warning in &warnings {
        note(warning);
    }
    Ok(Findings::by_mdns(&mut browse, services).await?.print(link.as_deref(), Name::local())?)
}

async fn follow(client: &Client, name: Name, mut list: ListPrinter) -> Result<(), Failure> {
    let (mut browse, mut notes) = (client.browse(name), Notes::default());
    loop {
        match browse.next().await? {
            Update::Changes(changes) => list.print(&changes)?,
            Update::Status(status) => notes.status(status)?,
            Update::Cut(name) => note_cut(&name),
            Update::Detail(question, status) => {
                note(format_args!("{} {}: {status}", question.name.readable(), question.rtype))
            }
        }
    }
}

fn note_cut(list: &Name) {
    note(format_args!(
        "the list of {} may be cut, as a plain reply holds only 64 KiB; all of it comes by DNS Push or LLQ, \
         so leave out any --via query, and have `linkzone doctor` say why they fail",
        list.readable()
    ));
}

/// Prints services as they come.
struct ListPrinter {
    json: bool,
    is_live: bool,
    shows_type: bool,
    /// The columns so far, so that later rows line up with earlier ones.
    widths: Vec<usize>,
}

impl ListPrinter {
    fn print_once(mut self, services: Vec<Service>, domain: &Name) -> io::Result<()> {
        if services.is_empty() {
            note(format_args!("no services found in {}", domain.readable()));
            return Ok(());
        }
        self.print(&services.into_iter().map(Change::Added).collect::<Vec<_>>())
    }

    fn print(&mut self, changes: &[Change]) -> io::Result<()> {
        let mut changes = changes.iter().map(|change| match change {
            Change::Added(service) => ("+", "added", service),
            Change::Updated(service) => ("~", "updated", service),
            Change::Removed(service) => ("-", "removed", service),
        });
        if self.json {
            return changes.try_for_each(|(_, event, service)| {
                writeln!(io::stdout(), "{}", to_json(service, self.is_live.then_some(event)))
            });
        }
        let header = ["", "NAME", "TYPE", "HOST", "PORT", "ADDRESSES", "LOCATION"].map(String::from);
        let header = self.widths.is_empty().then_some(header);
        let rows = header.into_iter().chain(changes.map(|(mark, _, service)| to_row(mark, service)));
        let shown = [self.is_live, true, self.shows_type, true, true, true, true];
        let mut rows: Vec<Vec<_>> = rows
            .map(|row| row.into_iter().zip(shown).filter_map(|(cell, shown)| shown.then_some(cell)).collect())
            .collect();
        for row in &mut rows {
            self.widths.resize(row.len(), 0);
            for (cell, width) in row.iter_mut().zip(&mut self.widths) {
                *width = cell.width().max(*width);
                *cell += &" ".repeat(*width - cell.width());
            }
        }
        print_table(&rows)
    }
}

fn to_row(mark: &str, service: &Service) -> [String; 7] {
    let addresses: Vec<_> = service.addresses.iter().map(ToString::to_string).collect();
    [
        mark.to_owned(),
        service.instance(),
        service.service_type(),
        service.host.readable(),
        service.port.to_string(),
        addresses.join(", "),
        location(service).unwrap_or_default(),
    ]
}

fn to_json(service: &Service, event: Option<&str>) -> Value {
    let mut txt = Map::new();
    for string in &service.txt {
        let mut parts = string.splitn(2, |&byte| byte == b'=').map(|part| readable(part, b"\\"));
        txt.entry(parts.next().unwrap_or_default()).or_insert(parts.next().into());
    }
    let mut object = json!({
        "name": service.name.readable(),
        "instance": service.instance(),
        "type": service.service_type(),
        "host": service.host.readable(),
        "port": service.port,
        "addresses": service.addresses,
        "location": location(service),
        "txt": txt,
    });
    if let Some(event) = event {
        object["event"] = event.into();
    }
    object
}

/// Printers say where they stand in `note`.
fn location(service: &Service) -> Option<String> {
    service.attribute("note").map(|note| readable(note, b"\\"))
}

fn is_type(labels: &[&[u8]]) -> bool {
    matches!(Shape::of(labels), Shape::Service | Shape::Subtype)
}

fn parse_type(text: &str) -> Result<Name, &'static str> {
    let name = text.parse().ok().filter(|it: &Name| is_type(&it.labels().collect::<Vec<_>>()));
    name.ok_or("a service type is like _ipp._tcp or _universal._sub._ipp._tcp; quote a domain that has spaces")
}
