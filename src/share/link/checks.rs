//! Asking a link whether a device has a name, before we use it there. One that was there before us never probes
//! again, and would take our first packet for a conflict.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::mdns::Engine;
use crate::share::id::ServiceId;
use crate::share::label::printer_of;
use crate::wire::{Name, Question, Type, service_type};

/// A device answers for its own name at once (RFC 6762 §6). One that is slower probes again when it hears us, and
/// keeps the name, as we fall silent.
const ANSWER_TIME: Duration = Duration::from_millis(80);
/// How long the link's silence counts.
const VALID: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Checks {
    /// The engine's ticket for each name.
    tickets: BTreeMap<Name, u64>,
    waiting: BTreeMap<ServiceId, u64>,
    by_ticket: BTreeSet<(u64, ServiceId)>,
    next_look: Option<Instant>,
    next_sweep: Option<Instant>,
}

impl Checks {
    /// How many names have been asked for lately, and how many services wait for that.
    pub fn counts(&self) -> (usize, usize) {
        (self.tickets.len(), self.waiting.len())
    }

    pub fn is_waiting(&self, id: &ServiceId) -> bool {
        self.waiting.contains_key(id)
    }

    /// Has the link asked for `name`, unless that was done lately.
    pub fn start(&mut self, now: Instant, engine: &mut Engine, name: &Name) -> u64 {
        // The TXT tells whether a namesake is the same device.
        let types = if service_type(name).is_some() { [Type::SRV, Type::TXT] } else { [Type::A, Type::AAAA] };
        self.next_sweep.get_or_insert(now + VALID);
        let names = [name.clone()].into_iter().chain(printer_of(name));
        let ask = || engine.spot_check(names.flat_map(|name| types.map(|rtype| Question::new(name.clone(), rtype))));
        *self.tickets.entry(name.clone()).or_insert_with(ask)
    }

    /// Whether the link has had time to answer for all of `names`. If not, [`Self::take_ready`] gives `id` once it has.
    pub fn pass(&mut self, now: Instant, engine: &mut Engine, id: &ServiceId, names: &[Name]) -> bool {
        let last = names.iter().map(|name| self.start(now, engine, name)).max().unwrap_or(0);
        if last <= engine.spot_checked(now, ANSWER_TIME) {
            return true;
        }
        if let Some(earlier) = self.waiting.insert(id.clone(), last) {
            self.by_ticket.remove(&(earlier, id.clone()));
        }
        self.by_ticket.insert((last, id.clone()));
        self.next_look.get_or_insert(now + LOOK_AGAIN);
        false
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_look.into_iter().chain(self.next_sweep).min()
    }

    pub fn take_ready(&mut self, now: Instant, engine: &Engine) -> Vec<ServiceId> {
        if self.next_sweep.is_some_and(|at| at <= now) {
            let stale = engine.spot_checked(now, VALID);
            self.tickets.retain(|_, ticket| *ticket > stale);
            self.next_sweep = (!self.tickets.is_empty()).then(|| now + VALID / 4);
        }
        let (answered, mut ready) = (engine.spot_checked(now, ANSWER_TIME), Vec::new());
        while self.by_ticket.first().is_some_and(|&(ticket, _)| ticket <= answered)
            && let Some((_, id)) = self.by_ticket.pop_first()
        {
            self.waiting.remove(&id);
            ready.push(id);
        }
        self.next_look = (!self.waiting.is_empty()).then(|| now + LOOK_AGAIN);
        ready
    }
}
