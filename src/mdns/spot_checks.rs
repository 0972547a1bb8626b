//! Questions that are put once, and of which nothing is kept. A share asks thousands, to learn whether names are free.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Engine;
use crate::wire::Question;

/// For this long, it is known when each packet went.
const MEMORY: Duration = Duration::from_secs(5);

/// Each question has a ticket, which is its place in the order in which they came.
#[derive(Debug, Default)]
pub(super) struct SpotChecks {
    pub waiting: VecDeque<Question>,
    last_ticket: u64,
    /// When the questions up to each ticket had gone.
    sent: VecDeque<(Instant, u64)>,
    /// They take turns with the other questions.
    pub had_turn: bool,
}

impl SpotChecks {
    /// Takes those that no longer wait as sent.
    pub fn note_sent(&mut self, now: Instant) {
        while self.sent.get(1).is_some_and(|&(at, _)| at + MEMORY <= now) {
            self.sent.pop_front();
        }
        self.sent.push_back((now, self.last_ticket - self.waiting.len() as u64));
        if self.waiting.is_empty() {
            self.waiting = VecDeque::new();
        }
    }
}

impl Engine {
    /// Puts `questions` to the link once, and returns the ticket of the last.
    pub fn spot_check(&mut self, questions: impl IntoIterator<Item = Question>) -> u64 {
        for question in questions {
            self.spot_checks.waiting.push_back(question);
            self.spot_checks.last_ticket += 1;
        }
        self.spot_checks.last_ticket
    }

    /// The last ticket whose question went out at least `age` ago.
    pub fn spot_checked(&self, now: Instant, age: Duration) -> u64 {
        self.spot_checks.sent.iter().rfind(|&&(at, _)| at + age <= now).map_or(0, |&(_, ticket)| ticket)
    }
}
