//! Checking records that may be stale (RFC 6762 §10.4).

use std::sync::Arc;
use std::time::Instant;

use super::Engine;
use super::entry::{Cause, Loss};
use crate::wire::{Name, Record, Type};

/// How many services of one host a dispute spreads to.
const MAX_KIN: usize = 256;

impl Engine {
    /// Asks the link for `record`, and removes it unless it is heard within ten seconds. `false` if it is not cached
    /// or was disputed a moment ago.
    pub fn reconfirm(&mut self, now: Instant, record: &Arc<Record>) -> bool {
        if !self.doubt(now, record, Cause::Dispute) {
            return false;
        }
        // The device may be gone altogether, and a service stands or falls with its SRV, a host with all its addresses.
        let related = match (record.rtype, record.data.target()) {
            (Type::PTR, Some(instance)) => self.held(instance, &[Type::SRV]),
            (Type::A | Type::AAAA, _) => self.held(&record.name, &[Type::A, Type::AAAA]),
            _ => self.held(&record.name, &[Type::SRV]),
        };
        for record in related {
            self.doubt(now, &record, Cause::Dispute);
        }
        true
    }

    /// Asks the link for `record` even if it has just been asked for, and removes it unless it is heard.
    pub fn call(&mut self, now: Instant, record: &Arc<Record>) {
        self.doubt(now, record, Cause::RollCall);
    }

    /// Casts doubt on the addresses and the other services of the host behind `silent`, which was disputed and has
    /// not answered.
    pub(super) fn doubt_kin(&mut self, now: Instant, silent: &Record) {
        let host = match (silent.rtype, silent.data.target()) {
            (Type::SRV, Some(host)) => host,
            (Type::A | Type::AAAA, _) => &silent.name,
            _ => return,
        };
        let mut kin = self.held(host, &[Type::A, Type::AAAA]);
        kin.extend(self.cache.leading_to(host).filter(|record| record.rtype == Type::SRV).take(MAX_KIN).cloned());
        for record in kin {
            self.doubt(now, &record, Cause::Kin);
        }
    }

    /// Gives `record` ten seconds to be heard, and asks for it if it is wanted. `false` if that is no news.
    pub(super) fn doubt(&mut self, now: Instant, record: &Arc<Record>, cause: Cause) -> bool {
        let is_new = self.cache.update(record, |entry| entry.doubt(now, cause)) == Some(true);
        if is_new && self.cache.get(record).is_some_and(|(_, entry)| self.is_wanted(now, record, entry)) {
            self.querier.refresh(now, &record.question());
        }
        is_new
    }

    /// Removes the PTR records that lead to `instance`, if it has no SRV.
    pub(super) fn remove_pointers(&mut self, now: Instant, instance: &Name) {
        if self.cache.at(instance, Type::SRV).next().is_some() {
            return;
        }
        let leading = self.cache.leading_to(instance).filter(|record| record.rtype == Type::PTR);
        for pointer in leading.cloned().collect::<Vec<_>>() {
            self.remove(now, &pointer, Loss::Unanswered);
        }
    }

    /// The cached records of `types` at `name`.
    pub(super) fn held(&self, name: &Name, types: &[Type]) -> Vec<Arc<Record>> {
        types.iter().flat_map(|&rtype| self.cache.at(name, rtype)).map(|(record, _)| record.clone()).collect()
    }
}
