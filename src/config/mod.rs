//! The configuration file: its keys, their defaults, and errors that name the file, line, key and remedy.

mod conflicts;
mod document;
mod error;
mod escapes;
mod guess;
mod interface;
mod keys;
mod large_file;
mod limits;
mod link;
mod listen;
mod names;
mod parent;
mod print;
mod remote;
mod rule;
mod secrets;
mod services;
mod share;
mod static_service;
mod syntax;
mod table;
mod text;
mod unknown_key;
mod warnings;
mod wildcard;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

pub use self::error::{ConfigError, Place};
use self::interface::InterfaceKeys;
pub use self::interface::InterfaceSubnets;
pub use self::keys::FileSection;
use self::keys::{ValueKind, keys};
pub use self::limits::Limits;
pub use self::link::{DEFAULT_QUERY_RATE, GroupConfig, LinkConfig, Located, Pattern, Template};
use self::link::{GroupKeys, LinkKeys};
pub use self::listen::Listen;
use self::listen::ListenKeys;
#[cfg(test)]
pub use self::parent::PARENT_SECTIONS;
pub use self::parent::{DEFAULT_PARENT_PATH, ParentConfig, TsigKey};
use self::remote::RemoteKeys;
pub use self::remote::{RemoteConfig, RemoteTrust};
use self::rule::RuleKeys;
pub use self::rule::{Clause, Rule};
pub use self::services::{Bundle, Instances};
pub use self::share::ShareConfig;
use self::share::ShareKeys;
use self::static_service::ServiceKeys;
pub use self::static_service::{StaticService, StaticServices};
use self::table::{Field, Result};
pub(crate) use self::text::{read_text, read_text_lossy, with_plain_spaces};
use crate::support::Wildcards;
use crate::wire::Name;

/// Where the file is, unless `--config` names another.
pub const DEFAULT_PATH: &str = "/etc/linkzone/linkzone.toml";

/// The tables of the proxy's file, starting with the top level.
pub const SECTIONS: &[FileSection] = &[
    TopKeys::SECTION,
    ListenKeys::SECTION,
    TlsKeys::SECTION,
    DnssecKeys::SECTION,
    Limits::SECTION,
    InterfaceKeys::SECTION,
    LinkKeys::SECTION,
    GroupKeys::SECTION,
    RuleKeys::SECTION,
    ShareKeys::SECTION,
    RemoteKeys::SECTION,
    ServiceKeys::SECTION,
];

keys! {
    TopKeys "" {
        "hostname" hostname = r#""proxy1.example.com""#,
        "contact" contact = r#""noc@example.com""#,
        "peers" peers = r#"["proxy2.example.com"]"#,
        "state-dir" state_dir = r#""/var/lib/linkzone""#,
        "negative-wait" negative_wait = "1.5" => ValueKind::Seconds,
        "suppress-unusable" suppress_unusable = "true",
        "address-realms" address_realms = "true",
        "allow" allow = r#"["local", "192.0.2.0/24"]"#,
        "response-rate" response_rate = "100",
        "listen" listen = "{ dns-port = 53 }" => ValueKind::Table(&ListenKeys::SECTION),
        "tls" tls = r#"{ certificate = "/etc/linkzone/cert.pem", key = "/etc/linkzone/key.pem" }"#
            => ValueKind::Table(&TlsKeys::SECTION),
        "dnssec" dnssec = "{ enabled = true }" => ValueKind::Table(&DnssecKeys::SECTION),
        "limits" limits = "{ sessions = 10000 }" => ValueKind::Table(&Limits::SECTION),
        "interface" interface = r#"{ name = "vlan20", subnets = ["192.0.2.0/24"] }"#
            => ValueKind::Table(&InterfaceKeys::SECTION),
        "link" link = r#"{ interface = "eth0", domain = "lab.example.com" }"# => ValueKind::Table(&LinkKeys::SECTION),
        "group" group = r#"{ domain = "campus.example.com" }"# => ValueKind::Table(&GroupKeys::SECTION),
        "rule" rule = r#"{ client-links = ["guest*"], action = "deny" }"# => ValueKind::Table(&RuleKeys::SECTION),
        "share" share = r#"{ services = ["printing"], from = ["vlan10"], to = ["wifi*"] }"#
            => ValueKind::Table(&ShareKeys::SECTION),
        "remote" remote = r#"{ name = "annex", domain = "annex.example.com" }"# => ValueKind::Table(&RemoteKeys::SECTION),
        "service" service =
            r#"{ link = "vlan10", name = "Wiki", type = "_http._tcp", host = "wiki.example.com", port = 80 }"#
            => ValueKind::Table(&ServiceKeys::SECTION),
    }
}

keys! {
    TlsKeys "[tls]" {
        "certificate" certificate = r#""/etc/linkzone/cert.pem""#,
        "key" key = r#""/etc/linkzone/key.pem""#,
    }
}

keys! {
    DnssecKeys "[dnssec]" {
        "enabled" enabled = "true",
        "resolver" resolver = r#""192.0.2.53""#,
    }
}

/// A whole, checked configuration.
#[derive(Clone, Debug)]
pub struct Config {
    /// The proxy's own name.
    pub hostname: Name,
    /// The administrator's mailbox, as a name.
    pub contact: Name,
    /// The other proxies on the same links.
    pub peers: Vec<Name>,
    /// Where keys and certificates are kept.
    pub state_dir: PathBuf,
    /// How long a query waits for a first answer.
    pub negative_wait: Duration,
    /// Whether to leave out what a remote client cannot use.
    pub suppress_unusable: bool,
    /// Whether a client at a public address is kept from private ones.
    pub address_realms: bool,
    /// UDP replies a second to one network; zero is no limit.
    pub response_rate: u32,
    /// Who may ask.
    pub allow: Vec<Clients>,
    /// Where to listen.
    pub listen: Listen,
    /// The certificate, unless a self-signed one is to be used.
    pub tls: Option<TlsFiles>,
    /// Signing.
    pub dnssec: Dnssec,
    /// The caps.
    pub limits: Limits,
    /// The subnets of links in which this machine has no address.
    pub subnets: InterfaceSubnets,
    /// The links. The first that matches an interface has it.
    pub links: Vec<LinkConfig>,
    /// The groups.
    pub groups: Vec<GroupConfig>,
    /// The rules, in order.
    pub rules: Vec<Rule>,
    /// The shares.
    pub shares: Vec<ShareConfig>,
    /// The zones of other proxies that groups and shares draw on.
    pub remotes: Vec<RemoteConfig>,
    /// The services that no device has to announce.
    pub services: StaticServices,
    /// Whether this stands in for no configuration at all.
    pub is_trial: bool,
    /// The names that are served as given, and likely will not do what their author expects.
    pub warnings: Vec<ConfigError>,
}

/// The `[dnssec]` table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dnssec {
    /// Whether the zones are signed, and their parents notified.
    pub enabled: bool,
    /// For DSYNC and DS look-ups, in place of the system's.
    pub resolver: Option<SocketAddr>,
}

/// The `[tls]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsFiles {
    /// The certificate chain, in PEM form.
    pub certificate: PathBuf,
    /// Its private key, in PEM form.
    pub key: PathBuf,
}

/// A range of client addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Clients {
    /// Loopback, private addresses and the router's own subnets.
    Local,
    /// A prefix.
    Prefix(IpNet),
}

/// What a configuration is made of, beside its file.
#[derive(Clone, Debug, Default)]
pub struct ConfigContext {
    /// The machine's host name, from which the default `hostname` comes.
    pub machine: String,
    /// The links of the command line.
    pub links: Vec<LinkConfig>,
}

impl Config {
    /// Reads the file at `path`.
    pub fn load(path: &Path, context: &ConfigContext) -> Result<Self> {
        Self::parse(&path.display().to_string(), &read_text(path)?, context)
    }

    /// Reads `text`, which errors will call `source`.
    pub fn parse(source: &str, text: &str, context: &ConfigContext) -> Result<Self> {
        let mut config = table::parse(source, text, SECTIONS, |file| Self::read(file, context))?;
        ConfigError::hide_secrets(&mut config.warnings, text);
        Ok(config)
    }

    /// For a first try with no file: every interface under `home.arpa`, served to this machine alone.
    pub fn trial(machine: &str, state_dir: PathBuf) -> Result<Self> {
        let context = ConfigContext { machine: machine.to_owned(), links: vec!["*={interface}.home.arpa".parse()?] };
        Ok(Self {
            listen: Listen::unprivileged(),
            state_dir,
            is_trial: true,
            ..Self::parse("the defaults", "", &context)?
        })
    }

    /// Whether there is any zone. If not, no DNS port is opened.
    pub fn has_zones(&self) -> bool {
        !self.links.is_empty() || !self.groups.is_empty()
    }

    /// Whether `name` is that of a remote.
    pub fn is_remote(&self, name: &str) -> bool {
        self.remotes.iter().any(|remote| *remote.name.value == *name)
    }

    /// The interfaces that a link or a share names.
    pub(crate) fn interfaces(&self) -> Wildcards<()> {
        interfaces_of(&self.links, &self.shares)
    }

    fn read(file: &Field, context: &ConfigContext) -> Result<Self> {
        let keys = TopKeys::of(file)?;
        let subnets = interface::read_all(&keys.interface)?;
        let links = [keys.link.list(LinkConfig::read)?, context.links.clone()].concat();
        let remotes = keys.remote.list(RemoteConfig::read)?;
        let shares = keys.share.list(|field| ShareConfig::read(field, &remotes))?;
        let (mut zoned, mut served) = (interfaces_of(&links, &[]), interfaces_of(&links, &shares));
        for name in remotes.iter().map(|remote| Pattern::of_remote(&remote.name.value)) {
            zoned.entry(name.wildcard(), || ());
            served.entry(name.wildcard(), || ());
        }
        let groups = keys.group.list(|field| GroupConfig::read(field, &zoned))?;
        if links.is_empty() && shares.is_empty() && groups.is_empty() {
            let remedy = match remotes.is_empty() {
                true => "add a [[link]] with `interface` and `domain`, or a [[share]] with `services`, `from` and `to`",
                false => "add a [[group]] with a `domain`, or a [[share]], that draws on the remotes",
            };
            return Err(file.place.error("there is no [[link]] and no [[share]]", remedy));
        }
        let mut domains = links.iter().map(|link| &link.domain).chain(groups.iter().map(|group| &group.domain));
        let first_domain = domains.next().map_or_else(Name::root, |domain| domain.value.as_name().clone());

        let server = |field: &Field| Ok(Located { value: field.host_name()?, place: field.place.clone() });
        let own = keys.hostname.read(server)?.unwrap_or_else(|| Located {
            value: default_hostname(&context.machine, &first_domain),
            place: Place { key: keys.hostname.key().into(), ..file.place.clone() },
        });
        let servers = [vec![own.clone()], keys.peers.list(server)?].concat();
        // One file can serve every proxy of a group, so `peers` may name this one too.
        let mut peers: Vec<_> = servers.iter().map(|it| it.value.clone()).filter(|it| *it != own.value).collect();
        peers.sort();
        peers.dedup();

        let site = own.value.parent().filter(|parent| !names::is_public_suffix(parent)).unwrap_or(own.value.clone());
        let mut config = Self {
            contact: site.prepend(&["hostmaster"]).unwrap_or(site),
            hostname: own.value,
            peers,
            state_dir: "/var/lib/linkzone".into(),
            negative_wait: Duration::from_millis(1500),
            suppress_unusable: true,
            address_realms: true,
            response_rate: 0,
            allow: vec![Clients::Local],
            listen: Listen::default(),
            tls: keys.tls.read(TlsFiles::read)?,
            dnssec: keys.dnssec.read(Dnssec::read)?.unwrap_or_default(),
            limits: Limits::default(),
            subnets,
            groups,
            rules: keys.rule.list(|field| Rule::read(field, &served))?,
            shares,
            remotes,
            links,
            services: StaticServices::new(),
            is_trial: false,
            warnings: Vec::new(),
        };
        keys.contact.set(&mut config.contact, read_mailbox)?;
        keys.state_dir.set(&mut config.state_dir, Field::path)?;
        keys.negative_wait.set(&mut config.negative_wait, |field| field.seconds(0.1..=6.0))?;
        keys.suppress_unusable.set(&mut config.suppress_unusable, Field::boolean)?;
        keys.address_realms.set(&mut config.address_realms, Field::boolean)?;
        keys.response_rate.set(&mut config.response_rate, |field| field.integer(0..=1_000_000))?;
        keys.allow.set(&mut config.allow, |field| field.list(Clients::read))?;
        keys.listen.set(&mut config.listen, Listen::read)?;
        keys.limits.set(&mut config.limits, Limits::read)?;
        conflicts::check(&config, &servers)?;
        remote::check(&config)?;
        config.services = static_service::read_all(&keys.service, &config)?;
        config.warnings = warnings::find(&keys, &file.place, &config)?;
        Ok(config)
    }
}

impl Dnssec {
    fn read(field: &Field) -> Result<Self> {
        let keys = DnssecKeys::of(field)?;
        Ok(Self {
            enabled: keys.enabled.read(Field::boolean)?.unwrap_or(false),
            resolver: keys.resolver.read(Field::server)?,
        })
    }
}

impl TlsFiles {
    fn read(field: &Field) -> Result<Self> {
        let keys = TlsKeys::of(field)?;
        Ok(Self { certificate: keys.certificate.require()?.path()?, key: keys.key.require()?.path()? })
    }
}

impl Clients {
    /// The prefix, if it is one.
    pub fn prefix(&self) -> Option<IpNet> {
        if let Self::Prefix(prefix) = self { Some(*prefix) } else { None }
    }

    fn read(field: &Field) -> Result<Self> {
        if field.is("local") { Ok(Self::Local) } else { field.prefix().map(Self::Prefix) }
    }
}

fn interfaces_of(links: &[LinkConfig], shares: &[ShareConfig]) -> Wildcards<()> {
    let zoned = links.iter().map(|link| &link.interface.value);
    zoned.chain(shares.iter().flat_map(ShareConfig::interfaces)).map(Pattern::wildcard).collect()
}

/// The machine's full name, or else its short name in place of the first label of the first link's domain.
fn default_hostname(machine: &str, first_domain: &Name) -> Name {
    let machine = machine.parse::<Name>().unwrap_or_else(|_| Name::root()).to_lowercase();
    if machine.labels().count() > 1 && !machine.is_within(Name::local()) && !machine.is_within(first_domain) {
        return machine;
    }
    let short = machine.labels().next().unwrap_or(b"linkzone");
    let site = first_domain.parent().unwrap_or_else(Name::root).to_lowercase();
    site.prepend(&[short]).unwrap_or(site)
}

/// `noc@example.com`, or the same as a zone file has it.
fn read_mailbox(field: &Field) -> Result<Name> {
    let Some((user, domain)) = field.text()?.rsplit_once('@') else { return Ok(field.any_name()?.to_lowercase()) };
    let name = names::parse_name(domain, &field.place, &field.example())?.prepend(&[user]);
    let unfit = |why| field.place.error(format!("this is no mailbox: {why}"), field.example());
    Ok(name.map_err(unfit)?.to_lowercase())
}
