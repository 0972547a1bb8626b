//! What a limit has refused, cut or dropped.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::warn;

use super::words;

/// How often each limit may be logged.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

words! {
    /// A key under `[limits]`, or the word for a limit that has none.
    Limit {
        BrowseCut = "browse-cut",
        CacheBytes = "cache-bytes",
        CacheRecords = "cache-records",
        DeniedAskers = "denied-askers",
        GroupBrowses = "group-browses",
        HalfOpenLlqs = "half-open-llqs",
        KernelMdns = "kernel-mdns",
        KernelQueries = "kernel-queries",
        LlqBacklog = "llq-backlog",
        Llqs = "llqs",
        LlqsPerAddress = "llqs-per-address",
        Log = "log",
        OneShotQueries = "one-shot-queries",
        PendingQueries = "pending-queries",
        PushSize = "push-size",
        QuestionsPerLink = "questions-per-link",
        RecordsPerName = "records-per-name",
        RemoteNames = "remote-names",
        RemoteQueries = "remote-queries",
        RemoteReconfirms = "remote-reconfirms",
        RemoteStrays = "remote-strays",
        RepeatedQueries = "repeated-queries",
        ResponseRate = "response-rate",
        SendBufferBytes = "send-buffer-bytes",
        Sessions = "sessions",
        SessionsPerAddress = "sessions-per-address",
        ShareQuestions = "share-questions",
        ShareRate = "share-rate",
        SharedNames = "shared-names",
        SharedServices = "shared-services",
        Signatures = "signatures",
        StatusConnections = "status-connections",
        Subscriptions = "subscriptions",
        SubscriptionsPerSession = "subscriptions-per-session",
        TcpConnections = "tcp-connections",
        WatchedQuestions = "watched-questions",
        WatchesPerLink = "watches-per-link",
    }
}

/// One limit, and what an administrator is told when it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LimitHit {
    pub limit: Limit,
    /// What happened.
    pub effect: &'static str,
    /// What to do, unless that is to raise the key.
    pub remedy: Option<&'static str>,
}

/// How often each limit has been reached.
#[derive(Debug, Default)]
pub struct LimitHits(BTreeMap<Limit, Tally>);

#[derive(Debug)]
struct Tally {
    limit_hit: LimitHit,
    count: u64,
    next_log: Instant,
}

impl LimitHit {
    /// The limit that the key `limit` under `[limits]` sets.
    pub const fn of(limit: Limit, effect: &'static str) -> Self {
        Self { limit, effect, remedy: None }
    }

    /// A limit that no key sets.
    pub const fn fixed(limit: Limit, effect: &'static str, remedy: &'static str) -> Self {
        Self { limit, effect, remedy: Some(remedy) }
    }

    /// What happened and what to do, in one sentence.
    pub fn advice(&self) -> String {
        match self.remedy {
            Some(remedy) => format!("{}; {remedy}", self.effect),
            None => format!("{}; raise `{}` under [limits]", self.effect, self.limit),
        }
    }
}

impl LimitHits {
    /// Counts `count` cases of `limit_hit`, and logs it once a minute. `whom` is the client or the link concerned.
    pub fn note(&mut self, now: Instant, limit_hit: LimitHit, count: u64, whom: impl std::fmt::Display) {
        if count == 0 {
            return;
        }
        let tally = self.0.entry(limit_hit.limit).or_insert(Tally { limit_hit, count: 0, next_log: now });
        (tally.limit_hit, tally.count) = (limit_hit, tally.count + count);
        if tally.next_log <= now {
            tally.next_log = now + LOG_INTERVAL;
            warn!("{whom}: {} ({} since the start)", limit_hit.advice(), tally.count);
        }
    }

    /// Each limit that has been reached, and how often.
    pub fn iter(&self) -> impl Iterator<Item = (LimitHit, u64)> {
        self.0.values().map(|tally| (tally.limit_hit, tally.count))
    }
}
