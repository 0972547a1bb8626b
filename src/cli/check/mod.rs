//! `linkzone check`.

mod rules;

use std::fs::File;
use std::io::{self, Write};

use serde_json::json;

use super::{Failure, Source, print_table};
use crate::config::Place;
use crate::server::{Identity, list_interfaces};
use crate::zone::{Kind, Layout, Network, Unusable};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: Source,
    /// Print each zone as a line of JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let config = args.source.load()?;
    // The notes are no errors: the file may be for another machine or user, and links come and go.
    let mut notes = Vec::new();
    if config.tls.is_some() && config.listen.tls_port.is_none() {
        notes.push("[tls] is not used, because `tls-port` is false".to_owned());
    } else if let Some(files) = &config.tls {
        let is_readable = [&files.certificate, &files.key].iter().all(|path| File::open(path).is_ok());
        match Identity::read(files, &config) {
            Ok(identity) if identity.has_hostname => {}
            Ok(_) => notes.push(format!("the certificate is not for {}", config.hostname.readable())),
            Err(error) if is_readable => return Err(Place::whole("[tls]").error(error, "correct the files").into()),
            Err(error) => notes.push(error.to_string()),
        }
    }
    let network = Network::new(list_interfaces()?);
    let layout = Layout::new(&config, &network);

    let mut rows = vec![["ZONE", "HOLDS", "LINK"].map(String::from)];
    for zone in layout.zones() {
        let (holds, links) = match &zone.kind {
            Kind::Services(id) => ("services", vec![&**id]),
            Kind::Hosts(id) => ("hosts", vec![&**id]),
            Kind::Group(members) => ("group", members.iter().map(|id| &**id).collect()),
            Kind::Reverse(parts) => ("reverse", parts.iter().map(|(_, id)| &**id).collect()),
        };
        if args.json {
            writeln!(io::stdout(), "{}", json!({ "zone": zone.apex.readable(), "holds": holds, "links": links }))?;
        }
        rows.push([zone.apex.readable(), holds.to_owned(), links.join(", ")]);
    }
    if !args.json {
        writeln!(io::stdout(), "The configuration is valid. {} serves:\n", config.hostname.readable())?;
        print_table(&rows)?;
    }

    notes.extend(layout.problems.iter().cloned());
    for pattern in config.links.iter().map(|link| &link.interface.value) {
        let mut interfaces = network.interfaces().iter().filter(|it| pattern.matches(&it.name));
        let state = interfaces.next().map_or(Err(Unusable::Missing), |it| it.multicast.clone());
        match (state, pattern.literal()) {
            (Err(why), Some(name)) => notes.push(format!("link {name} is unusable now: {why}")),
            (Err(Unusable::Missing), None) => notes.push(format!("no interface matches {pattern} now")),
            _ => {}
        }
    }
    for warning in rules::warnings(&config.rules, &network) {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    Ok(notes.iter().try_for_each(|note| writeln!(io::stderr(), "note: {note}"))?)
}
