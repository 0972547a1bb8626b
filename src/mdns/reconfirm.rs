//! Checking a record that a client finds stale (RFC 6762 §10.4).

use std::sync::Arc;
use std::time::Instant;

use super::Engine;
use super::entry::Loss;
use crate::wire::{Name, Record, Type};

impl Engine {
    /// Asks the link for `record`, and removes it unless it is heard within ten seconds. `false` if it is not cached
    /// or was disputed a moment ago.
    pub fn reconfirm(&mut self, now: Instant, record: &Arc<Record>) -> bool {
        if !self.dispute(now, record) {
            return false;
        }
        // The device may be gone altogether, and a service stands or falls with its SRV, a host with all its addresses.
        let (name, types): (_, &[Type]) = match (record.rtype, record.data.target()) {
            (Type::PTR, Some(instance)) => (instance, &[Type::SRV]),
            (Type::A | Type::AAAA, _) => (&record.name, &[Type::A, Type::AAAA]),
            _ => (&record.name, &[Type::SRV]),
        };
        let related: Vec<_> = types.iter().flat_map(|&it| self.cache.at(name, it)).map(|(it, _)| it.clone()).collect();
        for record in related {
            self.dispute(now, &record);
        }
        true
    }

    fn dispute(&mut self, now: Instant, record: &Arc<Record>) -> bool {
        let is_new = self.cache.update(record, |entry| entry.dispute(now)) == Some(true);
        if is_new {
            self.querier.refresh(now, &record.question());
        }
        is_new
    }

    /// Removes the PTR records that lead to `instance`, if it has no SRV.
    pub(super) fn remove_pointers(&mut self, now: Instant, instance: &Name) {
        if self.cache.at(instance, Type::SRV).next().is_none() {
            let pointers: Vec<_> =
                self.cache.leading_to(instance).filter(|it| it.rtype == Type::PTR).cloned().collect();
            pointers.iter().for_each(|pointer| self.remove(now, pointer, Loss::Lapsed));
        }
    }
}
