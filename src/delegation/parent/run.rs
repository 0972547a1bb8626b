//! The agent at work: its sockets, its checks and its scan.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout, timeout_at};
use tracing::{debug, info, warn};

use super::fetch::gather;
use super::ledger::Ledger;
use super::primary::Primary;
use super::{Inbox, check_cds, check_csync};
use crate::client::Resolver;
use crate::config::ParentConfig;
use crate::delegation::unix_time;
use crate::support::Throttle;
use crate::wire::{Dsync, Name, Question, Record, Type};

const CHECKS_AT_ONCE: usize = 16;
const CHECK_DEADLINE: Duration = Duration::from_secs(120);
const CONNECTIONS_AT_ONCE: usize = 64;
const CONNECTION_DEADLINE: Duration = Duration::from_secs(5);
/// The time between the children of a scan.
const SCAN_PACE: Duration = Duration::from_millis(200);

struct Agent {
    config: ParentConfig,
    resolver: Resolver,
    inbox: Mutex<Inbox>,
    news: Notify,
    ledger: Mutex<Ledger>,
    log: Mutex<Throttle>,
}

/// The records that tell children where the agent is.
pub fn dsync_records(config: &ParentConfig) -> Vec<Record> {
    let owners = config.zones.iter().filter_map(|zone| zone.prepend(&["*", "_dsync"]).ok());
    let endpoint = |rtype| Dsync { rtype, scheme: Dsync::NOTIFY, port: config.port, target: config.endpoint.clone() };
    owners
        .flat_map(|it| {
            [Type::CDS, Type::CSYNC].map(|rtype| Record::new(it.clone(), Type::DSYNC, endpoint(rtype).data()))
        })
        .collect()
}

/// Starts the agent on these sockets. It runs until the set of its tasks is dropped.
pub fn run(config: ParentConfig, udp: Vec<UdpSocket>, tcp: Vec<TcpListener>) -> Result<JoinSet<()>, String> {
    let agent = Arc::new(Agent {
        resolver: Resolver::at(config.resolver).map_err(|error| error.to_string())?,
        inbox: Mutex::new(Inbox::new(config.zones.clone())),
        news: Notify::new(),
        ledger: Mutex::new(Ledger::open(&config.state_dir)?),
        log: Mutex::default(),
        config,
    });
    let mut tasks = JoinSet::new();
    udp.into_iter().for_each(|socket| drop(tasks.spawn(agent.clone().serve_udp(socket))));
    tcp.into_iter().for_each(|listener| drop(tasks.spawn(agent.clone().serve_tcp(listener))));
    tasks.spawn(agent.clone().scan());
    tasks.spawn(agent.work());
    Ok(tasks)
}

impl Agent {
    fn receive(&self, source: IpAddr, message: &[u8]) -> Option<Vec<u8>> {
        self.news.notify_one();
        lock(&self.inbox).receive(Instant::now(), source, message)
    }

    async fn serve_udp(self: Arc<Self>, socket: UdpSocket) {
        let mut buffer = vec![0; 4096];
        loop {
            let Ok((length, source)) = socket.recv_from(&mut buffer).await else { continue };
            if let Some(response) = self.receive(source.ip(), &buffer[..length]) {
                socket.send_to(&response, source).await.ok();
            }
        }
    }

    async fn serve_tcp(self: Arc<Self>, listener: TcpListener) {
        let slots = Arc::new(Semaphore::new(CONNECTIONS_AT_ONCE));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok((stream, source)) = listener.accept().await else {
                sleep(SCAN_PACE).await;
                continue;
            };
            let agent = self.clone();
            tokio::spawn(
                async move { (timeout(CONNECTION_DEADLINE, agent.converse(stream, source.ip())).await, slot) },
            );
        }
    }

    async fn converse(&self, mut stream: TcpStream, source: IpAddr) -> std::io::Result<()> {
        loop {
            let mut message = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut message).await?;
            if let Some(response) = self.receive(source, &message) {
                stream.write_all(&[&(response.len() as u16).to_be_bytes()[..], &response].concat()).await?;
            }
        }
    }

    /// Makes up for notifications that were lost, or never sent.
    async fn scan(self: Arc<Self>) {
        loop {
            let mut children: BTreeSet<_> = lock(&self.ledger).children().collect();
            for zone in &self.config.zones {
                match Primary(&self.config).children(zone).await {
                    Ok(found) => children.extend(found),
                    Err(why) => warn!("the scan covers only the children that were checked before: {why}"),
                }
            }
            for child in children {
                for rtype in [Type::CDS, Type::CSYNC] {
                    lock(&self.inbox).want(Instant::now(), Question::new(child.clone(), rtype));
                }
                self.news.notify_one();
                sleep(SCAN_PACE).await;
            }
            sleep(self.config.scan_interval).await;
        }
    }

    /// Starts each check when it is due.
    async fn work(self: Arc<Self>) {
        let slots = Arc::new(Semaphore::new(CHECKS_AT_ONCE));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let due = lock(&self.inbox).poll(Instant::now());
            let Some(subject) = due else {
                let next = lock(&self.inbox).poll_timeout().unwrap_or(Instant::now() + self.config.scan_interval);
                timeout_at(next.into(), self.news.notified()).await.ok();
                continue;
            };
            let agent = self.clone();
            tokio::spawn(async move {
                let outcome =
                    timeout(CHECK_DEADLINE, agent.check(&subject)).await.unwrap_or(Err("it takes too long".into()));
                if let Some(why) = outcome.as_ref().err().filter(|_| lock(&agent.log).allows(Instant::now())) {
                    warn!("the {} of {} is not taken: {why}", subject.rtype, subject.name.readable());
                }
                lock(&agent.inbox).finish(Instant::now(), subject, outcome.is_err());
                agent.news.notify_one();
                drop(slot);
            });
        }
    }

    async fn check(&self, subject: &Question) -> Result<(), String> {
        let (child, primary) = (&subject.name, Primary(&self.config));
        let zone = lock(&self.inbox).parent_of(child).cloned();
        let Some((zone, (delegation, [ns_ttl, ds_ttl]))) = zone.zip(primary.delegation(child).await?) else {
            debug!("{child} is not delegated");
            return Ok(());
        };
        // With no DS there is nothing to validate by, so the child's servers need not be troubled.
        let may_bootstrap = self.config.may_bootstrap(child);
        if delegation.ds.is_empty() && (subject.rtype == Type::CSYNC || !may_bootstrap) {
            debug!("{child} has no DS");
            return Ok(());
        }
        let mut evidence = gather(&primary, &self.resolver, subject, &delegation.servers).await?;
        let (guard, old, accepted) = if subject.rtype == Type::CDS {
            let old = delegation.ds.iter().map(|ds| Record::new(child.clone(), Type::DS, ds.data())).collect();
            (Type::DS, old, check_cds(&delegation, &evidence, may_bootstrap, unix_time())?)
        } else {
            let mut accepted = check_csync(&delegation, &evidence, unix_time())?;
            if let Some(new) = accepted.as_ref().filter(|it| it.records != delegation.servers) {
                evidence.extend(gather(&primary, &self.resolver, subject, &new.records).await?);
                accepted = check_csync(&delegation, &evidence, unix_time())?;
            }
            (Type::NS, delegation.servers, accepted)
        };
        let Some(accepted) = accepted else { return Ok(()) };
        let is_change = accepted.records != old;
        // The first sight of an unchanged set also counts, so that what came before it cannot be played again.
        if is_change || !lock(&self.ledger).knows(subject) {
            lock(&self.ledger).admit(subject, accepted.signed_at)?;
        }
        if is_change {
            let ttl = if guard == Type::DS { ds_ttl } else { ns_ttl };
            primary.replace(&zone, &Question::new(child.clone(), guard), &old, &accepted.records, ttl).await?;
            info!("the {guard} set of {} is now {}", child.readable(), describe(child, guard, &accepted.records));
        }
        Ok(())
    }
}

fn describe(child: &Name, rtype: Type, records: &BTreeSet<Record>) -> String {
    let own = records.iter().filter(|record| record.rtype == rtype && record.name == *child);
    own.map(Record::data_text).collect::<Vec<_>>().join(", ")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
