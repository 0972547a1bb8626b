//! Service types, and the bundles that stand for several.

use std::sync::LazyLock;

use unicode_normalization::UnicodeNormalization;
use wildmatch::WildMatch;

use super::table::{Field, KeySlot, Result};
use super::text::with_plain_spaces;
use super::wildcard::Wildcard;
use crate::wire::{Name, Shape, unescape_all};

const BUNDLES: [(&str, &[&str]); 6] = [
    ("printing", &["_ipp._tcp", "_ipps._tcp", "_printer._tcp", "_pdl-datastream._tcp"]),
    ("scanning", &["_uscan._tcp", "_uscans._tcp", "_scanner._tcp"]),
    ("airplay", &["_airplay._tcp", "_raop._tcp"]),
    ("cast", &["_googlecast._tcp", "_googlezone._tcp"]),
    ("homekit", &["_hap._tcp", "_hap._udp"]),
    ("matter", &["_matter._tcp", "_matterc._udp", "_matterd._udp"]),
];

/// The service types that one kind of device offers.
#[derive(Debug)]
pub struct Bundle {
    /// What the configuration calls it.
    pub name: &'static str,
    /// Its types, under `.local`.
    pub types: Vec<Name>,
}

/// Patterns for the names of instances. With none, every instance matches.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instances(Vec<Wildcard>);

impl Bundle {
    /// The bundle that holds `service_type`.
    pub fn of(service_type: &Name) -> Option<&'static Self> {
        Self::all().iter().find(|bundle| bundle.types.contains(service_type))
    }

    fn all() -> &'static [Self] {
        static ALL: LazyLock<[Bundle; 6]> = LazyLock::new(|| {
            BUNDLES.map(|(name, types)| Bundle { name, types: types.iter().filter_map(|it| parse_type(it)).collect() })
        });
        &*ALL
    }
}

impl Instances {
    pub(super) fn read(instances: &KeySlot) -> Result<Self> {
        let mut patterns = Vec::new();
        for spelling in instances.filled_list(spellings)?.into_iter().flatten() {
            patterns.push(Wildcard(WildMatch::new(&Self::fold(&spelling))));
        }
        Ok(Self(patterns))
    }

    /// The patterns, in lower case.
    pub fn patterns(&self) -> impl Iterator<Item = &WildMatch> {
        self.0.iter().map(|pattern| &pattern.0)
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `instance` matches. With `None`, whether the records of no instance do.
    pub fn covers(&self, instance: Option<&[u8]>) -> bool {
        let matches = |instance: String| self.patterns().any(|pattern| pattern.matches(&instance));
        self.is_empty() || instance.map(Self::fold).is_some_and(matches)
    }

    /// An instance's name as patterns see it. Letter case, the way an accent is encoded and whether a space may break
    /// make no other name to people.
    pub fn fold(instance: &[u8]) -> String {
        let text = String::from_utf8_lossy(instance);
        if text.is_ascii() {
            return text.to_ascii_lowercase();
        }
        with_plain_spaces(&text).nfc().flat_map(char::to_lowercase).collect()
    }
}

/// The name that `field` gives. Blanks at its ends may be a slip or the device's own, so then it is both names.
fn spellings(field: &Field) -> Result<Vec<Vec<u8>>> {
    let mut spellings = vec![field.label_text()?];
    spellings.extend(unescape_all(field.verbatim()?));
    spellings.dedup();
    Ok(spellings)
}

/// The types in `services`, with those of each bundle named there.
pub(super) fn read_services(services: &KeySlot) -> Result<Vec<Name>> {
    let mut types = Vec::new();
    for service_type in services.filled_list(read_bundle_or_type)?.into_iter().flatten() {
        if !types.contains(&service_type) {
            types.push(service_type);
        }
    }
    Ok(types)
}

fn read_bundle_or_type(field: &Field) -> Result<Vec<Name>> {
    if let Some(bundle) = Bundle::all().iter().find(|bundle| field.is(bundle.name)) {
        return Ok(bundle.types.clone());
    }
    let text = field.text()?;
    let bundles = BUNDLES.map(|(name, _)| name).join(", ");
    let remedy = format!("write it like \"_ipp._tcp\", which takes in its subtypes, or name a bundle: {bundles}");
    let service_type =
        parse_type(text).ok_or_else(|| field.place.error(format!("{text:?} is no service type"), remedy));
    Ok(vec![service_type?])
}

/// The service type `text` under `.local`, in lower case.
pub(super) fn parse_type(text: &str) -> Option<Name> {
    let name = text.parse::<Name>().ok().filter(|_| text.starts_with('_') && !text.contains('*'))?;
    let name = if name.is_within(Name::local()) { name } else { name.rebase(&Name::root(), Name::local())? };
    (Shape::of_local(&name) == Some(Shape::Service)).then(|| name.to_lowercase())
}
