//! The state and the timers of one DSO session (RFC 8490 §6).

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::exchange::Route;
use crate::watch::WatchId;
use crate::wire::{Asked, Tlv};

/// RFC 8490 §6.2.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that we let a session be kept with nothing to do.
const MAX_INACTIVITY: Duration = Duration::from_secs(300);
/// RFC 8490 §6.5.2: the least that may be granted, and what is recommended.
const KEEPALIVE_RANGE: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(3600));
/// RFC 8490 §6.4.1, §6.6.1, §7.1.1: the least time that a client gets to close.
pub(super) const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Session {
    pub route: Route,
    /// By the message ID of each one's SUBSCRIBE.
    pub subscriptions: BTreeMap<u16, Subscription>,
    /// The same IDs, by what each one asks.
    pub by_question: BTreeMap<Asked, u16>,
    /// Those that have not had their whole set yet, in the order of their turns.
    pub behind: VecDeque<u16>,
    /// How many bytes of such sets have been sent since its connection last drained.
    pub undrained: usize,
    /// Whether no more of them are sent until it has.
    pub is_draining: bool,
    inactivity: Duration,
    /// The keepalive interval, once the client has asked for one.
    interval: Option<Duration>,
    last_message: Instant,
    last_activity: Instant,
    not_before: Instant,
    /// When it was sent a Retry Delay.
    pub dismissed: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Subscription {
    pub asked: Asked,
    pub watch: WatchId,
}

impl Session {
    pub fn new(now: Instant, route: Route) -> Self {
        Self {
            route,
            subscriptions: BTreeMap::new(),
            by_question: BTreeMap::new(),
            behind: VecDeque::new(),
            undrained: 0,
            is_draining: false,
            inactivity: DEFAULT_TIMEOUT,
            interval: None,
            last_message: now,
            last_activity: now,
            not_before: now,
            dismissed: None,
        }
    }

    /// Notes a message other than a Keepalive, in either direction.
    pub fn note_activity(&mut self, at: Instant) {
        self.last_message = self.last_message.max(at);
        self.last_activity = self.last_activity.max(at);
    }

    /// Takes a client's wishes for the timers, and returns what it gets.
    pub fn negotiate(&mut self, now: Instant, inactivity: Duration, interval: Duration) -> Tlv {
        let (inactivity, interval) =
            (inactivity.min(MAX_INACTIVITY), interval.clamp(KEEPALIVE_RANGE.0, KEEPALIVE_RANGE.1));
        // One grace for each idle spell, or Keepalives alone could keep a session for ever.
        if inactivity < self.inactivity && self.not_before <= self.last_activity {
            self.not_before = now + GRACE.max(inactivity / 4);
        }
        (self.inactivity, self.interval, self.last_message) = (inactivity, Some(interval), self.last_message.max(now));
        Tlv::Keepalive { inactivity, interval }
    }

    /// When the client counts as delinquent. Apple's never sends a Keepalive, so a subscriber that has agreed to no
    /// interval is left to TCP's keepalive.
    pub fn deadline(&self) -> Option<Instant> {
        if let Some(dismissed) = self.dismissed {
            return Some(dismissed + GRACE);
        }
        let idle = (self.last_activity + GRACE.max(self.inactivity * 2)).max(self.not_before);
        let silent = self.interval.map(|interval| self.last_message + interval * 2);
        silent.into_iter().chain(self.subscriptions.is_empty().then_some(idle)).min()
    }
}
