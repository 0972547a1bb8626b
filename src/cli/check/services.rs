//! The `[[service]]` entries, and those of them that no client can find.

use std::io::{self, Write};

use serde_json::json;

use crate::cli::print_table;
use crate::config::{Config, StaticService};
use crate::site::{Site, Sources};
use crate::wire::readable;

pub(super) fn print(config: &Config) -> io::Result<()> {
    if config.services.is_empty() {
        return Ok(());
    }
    let mut rows = vec![["SERVICE", "TYPE", "LINK", "HOST", "ADDRESSES"].map(String::from)];
    for (link, service) in all(config) {
        let host = format!("{}:{}", service.srv.target.readable(), service.srv.port);
        let addresses: Vec<_> = service.addresses.iter().map(ToString::to_string).collect();
        rows.push([name(service), service.type_name(), link.to_owned(), host, addresses.join(", ")]);
    }
    writeln!(io::stdout(), "\nThese services are configured:\n")?;
    print_table(&rows)
}

pub(super) fn print_json(config: &Config) -> io::Result<()> {
    for (link, service) in all(config) {
        let line = json!({
            "service": name(service),
            "type": service.type_name(),
            "link": link,
            "host": service.srv.target.readable(),
            "port": service.srv.port,
            "addresses": service.addresses,
        });
        writeln!(io::stdout(), "{line}")?;
    }
    Ok(())
}

pub(super) fn warnings(site: &Site, sources: &Sources) -> Vec<String> {
    let mut warnings = Vec::new();
    for (link, service) in all(&site.config) {
        let has_zone = sources.link(link).is_some_and(|link| link.plan.has_zone());
        let mut shares = site.config.shares.iter();
        if !has_zone && !shares.any(|share| share.services.contains(&service.kind) && share.is_from(link)) {
            warnings.push(format!(
                "no client can find the service \"{}\"; give {link} a [[link]], or share {} from it",
                name(service),
                service.type_name()
            ));
        }
    }
    warnings
}

fn all(config: &Config) -> impl Iterator<Item = (&str, &StaticService)> {
    config.services.iter().flat_map(|(link, services)| services.iter().map(move |service| (&**link, service)))
}

fn name(service: &StaticService) -> String {
    readable(&service.name, b"\\")
}
