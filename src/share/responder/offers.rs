//! What one link is offered, and what it has been told of that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use crate::mdns::{Family, PerFamily};
use crate::share::id::ServiceId;
use crate::share::offer::Offer;
use crate::support::Index;
use crate::wire::{Name, Question, Record, Type, nsec_data, service_type};

/// About what a record takes in a packet beside its data, with its name compressed.
const RECORD_BYTES: usize = 12;

/// How much of a service clients may have, and so must hear the changes of. Later variants include the earlier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Given {
    #[default]
    Nothing,
    Addresses,
    All,
}

/// What a link has been told of a service on one IP family.
#[derive(Clone, Copy, Debug, Default)]
pub struct Told {
    pub given: Given,
    /// When a PTR was last multicast, when the SRV was, and when the addresses were.
    multicast: [Option<Instant>; 3],
}

#[derive(Clone, Debug)]
pub struct OfferEntry {
    pub offer: Arc<Offer>,
    pub told: PerFamily<Told>,
}

#[derive(Debug, Default)]
pub struct Offers {
    /// Boxed, as the tree's nodes are half empty, and every link has one for each service.
    services: BTreeMap<ServiceId, Box<OfferEntry>>,
    by_instance: BTreeMap<Name, ServiceId>,
    /// The first service of a host speaks for its addresses.
    by_host: Index<Name, ServiceId>,
    /// The records that belong to no service: browse domains, the list of types, and `_device-info`.
    singles: BTreeMap<Arc<Record>, PerFamily<Told>>,
}

/// What goes in one packet for one answer.
#[derive(Debug)]
pub(super) struct RecordGroup {
    pub answers: Vec<Arc<Record>>,
    pub additionals: Vec<Arc<Record>>,
}

impl Offers {
    pub fn count(&self) -> usize {
        self.services.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&ServiceId, &OfferEntry)> {
        self.services.iter().map(|(id, entry)| (id, &**entry))
    }

    pub fn of_type<'a>(&'a self, kind: &'a Name) -> impl Iterator<Item = (&'a ServiceId, &'a OfferEntry)> {
        let from_first = self.services.range(ServiceId::first_of(kind)..).map(|(id, entry)| (id, &**entry));
        from_first.take_while(move |(id, _)| id.kind == *kind)
    }

    pub fn entry(&self, id: &ServiceId) -> Option<&OfferEntry> {
        self.services.get(id).map(Box::as_ref)
    }

    /// The service that is offered as `instance`.
    pub fn called(&self, instance: &Name) -> Option<&ServiceId> {
        self.by_instance.get(instance)
    }

    /// The service that speaks for the addresses of `host`.
    pub fn hosted_at(&self, host: &Name) -> Option<&ServiceId> {
        self.by_host.get(host.clone()).next()
    }

    /// Whether `name` is that of an instance or a host that we answer for.
    pub fn has_name(&self, name: &Name) -> bool {
        self.called(name).or(self.hosted_at(name)).is_some()
    }

    /// Adds a service whose id and instance are both free.
    pub fn insert(&mut self, id: ServiceId, entry: OfferEntry) {
        self.by_instance.insert(entry.offer.instance.clone(), id.clone());
        for address in entry.offer.address_records() {
            self.by_host.insert(address.name.clone(), id.clone());
        }
        self.services.insert(id, Box::new(entry));
    }

    pub fn remove(&mut self, id: &ServiceId) -> Option<OfferEntry> {
        let entry = self.services.remove(id)?;
        self.by_instance.remove(&entry.offer.instance);
        for address in entry.offer.address_records() {
            self.by_host.remove(address.name.clone(), id.clone());
        }
        Some(*entry)
    }

    pub fn singles(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.singles.keys()
    }

    /// `true` if it is new.
    pub fn insert_single(&mut self, record: &Arc<Record>) -> bool {
        let is_new = !self.singles.contains_key(record);
        self.singles.entry(record.clone()).or_default();
        is_new
    }

    pub fn remove_single(&mut self, record: &Record) -> Option<PerFamily<Told>> {
        self.singles.remove(record)
    }

    /// The records that answer `question`.
    pub fn answers(&self, question: &Question) -> Vec<Arc<Record>> {
        let Question { name, rtype } = question;
        let singles = self.singles.range::<Record, _>(&question.lower_bound()..).map(|(record, _)| record);
        let mut answers: Vec<_> = singles.take_while(|record| question.matches(record)).cloned().collect();
        let kind = matches!(*rtype, Type::PTR | Type::ANY).then(|| service_type(name)).flatten();
        let services: Vec<_> = match self.called(name).and_then(|id| self.entry(id)) {
            Some(entry) => vec![entry],
            None => kind.iter().flat_map(|kind| self.of_type(kind)).map(|(_, entry)| entry).collect(),
        };
        let records = services.iter().flat_map(|entry| &entry.offer.records).filter(|it| !it.rtype.is_address());
        answers.extend(records.chain(self.addresses(name)).filter(|record| question.matches(record)).cloned());
        answers
    }

    /// The record that tells a client that a host has no address of the family that `question` is for.
    pub fn denial(&self, question: &Question) -> Option<Arc<Record>> {
        let is_missing = question.rtype.is_address() && self.answers(question).is_empty();
        is_missing.then(|| self.nsec(&question.name)).flatten().map(Arc::new)
    }

    /// The addresses that are given for `host`.
    pub fn addresses<'a>(&'a self, host: &'a Name) -> impl Iterator<Item = &'a Arc<Record>> {
        let first = self.hosted_at(host).and_then(|id| self.entry(id));
        first.into_iter().flat_map(|entry| entry.offer.address_records()).filter(move |record| record.name == *host)
    }

    /// The service that has `record`, or that is the first with a name of its kind.
    pub fn owner(&self, record: &Record) -> Option<&ServiceId> {
        match record.rtype {
            Type::PTR => self.called(record.data.target()?),
            Type::SRV | Type::TXT => self.called(&record.name),
            _ => self.hosted_at(&record.name),
        }
    }

    /// Our copy of `record`, if it is offered.
    pub fn get(&self, record: &Record) -> Option<&Arc<Record>> {
        match self.owner(record).and_then(|id| self.entry(id)) {
            Some(entry) => entry.offer.records.iter().find(|own| ***own == *record),
            None => self.singles.get_key_value(record).map(|(own, _)| own),
        }
    }

    /// Whether `record` is still true.
    pub fn holds(&self, record: &Record) -> bool {
        self.get(record).is_some() || (record.rtype == Type::NSEC && self.nsec(&record.name).as_ref() == Some(record))
    }

    /// Whether clients on `family` may have `record`.
    pub fn is_given(&self, record: &Record, family: Family) -> bool {
        self.told(record).is_some_and(|told| told[family].given >= extent(record))
    }

    /// When `record` was last multicast on `family`. The SRV stands for the TXT.
    pub fn last_multicast(&self, record: &Record, family: Family) -> Option<Instant> {
        self.told(record)?[family].multicast[slot_of(record)]
    }

    /// Notes that clients on `family` have `record` or are about to, and with `multicast` when all there heard it.
    pub fn note_given(&mut self, record: &Record, family: Family, multicast: Option<Instant>) {
        let told = match self.owner(record).cloned() {
            Some(id) => self.services.get_mut(&id).map(|entry| &mut entry.told),
            None => self.singles.get_mut(record),
        };
        let Some(told) = told.map(|told| &mut told[family]) else { return };
        told.given = told.given.max(extent(record));
        if multicast.is_some() && !matches!(record.rtype, Type::TXT | Type::NSEC) {
            told.multicast[slot_of(record)] = multicast;
        }
    }

    /// Whether the whole services that `pointers` lead to take more than `bytes`.
    pub fn exceed<'a>(&self, pointers: impl IntoIterator<Item = &'a Arc<Record>>, bytes: usize) -> bool {
        let services = pointers.into_iter().filter_map(|pointer| self.services.get(self.owner(pointer)?));
        let mut total = 0;
        services.flat_map(|entry| &entry.offer.records).any(|record| {
            total += RECORD_BYTES + record.data.to_wire().len();
            total > bytes
        })
    }

    /// `record` with the rest of its set (RFC 6762 §10.2), and all that a client needs next (RFC 6763 §12). Android
    /// takes a host's addresses of both families for one set.
    pub(super) fn group_of(&self, record: &Arc<Record>) -> RecordGroup {
        let Some(OfferEntry { offer, .. }) = self.owner(record).and_then(|id| self.entry(id)) else {
            return RecordGroup::bare(record);
        };
        let addresses = || offer.hosts().flat_map(|host| self.addresses(host));
        let records: Vec<_> = match record.rtype {
            Type::PTR => [record]
                .into_iter()
                .chain(offer.of_type(Type::SRV))
                .chain(offer.of_type(Type::TXT))
                .chain(addresses())
                .collect(),
            Type::SRV => offer.of_type(Type::SRV).chain(addresses()).collect(),
            Type::TXT => offer.of_type(Type::TXT).collect(),
            Type::NSEC => [record].into_iter().chain(self.addresses(&record.name)).collect(),
            _ => self.addresses(&record.name).collect(),
        };
        let (answers, additionals) = records.into_iter().cloned().partition(|it| it.rtype == record.rtype);
        RecordGroup { answers, additionals }
    }

    fn told(&self, record: &Record) -> Option<&PerFamily<Told>> {
        match self.owner(record) {
            Some(id) => self.services.get(id).map(|entry| &entry.told),
            None => self.singles.get(record),
        }
    }

    /// It lists all that is at `host`, as Chromium deletes the rest.
    fn nsec(&self, host: &Name) -> Option<Record> {
        self.addresses(host).next()?;
        let types = self.answers(&Question::new(host.clone(), Type::ANY)).into_iter().map(|record| record.rtype);
        Some(Record::new(host.clone(), Type::NSEC, nsec_data(host, types)))
    }
}

impl Told {
    /// What is known after a restart.
    pub fn recalled(given: Given) -> Self {
        Self { given, ..Self::default() }
    }
}

impl RecordGroup {
    pub fn bare(record: &Arc<Record>) -> Self {
        Self { answers: vec![record.clone()], additionals: Vec::new() }
    }

    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.answers.iter().chain(&self.additionals)
    }
}

fn slot_of(record: &Record) -> usize {
    match record.rtype {
        Type::PTR => 0,
        Type::SRV | Type::TXT => 1,
        _ => 2,
    }
}

fn extent(record: &Record) -> Given {
    if record.rtype.is_address() || record.rtype == Type::NSEC { Given::Addresses } else { Given::All }
}
