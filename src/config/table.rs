//! Typed values out of TOML tables, each of which knows its place for the error message.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use toml::de::DeValue;

use super::document::Document;
use super::names::{NotAName, in_punycode, is_plain, parse_name, parse_reachable_name, quoted};
use super::secrets::holds_secret;
use super::{ConfigError, FileSection, Place, guess, large_file};
use crate::wire::{Name, unescape_all};

/// In bytes, and far beyond any name, pattern or path. Taking text apart as a name costs many times its size.
const MAX_TEXT: usize = 64 << 10;

pub(crate) type Result<T> = std::result::Result<T, ConfigError>;

/// One declared key of one table, which the file may give or not.
pub(super) struct KeySlot<'a> {
    key: &'static str,
    example: &'static str,
    table: &'a Field<'a>,
    is_top_level: bool,
    field: Option<Field<'a>>,
}

/// A value in the file, which may be a list or a table.
pub(super) struct Field<'a> {
    pub place: Place,
    /// Its key, as the manual spells it.
    key: &'static str,
    /// A good value for that key.
    example: &'static str,
    value: &'a DeValue<'a>,
    document: &'a Document<'a>,
}

/// Parses `text`, which came from `source` and may have `sections`, and hands its top level to `read`.
pub(super) fn parse<T>(
    source: &str,
    text: &str,
    sections: &[FileSection],
    read: impl Fn(&Field) -> Result<T>,
) -> Result<T> {
    let document = Document::new(source, text, sections);
    let toml = large_file::screen(&document)?;
    let value = DeValue::Table(document.parse(&toml)?);
    let top = Field { place: Place::whole(source), key: "", example: "", value: &value, document: &document };
    read(&top).map_err(|error| error.fit_to_show(text))
}

impl<'a> KeySlot<'a> {
    pub fn get(&self) -> Option<&Field<'a>> {
        self.field.as_ref()
    }

    pub fn require(&self) -> Result<&Field<'a>> {
        self.get().ok_or_else(|| {
            let Self { key, example, .. } = self;
            let position = if self.is_top_level { " at the top of the file" } else { "" };
            self.table
                .place
                .error(format!("`{key}` is missing"), format!("add a line like {key} = {example}{position}"))
        })
    }

    /// The key as the manual spells it.
    pub fn key(&self) -> &'static str {
        self.key
    }

    pub fn read<T>(&self, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get().map(read).transpose()
    }

    /// Replaces `default`, if the key is given.
    pub fn set<T>(&self, default: &mut T, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<()> {
        if let Some(value) = self.read(read)? {
            *default = value;
        }
        Ok(())
    }

    /// The list under the key, or an empty one.
    pub fn list<T>(&self, read: impl Fn(&Field<'a>) -> Result<T>) -> Result<Vec<T>> {
        Ok(self.read(|field| field.list(read))?.unwrap_or_default())
    }

    /// Like [`Self::list`], where a missing key means all, and so an empty list could be read two ways.
    pub fn filled_list<T>(&self, read: impl Fn(&Field<'a>) -> Result<T>) -> Result<Vec<T>> {
        match (self.get(), self.list(read)?) {
            (Some(field), list) if list.is_empty() => Err(field.place.error("the list is empty", field.example())),
            (_, list) => Ok(list),
        }
    }
}

impl<'a> Field<'a> {
    /// The keys of this table, in the order in which `section` declares all `N` of them.
    pub fn slots<const N: usize>(&'a self, section: &FileSection) -> Result<[KeySlot<'a>; N]> {
        let table = self.value.as_table().ok_or_else(|| match self.value.as_array() {
            Some(items) if items.first().is_some_and(|item| item.get_ref().is_table()) => {
                let remedy = format!("write {}, in single brackets and only once", section.heading);
                self.place.error("there is only one such table", remedy)
            }
            _ => self.mismatch("a table", self.example()),
        })?;
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut slots = std::array::from_fn(|position| {
            let (key, example) = section.keys[position];
            KeySlot { key, example, table: self, is_top_level: section.heading.is_empty(), field: None }
        });
        for (name, value) in entries {
            let path = format!("{}.{}", self.place.key, name.get_ref());
            let place = self.document.place(name.span().start, path.trim_start_matches('.'));
            let Some(slot) = slots.iter_mut().find(|slot| slot.key.eq_ignore_ascii_case(name.get_ref())) else {
                let given: Vec<_> = table.iter().map(|(name, _)| &**name.get_ref()).collect();
                return Err(section.unknown_key(&place, name.get_ref(), &given, self.document.sections));
            };
            let KeySlot { key, example, .. } = *slot;
            if slot.field.is_some() {
                let repeated = self.document.sections.iter().find(|table| table.heading == format!("[[{key}]]"));
                let remedy = match repeated.filter(|_| section.heading.is_empty()) {
                    Some(table) => format!("start each of them with {}", table.heading),
                    None => "remove one of the two".to_owned(),
                };
                return Err(place.error("it is given twice, in different letter case", remedy));
            }
            slot.field = Some(Field { place, key, example, value: value.get_ref(), document: self.document });
        }
        Ok(slots)
    }

    /// Each item of a list. A single value counts as a list of one.
    pub fn list<T>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        let item = |item: &'a Spanned<DeValue<'a>>| Field {
            place: self.document.place(item.span().start, &self.place.key),
            value: item.get_ref(),
            ..*self
        };
        match self.value.as_array() {
            Some(items) => items.iter().map(|value| read(&item(value))).collect(),
            None => Ok(vec![read(self)?]),
        }
    }

    /// Text, without the blanks around it.
    pub fn text(&self) -> Result<&'a str> {
        match self.value.as_str().map(str::trim) {
            Some("") => Err(self.place.error("it is empty", self.example())),
            Some(text) if text.len() > MAX_TEXT => Err(self.place.error("it is far too long", self.example())),
            Some(text) => Ok(text),
            None => Err(self.mismatch("text in quotes", self.example())),
        }
    }

    /// Text as it stands, even if it is empty.
    pub fn verbatim(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.mismatch("text in quotes", self.example()))
    }

    /// The path of a file or a folder. Later errors show it, so it must not be the key that belongs in that file.
    pub fn path(&self) -> Result<PathBuf> {
        let text = self.text()?;
        if holds_secret(text) {
            let remedy = format!("save that text in a file, and {}", self.example());
            return Err(self.place.error("a path is needed here, not the contents of a file", remedy));
        }
        Ok(text.into())
    }

    pub fn is_table(&self) -> bool {
        self.value.is_table()
    }

    /// Whether this is the text `word`, in any case.
    pub fn is(&self, word: &str) -> bool {
        self.text().is_ok_and(|text| text.eq_ignore_ascii_case(word))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| {
            let number = self.whole_number().map(|number| number.to_string());
            let meant = self.text().ok().or(number.as_deref()).and_then(guess::switch);
            self.mismatch("true or false", self.correction(meant, "write true or false, without quotes"))
        })
    }

    pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T> {
        let wanted = format!("write a whole number from {} to {}, in digits alone", range.start(), range.end());
        let fit = |number: i64| T::try_from(number).ok().filter(|value| range.contains(value));
        let Some(integer) = self.value.as_integer() else {
            let meant = self.value.as_str().and_then(guess::whole_number).and_then(fit);
            return Err(self.mismatch("a whole number", self.correction(meant, &wanted)));
        };
        let value = self.whole_number().and_then(fit);
        value.ok_or_else(|| self.place.error(format!("{integer} is out of range"), wanted))
    }

    pub fn seconds(&self, range: RangeInclusive<f64>) -> Result<Duration> {
        let wanted = format!("write seconds from {} to {}, without quotes or unit", range.start(), range.end());
        let (text, seconds) = match self.value {
            DeValue::Float(float) => (float.to_string(), float.as_str().parse().ok()),
            DeValue::Integer(integer) => (integer.to_string(), self.whole_number().map(|number| number as f64)),
            _ => {
                let meant = self.text().ok().and_then(guess::seconds).filter(|seconds| range.contains(seconds));
                return Err(self.mismatch("a plain number of seconds", self.correction(meant, &wanted)));
            }
        };
        let seconds = seconds.filter(|seconds| range.contains(seconds)).map(Duration::from_secs_f64);
        seconds.ok_or_else(|| self.place.error(format!("{text} is out of range"), wanted))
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

    /// The name of a zone.
    pub fn name(&self) -> Result<Name> {
        parse_reachable_name(self.text()?, &self.place, &self.example())
    }

    /// A name that may look like a URL or an address.
    pub fn any_name(&self) -> Result<Name> {
        parse_name(self.text()?, &self.place, &self.example())
    }

    /// The bytes of one label or a pattern for it, with the escapes of names.
    pub fn label_text(&self) -> Result<Vec<u8>> {
        let text = self.text()?;
        unescape_all(text)
            .ok_or_else(|| self.place.error(format!("{text:?} has a broken escape"), "write a backslash as \\092"))
    }

    /// The name of a machine, in lower case.
    pub fn host_name(&self) -> Result<Name> {
        let name = self.any_name()?.to_lowercase();
        let text = self.text()?;
        if is_plain(&name) && text.parse::<IpAddr>().is_err() {
            return Ok(name);
        }
        let meant = NotAName::find(text).map_or(Some(name), |pasted| pasted.name);
        let remedy = match (meant.as_ref().and_then(in_punycode).filter(is_plain), meant.filter(is_plain)) {
            (Some(name), _) => format!("write {}, its punycode form", quoted(&name)),
            (None, Some(name)) if text.contains([':', '/']) => format!("write {}", quoted(&name)),
            _ => format!("use letters, digits and hyphens, and {}", self.example()),
        };
        Err(self.place.error(format!("{text:?} is not a host name"), remedy))
    }

    /// A prefix, without its host bits, or a single address.
    pub fn prefix(&self) -> Result<IpNet> {
        if self.text()?.contains(',') {
            let remedy = "give each its own quotes in a list, and write it like [\"192.0.2.0/24\", \"2001:db8::/64\"]";
            return Err(self.place.error("there is more than one prefix within these quotes", remedy));
        }
        let single = self.text()?.parse::<IpAddr>().map(IpNet::from);
        let prefix = single.or_else(|_| self.parsed("an address prefix", "\"192.0.2.0/24\" or \"2001:db8::/64\""))?;
        Ok(prefix.trunc())
    }

    /// A remedy that shows a good value for this key.
    pub fn example(&self) -> String {
        format!("write it like {} = {}", self.key, self.example)
    }

    /// The parser keeps an integer as digits without their `0x`, `0o` or `0b`, so they mean nothing without the radix.
    fn whole_number(&self) -> Option<i64> {
        let integer = self.value.as_integer()?;
        i64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    /// A remedy with the value that was `meant`, if that is known.
    fn correction(&self, meant: Option<impl Display>, otherwise: &str) -> String {
        meant.map_or_else(|| otherwise.to_owned(), |value| format!("write {} = {value}", self.key))
    }

    fn mismatch(&self, wanted: &str, remedy: String) -> ConfigError {
        let found = match self.value {
            // Text in place of a table may be a secret.
            DeValue::String(_) if self.example.starts_with('{') => "text".to_owned(),
            DeValue::String(text) => format!("{text:?}"),
            DeValue::Integer(_) | DeValue::Float(_) => "this number".to_owned(),
            DeValue::Boolean(value) => value.to_string(),
            DeValue::Datetime(_) => "a date or a time".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        self.place.error(format!("{wanted} is needed here, not {found}"), remedy)
    }
}
