//! Which link has each name in `.local`, and what the twins on other links are called. It outlasts a restart.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::key::Key;
use crate::wire::Name;
use crate::zone::LinkId;

const FORMAT: u32 = 1;
/// For this long after it is made, a choice gives way to another router's.
const OPEN_FOR: Duration = Duration::from_secs(120);
/// How many aliases are tried for one twin.
const MAX_ATTEMPTS: usize = 9;

/// Whose name an alias stands for, and where.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Twin {
    pub key: Key,
    pub link: LinkId,
    /// The one link on which the alias holds, or with `None` all.
    pub only_on: Option<LinkId>,
}

#[derive(Clone, Debug)]
struct Choice<T> {
    value: T,
    /// When it was made, if that was by chance and in this run.
    drawn: Option<Instant>,
}

/// How often the names have changed, so that their keeper can tell when to save them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    /// Changes to twins. They should be saved at once.
    pub aliases: u64,
    /// Changes to which link has a name. There are many, and they can wait.
    pub holders: u64,
}

/// The names that shares have given out.
#[derive(Debug, Default)]
pub struct Names {
    holders: BTreeMap<Key, Choice<LinkId>>,
    aliases: BTreeMap<Twin, Choice<Key>>,
    /// For each alias, the name and the link that it stands for.
    originals: BTreeMap<Key, (Key, LinkId)>,
    /// How many holders were left by the last sweep.
    swept: usize,
    revision: Revision,
}

/// Why stored names cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum NamesError {
    /// It is not what we write.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// A later release has written it.
    #[error("it has format {0}, which only a later release can read")]
    Format(u32),
}

#[derive(Deserialize, Serialize)]
struct Stored {
    format: u32,
    #[serde(default)]
    twins: Vec<StoredTwin>,
    /// For each link, the names that it has.
    #[serde(default)]
    holders: BTreeMap<String, Vec<String>>,
}

#[derive(Deserialize, Serialize)]
struct StoredTwin {
    name: String,
    link: String,
    alias: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    only_on: Option<String>,
}

impl<T> Choice<T> {
    fn firm(value: T) -> Self {
        Self { value, drawn: None }
    }

    fn is_open(&self, now: Instant) -> bool {
        self.drawn.is_some_and(|drawn| now < drawn + OPEN_FOR)
    }
}

impl Names {
    /// Reads what [`Self::to_json`] wrote.
    pub fn from_json(text: &str) -> Result<Self, NamesError> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let damaged = |error: serde_json::Error| NamesError::Damaged(error.to_string());
        let Head { format } = serde_json::from_str(text).map_err(damaged)?;
        if format != FORMAT {
            return Err(NamesError::Format(format));
        }
        let stored: Stored = serde_json::from_str(text).map_err(damaged)?;
        let key = |text: &str| match text.parse::<Name>() {
            Ok(name) => Ok(Key::of(&name)),
            Err(why) => Err(NamesError::Damaged(format!("{text:?} is no name: {why}"))),
        };
        let mut names = Self::default();
        for StoredTwin { name, link, alias, only_on } in stored.twins {
            let twin = Twin { key: key(&name)?, link: link.into(), only_on: only_on.map(LinkId::from) };
            names.insert(twin, Choice::firm(key(&alias)?));
        }
        for (link, held) in stored.holders {
            let link = LinkId::from(link);
            for name in held {
                names.holders.insert(key(&name)?, Choice::firm(link.clone()));
            }
        }
        Ok(Self { revision: Revision::default(), ..names })
    }

    /// The form in which they are stored.
    pub fn to_json(&self) -> String {
        let twins = self.aliases.iter().map(|(twin, alias)| StoredTwin {
            name: twin.key.as_name().readable(),
            link: twin.link.to_string(),
            alias: alias.value.as_name().readable(),
            only_on: twin.only_on.as_deref().map(str::to_owned),
        });
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for (key, holder) in &self.holders {
            holders.entry(holder.value.to_string()).or_default().push(key.as_name().readable());
        }
        serde_json::to_string_pretty(&Stored { format: FORMAT, twins: twins.collect(), holders }).unwrap_or_default()
    }

    /// How often they have changed since they were read.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub(super) fn holder(&self, key: &Key) -> Option<&LinkId> {
        self.holders.get(key).map(|holder| &holder.value)
    }

    /// Whether the holder of `key` was lately drawn, or is still to be.
    pub(super) fn is_holder_open(&self, now: Instant, key: &Key) -> bool {
        self.holders.get(key).is_none_or(|holder| holder.is_open(now))
    }

    /// Gives `key` to `link`, which no longer has an alias for it. `drawn` is when, if chance chose among several.
    pub(super) fn set_holder(&mut self, key: &Key, link: &LinkId, drawn: Option<Instant>) {
        self.holders.insert(key.clone(), Choice { value: link.clone(), drawn });
        self.revision.holders += 1;
        if self.aliases.remove(&Twin { key: key.clone(), link: link.clone(), only_on: None }).is_some() {
            self.revision.aliases += 1;
        }
    }

    /// Beyond `cap` holders, forgets those that are not in use.
    pub(super) fn sweep(&mut self, cap: usize, is_in_use: impl Fn(&Key) -> bool) {
        if self.holders.len() > cap.max(2 * self.swept) {
            self.holders.retain(|key, _| is_in_use(key));
            self.swept = self.holders.len();
        }
    }

    /// The alias under which `link`'s `key` is offered on the link `on`, or with `None` everywhere.
    pub(super) fn alias(&self, key: &Key, link: &LinkId, on: Option<&LinkId>) -> Option<&Key> {
        self.choice(key, link, on).map(|choice| &choice.value)
    }

    /// Whether that alias was made lately, and by us.
    pub(super) fn is_alias_open(&self, now: Instant, key: &Key, link: &LinkId, on: &LinkId) -> bool {
        self.choice(key, link, Some(on)).is_some_and(|choice| choice.is_open(now))
    }

    /// Whether `key` has a twin with an alias on every link.
    pub(super) fn has_twin(&self, key: &Key) -> bool {
        let first = Twin { key: key.clone(), link: "".into(), only_on: None };
        self.aliases.range(first..).take_while(|(twin, _)| twin.key == *key).any(|(twin, _)| twin.only_on.is_none())
    }

    /// The name that `alias` stands for.
    pub(super) fn original(&self, alias: &Key) -> Option<&Key> {
        self.originals.get(alias).map(|(key, _)| key)
    }

    /// Gives `twin` an alias that names `place`. `None` if there are `cap` already, or none is free.
    pub(super) fn rename(&mut self, now: Instant, twin: Twin, place: &str, cap: usize) -> Option<Key> {
        let mut candidates = (1..=MAX_ATTEMPTS).filter_map(|attempt| twin.key.alias(place, attempt));
        let alias = candidates.find(|alias| self.may_give(alias, &twin, cap))?;
        self.insert(twin, Choice { value: alias.clone(), drawn: Some(now) });
        Some(alias)
    }

    /// Gives `twin` the alias that another router has chosen. `false` if that cannot be.
    pub(super) fn adopt(&mut self, twin: Twin, alias: Key, cap: usize) -> bool {
        let is_sound = alias.as_name().parent() == twin.key.as_name().parent() && self.may_give(&alias, &twin, cap);
        if is_sound {
            self.insert(twin, Choice::firm(alias));
        }
        is_sound
    }

    fn choice(&self, key: &Key, link: &LinkId, on: Option<&LinkId>) -> Option<&Choice<Key>> {
        let find = |only_on| self.aliases.get(&Twin { key: key.clone(), link: link.clone(), only_on });
        find(on.cloned()).or_else(|| find(None))
    }

    fn may_give(&self, alias: &Key, twin: &Twin, cap: usize) -> bool {
        let is_its_own = |(key, link): &(Key, LinkId)| *key == twin.key && *link == twin.link;
        let has_room = self.aliases.len().max(self.originals.len()) < cap;
        has_room && !self.holders.contains_key(alias) && self.originals.get(alias).is_none_or(is_its_own)
    }

    fn insert(&mut self, twin: Twin, alias: Choice<Key>) {
        self.originals.insert(alias.value.clone(), (twin.key.clone(), twin.link.clone()));
        self.aliases.insert(twin, alias);
        self.revision.aliases += 1;
    }
}
