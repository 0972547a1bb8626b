//! LLQs whose challenge has not been met. Anyone can make them from a forged address, so they have caps of their own.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Grant;
use crate::config::Limits;
use crate::support::Index;

/// By then a client has answered twice (RFC 8764 §5.1), and its place may go to a new request from the same address.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct HalfOpen {
    terms: HashMap<u64, (Instant, Grant)>,
    by_age: BTreeSet<(Instant, u64)>,
    by_address: Index<IpAddr, (Instant, u64)>,
}

impl HalfOpen {
    pub fn get(&self, id: u64) -> Option<&Grant> {
        self.terms.get(&id).map(|(_, terms)| terms)
    }

    /// The one that must go before `client` may have another, or an error if none may. When all are taken the oldest
    /// goes, so that a flood shuts out nobody who answers its challenge promptly.
    pub fn displaced_by(&self, now: Instant, client: IpAddr, limits: &Limits) -> Result<Option<u64>, ()> {
        let mut own = self.by_address.get(client).peekable();
        let oldest = own.peek().copied().filter(|(since, _)| *since + PATIENCE <= now);
        if own.count() >= limits.llqs_per_address {
            return oldest.map(|&(_, id)| Some(id)).ok_or(());
        }
        Ok(self.by_age.first().filter(|_| self.terms.len() >= limits.half_open_llqs).map(|&(_, id)| id))
    }

    pub fn insert(&mut self, now: Instant, id: u64, terms: Grant) {
        self.by_age.insert((now, id));
        self.by_address.insert(terms.events.client(), (now, id));
        self.terms.insert(id, (now, terms));
    }

    pub fn remove(&mut self, id: u64) -> Option<Grant> {
        let (since, terms) = self.terms.remove(&id)?;
        self.by_age.remove(&(since, id));
        self.by_address.remove(terms.events.client(), (since, id));
        Some(terms)
    }
}
