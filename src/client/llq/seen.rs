//! Tells a new event from a copy, which could undo what came after its original. It has no clock.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

/// For this many events, our proxy does not use a message ID again.
const DISTINCT: usize = 8;
/// No copy is under way for longer (RFC 9293 §3.4.2).
const LIFETIME: Duration = Duration::from_mins(2);
const MAX_EVENTS: usize = 256;

/// A digest of each event, and when it came. The newest is first.
#[derive(Debug, Default)]
pub(super) struct Seen(VecDeque<(u64, Instant)>);

pub(super) enum Novelty {
    New,
    Copy,
    /// A very late copy, or the same change made again that drew the same message ID.
    Unsure,
}

impl Seen {
    pub fn note(&mut self, now: Instant, event: impl Hash) -> Novelty {
        let mut hasher = DefaultHasher::new();
        event.hash(&mut hasher);
        let digest = hasher.finish();
        self.0.retain(|&(_, at)| now < at + LIFETIME);
        match self.0.iter().position(|&(other, _)| other == digest) {
            Some(..DISTINCT) => Novelty::Copy,
            Some(_) => Novelty::Unsure,
            None => {
                self.0.truncate(MAX_EVENTS - 1);
                self.0.push_front((digest, now));
                Novelty::New
            }
        }
    }
}
