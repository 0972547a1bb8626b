//! The sessions of a client: one with each server, and more only when that one takes no more.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::connection::{AcceptedSubscription, Connection};
use super::dial;
use super::holds::{Backoff, Backoffs};
use super::pace::Pace;
use super::trust::Tls;
use crate::client::lookup::discovery::{PUSH, Target};
use crate::client::{Client, Error, Name, Question, Type};
use crate::support::lock;

const MAX_SESSIONS_EACH: usize = 16;
const MAX_SERVERS: usize = 256;
/// How soon to look again when discovery found nothing, or we are at a limit of our own.
const RETRY: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Pool {
    pub tls: Tls,
    pace: Pace,
    servers: Mutex<HashMap<String, Arc<Server>>>,
}

#[derive(Debug)]
struct Server {
    /// Whoever holds the lock opens a session for all who wait.
    connections: tokio::sync::Mutex<Vec<Connection>>,
    holds: Arc<Mutex<Backoffs>>,
    window: Semaphore,
}

/// Why no server took a subscription.
#[derive(Debug)]
pub(crate) struct SubscribeFailure {
    /// The most telling reason: a certificate before all, else that of the preferred server.
    pub error: Error,
    /// When the first of them may be tried again.
    pub retry: Instant,
    /// Whether every server failed for its certificate.
    pub is_hopeless: bool,
}

impl Client {
    /// Subscribes at the first server that will have `question`. `zone` keeps the question's zone between attempts.
    pub(in crate::client) async fn subscribe(
        &self,
        question: &Question,
        zone: &mut Option<Name>,
    ) -> Result<AcceptedSubscription, SubscribeFailure> {
        let listed = async {
            let zone = match zone {
                Some(zone) => zone,
                None => zone.insert(self.discovery.zone_of(&question.name).await?),
            };
            let targets = self.discovery.targets(zone, PUSH).await?;
            if targets.is_empty() { Err(Error::NoPush(zone.clone())) } else { Ok(targets) }
        }
        .await;

        let mut holds = Vec::new();
        for target in self.discovery.resolver_first(listed.clone().unwrap_or_default()) {
            match self.pool.subscribe(&target, question, zone.as_ref().unwrap_or(&question.name)).await {
                Ok(subscription) => return Ok(subscription),
                // Nobody said that the resolver has DNS Push, nor what name its certificate should bear.
                Err(_) if target.name.is_none() => {}
                Err(hold) => holds.push(hold),
            }
        }
        // The zones may have been cut anew.
        if listed.is_err() || holds.iter().any(|hold| matches!(hold.error, Error::Refused { .. })) {
            *zone = None;
        }
        let telling = holds.iter().map(|it| it.error.clone()).min_by_key(|it| !it.is_certificate());
        Err(SubscribeFailure {
            error: telling.or(listed.err()).unwrap_or(Error::NoPush(question.name.clone())),
            retry: holds.iter().map(|it| it.until).min().unwrap_or(Instant::now() + RETRY),
            is_hopeless: !holds.is_empty() && holds.iter().all(|it| it.error.is_certificate()),
        })
    }
}

impl Pool {
    pub fn new(tls: Tls, pace: Pace) -> Self {
        Self { tls, pace, servers: Mutex::default() }
    }

    /// Lets every server be tried again at once.
    pub fn lift_holds(&self) {
        for server in lock(&self.servers).values() {
            *lock(&server.holds) = Backoffs::new(self.pace);
        }
    }

    pub async fn close(&self) {
        let servers = std::mem::take(&mut *lock(&self.servers));
        for server in servers.values() {
            for connection in server.connections.lock().await.iter() {
                connection.close().await;
            }
        }
    }

    pub async fn subscribe(
        &self,
        target: &Target,
        question: &Question,
        zone: &Name,
    ) -> Result<AcceptedSubscription, Backoff> {
        let at_limit = |what| Backoff { error: Error::unavailable(target, what), until: Instant::now() + RETRY };
        let server = self.server(target).ok_or_else(|| at_limit("too many other servers are in use"))?;
        // Thousands of instances and hosts must not hold up a browse, nor each other until their time runs out.
        let _turn = if question.rtype == Type::PTR { None } else { server.window.acquire().await.ok() };
        let mut tried: Vec<Connection> = Vec::new();
        while tried.len() < MAX_SESSIONS_EACH {
            let mut connections = server.connections.lock().await;
            if let Some(hold) = lock(&server.holds).get(Instant::now(), zone) {
                return Err(hold);
            }
            connections.retain(|it| !it.is_closed());
            let connection = match connections.iter().find(|it| !tried.contains(it)) {
                Some(connection) => connection.clone(),
                None => connections.push_mut(dial::open(&self.tls, self.pace, target, &server.holds).await?).clone(),
            };
            drop(connections);
            match connection.subscribe(question, zone).await {
                Some(answer) => return answer,
                None => tried.push(connection),
            }
        }
        Err(at_limit("all our sessions with it are full"))
    }

    fn server(&self, target: &Target) -> Option<Arc<Server>> {
        let (mut servers, key) = (lock(&self.servers), target.to_string().to_ascii_lowercase());
        if servers.len() >= MAX_SERVERS && !servers.contains_key(&key) {
            // A running session shares its server's holds.
            servers.retain(|_, it| Arc::strong_count(it) > 1 || Arc::strong_count(&it.holds) > 1);
            if servers.len() >= MAX_SERVERS {
                return None;
            }
        }
        Some(Arc::clone(servers.entry(key).or_insert_with(|| Arc::new(Server::new(self.pace)))))
    }
}

impl Server {
    fn new(pace: Pace) -> Self {
        let holds = Arc::new(Mutex::new(Backoffs::new(pace)));
        Self { connections: Default::default(), holds, window: Semaphore::new(pace.window) }
    }
}
