//! Reads off the proxy how each remote is followed.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{DropReason, RemoteState};
use crate::remote::{Cause, Remote, State};
use crate::wire::readable;

/// How many of a remote's failing subscriptions are listed.
const MAX_FAILURES: usize = 8;

/// Another proxy's zone.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct RemoteReport {
    pub name: String,
    pub domain: String,
    pub state: RemoteState,
    pub since_seconds: u64,
    pub server: Option<String>,
    pub cause: Option<Cause>,
    pub problem: Option<String>,
    pub subscriptions: usize,
    pub failing_subscriptions: usize,
    pub failures: Vec<FailureReport>,
    pub cache_records: usize,
    pub cache_bytes: usize,
    pub outages: u64,
    pub reconfirms: u64,
    pub drops: BTreeMap<DropReason, u64>,
}

/// A subscription that cannot be made.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct FailureReport {
    pub question: String,
    pub problem: String,
}

impl RemoteReport {
    /// That of `remote`.
    pub fn of(remote: &Remote, now: Instant) -> Self {
        let text = |text: &str| readable(text.as_bytes(), b"");
        let ((state, since), counters) = (remote.state(), remote.counters());
        let (state, server, problem) = match state {
            State::Idle => (RemoteState::Idle, None, None),
            State::Connecting => (RemoteState::Connecting, None, None),
            State::Up(server) => (RemoteState::Up, Some(text(server)), None),
            State::Down(why) => (RemoteState::Down, None, Some(text(why))),
        };
        let failures = remote.failures().take(MAX_FAILURES).map(|(question, why)| FailureReport {
            question: format!("{} {}", question.name.readable(), question.rtype),
            problem: text(why),
        });
        let drops = [(DropReason::Strays, counters.strays), (DropReason::Evicted, counters.dropped)];
        Self {
            name: remote.config().name.value.to_string(),
            domain: remote.config().domain.value.readable(),
            state,
            since_seconds: now.duration_since(since).as_secs(),
            server,
            cause: problem.as_deref().and_then(Cause::of),
            problem,
            subscriptions: remote.subscriptions(),
            failing_subscriptions: remote.failures().count(),
            failures: failures.collect(),
            cache_records: remote.count(),
            cache_bytes: remote.bytes(),
            outages: counters.outages,
            reconfirms: counters.reconfirms,
            drops: drops.into(),
        }
    }
}
