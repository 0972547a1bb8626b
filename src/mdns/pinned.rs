//! Records that the configuration puts in the cache, and that nothing else changes.
//!
//! They are cached like any others, so that every front end serves them by the one road. But they have no deadline and
//! no rank, and the name of a pinned instance or host is closed: the link is not asked for it, and what devices say of
//! it is ignored.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use tracing::warn;

use super::Engine;
use super::entry::{Cause, Entry, Loss};
use crate::support::is_routable;
use crate::wire::{Name, Record, Shape, Type, service_type, types_name};

/// RFC 6762 §10: the TTL that a device would give, in seconds, for a host's records and for the others.
const HOST_TTL: u32 = 120;
const OTHER_TTL: u32 = 4500;
/// A device that differs from its entry does so in every answer.
const WARNING_INTERVAL: Duration = Duration::from_secs(3600);

/// What devices have said about pinned records.
#[derive(Debug, Default)]
pub(super) struct OverruledRecords {
    /// The pinned records of the type enumeration that a device has given too.
    pub seconded: BTreeSet<Record>,
    next_warning: Option<Instant>,
}

impl Engine {
    /// Makes `records` the pinned ones. Those that are pinned already are not touched.
    pub fn pin(&mut self, now: Instant, records: BTreeSet<Record>) {
        let stays = |old: &Record| records.get(old).is_some_and(|new| is_spelled_alike(old, new));
        let gone: Vec<_> = self.cache.pinned().filter(|old| !stays(old)).cloned().collect();
        let unique = records.iter().filter(|record| record.rtype != Type::PTR);
        let closed: HashSet<_> = unique.map(|record| record.name.clone()).collect();
        let were_closed = self.cache.close(closed.clone());
        for record in &gone {
            self.unpin(now, record);
        }
        self.reopen(now, &were_closed.difference(&closed).collect());
        for name in closed.difference(&were_closed) {
            self.forget_hearsay(name);
        }
        for record in records {
            match self.cache.get(&record) {
                Some((_, entry)) if entry.is_pinned() => continue,
                Some(_) => self.second(&record),
                None => {}
            }
            let ttl = if record.rtype == Type::SRV || record.rtype.is_address() { HOST_TTL } else { OTHER_TTL };
            self.cache.remove(&record);
            self.cache.insert(record, Entry::pinned(now, ttl));
        }
    }

    /// Whether `record`, which `sender` has given with `ttl`, is for the configuration alone to give. If so, it is
    /// counted.
    pub(super) fn overrules(&mut self, now: Instant, sender: IpAddr, record: &Record, ttl: u32) -> bool {
        if !self.cache.is_closed(&record.name) && !self.lists_closed_name(record) {
            return false;
        }
        self.counters.overruled += 1;
        // A device that is awake repeats its entry, and adds what no entry can hold.
        let differs = ttl > 0
            && !matches!(record.rtype, Type::NSEC | Type::PTR)
            && record.data.as_address().is_none_or(is_routable)
            && self.cache.get(record).is_none();
        if differs && self.overruled_records.next_warning.is_none_or(|at| at <= now) {
            self.overruled_records.next_warning = Some(now + WARNING_INTERVAL);
            warn!(
                "the device at {sender} gives another {} record for \"{}\" than its [[service]] does, and is ignored; \
                 update the entry if it is for that device, or else rename one of them",
                record.rtype,
                record.name.readable(),
            );
        }
        true
    }

    /// Notes that a device has given `record`, which is pinned.
    pub(super) fn second(&mut self, record: &Record) {
        if record.name == *types_name() {
            self.overruled_records.seconded.insert(record.clone());
        }
    }

    fn unpin(&mut self, now: Instant, record: &Record) {
        self.cache.unpin(record);
        if !self.overruled_records.seconded.remove(record) {
            return self.querier.lost(now, &record.question(), Loss::Expired, &self.cache);
        }
        // The type stays listed while its device is asked whether it still has it.
        self.learn(now, Ipv4Addr::UNSPECIFIED.into(), true, record.clone(), OTHER_TTL);
        if let Some(held) = self.cache.get(record).map(|(held, _)| held.clone()) {
            self.doubt(now, &held, Cause::Dispute);
        }
    }

    /// Has the link asked for `names`, which were closed, and for the subtypes that may list them.
    fn reopen(&mut self, now: Instant, names: &HashSet<&Name>) {
        let kinds: HashSet<_> = names.iter().filter_map(|name| service_type(name)).collect();
        let may_list_one = |name: &Name| {
            Shape::of_local(name) == Some(Shape::Subtype)
                && service_type(name).is_some_and(|kind| kinds.contains(&kind))
        };
        if !names.is_empty() {
            self.querier.resume(now, |name| names.contains(name) || may_list_one(name));
        }
    }

    /// Removes what devices have said of `name`.
    fn forget_hearsay(&mut self, name: &Name) {
        let mut records = self.held(name, &[Type::ANY, Type::NSEC]);
        records.extend(self.cache.leading_to(name).filter(|record| self.lists_closed_name(record)).cloned());
        for record in records {
            self.cache.remove(&record);
        }
    }

    /// Whether `record` lists a pinned instance under a type or a subtype.
    fn lists_closed_name(&self, record: &Record) -> bool {
        record.data.target().is_some_and(|target| self.cache.is_closed(target))
            && Shape::of_local(&record.name).is_some_and(Shape::is_shared)
    }
}

/// Whether two equal records also have the same letter case, which clients show.
fn is_spelled_alike(one: &Record, other: &Record) -> bool {
    one.name.as_wire() == other.name.as_wire() && one.data.to_wire() == other.data.to_wire()
}
