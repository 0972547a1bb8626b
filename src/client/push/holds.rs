//! How long to stay away from one server, and why. It has no clock.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::pace::Pace;
use crate::client::{Error, Name};

/// A Retry Delay of zero must not make a busy loop.
const MIN_DELAY: Duration = Duration::from_millis(500);
const MAX_ZONES: usize = 256;

/// A reason not to try yet.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Backoff {
    pub error: Error,
    pub until: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Backoffs {
    /// Under `None` is the hold on every zone.
    by_zone: HashMap<Option<Name>, Backoff>,
    backoff: Duration,
    pace: Pace,
}

impl Backoffs {
    pub fn new(pace: Pace) -> Self {
        Self { pace, ..Self::default() }
    }

    /// What bars a subscription in `zone` now.
    pub fn get(&self, now: Instant, zone: &Name) -> Option<Backoff> {
        let holds = [None, Some(zone.clone())].map(|key| self.by_zone.get(&key));
        holds.into_iter().flatten().filter(|it| now < it.until).max_by_key(|it| it.until).cloned()
    }

    /// Stays away from one zone, or from all, for at least `delay`.
    pub fn set(&mut self, now: Instant, zone: Option<Name>, delay: Duration, error: Error) -> Backoff {
        self.by_zone.retain(|_, it| now < it.until);
        let hold = Backoff { error, until: now + delay.max(MIN_DELAY) };
        let kept = self.by_zone.len() < MAX_ZONES;
        let slot = self.by_zone.entry(zone.filter(|_| kept)).or_insert_with(|| hold.clone());
        if slot.until < hold.until {
            *slot = hold;
        }
        slot.clone()
    }

    /// Stays away after a failure that came with no delay, twice as long each time. `lasted` is the age of the session
    /// that failed, and `jitter`, from 0 to 1, keeps the clients of one server from returning together.
    pub fn back_off(&mut self, now: Instant, lasted: Duration, jitter: f64, error: Error) -> Backoff {
        let before = if lasted < self.pace.max_backoff { self.backoff } else { Duration::ZERO };
        self.backoff = (before * 2).clamp(MIN_DELAY * 2, self.pace.max_backoff);
        let least = if error.is_certificate() { self.pace.certificate_hold } else { Duration::ZERO };
        self.set(now, None, self.backoff.mul_f64(1.0 - jitter / 2.0).max(least), error)
    }
}
