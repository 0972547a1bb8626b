//! The `[[link]]` and `[[group]]` tables.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;
use wildmatch::WildMatch;

use super::keys::keys;
use super::names::{PLACEHOLDER, parse_reachable_name, quoted};
use super::table::{Field, Result};
use super::wildcard::Wildcard;
use super::{ConfigError, Place};
use crate::support::Wildcards;
use crate::wire::Name;

/// RFC 8766 §9.3.
pub const DEFAULT_QUERY_RATE: usize = 20;
/// Linux's IFNAMSIZ, less the final zero.
const MAX_INTERFACE_NAME: usize = 15;

keys! {
    /// The examples of domains suit a pattern as well as one interface.
    LinkKeys "[[link]]" {
        "interface" interface = r#""vlan10""#,
        "domain" domain = r#""{interface}.example.com""#,
        "host-domain" host_domain = r#""{interface}-hosts.example.com""#,
        "reverse" reverse = r#""auto""#,
        "query-rate" query_rate = "20",
        "browse-domains" browse_domains = r#"["campus.example.com"]"#,
    }
}

keys! {
    GroupKeys "[[group]]" {
        "domain" domain = r#""campus.example.com""#,
        "links" links = r#"["vlan*"]"#,
    }
}

/// One link, or with a pattern each link whose interface matches.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkConfig {
    /// The interface's name.
    pub interface: Located<Pattern>,
    /// The domain of its services.
    pub domain: Located<Template>,
    /// The domain of its hosts, if that is another.
    pub host_domain: Option<Located<Template>>,
    /// The prefixes whose reverse zones it serves.
    pub reverse: Vec<Located<IpNet>>,
    /// Whether it also serves the reverse zones of its interface's own prefixes.
    pub auto_reverse: bool,
    /// The domains that its own clients are told to browse.
    pub browse_domains: Vec<Template>,
    /// Query packets a second.
    pub query_rate: usize,
}

/// One browse over many links.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupConfig {
    /// The group's own domain.
    pub domain: Located<Template>,
    /// Its links and remotes; with none, all.
    pub links: Vec<Pattern>,
}

/// A value, and where it was given. A value that has only moved is the same.
#[derive(Clone, Debug)]
pub struct Located<T> {
    pub value: T,
    /// Its place.
    pub place: Place,
}

/// An interface's name, in which `*` stands for any text and `?` for any character.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern(Wildcard);

/// A domain in which `{interface}` stands for the interface's name. Clients show it, so its letter case counts.
#[derive(Clone, Debug)]
pub struct Template(Name);

impl LinkConfig {
    pub(super) fn read(field: &Field) -> Result<Self> {
        let keys = LinkKeys::of(field)?;
        let (interface, domain) = (keys.interface.require()?, keys.domain.require()?);
        let mut link = Self::new((interface.text()?, &interface.place), (domain.name()?, &domain.place))?;
        link.host_domain = keys.host_domain.read(|field| link.template(field.name()?.to_lowercase(), &field.place))?;
        if link.host_domain.as_ref().is_some_and(|hosts| hosts.value.0 == link.domain.value.0) {
            link.host_domain = None;
        }
        let prefix = |field: &Field| Ok(Located { value: field.prefix()?, place: field.place.clone() });
        let reverse = keys.reverse.list(|field| (!field.is("auto")).then(|| prefix(field)).transpose())?;
        link.auto_reverse = reverse.iter().any(Option::is_none);
        link.reverse = reverse.into_iter().flatten().collect();
        link.browse_domains = keys.browse_domains.list(|field| field.any_name().map(Template))?;
        if let (Some(prefix), None) = (link.reverse.first(), link.interface.value.literal()) {
            let remedy = "write reverse = \"auto\", or give each such interface a [[link]] of its own";
            return Err(prefix.place.error("one prefix cannot belong to every interface of a pattern", remedy));
        }
        keys.query_rate.set(&mut link.query_rate, |field| field.integer(1..=10_000))?;
        Ok(link)
    }

    fn new(interface: (&str, &Place), domain: (Name, &Place)) -> Result<Self> {
        let mut link = Self {
            interface: Located { value: Pattern::new(interface.0, interface.1)?, place: interface.1.clone() },
            domain: Located { value: Template(Name::root()), place: Place::default() },
            host_domain: None,
            reverse: Vec::new(),
            auto_reverse: false,
            browse_domains: Vec::new(),
            query_rate: DEFAULT_QUERY_RATE,
        };
        link.domain = link.template(domain.0, domain.1)?;
        Ok(link)
    }

    /// The template `name`, filled in at once if this link is one interface.
    fn template(&self, name: Name, place: &Place) -> Result<Located<Template>> {
        let template = Template(name);
        let too_long = || place.error("the name is too long with the interface's name in it", "shorten the domain");
        let value = match self.interface.value.literal() {
            Some(interface) => Template(template.fill(&interface).ok_or_else(too_long)?),
            None if template.is_open() => template,
            None => {
                let remedy = match template.0.prepend(&[PLACEHOLDER]) {
                    Ok(open) => format!("put {PLACEHOLDER} in it, like {}", quoted(&open)),
                    Err(_) => format!("shorten it, and put {PLACEHOLDER} in it"),
                };
                return Err(place.error("each interface of a pattern needs a domain of its own", remedy));
            }
        };
        Ok(Located { value, place: place.clone() })
    }
}

impl GroupConfig {
    pub(super) fn read(field: &Field, links: &Wildcards<()>) -> Result<Self> {
        let keys = GroupKeys::of(field)?;
        let domain = keys.domain.require()?;
        let (value, place) = (Template(domain.name()?), domain.place.clone());
        if value.is_open() {
            return Err(place.error(format!("a group has no one interface for {PLACEHOLDER}"), domain.example()));
        }
        if links.is_empty() {
            let remedy = "add a [[link]] for each of its interfaces or a [[remote]], or remove the group, which shares do not need";
            return Err(field.place.error("a group lists the zones of links, and there is no [[link]]", remedy));
        }
        let links = keys.links.filled_list(|field| Pattern::read(field, links, "[[link]]"))?;
        Ok(Self { domain: Located { value, place }, links })
    }
}

/// The value of `--link`: `INTERFACE=DOMAIN`.
impl FromStr for LinkConfig {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self> {
        let place = Place::whole(format!("--link {}", text.escape_debug()));
        let no_sign = || place.error("there is no `=`", "write it like eth0=lab.example.com");
        let (interface, domain) = text.split_once('=').ok_or_else(no_sign)?;
        let domain = parse_reachable_name(domain.trim(), &place, "write the domain like {interface}.example.com")?;
        Self::new((interface.trim(), &place), (domain, &place))
    }
}

impl Pattern {
    /// Reads a reference to some of `links`, which `tables` have given. A name that is none of them is a slip that
    /// would go unnoticed.
    pub(super) fn read(field: &Field, links: &Wildcards<()>, tables: &str) -> Result<Self> {
        let text = field.text()?;
        // A remote's name may be longer than an interface's.
        let is_named = links.has_name(text);
        let pattern = if is_named { Self::of_remote(text) } else { Self::new(text, &field.place)? };
        if pattern.literal().is_some_and(|name| !links.matches(&name)) {
            let remedy = format!("use an interface that a {tables} names, or the name of a [[remote]]");
            return Err(field.place.error(format!("\"{pattern}\" matches no {tables}"), remedy));
        }
        Ok(pattern)
    }

    /// What matches the remote called `name`.
    pub(super) fn of_remote(name: &str) -> Self {
        Self(Wildcard(WildMatch::new(name)))
    }

    pub(super) fn new(text: &str, place: &Place) -> Result<Self> {
        let is_foreign = |c: char| c.is_whitespace() || c.is_control() || "/:[]".contains(c);
        if text.is_empty() || text.replace('*', "").len() > MAX_INTERFACE_NAME || text.contains(is_foreign) {
            let remedy = "use a name that `ip link` shows, up to any @ or colon, or a pattern with * and ?";
            return Err(place.error(format!("{text:?} cannot be an interface's name"), remedy));
        }
        Ok(Self(Wildcard(WildMatch::new(text))))
    }

    /// Whether `interface` matches.
    pub fn matches(&self, interface: &str) -> bool {
        self.wildcard().matches(interface)
    }

    pub(crate) fn wildcard(&self) -> &WildMatch {
        &self.0.0
    }

    /// The one name that matches, if there is no wildcard.
    pub fn literal(&self) -> Option<String> {
        Some(self.wildcard().pattern()).filter(|text| !text.contains(['*', '?']))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.wildcard().pattern())
    }
}

impl<T: PartialEq> PartialEq for Located<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl PartialEq for Template {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_wire() == other.0.as_wire()
    }
}

impl Template {
    pub(super) fn new(name: Name) -> Self {
        Self(name)
    }

    /// The domain for `interface`, whose name is reduced to letters, digits and hyphens. `None` if it is too long.
    pub fn fill(&self, interface: &str) -> Option<Name> {
        let plain = interface.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        let fill = |label: &[u8]| {
            let mut label = label.to_vec();
            while let Some(at) = find_placeholder(&label) {
                label.splice(at..at + PLACEHOLDER.len(), plain.bytes());
            }
            label
        };
        Name::from_labels(self.0.labels().map(fill)).ok()
    }

    /// Whether it still has `{interface}` in it.
    pub fn is_open(&self) -> bool {
        self.0.labels().any(|label| find_placeholder(label).is_some())
    }

    /// The name as written.
    pub fn as_name(&self) -> &Name {
        &self.0
    }
}

fn find_placeholder(label: &[u8]) -> Option<usize> {
    label.windows(PLACEHOLDER.len()).position(|window| window.eq_ignore_ascii_case(PLACEHOLDER.as_bytes()))
}
