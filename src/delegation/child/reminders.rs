//! When a parent that is still out of date is notified again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::wire::Question;

/// Longer than the retries of one notification take.
const FIRST_PAUSE: Duration = Duration::from_secs(90);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// For each zone and type, when to notify next and the pause after that.
#[derive(Debug, Default)]
pub struct Reminders(HashMap<Question, (Instant, Duration)>);

impl Reminders {
    /// Whether to notify now, given whether the parent `differs` from the child in `subject`.
    pub fn is_due(&mut self, now: Instant, subject: &Question, differs: bool) -> bool {
        if !differs {
            self.0.remove(subject);
            return false;
        }
        let (due, pause) = self.0.entry(subject.clone()).or_insert((now, FIRST_PAUSE));
        let is_due = *due <= now;
        if is_due {
            (*due, *pause) = (now + *pause, (*pause * 2).min(LONGEST_PAUSE));
        }
        is_due
    }

    /// Forgets the subjects that `keep` turns down, so that they are due at once.
    pub fn retain(&mut self, keep: impl Fn(&Question) -> bool) {
        self.0.retain(|subject, _| keep(subject));
    }
}
