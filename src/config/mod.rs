//! The configuration file: its keys, their defaults, and errors that name the file, line, key and remedy.

mod conflicts;
mod doubts;
mod error;
mod escapes;
mod interface;
mod keys;
mod limits;
mod link;
mod listen;
mod names;
mod parent;
mod print;
mod punycode;
mod remote;
mod rule;
mod secrets;
mod services;
mod share;
mod static_service;
mod syntax;
mod table;
mod text;
mod typed;
mod wildcard;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

pub use self::error::{ConfigError, Place};
pub use self::interface::InterfaceSubnets;
pub use self::keys::{PARENT_SECTIONS, SECTIONS, Section};
pub use self::limits::Limits;
pub use self::link::{DEFAULT_QUERY_RATE, Given, GroupConfig, LinkConfig, Pattern, Template};
pub use self::listen::Listen;
pub use self::parent::{DEFAULT_PARENT_PATH, ParentConfig, TsigKey};
pub use self::remote::{RemoteConfig, RemoteTrust};
pub use self::rule::{Clause, Rule};
pub use self::services::{Bundle, Instances};
pub use self::share::ShareConfig;
pub use self::static_service::{StaticService, StaticServices};
use self::table::{Field, Result, Table};
pub(crate) use self::text::{read_text, read_text_lossy, with_plain_spaces};
use crate::support::Wildcards;
use crate::wire::Name;

/// Where the file is, unless `--config` names another.
pub const DEFAULT_PATH: &str = "/etc/linkzone/linkzone.toml";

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
pub struct Context {
    /// The machine's host name, from which the default `hostname` comes.
    pub machine: String,
    /// The links of the command line.
    pub links: Vec<LinkConfig>,
}

impl Config {
    /// Reads the file at `path`.
    pub fn load(path: &Path, context: &Context) -> Result<Self> {
        Self::parse(&path.display().to_string(), &read_text(path)?, context)
    }

    /// Reads `text`, which errors will call `source`.
    pub fn parse(source: &str, text: &str, context: &Context) -> Result<Self> {
        let mut config = table::parse(source, text, SECTIONS, |table| Self::read(table, context))?;
        ConfigError::hide_secrets(&mut config.warnings, text);
        Ok(config)
    }

    /// For a first try with no file: every interface under `home.arpa`, served to this machine alone.
    pub fn trial(machine: &str, state_dir: PathBuf) -> Result<Self> {
        let context = Context { machine: machine.to_owned(), links: vec!["*={interface}.home.arpa".parse()?] };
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

    fn read(table: &Table, context: &Context) -> Result<Self> {
        let subnets = interface::read_all(table)?;
        let links = [table.list("link", LinkConfig::read)?, context.links.clone()].concat();
        let remotes = table.list("remote", RemoteConfig::read)?;
        let shares = table.list("share", |field| ShareConfig::read(field, &remotes))?;
        let (mut zoned, mut served) = (interfaces_of(&links, &[]), interfaces_of(&links, &shares));
        for name in remotes.iter().map(|remote| Pattern::of_remote(&remote.name.value)) {
            zoned.entry(name.wildcard(), || ());
            served.entry(name.wildcard(), || ());
        }
        let groups = table.list("group", |field| GroupConfig::read(field, &zoned))?;
        if links.is_empty() && shares.is_empty() && groups.is_empty() {
            let remedy = match remotes.is_empty() {
                true => "add a [[link]] with `interface` and `domain`, or a [[share]] with `services`, `from` and `to`",
                false => "add a [[group]] with a `domain`, or a [[share]], that draws on the remotes",
            };
            return Err(table.place.error("there is no [[link]] and no [[share]]", remedy));
        }
        let mut domains = links.iter().map(|link| &link.domain).chain(groups.iter().map(|group| &group.domain));
        let first_domain = domains.next().map_or_else(Name::root, |domain| domain.value.as_name().clone());

        let server = |field: &Field| Ok(Given { value: field.host_name()?, place: field.place.clone() });
        let own = table.read("hostname", server)?.unwrap_or_else(|| Given {
            value: default_hostname(&context.machine, &first_domain),
            place: Place { key: "hostname".into(), ..table.place.clone() },
        });
        let servers = [vec![own.clone()], table.list("peers", server)?].concat();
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
            tls: table.read("tls", TlsFiles::read)?,
            dnssec: table.read("dnssec", Dnssec::read)?.unwrap_or_default(),
            limits: Limits::default(),
            subnets,
            groups,
            rules: table.list("rule", |field| Rule::read(field, &served))?,
            shares,
            remotes,
            links,
            services: StaticServices::new(),
            is_trial: false,
            warnings: Vec::new(),
        };
        table.set("contact", &mut config.contact, read_mailbox)?;
        table.set("state-dir", &mut config.state_dir, Field::path)?;
        table.set("negative-wait", &mut config.negative_wait, |field| field.seconds(0.1..=6.0))?;
        table.set("suppress-unusable", &mut config.suppress_unusable, Field::boolean)?;
        table.set("address-realms", &mut config.address_realms, Field::boolean)?;
        table.set("response-rate", &mut config.response_rate, |field| field.integer(0..=1_000_000))?;
        table.set("allow", &mut config.allow, |field| field.list(Clients::read))?;
        table.set("listen", &mut config.listen, Listen::read)?;
        table.set("limits", &mut config.limits, read_limits)?;
        conflicts::check(&config, &servers)?;
        remote::check(&config)?;
        config.services = static_service::read_all(table, &config)?;
        config.warnings = doubts::find(table, &config)?;
        Ok(config)
    }
}

impl Dnssec {
    fn read(field: &Field) -> Result<Self> {
        let table = field.table(&keys::DNSSEC)?;
        Ok(Self {
            enabled: table.read("enabled", Field::boolean)?.unwrap_or(false),
            resolver: table.read("resolver", Field::server)?,
        })
    }
}

impl TlsFiles {
    fn read(field: &Field) -> Result<Self> {
        let table = field.table(&keys::TLS)?;
        let path = |key| table.require(key)?.path();
        Ok(Self { certificate: path("certificate")?, key: path("key")? })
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

fn read_limits(field: &Field) -> Result<Limits> {
    let table = field.table(&keys::LIMITS)?;
    let mut limits = Limits::default();
    for (key, cap) in limits.by_key() {
        table.set(key, cap, |field| field.integer(1..=2_000_000_000))?;
    }
    Ok(limits)
}
