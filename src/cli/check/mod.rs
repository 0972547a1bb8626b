//! `linkzone check`.

mod certificate;
mod deny_index;
mod interfaces;
mod ports;
mod remotes;
mod rules;
mod services;
mod shares;

use std::io::{self, Write};
use std::time::Instant;

use serde_json::json;

use self::remotes::Uses;
use self::shares::Ends;
use super::{ConfigOptions, Failure, print_table};
use crate::config::Config;
use crate::proxy::Proxy;
use crate::server::{check_trust, list_interfaces, read_names};
use crate::site::{Network, Site, Unusable, ZoneKind};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: ConfigOptions,
    /// Print each zone, remote, share and configured service as a line of JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let config = args.source.load()?;
    config.remotes.iter().try_for_each(check_trust)?;
    // The notes are no errors: the file may be for another machine or user, and links come and go.
    let mut notes =
        if config.has_zones() { Vec::from_iter(certificate::note(&config)?) } else { unused_tables(&config) };
    if !config.shares.is_empty()
        && let Err(error) = read_names(&config.state_dir)
    {
        notes.push(error.to_string());
    }
    let mut proxy = Proxy::new(config, rand::make_rng());
    proxy.update(Instant::now(), Network::new(list_interfaces()?), None);
    let (site, sources) = (proxy.site(), proxy.sources());
    let (remotes, shares) = (Uses::all(site), Ends::all(site, sources));
    if args.json { print_json(site, &remotes, &shares) } else { print(site, &remotes, &shares) }?;
    if args.json { services::print_json(&site.config) } else { services::print(&site.config) }?;

    let mut warnings: Vec<_> = site.config.warnings.iter().map(ToString::to_string).collect();
    warnings.extend(rules::warnings(site));
    warnings.extend(interfaces::warnings(site, sources));
    warnings.extend(shares.iter().flat_map(|share| share.warnings(site)));
    warnings.extend(remotes.iter().filter_map(Uses::warning));
    warnings.extend(services::warnings(site, sources));
    warnings.extend(ports::warnings(&site.config));
    warnings.extend(certificate::warnings(&site.config));
    for warning in warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    for note in notes.iter().chain(site.zones.layout.problems()).chain(&idle_links(site)) {
        writeln!(io::stderr(), "note: {note}")?;
    }
    Ok(())
}

fn print(site: &Site, remotes: &[Uses], shares: &[Ends]) -> io::Result<()> {
    if site.config.has_zones() {
        writeln!(io::stdout(), "The configuration is valid. {} serves:\n", site.config.hostname.readable())?;
        let mut rows = vec![["ZONE", "HOLDS", "LINK"].map(String::from)];
        rows.extend(zones(site).map(|(zone, holds, links)| [zone, holds.to_owned(), links.join(", ")]));
        print_table(&rows)?;
    } else {
        writeln!(io::stdout(), "The configuration is valid. It has no [[link]], so no DNS port is opened.")?;
    }
    Uses::print_all(remotes)?;
    shares.iter().try_for_each(Ends::print)
}

fn print_json(site: &Site, remotes: &[Uses], shares: &[Ends]) -> io::Result<()> {
    for (zone, holds, links) in zones(site) {
        writeln!(io::stdout(), "{}", json!({ "zone": zone, "holds": holds, "links": links }))?;
    }
    remotes.iter().try_for_each(Uses::print_json)?;
    shares.iter().try_for_each(Ends::print_json)
}

/// Each zone's name, what it holds, and its links and remotes.
fn zones(site: &Site) -> impl Iterator<Item = (String, &'static str, Vec<&str>)> {
    site.zones.layout.zones().map(|zone| {
        let (holds, links) = match &zone.kind {
            ZoneKind::Services(id) => ("services", vec![&**id]),
            ZoneKind::Hosts(id) => ("hosts", vec![&**id]),
            ZoneKind::Group(members) => {
                ("group", members.iter().chain(site.zones.remotes_of(&zone.apex)).map(|id| &**id).collect())
            }
            ZoneKind::Reverse(parts) => ("reverse", parts.iter().map(|(_, id)| &**id).collect()),
        };
        (zone.apex.readable(), holds, links)
    })
}

/// What a file with no zone sets in vain.
fn unused_tables(config: &Config) -> Vec<String> {
    let tables =
        [("[tls]", config.tls.is_some()), ("[dnssec]", config.dnssec.enabled), ("`peers`", !config.peers.is_empty())];
    let set = tables.into_iter().filter(|(_, is_set)| *is_set);
    set.map(|(table, _)| format!("{table} is not used, because there is no [[link]]")).collect()
}

/// The `[[link]]` tables that give no link which works.
fn idle_links(site: &Site) -> Vec<String> {
    let mut notes = Vec::new();
    for pattern in site.config.links.iter().map(|link| &link.interface.value) {
        let mut interfaces = site.network.interfaces().iter().filter(|it| pattern.matches(&it.name));
        let state = interfaces.next().map_or(Err(Unusable::Missing), |it| it.multicast.clone());
        match (state, pattern.literal()) {
            (Err(why), Some(name)) => notes.push(format!("link {name} is unusable now: {why}")),
            (Err(Unusable::Missing), None) => notes.push(format!("no interface matches {pattern} now")),
            _ => {}
        }
    }
    notes
}
