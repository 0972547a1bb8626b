//! Signs what goes into a reply, within a budget.

use std::time::Instant;

use crate::dnssec::Signer;
use crate::exchange::Route;
use crate::site::{Answers, MAX_TTL};
use crate::support::RateLimit;
use crate::wire::{Record, Type};

/// New signatures a second for one client, over each transport and for denials and answers apart.
const PER_CLIENT: u32 = 1000;
/// New denials a second for all clients together, over each transport. Answers are bounded by the caches; names that
/// do not exist are not.
const DENIALS: u32 = 3000;

/// A new signature is needed, and the budget has none.
pub(super) struct OverBudget;

#[derive(Debug, Default)]
pub(super) struct Signing {
    /// `None` while the zones are not signed.
    pub signer: Option<Signer>,
    budget: RateLimit,
}

/// The means to sign for one request.
pub(super) struct ReplySigner<'a> {
    pub now: Instant,
    pub answers: Answers<'a>,
    pub signing: &'a mut Signing,
    pub route: Route,
    /// Whether the client wants signatures.
    pub is_wanted: bool,
}

impl ReplySigner<'_> {
    pub fn signs(&self) -> bool {
        self.is_wanted && self.signing.signer.is_some()
    }

    /// The RRSIG records for `set`: none if they are not wanted, or the set is in none of our zones.
    pub fn sign(&mut self, set: &[(Record, u32)]) -> Result<Vec<(Record, u32)>, OverBudget> {
        let Some(&(ref first, ttl)) = set.first().filter(|_| self.signs()) else { return Ok(Vec::new()) };
        let zone = self.answers.site.zones.layout.zone_of(&first.name).map(|zone| zone.apex.clone());
        let Signing { signer, budget } = self.signing;
        let Some((zone, signer)) = zone.zip(signer.as_mut()) else { return Ok(Vec::new()) };
        let set: Vec<_> = set.iter().map(|(record, _)| record).collect();
        let (is_stream, is_denial) = (self.route.stream.is_some(), first.rtype == Type::NSEC);
        let is_covered = signer.has(&set)
            || (budget.admits(self.now, (self.route.client(), is_stream, is_denial), PER_CLIENT)
                && (!is_denial || budget.admits(self.now, is_stream, DENIALS)));
        if !is_covered {
            return Err(OverBudget);
        }
        Ok(signer.sign(&zone, &set, MAX_TTL).into_iter().map(|signature| (signature, ttl)).collect())
    }
}
