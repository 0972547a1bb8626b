//! What the hosts of a link have shown of themselves.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::share::names::Device;
use crate::share::names::roll_call::evidence;
use crate::share::offer::Offer;
use crate::site::{Link, Site, Sources};
use crate::wire::{Name, Type};

/// The hosts beyond these count as newcomers, whose first answers only wait a little longer.
const MAX_VISITORS: usize = 4096;
const VISITORS_KEPT: Duration = Duration::from_secs(4500);
/// The packets of this long are one visit.
const VISIT: Duration = Duration::from_secs(1);

/// When each host was last heard, and when before that.
#[derive(Debug, Default)]
pub(super) struct Visitors {
    visits: HashMap<IpAddr, (Instant, Option<Instant>)>,
    swept: Option<Instant>,
}

/// A device on the clients' link that has a name which we would offer.
pub(super) struct Resident {
    /// The name under which it answers, which may be of another type of the bundle.
    pub name: Name,
    pub device: Device,
    pub heard: Instant,
}

impl Visitors {
    /// Notes a packet of `host`, and returns when that was heard before this visit.
    pub fn greet(&mut self, now: Instant, host: IpAddr) -> Option<Instant> {
        if self.swept.is_none_or(|swept| swept + VISITORS_KEPT / 8 <= now) {
            self.visits.retain(|_, (last, _)| now < *last + VISITORS_KEPT);
            self.swept = Some(now);
        }
        if self.visits.len() >= MAX_VISITORS && !self.visits.contains_key(&host) {
            return None;
        }
        let (last, before) = self.visits.entry(host).or_insert((now, None));
        if *last + VISIT <= now {
            *before = Some(std::mem::replace(last, now));
        }
        *before
    }
}

impl Resident {
    /// The device on `link` that has `name`, which is one of those in `offer`. What a reflector has brought is none.
    pub fn find(site: &Site, sources: &Sources, link: &Link, name: &Name, offer: &Offer) -> Option<Self> {
        let mut records = evidence(sources, &link.plan.id, name);
        records.sort_by_key(|(record, _)| record.name != *name);
        records.into_iter().find_map(|(record, heard)| {
            let host = record.data.target().unwrap_or(&record.name);
            let device = Device::of_host(site, link, host);
            let is_elsewhere = |&address: &IpAddr| site.network.links_holding(address).next().is_some();
            let is_silent = link.engine.cache().at(host, Type::ANY).all(|(it, _)| !it.rtype.is_address());
            let is_copy = offer.has_any_of(&device.addresses)
                || device.addresses.iter().any(is_elsewhere)
                || (is_silent && offer.hosts().any(|own| own == host));
            let is_here = device.addresses.iter().any(|&address| link.has_on_subnet(address));
            (is_here || !is_copy).then(|| Self { name: record.name.clone(), device, heard })
        })
    }
}
