//! The agent at work: its sockets, its checks and its scan.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout, timeout_at};
use tracing::{debug, info, warn};

use super::fetch::gather;
use super::ledger::Ledger;
use super::primary::Primary;
use super::refusal::{BOGUS, ChildRefusal, PROHIBITED, UNREACHABLE};
use super::{Bootstrap, Delegation, Ending, Inbox, Notice, check_cds, check_csync};
use crate::client::Resolver;
use crate::config::ParentConfig;
use crate::delegation::unix_time;
use crate::net::tcp;
use crate::net::udp::Udp;
use crate::support::{Throttle, lock};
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
    /// Apart, so that notifications of made-up names cannot crowd out the faults.
    policy_log: Mutex<Throttle>,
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

/// Starts the agent on these sockets, and returns the tasks that must not end.
pub(crate) fn run(config: ParentConfig, udp: Vec<Udp>, tcp: Vec<TcpListener>) -> Result<JoinSet<()>, String> {
    let agent = Arc::new(Agent {
        resolver: Resolver::at(config.resolver).map_err(|error| error.to_string())?,
        inbox: Mutex::new(Inbox::new(config.zones.clone())),
        news: Notify::new(),
        ledger: Mutex::new(Ledger::open(&config.state_dir)?),
        log: Mutex::default(),
        policy_log: Mutex::default(),
        config,
    });
    let mut tasks = JoinSet::new();
    for socket in udp {
        let agent = agent.clone();
        thread::Builder::new().spawn(move || agent.serve_udp(&socket)).map_err(|it| format!("cannot listen: {it}"))?;
    }
    for listener in tcp {
        tasks.spawn(agent.clone().serve_tcp(listener));
    }
    tasks.spawn(agent.clone().scan());
    tasks.spawn(agent.work());
    Ok(tasks)
}

impl Agent {
    fn receive(&self, source: IpAddr, message: &[u8]) -> Option<Vec<u8>> {
        let response = lock(&self.inbox).receive(Instant::now(), source, message);
        self.news.notify_one();
        response
    }

    fn serve_udp(&self, socket: &Udp) {
        socket.run(|requests| {
            for &mut (path, message) in requests {
                if let Some(response) = self.receive(path.peer.ip(), message) {
                    socket.send(path.local, &[(path, response)]);
                }
            }
        })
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
            let message = tcp::receive(&mut stream).await?;
            if let Some(response) = self.receive(source, &message) {
                tcp::send(&mut stream, &response).await?;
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
            let Some((subject, notice)) = due else {
                let next = lock(&self.inbox).poll_timeout().unwrap_or(Instant::now() + self.config.scan_interval);
                timeout_at(next.into(), self.news.notified()).await.ok();
                continue;
            };
            let agent = self.clone();
            tokio::spawn(async move {
                let mut channel = None;
                let outcome = timeout(CHECK_DEADLINE, agent.check(&subject, notice.as_ref(), &mut channel)).await;
                let refusal = outcome.unwrap_or(Err("it takes too long".to_owned().into())).err();
                if let Some(refusal) = &refusal {
                    agent.log(&subject, refusal, notice.as_ref());
                }
                let report = refusal.as_ref().zip(channel).and_then(|(it, channel)| it.report(&subject, &channel));
                let ending = match refusal {
                    Some(refusal) if !refusal.is_policy() => Ending::Failed,
                    _ => Ending::Settled,
                };
                lock(&agent.inbox).finish(Instant::now(), subject, ending);
                agent.news.notify_one();
                if let Some(report) = report {
                    agent.resolver.ask(&report).await.ok();
                }
                drop(slot);
            });
        }
    }

    /// A scan meets every unsigned child, which is no news.
    fn log(&self, subject: &Question, refusal: &ChildRefusal, notice: Option<&Notice>) {
        // A scan and a notification may spell one name differently.
        let child = subject.name.to_lowercase().readable();
        let line = format!("the {} of {child} is not taken: {}", subject.rtype, refusal.why);
        match refusal.is_policy() {
            false if lock(&self.log).allows(Instant::now()) => warn!("{line}"),
            true if notice.is_some() && lock(&self.policy_log).allows(Instant::now()) => info!("{line}"),
            _ => debug!("{line}"),
        }
    }

    /// Sets `channel` to that of `notice`, once the delegation has shown it to be the child's own (RFC 9859 §4.2.1).
    async fn check(
        &self,
        subject: &Question,
        notice: Option<&Notice>,
        channel: &mut Option<Name>,
    ) -> Result<(), ChildRefusal> {
        let (child, prohibited) = (&subject.name, |why: &str| ChildRefusal { code: PROHIBITED, why: why.to_owned() });
        let zone = lock(&self.inbox).parent_of(child).cloned().ok_or_else(|| prohibited("it is in none of `zones`"))?;
        let Some((delegation, ttls)) = Primary(&self.config).delegation(&zone, child).await? else {
            return Err(prohibited("the primary does not delegate it, or serves it too"));
        };
        let is_own = |it: &Name| delegation.servers.iter().filter_map(|ns| ns.data.target()).any(|ns| it.is_within(ns));
        *channel = notice.and_then(|it| it.channel.clone()).filter(is_own);
        if !delegation.ds.is_empty() {
            lock(&self.ledger).note_ds(child)?;
        }
        let has_had_ds = lock(&self.ledger).has_had_ds(child);
        // With no DS there is nothing to validate by, so the child's servers need not be troubled.
        match (delegation.ds.is_empty(), subject.rtype) {
            (true, Type::CSYNC) => Err(prohibited("it has no DS to validate by")),
            (true, _) if has_had_ds => {
                Err(prohibited("its DS was removed; to secure it again, add its DS to the parent zone by hand"))
            }
            (true, _) if !self.config.may_bootstrap(child) => {
                Err(prohibited("it has no DS yet, and `bootstrap` does not list it"))
            }
            _ => self.follow(&zone, subject, delegation, ttls).await,
        }
    }

    /// Makes `delegation` what the child asks for, if that is to be believed.
    async fn follow(
        &self,
        zone: &Name,
        subject: &Question,
        delegation: Delegation,
        [ns_ttl, ds_ttl]: [u32; 2],
    ) -> Result<(), ChildRefusal> {
        let (child, primary, bogus) = (&subject.name, Primary(&self.config), ChildRefusal::with(BOGUS));
        let gather = async |servers: &BTreeSet<Record>| {
            gather(&primary, &self.resolver, subject, servers).await.map_err(ChildRefusal::with(UNREACHABLE))
        };
        let mut evidence = gather(&delegation.servers).await?;
        let (guard, old, accepted) = if subject.rtype == Type::CDS {
            let old = delegation.ds.iter().map(|ds| Record::new(child.clone(), Type::DS, ds.data())).collect();
            let bootstrap = if self.config.may_bootstrap(child) { Bootstrap::Allowed } else { Bootstrap::Refused };
            (Type::DS, old, check_cds(&delegation, &evidence, bootstrap, unix_time()).map_err(&bogus)?)
        } else {
            let mut accepted = check_csync(&delegation, &evidence, unix_time()).map_err(&bogus)?;
            if let Some(new) = accepted.as_ref().filter(|it| it.records != delegation.servers) {
                evidence.extend(gather(&new.records).await?);
                accepted = check_csync(&delegation, &evidence, unix_time()).map_err(&bogus)?;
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
            primary.replace(zone, &Question::new(child.clone(), guard), &old, &accepted.records, ttl).await?;
            info!("the {guard} set of {} is now {}", child.readable(), describe(child, guard, &accepted.records));
            if delegation.ds.is_empty() {
                lock(&self.ledger).note_ds(child)?;
                // Its name servers could not be followed until now.
                lock(&self.inbox).want(Instant::now(), Question::new(child.clone(), Type::CSYNC));
            }
        }
        Ok(())
    }
}

fn describe(child: &Name, rtype: Type, records: &BTreeSet<Record>) -> String {
    let own = records.iter().filter(|record| record.rtype == rtype && record.name == *child);
    own.map(Record::data_text).collect::<Vec<_>>().join(", ")
}
