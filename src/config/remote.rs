//! The `[[remote]]` table.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::keys::keys;
use super::table::{Field, Result};
use super::{Config, LinkConfig, Located, Place};
use crate::tls::Pin;
use crate::wire::Name;

/// It must leave room for a device's own name in the alias of a twin.
const MAX_NAME: usize = 32;

keys! {
    RemoteKeys "[[remote]]" {
        "name" name = r#""annex""#,
        "domain" domain = r#""annex.example.com""#,
        "server" server = r#""192.0.2.2""#,
        "ca" ca = r#""/etc/linkzone/annex.pem""#,
        "pin" pin = r#""47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=""#,
        "dane" dane = "false",
    }
}

/// A zone of another proxy.
#[derive(Clone, Debug, PartialEq)]
pub struct RemoteConfig {
    /// What groups, shares and rules call it.
    pub name: Located<Arc<str>>,
    /// The domain of a link or a group there.
    pub domain: Located<Name>,
    /// Where to look up its servers, in place of the system's resolver.
    pub server: Option<SocketAddr>,
    /// Which of them to believe.
    pub trust: RemoteTrust,
}

/// How the certificate of another proxy is checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RemoteTrust {
    /// By the system's authorities.
    System,
    /// By the certificates in this PEM file.
    Authorities(PathBuf),
    /// By its key.
    Pins(Vec<Pin>),
    /// By its TLSA records.
    Dane,
}

impl RemoteConfig {
    pub(super) fn read(field: &Field) -> Result<Self> {
        let keys = RemoteKeys::of(field)?;
        let (name, domain) = (keys.name.require()?, keys.domain.require()?);
        let text = name.text()?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if !(1..=MAX_NAME).contains(&text.len()) || !text.chars().all(is_plain) {
            let remedy = format!("use up to {MAX_NAME} letters, digits, hyphens, underscores and dots");
            return Err(name.place.error(format!("{text:?} cannot be a remote's name"), remedy));
        }
        Ok(Self {
            name: Located { value: text.into(), place: name.place.clone() },
            domain: Located { value: domain.name()?, place: domain.place.clone() },
            server: keys.server.read(Field::server)?,
            trust: RemoteTrust::read(&keys, &field.place)?,
        })
    }
}

impl RemoteTrust {
    fn read(keys: &RemoteKeys, place: &Place) -> Result<Self> {
        let mut given = Vec::new();
        if let Some(file) = keys.ca.read(Field::path)? {
            given.push(Self::Authorities(file));
        }
        let read_pin = |field: &Field| {
            let unfit = |why: String| field.place.error(why, "copy it from the other proxy's log");
            field.text()?.parse::<Pin>().map_err(unfit)
        };
        let pins = keys.pin.filled_list(read_pin)?;
        if !pins.is_empty() {
            given.push(Self::Pins(pins));
        }
        if keys.dane.read(Field::boolean)? == Some(true) {
            given.push(Self::Dane);
        }
        if given.len() > 1 {
            return Err(place.error("a certificate is checked in one way", "keep one of `ca`, `pin` and `dane`"));
        }
        Ok(given.pop().unwrap_or(Self::System))
    }
}

/// Checks the remotes of `config` against each other, and against its links, groups and shares.
pub(super) fn check(config: &Config) -> Result<()> {
    let interfaces = config.links.iter().map(|link| &link.interface.value);
    let interfaces = interfaces.chain(config.shares.iter().flat_map(|share| &share.to));
    let interfaces: Vec<_> = interfaces.filter_map(|pattern| pattern.literal()).collect();
    let (mut names, mut domains) = (HashMap::new(), HashMap::new());
    for RemoteConfig { name, domain, .. } in &config.remotes {
        if let Some(earlier) = names.insert(&name.value, &name.place) {
            let problem = format!("\"{}\" is already the remote of {}", name.value, earlier.describe());
            return Err(name.place.error(problem, "give each remote a name of its own"));
        }
        if interfaces.iter().any(|interface| **interface == *name.value) {
            let problem = format!("\"{}\" is also the interface of a [[link]], or in a share's `to`", name.value);
            return Err(name.place.error(problem, "call the remote otherwise; a share can only take `from` it"));
        }
        let zone = domain.value.readable();
        if let Some(earlier) = domains.insert(&domain.value, &domain.place) {
            let problem = format!("\"{zone}\" is already the remote of {}", earlier.describe());
            return Err(domain.place.error(problem, "remove one; the zone's own records name all its servers"));
        }
        let is_group = config.groups.iter().any(|group| domain.value.is_within(group.domain.value.as_name()));
        if is_group || config.links.iter().any(|link| serves(link, &domain.value)) {
            let remedy = "name another router's zone, or list this one's interface in the group or the share";
            return Err(domain.place.error(format!("\"{zone}\" is this proxy's own zone"), remedy));
        }
    }
    Ok(())
}

/// Whether `domain` is in a zone of `link`. Under a bare `*`, any name could be, and only the running proxy knows.
fn serves(link: &LinkConfig, domain: &Name) -> bool {
    let pattern = &link.interface.value;
    let labels = domain.labels().map(|label| String::from_utf8_lossy(label).to_ascii_lowercase());
    let interfaces: Vec<_> = labels.filter(|label| pattern.matches(label) && !pattern.matches("")).collect();
    [&link.domain].into_iter().chain(&link.host_domain).any(|Located { value: template, .. }| {
        let mut zones = interfaces.iter().filter_map(|interface| template.fill(interface));
        domain.is_within(template.as_name()) || zones.any(|zone| domain.is_within(&zone))
    })
}
