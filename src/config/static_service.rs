//! The `[[service]]` table.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::escapes::unescape_label;
use super::keys::{ValueKind, keys};
use super::services::parse_type;
use super::table::{self, Field, KeySlot, Result};
use super::{Config, LinkConfig, Pattern, Place};
use crate::support::{Wildcards, is_routable};
use crate::wire::{Data, Name, Record, Shape, Srv, Type, is_zone_service, readable, types_name, unescape_all};

/// RFC 1035 §2.3.4 and §3.3, in bytes.
const MAX_LABEL: usize = 63;
const MAX_STRING: usize = 255;
/// What fits one mDNS packet or one PUSH message beside the longest name, in bytes.
const MAX_TXT: usize = 8600;
/// As many as a device may give.
const MAX_ADDRESSES: usize = 128;

keys! {
    ServiceKeys "[[service]]" {
        "link" link = r#""vlan10""#,
        "name" name = r#""Print Server""#,
        "type" kind = r#""_ipp._tcp""#,
        "subtypes" subtypes = r#"["_universal"]"#,
        "host" host = r#""spool""#,
        "addresses" addresses = r#"["192.0.2.5"]"#,
        "port" port = "631",
        "priority" priority = "0",
        "weight" weight = "0",
        "txt" txt = r#"["rp=printers/main"]"# => ValueKind::Table(&EscapedKeys::SECTION),
    }
}

keys! {
    /// A TXT string that is no text.
    EscapedKeys "a TXT string" {
        "escaped" escaped = r"'id=\255'",
    }
}

/// The services of each link that has any, by its interface.
pub type StaticServices = BTreeMap<String, Vec<StaticService>>;

/// A service that is served as if its link had announced it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticService {
    /// The label that people know it by.
    pub name: Vec<u8>,
    /// Its type, under `.local`.
    pub kind: Name,
    /// The first label of each of its subtypes.
    pub subtypes: BTreeSet<Vec<u8>>,
    /// Its port and its host, which is under `.local` unless it is a full DNS name.
    pub srv: Srv,
    /// The addresses of a host under `.local`.
    pub addresses: BTreeSet<IpAddr>,
    /// The data of its TXT record.
    pub text: Data,
}

/// One `[[service]]` as it stands in the file.
struct ServiceEntry {
    service: StaticService,
    name_place: Place,
    host_place: Place,
}

impl StaticService {
    /// Its records, as a device would announce them.
    pub fn records(&self) -> Vec<Record> {
        let Ok(instance) = self.kind.prepend(&[&self.name]) else { return Vec::new() };
        let mut records = vec![
            Record::new(types_name().clone(), Type::PTR, Data::Name(self.kind.clone())),
            Record::new(instance.clone(), Type::SRV, Data::Srv(self.srv.clone())),
            Record::new(instance.clone(), Type::TXT, self.text.clone()),
        ];
        let subtypes = self.subtypes.iter().filter_map(|label| self.kind.prepend(&[label, &b"_sub"[..]]).ok());
        for browse in subtypes.chain([self.kind.clone()]) {
            records.push(Record::new(browse, Type::PTR, Data::Name(instance.clone())));
        }
        records.extend(self.addresses.iter().map(|&address| Record::address(self.srv.target.clone(), address)));
        records
    }

    /// Its type as people write it, without `.local`.
    pub fn type_name(&self) -> String {
        self.kind.rebase(Name::local(), &Name::root()).map(|kind| kind.readable()).unwrap_or_default()
    }

    /// Reads `text`, which holds the keys of one entry. Its `link` is not looked at.
    pub(super) fn parse(text: &str) -> Result<Self> {
        table::parse("the entry", text, &[ServiceKeys::SECTION], |entry| {
            Ok(ServiceEntry::read(&ServiceKeys::of(entry)?)?.service)
        })
    }
}

impl ServiceEntry {
    fn read(keys: &ServiceKeys) -> Result<Self> {
        let (name, host) = (keys.name.require()?, keys.host.require()?);
        let number = |field: &Field| field.integer(0..=u16::MAX);
        let srv = Srv {
            priority: keys.priority.read(number)?.unwrap_or(0),
            weight: keys.weight.read(number)?.unwrap_or(0),
            port: number(keys.port.require()?)?,
            target: read_host(host)?,
        };
        let service = StaticService {
            name: read_name(name)?,
            kind: read_type(keys.kind.require()?)?,
            subtypes: keys.subtypes.list(read_subtype)?.into_iter().collect(),
            addresses: read_addresses(&keys.addresses, host, &srv.target)?,
            text: keys.txt.read(read_text)?.unwrap_or_else(|| Data::from_strings([""])),
            srv,
        };
        Ok(Self { service, name_place: name.place.clone(), host_place: host.place.clone() })
    }

    /// Checks that its names fit under the domains that `link` gives `interface`.
    fn check_lengths(&self, link: &LinkConfig, interface: &str) -> Result<()> {
        let [services, hosts] = [&link.domain, link.host_domain.as_ref().unwrap_or(&link.domain)];
        for record in self.service.records() {
            let (domain, place) =
                if record.rtype.is_address() { (hosts, &self.host_place) } else { (services, &self.name_place) };
            if domain.value.fill(interface).is_none_or(|domain| record.name.rebase(Name::local(), &domain).is_none()) {
                let problem = format!("\"{}\" is over 255 bytes long under its link's domain", record.name.readable());
                return Err(place.error(problem, "shorten the name or the domain"));
            }
        }
        Ok(())
    }
}

/// Reads the `[[service]]` tables of a file whose links, shares and remotes are in `config`.
pub(super) fn read_all(tables: &KeySlot, config: &Config) -> Result<StaticServices> {
    let served = config.interfaces();
    let mut link_positions = Wildcards::default();
    for (position, link) in config.links.iter().enumerate() {
        link_positions.entry(link.interface.value.wildcard(), || position);
    }
    let entries = tables.list(|field| {
        let keys = ServiceKeys::of(field)?;
        Ok((read_link(keys.link.require()?, config, &served)?, ServiceEntry::read(&keys)?))
    })?;
    check_doubles(&entries)?;
    let mut services = StaticServices::new();
    for (interface, entry) in entries {
        if let Some(&position) = link_positions.matching(&interface).min() {
            entry.check_lengths(&config.links[position], &interface)?;
        }
        services.entry(interface).or_default().push(entry.service);
    }
    Ok(services)
}

fn check_doubles(entries: &[(String, ServiceEntry)]) -> Result<()> {
    let (mut instances, mut hosts) = (HashMap::new(), HashMap::new());
    for (link, entry @ ServiceEntry { service, name_place, host_place }) in entries {
        if let Some(earlier) = instances.insert((link, service.name.to_ascii_lowercase(), &service.kind), name_place) {
            let (name, kind) = (readable(&service.name, b"\\"), service.type_name());
            let problem = format!("\"{name}\" of the type {kind} is already on {link}, by {}", earlier.describe());
            return Err(name_place.error(problem, "remove one, or give each a name of its own"));
        }
        let first = hosts.entry((link, &service.srv.target)).or_insert(entry);
        if first.service.addresses != service.addresses {
            let (host, earlier) = (service.srv.target.readable(), first.host_place.describe());
            let problem = format!("the host \"{host}\" has other addresses in {earlier}");
            return Err(host_place.error(problem, "give both the same addresses, or call one host otherwise"));
        }
    }
    Ok(())
}

fn read_link(field: &Field, config: &Config, served: &Wildcards<()>) -> Result<String> {
    let (text, remedy) = (field.text()?, "name one interface that a [[link]] or a [[share]] serves");
    if config.is_remote(text) {
        return Err(field.place.error(format!("\"{text}\" is a [[remote]], whose services are its own"), remedy));
    }
    match Pattern::new(text, &field.place)?.literal() {
        Some(interface) if served.matches(&interface) => Ok(interface),
        Some(_) => Err(field.place.error(format!("\"{text}\" matches no [[link]] and no [[share]]"), remedy)),
        None => Err(field.place.error(format!("\"{text}\" is a pattern, and a service is on one link"), remedy)),
    }
}

fn read_label(field: &Field) -> Result<Vec<u8>> {
    let text = field.text()?;
    let broken = || field.place.error(format!("{text:?} has a broken escape"), "write a backslash as \\092");
    let label = unescape_label(text).ok_or_else(broken)?;
    if label.len() > MAX_LABEL {
        let problem = format!("{text:?} is {} bytes long", label.len());
        return Err(field.place.error(problem, format!("shorten it to {MAX_LABEL} bytes")));
    }
    Ok(label)
}

fn read_name(field: &Field) -> Result<Vec<u8>> {
    let name = read_label(field)?;
    if name.eq_ignore_ascii_case(b"_sub") {
        return Err(field.place.error("\"_sub\" is where a type keeps its subtypes", "call the service otherwise"));
    }
    Ok(name)
}

fn read_subtype(field: &Field) -> Result<Vec<u8>> {
    let text = field.text()?;
    if text.contains(['.', ',', '*']) {
        let remedy = "write each subtype's first label alone, like [\"_universal\", \"_print\"]";
        return Err(field.place.error(format!("{text:?} is no subtype"), remedy));
    }
    read_label(field)
}

fn read_type(field: &Field) -> Result<Name> {
    let text = field.text()?;
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.\\".contains(c));
    let Some(kind) = parse_type(text).filter(|_| is_plain) else {
        let remedy = "write it like \"_ipp._tcp\", and put any subtype in `subtypes`";
        return Err(field.place.error(format!("{text:?} is no service type"), remedy));
    };
    if kind.labels().next().is_some_and(is_zone_service) {
        return Err(field.place.error(format!("the proxy itself answers for {text}"), "remove the entry"));
    }
    Ok(kind)
}

/// A single label is put under `.local`.
fn read_host(field: &Field) -> Result<Name> {
    let text = field.text()?;
    if text.parse::<IpAddr>().is_ok() {
        let remedy = format!("make up a name, like host = \"spool\", and give it addresses = [\"{text}\"]");
        return Err(field.place.error(format!("{text} is an address, and a name is needed here"), remedy));
    }
    let is_fit = |host: &Name| match Shape::of_local(host) {
        // python-zeroconf gives a host the name of its instance.
        Some(shape) => matches!(shape, Shape::Host | Shape::Instance),
        None => *host != Name::root(),
    };
    let host = match text.parse::<Name>() {
        Ok(name) if name.labels().count() == 1 => name.rebase(&Name::root(), Name::local()),
        name => name.ok(),
    };
    let remedy = "write it like \"spool\", one label of up to 63 bytes that has `addresses`, or give a full name such as \
                  spool.example.com, which has none";
    host.filter(|host| is_fit(host) && !text.contains([':', '/']))
        .ok_or_else(|| field.place.error(format!("{text:?} is no host name"), remedy))
}

fn read_addresses(addresses: &KeySlot, host: &Field, name: &Name) -> Result<BTreeSet<IpAddr>> {
    let addresses: BTreeSet<_> = addresses.list(read_address)?.into_iter().collect();
    let (problem, remedy) = match (name.is_within(Name::local()), addresses.len()) {
        (true, 0) => ("has no address", "add a line like addresses = [\"192.0.2.5\"], or give its full DNS name"),
        (false, 1..) => ("is a full name, whose addresses are in the DNS", "remove `addresses`, or keep one label"),
        (_, count) if count > MAX_ADDRESSES => ("has over 128 addresses", "keep those that clients need"),
        _ => return Ok(addresses),
    };
    Err(host.place.error(format!("the host {:?} {problem}", host.text()?), remedy))
}

fn read_address(field: &Field) -> Result<IpAddr> {
    let address = field.parsed("an address", "\"192.0.2.5\" or \"2001:db8::5\"")?;
    if !is_routable(address) {
        let remedy = "give an address that is not link-local, loopback, multicast or unspecified";
        return Err(field.place.error(format!("no client on another link can reach {address}"), remedy));
    }
    Ok(address)
}

fn read_text(field: &Field) -> Result<Data> {
    let strings = field.list(read_string)?;
    // RFC 6763 §6.1: an empty TXT record is one empty string.
    let text = if strings.is_empty() { Data::from_strings([""]) } else { Data::from_strings(strings) };
    let length = text.to_wire().len();
    if length > MAX_TXT {
        let problem = format!("the TXT record is {length} bytes long, which is too large to send");
        return Err(field.place.error(problem, format!("shorten it to {MAX_TXT} bytes")));
    }
    Ok(text)
}

/// Text stands for itself, blanks and backslashes included. Only `{ escaped = "..." }` has the escapes of names.
fn read_string(field: &Field) -> Result<Vec<u8>> {
    let string = if field.is_table() {
        let keys = EscapedKeys::of(field)?;
        let text = keys.escaped.require()?.verbatim()?;
        let broken = || field.place.error(format!("{text:?} has a broken escape"), "write a backslash as \\092");
        unescape_all(text).ok_or_else(broken)?
    } else {
        field.verbatim()?.into()
    };
    if string.len() > MAX_STRING {
        let problem = format!("a TXT string is {} bytes long", string.len());
        let remedy = format!("shorten it to {MAX_STRING} bytes, and give each key=value a string of its own");
        return Err(field.place.error(problem, remedy));
    }
    Ok(string)
}
