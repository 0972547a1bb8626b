//! How closely a client's sessions are looked after.

use std::time::Duration;

/// The timers of a pool's sessions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// The keepalive interval that we ask for.
    pub keepalive: Duration,
    /// How long a server that owes us a response may send nothing at all before the session counts as lost.
    pub max_silence: Duration,
    /// The longest that a session is kept with no subscription.
    pub max_idle: Duration,
    /// The longest that we stay away from a server that cannot be reached.
    pub max_backoff: Duration,
    /// The least that we stay away from one whose certificate has failed.
    pub certificate_hold: Duration,
    /// How many subscriptions other than browses may await one server's response.
    pub window: usize,
    pub backlog: Backlog,
}

/// How many PUSH messages may wait for one subscriber, and what happens then.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Backlog {
    /// The subscriber is dropped, and subscribes again.
    DropAt(usize),
    /// The session is not read until the subscriber has caught up.
    WaitAt(usize),
}

impl Pace {
    /// For an application. TCP keepalive finds a dead server within a minute, at little cost to a live one.
    pub const RELAXED: Self = Self {
        keepalive: Duration::from_mins(15),
        max_silence: Duration::from_secs(30),
        // RFC 8490 §6.2.
        max_idle: Duration::from_secs(15),
        max_backoff: Duration::from_secs(30),
        certificate_hold: Duration::ZERO,
        // Thousands at once would wait at a busy server for longer than a response may take.
        window: 256,
        backlog: Backlog::DropAt(1024),
    };

    /// For a proxy that follows another, with a whole building's clients behind it.
    pub const BRISK: Self = Self {
        // RFC 8490 §6.5.2 allows no less.
        keepalive: Duration::from_secs(10),
        max_silence: Duration::from_secs(12),
        max_idle: Duration::from_secs(2),
        max_backoff: Duration::from_secs(5),
        certificate_hold: Duration::from_secs(30),
        window: 128,
        backlog: Backlog::WaitAt(4),
    };
}

impl Default for Pace {
    fn default() -> Self {
        Self::RELAXED
    }
}
