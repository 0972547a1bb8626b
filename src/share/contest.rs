//! The same name on two links is a move or a twin. Asking both tells which.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog::Catalog;
use super::key::{Key, ServiceId};
use crate::remote::State;
use crate::support::Timers;
use crate::wire::Record;
use crate::zone::{LinkId, Site};

/// How often a party that has not answered is asked.
const ASK_INTERVAL: Duration = Duration::from_secs(1);
/// A link that has nothing cached and is silent for this long has no such device.
const SILENCE: Duration = Duration::from_secs(3);
/// Twins have both answered within this time, in which no device moves.
const TOGETHER: Duration = Duration::from_secs(2);
/// Another proxy gives a disputed device ten seconds to answer, and tells us only if it does not.
const REMOTE_VERDICT: Duration = Duration::from_secs(12);
/// A contest that nobody has looked at for this long starts afresh.
const ABANDONED: Duration = Duration::from_secs(30);

/// A name, the link that has it, and the link that wants it too. A remote's service has its domain for a link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Parties {
    pub key: Key,
    pub holder: LinkId,
    pub rival: LinkId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Open,
    /// Both are alive.
    Twins,
    /// The holder is gone.
    Moved,
}

#[derive(Debug)]
struct Contest {
    since: Instant,
    next_ask: Instant,
    /// When the services of remotes among the parties were disputed.
    disputed: Option<Instant>,
    are_twins: bool,
}

#[derive(Debug, Default)]
pub(super) struct Contests {
    open: BTreeMap<Parties, Contest>,
    expiry: Timers<Parties>,
}

impl Contests {
    /// How the contest between `parties` stands. This starts it, and asks the links as long as it is open.
    pub fn outcome(&mut self, now: Instant, site: &mut Site, catalog: &Catalog, parties: &Parties) -> Outcome {
        self.expiry.set(parties.clone(), now + ABANDONED);
        let contest = self.open.entry(parties.clone()).or_insert(Contest {
            since: now,
            next_ask: now,
            disputed: None,
            are_twins: false,
        });
        let Parties { key, holder, rival } = parties;
        let may_answer = site.link(holder).map_or(site.remotes().next().is_some(), |link| link.engine.is_up());
        let is_absent =
            evidence(site, holder, key).is_empty() && remote_services(catalog, holder, key).next().is_none();
        if is_absent && (!may_answer || contest.since + SILENCE <= now) {
            self.end(parties);
            return Outcome::Moved;
        }
        let is_proof = |&(_, heard): &(_, Instant)| heard > contest.since && now < heard + TOGETHER;
        // A remote's service cannot be asked as quickly. One that has just come is alive, and so is one that outlasts
        // a dispute.
        let is_alive = |id: &ServiceId| {
            let is_new = catalog.get(id).is_some_and(|listing| contest.since < listing.listed_at + TOGETHER);
            let is_up = site.remote(&id.link).is_some_and(|remote| matches!(remote.state().0, State::Up(_)));
            is_new || (is_up && contest.disputed.is_some_and(|at| at + REMOTE_VERDICT <= now))
        };
        let mut unproven = vec![holder, rival];
        unproven.retain(|link| !is_configured(site, link, key));
        unproven.retain(|link| !evidence(site, link, key).iter().any(is_proof));
        unproven.retain(|link| !remote_services(catalog, link, key).any(is_alive));
        if contest.disputed.is_none() {
            let mut is_sent = true;
            for id in [holder, rival].into_iter().flat_map(|link| remote_services(catalog, link, key)) {
                is_sent &= id.remote_name().is_some_and(|name| site.dispute_remote_service(now, &id.link, &name));
            }
            contest.disputed = is_sent.then_some(now);
        }
        contest.are_twins |= unproven.is_empty();
        if contest.are_twins {
            return Outcome::Twins;
        }
        if contest.next_ask <= now {
            contest.next_ask = now + ASK_INTERVAL;
            for link in unproven {
                ask(now, site, link, key);
            }
        }
        Outcome::Open
    }

    pub fn end(&mut self, parties: &Parties) {
        self.open.remove(parties);
        self.expiry.set(parties.clone(), None);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiry.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(parties) = self.expiry.pop(now) {
            self.open.remove(&parties);
        }
    }
}

/// The cached records by which a device on `link` shows that it has the name `key`, each with when it was heard.
pub(super) fn evidence(site: &Site, link: &LinkId, key: &Key) -> Vec<(Arc<Record>, Instant)> {
    let Some(link) = site.link(link) else { return Vec::new() };
    let questions = key.questions();
    let answers = questions.iter().flat_map(|question| link.engine.cache().answers(question));
    answers.map(|(record, entry)| (record.clone(), entry.heard())).collect()
}

/// Whether a `[[service]]` of `link` has the name `key`. It needs no proof of life.
fn is_configured(site: &Site, link: &LinkId, key: &Key) -> bool {
    let Some(link) = site.link(link) else { return false };
    key.questions().iter().any(|question| link.engine.cache().is_closed(&question.name))
}

/// Has `link` asked for `key`. What is cached goes unless it is heard.
fn ask(now: Instant, site: &mut Site, link: &LinkId, key: &Key) {
    let cached = evidence(site, link, key);
    let Some(engine) = site.engine(link) else { return };
    for (record, _) in &cached {
        engine.reconfirm(now, record);
    }
    if cached.is_empty() {
        for question in key.questions() {
            engine.ask_once(now, &question);
        }
    }
}

/// The services of remotes that have the name `key` in the domain `home`.
fn remote_services<'a>(
    catalog: &'a Catalog,
    home: &'a LinkId,
    key: &Key,
) -> impl Iterator<Item = &'a ServiceId> + use<'a> {
    catalog.named(key).filter(move |id| id.domain.is_some() && id.home() == *home)
}
