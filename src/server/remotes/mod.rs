//! Carries out what the remotes want, with our own client.
//!
//! Each question that is followed has a task, whose news goes to the proxy in batches. Remotes that trust alike share
//! their sessions, and one subscription serves every ticket that wants its question there.

mod access;
mod follower;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};
use tokio::task::{self, AbortHandle, JoinSet, coop};
use tokio::time::sleep;

pub use self::access::check_trust;
use self::access::{RelayId, RemoteAccess};
use self::follower::{Dispatch, LineSlot, RemoteTask, explain};
use super::daemon::Daemon;
use crate::client::Resolver;
use crate::config::RemoteConfig;
use crate::remote::{Command, News, Ticket};
use crate::support::lock;
use crate::wire::Question;

/// How much news may wait for the proxy. Beyond that, the sessions are not read.
const MAX_WAITING: usize = 512;
/// How many changes the proxy is given at a time, and how long it is left to others after so many.
const SLICE: usize = 512;
const REST: Duration = Duration::from_millis(1);

type PoolKey = (RelayId, Question);
type Configs = HashMap<Arc<str>, Arc<RemoteConfig>>;

pub(super) struct RemoteTasks {
    daemon: Arc<Daemon>,
    access: RemoteAccess,
    news: mpsc::Sender<Dispatch>,
    inbox: mpsc::Receiver<Dispatch>,
    own_ports: Arc<[SocketAddr]>,
    followed: HashMap<PoolKey, Followed>,
    by_ticket: HashMap<Ticket, PoolKey>,
    by_task: HashMap<task::Id, PoolKey>,
    tasks: JoinSet<()>,
}

/// A question that is followed. When its task has been stopped, another starts if there are tickets left. So one has
/// let go before the next subscribes, and a session never has a question twice.
struct Followed {
    tickets: Vec<(Ticket, Arc<RemoteConfig>)>,
    task: AbortHandle,
    line: LineSlot,
}

impl RemoteTasks {
    pub fn new(daemon: Arc<Daemon>) -> Self {
        let (news, inbox) = mpsc::channel(MAX_WAITING);
        let (access, own_ports, followed, by_ticket, by_task, tasks) = Default::default();
        Self { daemon, access, news, inbox, own_ports, followed, by_ticket, by_task, tasks }
    }

    pub async fn run(mut self, reloaded: Arc<Notify>) -> ! {
        self.review();
        loop {
            tokio::select! {
                () = self.daemon.remotes_wanted.notified() => {
                    let (commands, configs) = self.take_commands();
                    for command in commands {
                        self.obey(command, &configs);
                        coop::consume_budget().await;
                    }
                }
                Some(first) = self.inbox.recv() => self.deliver(first).await,
                Some(end) = self.tasks.join_next_with_id() => {
                    self.succeed(end.map_or_else(|error| error.id(), |(id, ())| id));
                }
                () = reloaded.notified() => self.review(),
            }
        }
    }

    /// The commands, and the configurations of the remotes that they are for.
    fn take_commands(&self) -> (Vec<Command>, Configs) {
        self.daemon.with(|state, _| {
            let (commands, mut configs) = (std::mem::take(&mut state.remote_commands), Configs::new());
            for command in &commands {
                if let Command::Subscribe(ticket, _) | Command::Ask(ticket, _) = command
                    && let Some(remote) = state.proxy.sources().remote(&ticket.remote)
                {
                    configs.entry(ticket.remote.clone()).or_insert_with(|| Arc::new(remote.config().clone()));
                }
            }
            (commands, configs)
        })
    }

    /// Gives the proxy `first`, and as much of what waits behind it as makes a slice.
    async fn deliver(&mut self, first: Dispatch) {
        let mut size = 0;
        self.daemon.with(|state, now| {
            let mut next = Some(first);
            while let Some((tickets, news)) = next {
                size += if let News::Changes(changes) = &news { changes.len() } else { 1 };
                for (ticket, news) in tickets.iter().zip(std::iter::repeat_n(news, tickets.len())) {
                    state.proxy.receive_remote(now, ticket, news);
                }
                next = if size < SLICE { self.inbox.try_recv().ok() } else { None };
            }
        });
        // The lock is not fair, so only to let go of it would give no other thread a turn.
        if size >= SLICE {
            sleep(REST).await;
        }
    }

    fn obey(&mut self, command: Command, configs: &Configs) {
        match command {
            Command::Subscribe(ticket, question) => {
                if let Some(config) = configs.get(&ticket.remote).cloned() {
                    self.subscribe(ticket, config, question);
                }
            }
            Command::Ask(ticket, question) => {
                if let Some(config) = configs.get(&ticket.remote).cloned() {
                    self.tasks.spawn(ask(self.daemon.clone(), ticket, config, question));
                }
            }
            // A query ends by itself, and the remote ignores what comes of it.
            Command::Cancel(ticket) => {
                let Some(followed) = self.by_ticket.remove(&ticket).and_then(|key| self.followed.get_mut(&key)) else {
                    return;
                };
                followed.tickets.retain(|(other, _)| *other != ticket);
                if followed.tickets.is_empty() {
                    followed.task.abort();
                }
            }
            Command::Reconfirm(ticket, record) => {
                if let Some(followed) = self.by_ticket.get(&ticket).and_then(|key| self.followed.get(key))
                    && let Some(line) = &*lock(&followed.line)
                {
                    line.reconfirm(record);
                }
            }
        }
    }

    fn subscribe(&mut self, ticket: Ticket, config: Arc<RemoteConfig>, question: Question) {
        let key = (self.access.relay_for(&config.trust), question);
        self.by_ticket.insert(ticket.clone(), key.clone());
        match self.followed.get_mut(&key) {
            // Only a new subscription brings the whole set, which the newcomer needs.
            Some(followed) => {
                followed.tickets.push((ticket, config));
                followed.task.abort();
            }
            None => self.start(key, vec![(ticket, config)]),
        }
    }

    fn start(&mut self, key: PoolKey, tickets: Vec<(Ticket, Arc<RemoteConfig>)>) {
        let Some(relay) = self.access.relay(key.0) else { return };
        let line = LineSlot::default();
        let follower = RemoteTask {
            news: self.news.clone(),
            own_ports: self.own_ports.clone(),
            relay,
            question: key.1.clone(),
            leads: tickets.iter().map(|(_, config)| self.access.lead(config)).collect(),
            tickets: tickets.iter().map(|(ticket, _)| ticket.clone()).collect(),
            line: line.clone(),
        };
        let task = self.tasks.spawn(follower.run());
        self.by_task.insert(task.id(), key.clone());
        self.followed.insert(key, Followed { tickets, task, line });
    }

    /// Starts a successor to the task that has ended, if its question is still wanted.
    fn succeed(&mut self, task: task::Id) {
        let Some(key) = self.by_task.remove(&task) else { return };
        if let Some(Followed { tickets, .. }) = self.followed.remove(&key)
            && !tickets.is_empty()
        {
            self.start(key, tickets);
        }
    }

    /// Takes in the configuration, and tries again at once whatever has failed or has other authorities now.
    fn review(&mut self) {
        let (remotes, listen) = self.daemon.with(|state, _| {
            let config = &state.proxy.site().config;
            (config.remotes.clone(), config.listen.clone())
        });
        let port = listen.tls_port.filter(|_| self.daemon.has_ports());
        self.own_ports = listen.addresses.iter().filter_map(|&address| Some((address, port?).into())).collect();
        let renewed = self.access.review(&remotes);
        for ((relay, _), followed) in &self.followed {
            if renewed.contains(relay) || lock(&followed.line).is_none() {
                followed.task.abort();
            }
        }
    }
}

async fn ask(daemon: Arc<Daemon>, ticket: Ticket, config: Arc<RemoteConfig>, question: Question) {
    let reply = async { Resolver::at(config.server)?.ask(&question).await };
    let news = match reply.await {
        Ok(reply) => News::Answers(reply.answers.into_iter().map(|answer| answer.record).collect()),
        Err(error) => News::Failed(explain(&error)),
    };
    daemon.with(|state, now| state.proxy.receive_remote(now, &ticket, news));
}
