//! Domain and host names as people type them, and what is wrong with them.

use std::net::{IpAddr, SocketAddr};

use idna::AsciiDenyList;
use ipnet::IpNet;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::escapes::quote;
use super::text::with_plain_spaces;
use super::{ConfigError, Place};
use crate::wire::Name;

/// Stands for an interface's name in a domain.
pub(super) const PLACEHOLDER: &str = "{interface}";
/// Top-level names that no registry has, and that sites use as their own.
const PRIVATE_TOP_LEVEL: &[&str] = &["internal", "lan", "home", "corp", "intranet", "private", "localdomain"];
/// What countries commonly put before their code, as in `co.uk`. The whole list of public suffixes is large and
/// changes.
const REGISTRY_LABELS: &[&str] = &[
    "ac", "co", "com", "edu", "go", "gob", "gouv", "gov", "govt", "gv", "ltd", "mil", "ne", "net", "or", "org", "sch",
];

/// Text that was pasted where a name belongs.
pub(super) struct NotAName {
    /// What it is, to follow the text in a sentence.
    pub what: &'static str,
    /// The name within it.
    pub name: Option<Name>,
}

/// A unicast domain name of any bytes. `example` is a whole remedy.
pub(super) fn parse_name(text: &str, place: &Place, example: &str) -> Result<Name, ConfigError> {
    let name = precomposed(text).map_err(|why| place.error(format!("{text:?} is no domain name: {why}"), example))?;
    if name == Name::root() {
        return Err(place.error("the root domain cannot be used", example));
    }
    if name.is_within(Name::local()) {
        let remedy = format!("use a domain of your own or one under home.arpa, and {example}");
        return Err(place.error(".local is for multicast alone", remedy));
    }
    Ok(name)
}

/// Like [`parse_name`], for a zone or a server, which nobody could find under a URL or an address.
pub(super) fn parse_reachable_name(text: &str, place: &Place, example: &str) -> Result<Name, ConfigError> {
    match NotAName::find(text) {
        Some(pasted) => Err(place.error(pasted.problem(text), pasted.remedy(example))),
        None => parse_name(text, place, example),
    }
}

/// RFC 6763 §4.1.3: names are precomposed, which is how clients will ask for them. A no-break space in a domain
/// comes from the page that it was copied from.
fn precomposed(text: &str) -> Result<Name, crate::wire::NameError> {
    with_plain_spaces(text).nfc().collect::<String>().parse()
}

impl NotAName {
    /// A colon or a slash may stand in a label that people read, as in `R/D.example.com`, but in no top-level name.
    pub fn find(text: &str) -> Option<Self> {
        let bare = text.trim_end_matches('.');
        if bare.parse::<IpAddr>().is_ok() || bare.parse::<SocketAddr>().is_ok() || bare.parse::<IpNet>().is_ok() {
            return Some(Self { what: "is an address", name: None });
        }
        let (what, rest) = match text.split_once("://") {
            Some((_, rest)) => ("is a URL", rest),
            None if bare.rsplit('.').next()?.contains('/') => ("has a path", text),
            None if bare.rsplit('.').next()?.contains(':') => ("has a port", text),
            None => return None,
        };
        let host = rest.split(['/', '?']).next()?.rsplit('@').next()?.split(':').next()?;
        let is_usable = |name: &Name| {
            name.labels().count() > 1 && !name.is_within(Name::local()) && host.parse::<IpAddr>().is_err()
        };
        Some(Self { what, name: precomposed(host).ok().filter(is_usable) })
    }

    pub fn problem(&self, text: &str) -> String {
        format!("{text:?} {}, and only a name is wanted here", self.what)
    }

    pub fn remedy(&self, example: &str) -> String {
        self.name.as_ref().map_or_else(|| example.to_owned(), |name| format!("write {}", quoted(name)))
    }
}

/// `name` as a TOML string.
pub(super) fn quoted(name: &Name) -> String {
    quote(&name.readable())
}

/// Whether glibc's resolver takes `name` for a host's.
pub(super) fn is_plain(name: &Name) -> bool {
    name.labels().flatten().all(|&byte| is_plain_char(char::from(byte)))
}

fn is_plain_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_".contains(c)
}

/// `name` in punycode, if it has labels that need it, and each of them can be put so.
pub(super) fn in_punycode(name: &Name) -> Option<Name> {
    let convert = |label: &[u8]| match label.is_ascii() {
        true => Some(label.to_vec()),
        false => label_in_punycode(str::from_utf8(label).ok()?).map(String::into_bytes),
    };
    let labels: Option<Vec<_>> = name.labels().map(convert).collect();
    Name::from_labels(labels?).ok().filter(|converted| converted != name)
}

/// `label` as a registrar has it, for messages. Nothing that is served goes through it.
fn label_in_punycode(label: &str) -> Option<String> {
    // IDNA's mapping also lets signs and emoji through, which registrars do not.
    if !label.nfkc().all(|c| c.is_alphanumeric() || is_combining_mark(c) || c == '-') {
        return None;
    }
    idna::domain_to_ascii_cow(label.as_bytes(), AsciiDenyList::STD3).ok().map(String::from)
}

/// A plain name that is like `name`, and keeps its `{interface}`.
pub(super) fn plain_likeness(name: &Name) -> Option<Name> {
    let convert = |label: &[u8]| {
        let label = String::from_utf8_lossy(label).to_ascii_lowercase();
        label_in_punycode(&label).unwrap_or_else(|| {
            let parts: Vec<_> = label.split(PLACEHOLDER).map(hyphenate).collect();
            parts.join(PLACEHOLDER).trim_matches('-').to_owned()
        })
    };
    Name::from_labels(name.labels().map(convert)).ok()
}

/// `text` without its accents, and with one hyphen for each run of what is not plain.
fn hyphenate(text: &str) -> String {
    let mut plain = String::new();
    for c in text.nfd().filter(|&c| !is_combining_mark(c)) {
        if is_plain_char(c) {
            plain.push(c.to_ascii_lowercase());
        } else if !plain.ends_with('-') {
            plain.push('-');
        }
    }
    plain
}

/// Whether the names directly under `name` are given out by a registry, as under `com` and `co.uk`, or by nobody.
pub(super) fn is_public_suffix(name: &Name) -> bool {
    let is_among = |label: &[u8], words: &[&str]| words.iter().any(|word| label.eq_ignore_ascii_case(word.as_bytes()));
    match Vec::from_iter(name.labels())[..] {
        [] => true,
        [top] => !is_among(top, PRIVATE_TOP_LEVEL),
        [second, country] => country.len() == 2 && is_among(second, REGISTRY_LABELS),
        _ => false,
    }
}
