//! A link's limit on packets (RFC 8766 §9.3).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A little over a second, so that the limit also holds as a receiver with some jitter counts it.
const WINDOW: Duration = Duration::from_millis(1020);
/// Lets questions that arise together share a packet.
const MIN_GAP: Duration = Duration::from_millis(10);

/// Allows `rate` packets in any one second. Half may go in a burst. The rest is spread out, so that a new question
/// never finds the second used up.
#[derive(Debug)]
pub(crate) struct Budget {
    pub rate: usize,
    sent: VecDeque<Instant>,
}

impl Budget {
    pub fn new(rate: usize) -> Self {
        Self { rate, sent: VecDeque::new() }
    }

    /// How many packets may go now.
    pub fn room(&self, now: Instant) -> usize {
        self.rate.saturating_sub(self.sent.len() - self.sent.partition_point(|&at| at + WINDOW <= now))
    }

    /// Whether packets can be spent on niceties.
    pub fn is_ample(&self, now: Instant) -> bool {
        self.room(now) * 2 > self.rate
    }

    pub fn spend(&mut self, now: Instant) {
        self.sent.drain(..self.sent.partition_point(|&at| at + WINDOW <= now));
        self.sent.push_back(now);
    }

    /// When `packets` more may go, as far as the limit allows that many. `None` is at once.
    pub fn room_at(&self, packets: usize) -> Option<Instant> {
        let blocking = (self.sent.len() + packets.min(self.rate)).checked_sub(self.rate + 1)?;
        Some(self.sent[blocking] + WINDOW)
    }

    /// The gap between packets that go at an even pace.
    pub fn pace(&self) -> Duration {
        WINDOW / self.rate as u32
    }

    /// When the next packet may go at that pace. `None` is at once.
    pub fn next_paced(&self) -> Option<Instant> {
        self.room_at(1).max(self.sent.back().map(|&last| last + self.pace()))
    }

    /// When the next round of `packets` should start. `None` is at once.
    pub fn next_round(&self, packets: usize) -> Option<Instant> {
        let (&oldest, &last) = self.sent.front().zip(self.sent.back())?;
        let rounds_left = self.room(last) / packets.max(1);
        let gap = if self.is_ample(last) { MIN_GAP } else { (oldest + WINDOW - last) / (rounds_left as u32 + 1) };
        self.room_at(packets).max(Some(last + gap.max(MIN_GAP)))
    }
}
