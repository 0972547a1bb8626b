//! Other proxies' zones as sources of records, beside the links.
//!
//! A [`Remote`] is the cache of one such zone. It is told which questions are wanted, gives the server [`Command`]s to
//! subscribe and to let go, and takes the [`News`] of those subscriptions. A browse is known here by its name in
//! `.local`, as on a link, so the same topics and rules apply. Instances and hosts keep the names that they came with.

mod cause;
mod follow;
mod hops;
mod intake;
mod mirror;
mod naming;
mod reconfirm;
mod state;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

pub use self::cause::Cause;
pub use self::hops::{Hops, hops_record};
use tracing::debug;

use self::mirror::{Mirror, Usage};
use self::state::Browses;
pub use self::state::State;
use crate::config::{Limits, RemoteConfig};
use crate::support::{LimitHit, Throttle, Timers};
use crate::wire::{Notification, Question, Record};

/// Names one subscription or query. None is used twice.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    /// The name of its remote.
    pub remote: Arc<str>,
    serial: u64,
}

/// What the server is to do for a remote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Subscribe by DNS Push, and again whenever the subscription ends.
    Subscribe(Ticket, Question),
    /// Put one plain query.
    Ask(Ticket, Question),
    /// Stop what was started with this ticket.
    Cancel(Ticket),
    /// Dispute a record, on the session of a subscription.
    Reconfirm(Ticket, Record),
}

/// What has come of a [`Command`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// The server with this name and port has taken the subscription, and will send the whole set.
    Subscribed(String),
    /// It has sent these changes.
    Changes(Vec<Notification>),
    /// The subscription has ended or cannot be made, or the query has failed, for this reason.
    Failed(String),
    /// The answers to the query.
    Answers(Vec<Record>),
}

/// What a remote has seen since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// How often it has gone down.
    pub outages: u64,
    /// Records that were no answer to their subscription, ignored.
    pub strays: u64,
    /// Records for which there was no room.
    pub dropped: u64,
    /// RECONFIRM messages passed on.
    pub reconfirms: u64,
}

/// A question as it is subscribed to. Only a browse of a group that has remotes of its own has hops.
type SubscriptionKey = (Question, Option<Hops>);

/// The records of another proxy's zone that somebody here wants.
#[derive(Debug)]
pub struct Remote {
    config: RemoteConfig,
    limits: Limits,
    /// How many hold each question.
    holds: BTreeMap<(Question, Hops), usize>,
    mirrors: BTreeMap<SubscriptionKey, Mirror>,
    browses: Browses,
    by_serial: HashMap<u64, SubscriptionKey>,
    timers: Timers<SubscriptionKey>,
    usage: Usage,
    /// Whether its zone is a group that has remotes, when to ask that again, and the query that is under way.
    has_remotes: bool,
    next_ask: Option<Instant>,
    asking: Option<Ticket>,
    /// The records that were disputed a moment ago.
    disputed: Timers<Record>,
    state: State,
    /// When it came into that state.
    since: Instant,
    last_serial: u64,
    commands: VecDeque<Command>,
    changes: Vec<Arc<Record>>,
    limit_hits: Vec<LimitHit>,
    counters: Counters,
    log: Throttle,
}

impl Remote {
    /// A remote of which nothing is wanted. Its tickets are counted from `first_serial`.
    pub fn new(now: Instant, config: RemoteConfig, limits: Limits, first_serial: u64) -> Self {
        Self {
            config,
            limits,
            holds: BTreeMap::new(),
            mirrors: BTreeMap::new(),
            browses: Browses::default(),
            by_serial: HashMap::new(),
            timers: Timers::default(),
            usage: Usage::default(),
            has_remotes: false,
            next_ask: None,
            asking: None,
            disputed: Timers::default(),
            state: State::Idle,
            since: now,
            last_serial: first_serial,
            commands: VecDeque::new(),
            changes: Vec::new(),
            limit_hits: Vec::new(),
            counters: Counters::default(),
            log: Throttle::default(),
        }
    }

    /// Its name, domain, server and trust.
    pub fn config(&self) -> &RemoteConfig {
        &self.config
    }

    /// How it is followed, and since when.
    pub fn state(&self) -> (&State, Instant) {
        (&self.state, self.since)
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// How many subscriptions it has or tries to make.
    pub fn subscriptions(&self) -> usize {
        self.mirrors.len()
    }

    /// The questions whose subscriptions have failed, each with the reason.
    pub fn failures(&self) -> impl Iterator<Item = (&Question, &str)> {
        self.mirrors.values().filter_map(|mirror| Some((&mirror.subscribed, mirror.failure()?)))
    }

    /// The questions that are held, each with its hops and how often.
    pub fn holds(&self) -> impl Iterator<Item = (&Question, Hops, usize)> {
        self.holds.iter().map(|((question, hops), &count)| (question, *hops, count))
    }

    /// How many records are held.
    pub fn count(&self) -> usize {
        self.usage.records
    }

    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.usage.bytes
    }

    /// Every record. One that several subscriptions have brought comes once for each.
    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.mirrors.values().flat_map(Mirror::records)
    }

    /// The records that answer `question`, with the alias at its name if there is one.
    pub fn answers(&self, question: &Question, hops: Hops) -> impl Iterator<Item = &Arc<Record>> + use<'_> {
        self.mirror(question, hops).into_iter().flat_map(Mirror::records)
    }

    /// The held form of `record` and its TTL, if it is among the answers to `question`.
    pub fn get(&self, question: &Question, hops: Hops, record: &Record) -> Option<(&Arc<Record>, u32)> {
        self.mirror(question, hops)?.get(record)
    }

    /// The next thing for the server to do.
    pub fn poll_command(&mut self) -> Option<Command> {
        self.commands.pop_front().inspect(Command::log)
    }

    /// The records that came or went since the last call.
    pub fn take_changes(&mut self) -> Vec<Arc<Record>> {
        std::mem::take(&mut self.changes)
    }

    /// The limits that have been reached since the last call, once for each time.
    pub fn take_limit_hits(&mut self) -> Vec<LimitHit> {
        std::mem::take(&mut self.limit_hits)
    }

    fn key(&self, question: &Question, hops: Hops) -> SubscriptionKey {
        (question.clone(), (self.has_remotes && naming::is_browse(question)).then_some(hops))
    }

    fn mirror(&self, question: &Question, hops: Hops) -> Option<&Mirror> {
        self.mirrors.get(&self.key(question, hops))
    }

    fn ticket(&mut self) -> Ticket {
        self.last_serial += 1;
        Ticket { remote: self.config.name.value.clone(), serial: self.last_serial }
    }
}

impl Command {
    fn log(&self) {
        match self {
            Self::Subscribe(Ticket { remote, serial }, question) => debug!(%remote, serial, %question, "subscribing"),
            Self::Ask(Ticket { remote, serial }, question) => debug!(%remote, serial, %question, "asking"),
            Self::Cancel(Ticket { remote, serial }) => debug!(%remote, serial, "cancelling"),
            Self::Reconfirm(Ticket { remote, serial }, record) => debug!(%remote, serial, %record, "disputing"),
        }
    }
}

impl News {
    fn log(&self, Ticket { remote, serial }: &Ticket) {
        match self {
            Self::Subscribed(server) => debug!(%remote, serial, server, "subscribed"),
            Self::Changes(changes) => debug!(%remote, serial, count = changes.len(), "changes"),
            Self::Failed(why) => debug!(%remote, serial, why, "failed"),
            Self::Answers(records) => debug!(%remote, serial, count = records.len(), "answered"),
        }
    }
}
