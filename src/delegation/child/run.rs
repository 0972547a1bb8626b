//! Keeps every zone's delegation up to date, round after round.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::served::Served;
use super::survey::{Comparison, Survey, survey};
use super::{NotifyError, PATIENT, Reminders, find_endpoint, notify};
use crate::client::Resolver;
use crate::delegation::key_file::KeyFile;
use crate::dnssec::{Keyring, Stopwatch};
use crate::wire::{Question, Type};

/// The pause after a round that left something to do. It doubles each time.
const PAUSES: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));
/// The pause when all is as it should be.
const REST: Duration = Duration::from_secs(3600);
/// The time between two notifications.
const PACE: Duration = Duration::from_millis(100);
const SURVEYS_AT_ONCE: usize = 8;
const NOTIFICATIONS_AT_ONCE: usize = 64;

/// What a round leaves to do.
enum Unfinished {
    Nothing,
    /// Another round, and how long the rollover still waits.
    Work {
        deadline: Option<Duration>,
    },
}

#[derive(Default)]
struct Maintainer {
    reminders: Reminders,
    stopwatch: Stopwatch,
    notifications: JoinSet<()>,
    /// What has been logged, so that it is logged once.
    complaints: BTreeSet<String>,
}

/// Notifies the parents and moves the rollover in `file` on, while `served` is something. Ends with its sender.
pub async fn maintain(mut served: watch::Receiver<Option<Served>>, file: KeyFile) {
    let (mut maintainer, mut pause, mut before) = (Maintainer::default(), PAUSES.0, None);
    loop {
        let now = served.borrow_and_update().clone();
        let mut wait = REST;
        if let Some(now) = &now {
            maintainer.forget_outdated(before.as_ref(), now);
            if let Unfinished::Work { deadline } = maintainer.round(now, &file).await {
                let remaining = deadline.filter(|remaining| !remaining.is_zero());
                wait = remaining.map_or(pause, |remaining| pause.min(remaining));
            }
        } else {
            maintainer.stopwatch = Stopwatch::default();
        }
        before = now;
        pause = match timeout(wait, served.changed()).await {
            Ok(Ok(())) => PAUSES.0,
            Ok(Err(_)) => return,
            Err(_) => (pause * 2).min(PAUSES.1),
        };
    }
}

impl Maintainer {
    /// What has changed is news to the parent, however lately it was notified.
    fn forget_outdated(&mut self, before: Option<&Served>, now: &Served) {
        self.reminders.retain(|subject| {
            before.is_some_and(|before| match subject.rtype {
                _ if !now.zones.contains(&subject.name) => false,
                Type::CDS => before.keyring.anchor() == now.keyring.anchor(),
                _ => (&before.hostname, &before.peers) == (&now.hostname, &now.peers),
            })
        });
    }

    async fn round(&mut self, served: &Served, file: &KeyFile) -> Unfinished {
        let resolver = match Resolver::at(served.resolver) {
            Ok(resolver) => resolver,
            Err(error) => {
                self.complain(error.to_string());
                return Unfinished::Work { deadline: None };
            }
        };
        let (shared, slots, mut surveys) =
            (Arc::new(served.clone()), Arc::new(Semaphore::new(SURVEYS_AT_ONCE)), JoinSet::new());
        for zone in served.zones.clone() {
            let (resolver, served, slots) = (resolver.clone(), shared.clone(), slots.clone());
            surveys.spawn(async move {
                let _slot = slots.acquire().await;
                survey(&resolver, &served, &zone).await
            });
        }
        let (mut seen, mut is_settled) = (Vec::new(), true);
        while let Some(Ok(Survey { observation, comparisons, failure })) = surveys.join_next().await {
            is_settled &= failure.is_none() && comparisons.iter().all(|comparison| !comparison.differs);
            if let Some(failure) = failure {
                self.complain(failure);
            }
            for Comparison { subject, differs, lagging } in comparisons {
                if let Some(peer) = lagging.first() {
                    let what = if subject.rtype == Type::CDS { "our keys" } else { "our list of name servers" };
                    self.complain(format!("parents are not notified until the peer {} serves {what}", peer.readable()));
                } else if self.reminders.is_due(Instant::now(), &subject, differs) {
                    self.notify(&resolver, subject).await;
                }
            }
            seen.push(observation);
        }
        seen.sort_by(|a, b| a.zone.cmp(&b.zone));
        // What was seen says nothing about keys that were put in the file meanwhile.
        let is_served = |it: &Keyring| it.keys().eq(served.keyring.keys()) && it.stage() == served.keyring.stage();
        match file.update(|keyring| {
            if is_served(keyring) {
                self.stopwatch.advance(Instant::now(), keyring, &seen);
            }
        }) {
            Ok(keyring) if is_settled && keyring.rollover.is_none() => Unfinished::Nothing,
            Ok(keyring) => Unfinished::Work { deadline: keyring.deadline() },
            Err(error) => {
                self.complain(error.to_string());
                Unfinished::Work { deadline: None }
            }
        }
    }

    async fn notify(&mut self, resolver: &Resolver, subject: Question) {
        let endpoint = match find_endpoint(resolver, &subject).await {
            Ok(endpoint) => endpoint,
            Err(error @ (NotifyError::NoDsync(_) | NotifyError::NoEndpoint(..))) => {
                return self.complain(format!("{error}, so `linkzone delegation` must be pasted there by hand"));
            }
            Err(error) => {
                self.reminders.retain(|other| *other != subject);
                return self.complain(error.to_string());
            }
        };
        while self.notifications.try_join_next().is_some() {}
        if self.notifications.len() >= NOTIFICATIONS_AT_ONCE {
            self.notifications.join_next().await;
        }
        let resolver = resolver.clone();
        self.notifications.spawn(async move {
            let what = format!("NOTIFY({}) for {}", subject.rtype, subject.name.readable());
            match notify(&resolver, &endpoint, &subject, PATIENT).await {
                Ok(address) => info!("{what} was acknowledged by {address}"),
                Err(error) => warn!("{what} failed: {error}"),
            }
        });
        sleep(PACE).await;
    }

    fn complain(&mut self, complaint: String) {
        const MAX_COMPLAINTS: usize = 4096;
        if self.complaints.len() < MAX_COMPLAINTS && self.complaints.insert(complaint.clone()) {
            warn!("{complaint}");
        }
    }
}
