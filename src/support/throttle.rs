//! Keeps what a peer can cause from flooding the log.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);
const LINES: u32 = 10;

/// Allows ten lines a minute.
#[derive(Debug, Default)]
pub struct Throttle {
    period_ends: Option<Instant>,
    used: u32,
}

impl Throttle {
    /// Whether a line may be logged now.
    pub fn allows(&mut self, now: Instant) -> bool {
        if self.period_ends.is_none_or(|end| end <= now) {
            *self = Self { period_ends: Some(now + PERIOD), used: 0 };
        }
        self.used = self.used.saturating_add(1);
        self.used <= LINES
    }
}
