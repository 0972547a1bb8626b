//! What the clients of one link have asked for, for as long as an answer of ours can live there.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::responder::{HOST_TTL, OTHER_TTL, Regular};
use crate::mdns::{Family, PerFamily};
use crate::support::{Quota, Timers};
use crate::wire::{Name, Question, Shape, Type};

/// python-zeroconf holds a PTR for this long whatever its TTL, and must still hear the goodbye.
const LINGER: Duration = Duration::from_secs(1125);
/// How long a question waits for its first answers, which are then sent as answers and not as news.
const FIRST_ANSWERS: Duration = Duration::from_secs(3);
/// A client that has not asked for this long counts as a new one.
const REGULAR_LASTS: Duration = Duration::from_secs(HOST_TTL as u64);
/// How many clients are remembered, each with one browse. The others just get whole answers every time.
const MAX_REGULARS: usize = 4096;

/// The questions for one name.
#[derive(Debug, Default)]
struct Interest {
    /// When a client that keeps a cache last asked.
    asked: PerFamily<Option<Instant>>,
    /// Whose share of the link's questions it takes. The types of the shares take none.
    payer: Option<IpAddr>,
}

/// How a record that has just been published is to reach the link.
#[derive(Clone, Copy, Debug)]
pub(super) enum Arrival {
    /// A question has just come for it.
    Answer,
    /// An earlier question stands for that many more seconds.
    News(u32),
}

#[derive(Debug, Default)]
pub(super) struct Interests {
    by_name: BTreeMap<Name, Interest>,
    expiry: Timers<Name>,
    quota: Quota,
    /// Since when each client has been asking for a name, and when it last did.
    regulars: HashMap<(IpAddr, Name), (Instant, Instant)>,
    swept: Option<Instant>,
}

impl Interests {
    pub fn has(&self, name: &Name) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.by_name.keys()
    }

    /// Starts an interest in `name`. `false` if `client` has used up its share of `cap`.
    pub fn open(&mut self, now: Instant, name: &Name, client: IpAddr, cap: usize) -> bool {
        let is_free = matches!(Shape::of_local(name), Some(Shape::Service | Shape::Types));
        if !is_free && !self.quota.take_fairly(client, cap) {
            return false;
        }
        self.by_name.insert(name.clone(), Interest { payer: (!is_free).then_some(client), ..Interest::default() });
        self.prolong(now, name);
        true
    }

    /// Keeps an interest for as long as a host's records live.
    pub fn prolong(&mut self, now: Instant, name: &Name) {
        self.expiry.set(name.clone(), now + Duration::from_secs(HOST_TTL.into()));
    }

    /// Notes a question of a client that keeps a cache, and so is to hear of what comes later.
    pub fn note_asked(&mut self, now: Instant, name: &Name, family: Family) {
        if let Some(interest) = self.by_name.get_mut(name) {
            interest.asked[family] = Some(now);
        }
    }

    /// How a new record at `name` is to be sent on `family`, if at all.
    pub fn arrival(&self, now: Instant, name: &Name, family: Family) -> Option<Arrival> {
        let age = now.duration_since(self.by_name.get(name)?.asked[family]?);
        // Its TTL ends with the question's, so that the news stop when nobody asks.
        let left = lease(name).checked_sub(age)?.as_secs() as u32;
        Some(if age < FIRST_ANSWERS { Arrival::Answer } else { Arrival::News(left.max(HOST_TTL)) })
    }

    /// Notes that `client` browses for `question`, and tells whether it has done so lately.
    pub fn greet(&mut self, now: Instant, client: IpAddr, question: &Question) -> Option<Regular> {
        if question.rtype != Type::PTR {
            return None;
        }
        let key = (client, question.name.clone());
        if let Some((since, last)) = self.regulars.get_mut(&key).filter(|(_, last)| now < *last + REGULAR_LASTS) {
            let interval = now.duration_since(*last);
            *last = now;
            return Some(Regular { since: *since, interval });
        }
        if self.swept.is_none_or(|swept| swept + REGULAR_LASTS / 4 <= now) {
            self.regulars.retain(|_, (_, last)| now < *last + REGULAR_LASTS);
            self.swept = Some(now);
        }
        if self.regulars.len() < MAX_REGULARS {
            self.regulars.insert(key, (now, now));
        }
        None
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiry.next()
    }

    /// Ends an interest whose time is up, and returns its name. A browse, or an instance that `is_answered`, lasts as
    /// long as its records can.
    pub fn poll_expired(&mut self, now: Instant, is_answered: impl Fn(&Name) -> bool) -> Option<Name> {
        while let Some(name) = self.expiry.pop(now) {
            let last_asked = self.by_name.get(&name).and_then(|interest| interest.asked.iter().copied().max()?);
            let lasts = Shape::of_local(&name).is_some_and(Shape::is_shared) || is_answered(&name);
            let linger = if Shape::of_local(&name) == Some(Shape::Host) { lease(&name) } else { LINGER };
            match last_asked.map(|last| last + lease(&name) + linger) {
                Some(end) if lasts && now < end => self.expiry.set(name, end),
                _ => {
                    self.close(&name);
                    return Some(name);
                }
            }
        }
        None
    }

    pub fn close(&mut self, name: &Name) {
        self.expiry.set(name.clone(), None);
        if let Some(payer) = self.by_name.remove(name).and_then(|interest| interest.payer) {
            self.quota.release(payer);
        }
        if self.by_name.is_empty() {
            self.regulars = HashMap::new();
        }
    }
}

/// The longest TTL of the records at `name`.
fn lease(name: &Name) -> Duration {
    let ttl = if Shape::of_local(name) == Some(Shape::Host) { HOST_TTL } else { OTHER_TTL };
    Duration::from_secs(ttl.into())
}
