//! The services that have left a link lately, and why, for the administrator.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Engine;
use super::entry::Loss;
use crate::wire::{Name, Record, Shape, Type};

/// How many departures a link remembers, and for how long.
const MAX_DEPARTURES: usize = 100;
const MEMORY: Duration = Duration::from_secs(7 * 24 * 3600);

/// A service that is no longer cached.
#[derive(Clone, Debug)]
pub struct Departure {
    /// Its name in `.local`.
    pub instance: Name,
    /// Its host, if that was still known.
    pub host: Option<Name>,
    /// When it was last heard.
    pub heard: Instant,
    /// When it left.
    pub left: Instant,
    /// Why.
    pub loss: Loss,
}

/// The oldest first, and one for each service.
pub(super) type Departures = VecDeque<Departure>;

impl Engine {
    /// The services that have left lately and not been heard since.
    pub fn departures(&self, now: Instant) -> impl Iterator<Item = &Departure> {
        // One packet can evict a service's last record, and then bring the service anew.
        let is_back = |departure: &Departure| self.last_heard(&departure.instance) >= Some(departure.left);
        self.departures.iter().filter(move |departure| now < departure.left + MEMORY && !is_back(departure))
    }

    /// Notes a departure if `record`, which is about to be removed, takes a service with it.
    pub(super) fn note_removal(&mut self, now: Instant, record: &Record, loss: Loss) {
        let instance = match (record.rtype, Shape::of_local(&record.name), record.data.target()) {
            (Type::SRV, Some(Shape::Instance), _) => &record.name,
            (Type::PTR, Some(Shape::Service), Some(target)) => target,
            _ => return,
        };
        // A goodbye or a failed check speaks for the service. A record that merely runs out speaks only for itself.
        let is_final = matches!(loss, Loss::Withdrawn | Loss::Refuted);
        let keeps_service = |other: &Record| other != record && (other.rtype == record.rtype || !is_final);
        if !self.records_naming(instance).any(keeps_service) {
            self.note_departure(now, instance, loss);
        }
    }

    /// Notes that the services are leaving with their link.
    pub(super) fn note_link_loss(&mut self, now: Instant) {
        let instances = self.instances().into_iter().filter(|instance| !self.cache.is_closed(instance));
        let instances: Vec<_> = instances.take(MAX_DEPARTURES).cloned().collect();
        for instance in instances {
            self.note_departure(now, &instance, Loss::LinkDown);
        }
    }

    /// The services that the cache has a PTR or an SRV record of, in order.
    pub fn instances(&self) -> Vec<&Name> {
        let names = self.cache.iter().filter_map(|(record, _)| match record.rtype {
            Type::SRV => Some(&record.name),
            Type::PTR => record.data.target(),
            _ => None,
        });
        let mut names: Vec<_> = names.filter(|name| Shape::of_local(name) == Some(Shape::Instance)).collect();
        names.sort();
        names.dedup();
        names
    }

    /// When a PTR or an SRV record of `instance` that is still cached was last heard.
    pub fn last_heard(&self, instance: &Name) -> Option<Instant> {
        let pointers = self.cache.leading_to(instance).filter_map(|record| self.cache.get(record));
        pointers.chain(self.cache.at(instance, Type::SRV)).map(|(_, entry)| entry.heard()).max()
    }

    fn note_departure(&mut self, now: Instant, instance: &Name, loss: Loss) {
        let Some(heard) = self.last_heard(instance).filter(|_| !self.cache.is_closed(instance)) else { return };
        if let Some(at) = self.departures.iter().position(|earlier| earlier.instance == *instance) {
            // The rest of its records follow the first, whose reason stands.
            if heard < self.departures[at].left {
                return;
            }
            self.departures.remove(at);
        }
        if self.departures.len() == MAX_DEPARTURES {
            self.departures.pop_front();
        }
        let host = self.cache.at(instance, Type::SRV).find_map(|(srv, _)| srv.data.target().cloned());
        self.departures.push_back(Departure { instance: instance.clone(), host, heard, left: now, loss });
    }

    /// The SRV records of `instance`, and the PTR that lists it under its type.
    fn records_naming(&self, instance: &Name) -> impl Iterator<Item = &Record> {
        let is_listing = |record: &&Record| Shape::of_local(&record.name) == Some(Shape::Service);
        let listings = self.cache.leading_to(instance).map(|record| &**record).filter(is_listing);
        self.cache.at(instance, Type::SRV).map(|(srv, _)| &**srv).chain(listings)
    }
}
