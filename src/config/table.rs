//! Typed values out of TOML tables, each of which knows its place for the error message.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use unicode_normalization::UnicodeNormalization;

use super::text::protect_name_escapes;
use super::{ConfigError, Place};
use crate::wire::{Name, unescape_all};

pub(crate) type Result<T> = std::result::Result<T, ConfigError>;

/// A table that holds only known keys.
pub(crate) struct Table<'a> {
    pub place: Place,
    fields: Vec<(&'static str, Field<'a>)>,
}

/// One value.
pub(crate) struct Field<'a> {
    pub place: Place,
    value: &'a DeValue<'a>,
    document: &'a Document<'a>,
}

struct Document<'a> {
    source: &'a str,
    /// The offset of each line's end.
    line_ends: Vec<usize>,
    top_keys: &'a [&'static str],
}

/// Parses `text`, which came from `source`, and hands its top table to `read`.
pub(crate) fn parse<T>(
    source: &str,
    text: &str,
    top_keys: &[&'static str],
    read: impl FnOnce(&Table) -> Result<T>,
) -> Result<T> {
    let text = &protect_name_escapes(text);
    let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let document = Document { source, line_ends, top_keys };
    let root = DeTable::parse(text).map_err(|error| {
        let mut place = document.place(error.span().map_or(0, |span| span.start), "");
        let line = text.lines().nth(place.line.unwrap_or(1) - 1).unwrap_or_default();
        place.key = line.split_once('=').map_or("", |(key, _)| key.trim()).to_owned();
        let remedy = if error.message().contains("duplicate") {
            "give each key once, and start each link with its own [[link]]"
        } else {
            "write key = \"value\", with plain spaces and straight quotes"
        };
        place.error(format!("this is not valid TOML: {}", error.message()), remedy)
    })?;
    let value = DeValue::Table(root.into_inner());
    read(&Field { place: Place::whole(source), value: &value, document: &document }.table(top_keys)?)
}

impl Document<'_> {
    fn place(&self, offset: usize, key: &str) -> Place {
        let line = self.line_ends.partition_point(|&end| end < offset) + 1;
        Place { source: self.source.to_owned(), line: Some(line), key: key.to_owned() }
    }
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.fields.iter().find(|(known, _)| *known == key).map(|(_, field)| field)
    }

    pub fn require(&self, key: &str, example: &str) -> Result<&Field<'a>> {
        let missing = || self.place.error(format!("`{key}` is missing"), format!("add a line like {key} = {example}"));
        self.get(key).ok_or_else(missing)
    }

    /// The value of `key`, if it is given.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Replaces the default in `slot`, if `key` is given.
    pub fn set<T>(&self, key: &str, slot: &mut T, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<()> {
        self.read(key, read).map(|value| value.into_iter().for_each(|value| *slot = value))
    }

    /// The list under `key`, or an empty one.
    pub fn list<T>(&self, key: &str, read: impl Fn(&Field<'a>) -> Result<T>) -> Result<Vec<T>> {
        Ok(self.read(key, |field| field.list(read))?.unwrap_or_default())
    }

    /// Like [`Self::list`], where a missing key means all, and so an empty list could be read two ways.
    pub fn filled_list<T>(&self, key: &str, read: impl Fn(&Field<'a>) -> Result<T>) -> Result<Vec<T>> {
        match (self.get(key), self.list(key, read)?) {
            (Some(field), list) if list.is_empty() => {
                Err(field.place.error("the list is empty", "fill it or remove the line"))
            }
            (_, list) => Ok(list),
        }
    }
}

impl<'a> Field<'a> {
    pub fn table(&self, keys: &[&'static str]) -> Result<Table<'a>> {
        let table = self.value.as_table().ok_or_else(|| self.mismatch("a table", format!("[{}]", self.place.key)))?;
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut fields = Vec::new();
        for (key, value) in entries {
            let path = format!("{}.{}", self.place.key, key.get_ref());
            let place = self.document.place(key.span().start, path.trim_start_matches('.'));
            let known = keys.iter().find(|known| known.eq_ignore_ascii_case(key.get_ref()));
            let known = *known.ok_or_else(|| place.error("there is no such key", self.hint(key.get_ref(), keys)))?;
            if fields.iter().any(|&(earlier, _)| earlier == known) {
                return Err(place.error("it is given twice, in different letter case", "spell it one way"));
            }
            fields.push((known, Field { place, value: value.get_ref(), document: self.document }));
        }
        Ok(Table { place: self.place.clone(), fields })
    }

    /// Each item of a list. A single value counts as a list of one.
    pub fn list<T>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        let item = |item: &'a Spanned<DeValue<'a>>| Field {
            place: self.document.place(item.span().start, &self.place.key),
            value: item.get_ref(),
            document: self.document,
        };
        match self.value.as_array() {
            Some(items) => items.iter().map(|value| read(&item(value))).collect(),
            None => Ok(vec![read(self)?]),
        }
    }

    /// Text, without the blanks around it.
    pub fn text(&self) -> Result<&'a str> {
        match self.value.as_str().map(str::trim) {
            Some("") => Err(self.place.error("it is empty", "give a value or remove the line")),
            Some(text) => Ok(text),
            None => Err(self.mismatch("text", "it in \"quotes\"")),
        }
    }

    /// Text as it stands, even if it is empty.
    pub fn verbatim(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.mismatch("text", "it in \"quotes\""))
    }

    pub fn is_table(&self) -> bool {
        self.value.is_table()
    }

    /// Whether this is the text `word`, in any case.
    pub fn is(&self, word: &str) -> bool {
        self.text().is_ok_and(|text| text.eq_ignore_ascii_case(word))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.mismatch("a boolean", "true or false, without quotes"))
    }

    pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T> {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        let integer = self.value.as_integer().ok_or_else(|| self.mismatch("an integer", &wanted))?;
        let value = i64::from_str_radix(integer.as_str(), integer.radix()).ok().and_then(|n| T::try_from(n).ok());
        let out_of_range = || self.place.error(format!("{integer} is out of range"), format!("write {wanted}"));
        value.filter(|value| range.contains(value)).ok_or_else(out_of_range)
    }

    pub fn seconds(&self, range: RangeInclusive<f64>) -> Result<Duration> {
        let wanted = format!("seconds from {} to {}, without quotes or unit", range.start(), range.end());
        let text = match self.value {
            DeValue::Float(float) => float.as_str(),
            DeValue::Integer(integer) => integer.as_str(),
            _ => return Err(self.mismatch("a number", wanted)),
        };
        let seconds = text.parse().ok().filter(|seconds| range.contains(seconds)).map(Duration::from_secs_f64);
        seconds.ok_or_else(|| self.place.error(format!("{text} is out of range"), format!("write {wanted}")))
    }

    /// Text that parses as `what`.
    pub fn parsed<T: FromStr>(&self, what: &str, example: &str) -> Result<T> {
        let text = self.text()?;
        text.parse()
            .map_err(|_| self.place.error(format!("{text:?} is not {what}"), format!("write it like {example}")))
    }

    /// A DNS server: an address, with a port if that is not 53.
    pub fn server(&self) -> Result<SocketAddr> {
        let bare = self.text()?.parse::<IpAddr>().map(|address| (address, 53).into());
        bare.or_else(|_| self.parsed("a server's address", "\"192.0.2.53\" or \"[2001:db8::53]:5300\""))
    }

    pub fn name(&self) -> Result<Name> {
        parse_name(self.text()?, &self.place)
    }

    /// The bytes of one label or a pattern for it, with the escapes of names.
    pub fn label_text(&self) -> Result<Vec<u8>> {
        let text = self.text()?;
        unescape_all(text)
            .ok_or_else(|| self.place.error(format!("{text:?} has a broken escape"), "write a backslash as \\092"))
    }

    /// The name of a machine, in lower case.
    pub fn host_name(&self) -> Result<Name> {
        let name = self.name()?.to_lowercase();
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        if name.labels().flatten().all(is_plain) && self.text()?.parse::<IpAddr>().is_err() {
            return Ok(name);
        }
        let remedy = "use letters, digits and hyphens, like \"proxy1.example.com\"";
        Err(self.place.error(format!("\"{}\" is not a host name", name.readable()), remedy))
    }

    /// A prefix, without its host bits, or a single address.
    pub fn prefix(&self) -> Result<IpNet> {
        let single = self.text()?.parse::<IpAddr>().map(IpNet::from);
        let prefix = single.or_else(|_| self.parsed("an address prefix", "\"192.0.2.0/24\" or \"2001:db8::/64\""))?;
        Ok(prefix.trunc())
    }

    fn mismatch(&self, wanted: &str, remedy: impl Display) -> ConfigError {
        let problem = format!("{wanted} is needed here, not this {}", self.value.type_str());
        self.place.error(problem, format!("write {remedy}"))
    }

    fn hint(&self, unknown: &str, keys: &[&str]) -> String {
        let unknown = unknown.to_ascii_lowercase();
        let distance = |key: &&&str| strsim::damerau_levenshtein(key, &unknown);
        match keys.iter().min_by_key(distance).filter(|key| distance(key) <= 2) {
            _ if self.document.top_keys.contains(&&*unknown) => "move it above the first [table] of the file".into(),
            Some(key) => format!("did you mean `{key}`?"),
            None => format!("remove it, or use one of {}", keys.join(", ")),
        }
    }
}

/// A unicast domain name.
pub(super) fn parse_name(text: &str, place: &Place) -> Result<Name> {
    let example = "write it like \"lab.example.com\"";
    // RFC 6763 §4.1.3: names are precomposed, which is how clients will ask for them.
    let name: Name = text
        .nfc()
        .collect::<String>()
        .parse()
        .map_err(|why| place.error(format!("{text:?} is no domain name: {why}"), example))?;
    if name == Name::root() {
        return Err(place.error("the root domain cannot be used", example));
    }
    if name.is_within(Name::local()) {
        return Err(place.error(".local is for multicast alone", "use a domain of your own, or one under home.arpa"));
    }
    Ok(name)
}
