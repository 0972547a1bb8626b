//! What the clients of each link have asked and been told, in the form that outlasts a restart. A client that has
//! browsed for an hour asks only once an hour, so it must not be forgotten.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::SharedLink;
use super::searches::LONG;
use crate::mdns::{Families, PerFamily};
use crate::share::label::Label;
use crate::share::names::Services;
use crate::share::offer::Offer;
use crate::share::responder::{Given, OfferEntry, Told};
use crate::share::stored::{FileError, format_of, parse, parse_name};
use crate::site::LinkId;
use crate::watch::Context;
use crate::wire::{Header, MAX_MESSAGE, Message, Name, Section, Type, Writer, service_type};

const FORMAT: u32 = 1;
/// How long the services have to turn up again. Their links are asked four times in the first eight seconds.
const REAPPEARANCE: Duration = Duration::from_secs(15);

/// What an earlier run knew of the clients.
#[derive(Debug, Default)]
pub struct Memory(BTreeMap<LinkId, Recalled>);

#[derive(Debug)]
pub(in crate::share) struct Recalled {
    searches: Vec<(Name, StoredSearch)>,
    entries: Vec<OfferEntry>,
}

#[derive(Deserialize, Serialize)]
struct StoredClients {
    format: u32,
    /// Each stands once, however many links have it.
    services: Vec<StoredService>,
    links: BTreeMap<String, StoredLink>,
}

#[derive(Deserialize, Serialize)]
struct StoredService {
    /// A DNS message with all but the TXT, in Base64.
    records: String,
    text_digest: String,
}

#[derive(Deserialize, Serialize)]
struct StoredLink {
    searches: BTreeMap<String, StoredSearch>,
    /// A place in `services`, and what clients have of it over IPv4 and over IPv6: 0 is nothing, 1 its addresses, 2
    /// all.
    told: Vec<(usize, u8, u8)>,
}

/// The times are in seconds since 1970.
#[derive(Clone, Debug, Deserialize, Serialize)]
struct StoredSearch {
    client: IpAddr,
    until: u64,
    /// When it was last browsed over IPv4, and over IPv6.
    asked: [Option<u64>; 2],
}

impl Memory {
    /// Reads what [`Shares::memory`](crate::share::Shares::memory) gave.
    pub fn from_json(now: Instant, text: &str) -> Result<Self, FileError> {
        let StoredClients { services, links, .. } = match format_of(text)? {
            FORMAT => parse(text)?,
            later => return Err(FileError::Format(later)),
        };
        let damaged = || FileError::Damaged("a service cannot be read".into());
        let offers: Vec<_> =
            services.iter().map(|it| it.to_offer(now).ok_or_else(damaged)).collect::<Result<_, _>>()?;
        let mut memory = Self::default();
        for (link, StoredLink { searches, told }) in links {
            let searches = searches.into_iter().map(|(name, search)| Ok((parse_name(&name)?, search)));
            let entries = told.into_iter().map(|(place, v4, v6)| {
                let mut told = PerFamily::<Told>::default();
                for (told, given) in told.iter_mut().zip([v4, v6]) {
                    *told = Told::recalled(
                        [Given::Nothing, Given::Addresses].get(usize::from(given)).copied().unwrap_or(Given::All),
                    );
                }
                Ok(OfferEntry { offer: offers.get(place).cloned().ok_or_else(damaged)?, told })
            });
            let (searches, entries) = (searches.collect::<Result<_, _>>()?, entries.collect::<Result<_, _>>()?);
            memory.0.insert(link.into(), Recalled { searches, entries });
        }
        Ok(memory)
    }

    pub(in crate::share) fn has(&self, link: &LinkId) -> bool {
        self.0.contains_key(link)
    }

    pub(in crate::share) fn take(&mut self, link: &LinkId) -> Option<Recalled> {
        self.0.remove(link)
    }

    /// The stored form of `links`, in which `now` has the date `unix_time`.
    pub(in crate::share) fn write<'a>(
        now: Instant,
        unix_time: u64,
        links: impl Iterator<Item = &'a SharedLink>,
    ) -> String {
        let date = |at: Instant| {
            (unix_time + at.saturating_duration_since(now).as_secs())
                .saturating_sub(now.saturating_duration_since(at).as_secs())
        };
        let mut stored = StoredClients { format: FORMAT, services: Vec::new(), links: BTreeMap::new() };
        let mut places = BTreeMap::new();
        for link in links.filter(|link| link.is_active()) {
            let searches = link.searches.iter().map(|(name, search)| {
                let asked = [0, 1].map(|family| search.asked.iter().nth(family).copied().flatten().map(date));
                (name.readable(), StoredSearch { client: search.client, until: date(search.until), asked })
            });
            let entries =
                link.responder.offers.iter().map(|(_, entry)| entry).chain(link.parted.values().map(|it| &it.entry));
            let told = entries.filter_map(|OfferEntry { offer, told }| {
                let [v4, v6] = [0, 1].map(|family| told.iter().nth(family).map_or(0, |told| told.given as u8));
                let place = places.entry(Arc::as_ptr(offer)).or_insert_with(|| {
                    stored.services.push(StoredService::of(offer));
                    stored.services.len() - 1
                });
                (v4 + v6 > 0).then_some((*place, v4, v6))
            });
            let told = told.collect();
            stored.links.insert(link.id.to_string(), StoredLink { searches: searches.collect(), told });
        }
        serde_json::to_string(&stored).unwrap_or_default()
    }
}

impl StoredService {
    fn of(offer: &Offer) -> Self {
        let mut writer = Writer::new(Header::default(), MAX_MESSAGE).compressing_all();
        for record in offer.records.iter().filter(|record| record.rtype != Type::TXT) {
            writer.record(Section::Answer, record, 0);
        }
        Self { records: BASE64_STANDARD.encode(writer.finish()), text_digest: format!("{:016x}", offer.text_digest) }
    }

    fn to_offer(&self, now: Instant) -> Option<Arc<Offer>> {
        let message = Message::parse(&BASE64_STANDARD.decode(&self.records).ok()?).ok()?;
        let records: Vec<_> = message.answers.into_iter().map(|answer| Arc::new(answer.record)).collect();
        let instance = records.iter().find(|record| record.rtype == Type::SRV)?.name.clone();
        let text_digest = u64::from_str_radix(&self.text_digest, 16).ok()?;
        Some(Arc::new(Offer { instance, renamed: None, records, text_digest, seen_at: now }))
    }
}

impl SharedLink {
    /// Takes up the searches that still stand. What the link was told gets a goodbye, unless it turns up again.
    pub(in crate::share) fn recall(&mut self, cx: &mut Context, services: &mut Services, recalled: Recalled) {
        let (now, time) = (cx.now, services.unix_time(cx.now));
        for (name, stored) in recalled.searches.into_iter().filter(|(_, stored)| time < stored.until) {
            // A router with no clock of its own starts in the past.
            let until = now + LONG.min(Duration::from_secs(stored.until - time));
            let Ok(search) = self.searches.keep(cx, (&mut services.catalog, &self.reach), &name, stored.client, until)
            else {
                continue;
            };
            for (family, asked) in Families::BOTH.iter().zip(stored.asked) {
                let age = asked.map(|asked| Duration::from_secs(time.saturating_sub(asked)));
                search.asked[family] = age.map(|age| now.checked_sub(age).unwrap_or(now));
                search.is_browsed |= asked.is_some();
            }
        }
        for entry in recalled.entries {
            if service_type(&entry.offer.instance).is_some_and(|kind| self.searches.get(&kind).is_some()) {
                let label = services.names.original(Label::of(&entry.offer.instance), &self.id);
                self.await_label(label, now + REAPPEARANCE);
                self.part(now, entry, Some(REAPPEARANCE));
            }
        }
        self.review_all(now, services);
    }
}
