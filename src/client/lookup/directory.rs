//! Finds the DNS Push servers for thousands of names with one look-up for each domain, and remembers them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};
use tokio::time::timeout_at;

use super::discovery::{Discovery, PUSH, Target};
use crate::client::{Error, Name, Resolver};
use crate::support::lock;
use crate::wire::Rcode;

/// How long the outcome of a look-up stands for all who ask.
pub(crate) const LIFETIME: Duration = Duration::from_secs(3);
/// How long a look-up is awaited when an earlier one has named servers. The resolver may have died with one of them.
const PATIENCE: Duration = Duration::from_millis(250);
const MAX_DOMAINS: usize = 1024;
const MAX_IN_FLIGHT: usize = 32;

/// What one resolver says of the servers of zones.
#[derive(Debug)]
pub(crate) struct Directory {
    /// Without it, the system's resolver is asked.
    pub server: Option<SocketAddr>,
    /// Whether the answers must be validated, and TLSA records looked up.
    pub is_dane: bool,
    lookups: Mutex<HashMap<Name, Lookup>>,
    slots: Arc<Semaphore>,
}

/// A zone and its servers, in the order to try them.
#[derive(Clone, Debug)]
pub(crate) struct Servers {
    pub zone: Name,
    pub targets: Vec<Target>,
}

#[derive(Clone, Debug)]
struct Lookup {
    started: Instant,
    /// What the last look-up that worked has found.
    known: Option<Servers>,
    outcome: watch::Receiver<Option<LookupOutcome>>,
}

#[derive(Debug)]
struct LookupOutcome {
    found: Result<Servers, Error>,
    expires: Instant,
}

impl Directory {
    pub fn new(server: Option<SocketAddr>, is_dane: bool) -> Self {
        Self { server, is_dane, lookups: Mutex::default(), slots: Arc::new(Semaphore::new(MAX_IN_FLIGHT)) }
    }

    /// The servers of the zone that holds `domain`. While the resolver fails, they are those that it last named.
    pub(in crate::client) async fn servers(&self, domain: &Name) -> Result<Servers, Error> {
        let Lookup { started, known, mut outcome } = self.lookup(domain)?;
        let finish = async {
            let outcome = outcome.wait_for(Option::is_some).await;
            let found = outcome.ok().and_then(|outcome| Some(outcome.as_ref()?.found.clone()));
            found.unwrap_or_else(|| Err(Error::unavailable("the resolver", "the look-up was stopped")))
        };
        let Some(mut known) = known else { return finish.await };
        match timeout_at((started + PATIENCE).into(), finish).await {
            Ok(Ok(servers)) => Ok(servers),
            // A proxy that is starting may not have the zone yet, and would send a subscriber away for minutes.
            Ok(Err(error @ Error::Refused { rcode, .. })) if Rcode(rcode) == Rcode::REFUSED => {
                let refuser = self.server.map(|server| server.ip());
                known.targets.retain(|target| target.addresses.iter().all(|address| Some(address.ip()) != refuser));
                if known.targets.is_empty() { Err(error) } else { Ok(known) }
            }
            Ok(Err(_)) | Err(_) => Ok(known),
        }
    }

    /// The look-up for `domain` that is under way or fresh, or else a new one.
    fn lookup(&self, domain: &Name) -> Result<Lookup, Error> {
        let (now, mut lookups) = (Instant::now(), lock(&self.lookups));
        let mut known = None;
        if let Some(last) = lookups.get(domain) {
            match &*last.outcome.borrow() {
                Some(outcome) if outcome.expires <= now => known = outcome.found.clone().ok().or(last.known.clone()),
                _ => return Ok(last.clone()),
            }
        } else if lookups.len() >= MAX_DOMAINS {
            lookups.retain(|_, lookup| lookup.outcome.borrow().as_ref().is_none_or(|outcome| now < outcome.expires));
            if lookups.len() >= MAX_DOMAINS {
                return Err(Error::Setup(format!("over {MAX_DOMAINS} domains are being looked up at once")));
            }
        }
        let (sender, outcome) = watch::channel(None);
        let lookup = Lookup { started: now, known: known.clone(), outcome };
        lookups.insert(domain.clone(), lookup.clone());
        let (slots, search) = (self.slots.clone(), search(self.server, self.is_dane, domain.clone(), known));
        tokio::spawn(async move {
            let _slot = slots.acquire().await;
            let found = search.await;
            sender.send_replace(Some(LookupOutcome { found, expires: Instant::now() + LIFETIME }));
        });
        Ok(lookup)
    }
}

/// The system's resolver is read each time, as it may change while a daemon runs.
async fn search(
    server: Option<SocketAddr>,
    is_dane: bool,
    domain: Name,
    known: Option<Servers>,
) -> Result<Servers, Error> {
    let discovery = Discovery::new(Resolver::at(server)?, is_dane);
    let zone = discovery.zone_of(&domain).await?;
    let mut targets = discovery.targets(&zone, PUSH).await?;
    let before = known.map(|known| known.targets).unwrap_or_default();
    let rank = |target: &Target| before.iter().position(|old| (&old.name, old.port) == (&target.name, target.port));
    // A new draw among the same servers would open a session with each in turn.
    if targets.iter().all(|target| rank(target).is_some()) {
        targets.sort_by_key(rank);
    }
    for target in targets.iter_mut().filter(|target| target.addresses.is_empty()) {
        if let Some(rank) = rank(target) {
            target.addresses.clone_from(&before[rank].addresses);
        }
    }
    if targets.is_empty() { Err(Error::NoPush(zone)) } else { Ok(Servers { zone, targets }) }
}

/// The domain whose zone holds `name`, which is that of a browse, an instance or a host.
pub(crate) fn domain_of(name: &Name) -> Name {
    let is_protocol = |name: &Name| {
        name.labels().next().is_some_and(|label| [b"_tcp", b"_udp"].iter().any(|it| label.eq_ignore_ascii_case(*it)))
    };
    let protocol = std::iter::successors(Some(name.clone()), Name::parent).filter(is_protocol).last();
    protocol.as_ref().unwrap_or(name).parent().unwrap_or_else(Name::root)
}
