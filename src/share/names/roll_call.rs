//! Asking a device again and again, to learn whether it is there. Two that keep answering at once are two devices.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::remote::State;
use crate::share::id::ServiceId;
use crate::share::label::questions_for;
use crate::site::{LinkId, Sources};
use crate::support::Timers;
use crate::wire::{Name, Record};

/// A little over the second that a device leaves between two answers (RFC 6762 §6).
const ASK_INTERVAL: Duration = Duration::from_millis(1050);
/// A device is present when it has been answering for `STREAK` with no longer pause than `MAX_PAUSE`. One that roams
/// falls silent on its old link before it can be present on the new.
const STREAK: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_millis(1500);
/// On a link that is too busy or lossy for that, it is enough to outlast this. A silent record leaves in ten seconds.
const OUTLASTED: Duration = Duration::from_secs(30);
/// A link that has nothing cached and is silent for this long has no such device.
const SILENCE: Duration = Duration::from_secs(3);
/// Another proxy gives a disputed device ten seconds to answer, and tells us only if it does not.
const REMOTE_VERDICT: Duration = Duration::from_secs(12);
/// A call that nobody has looked at for this long starts afresh.
const ABANDONED: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::share) enum Presence {
    Unsure,
    Present,
    Gone,
}

#[derive(Debug)]
struct Call {
    since: Instant,
    next_ask: Instant,
    /// The first and the last of the answers that have come with no long pause.
    streak: Option<(Instant, Instant)>,
    /// When a remote's service was disputed.
    disputed: Option<Instant>,
}

/// The calls, each for a name on a link or in another router's domain.
#[derive(Debug, Default)]
pub(in crate::share) struct RollCall {
    calls: BTreeMap<(LinkId, Name), Call>,
    expiry: Timers<(LinkId, Name)>,
}

impl RollCall {
    /// Whether the device of a listed service is there. It is asked as long as this is called.
    pub fn of_service(&mut self, now: Instant, sources: &mut Sources, id: &ServiceId) -> Presence {
        let Some(name) = id.remote_name() else { return self.of_name(now, sources, &id.link, &id.instance) };
        let call = self.call(now, &id.home(), &id.instance);
        if !sources.remote(&id.link).is_some_and(|remote| matches!(remote.state().0, State::Up(_))) {
            call.disputed = None;
        } else if call.disputed.is_none() && sources.dispute_remote_service(now, &id.link, &name) {
            call.disputed = Some(now);
        }
        if call.disputed.is_some_and(|at| at + REMOTE_VERDICT <= now) { Presence::Present } else { Presence::Unsure }
    }

    /// The same for whatever has `name` at `home`.
    pub fn of_name(&mut self, now: Instant, sources: &mut Sources, home: &LinkId, name: &Name) -> Presence {
        let call = self.call(now, home, name);
        let Some(link) = sources.link(home) else {
            // It is not listed, but a remote that has only just been reached may yet list it.
            let is_awaited = sources.remotes().next().is_some() && now < call.since + SILENCE;
            let is_connecting = sources.remotes().any(|remote| matches!(remote.state().0, State::Connecting));
            return if is_awaited || (is_connecting && now < call.since + OUTLASTED) {
                Presence::Unsure
            } else {
                Presence::Gone
            };
        };
        let records = evidence(sources, home, name);
        if questions_for(name).iter().any(|question| link.engine.cache().is_closed(&question.name)) {
            return Presence::Present;
        }
        if records.is_empty() && (!link.engine.is_up() || call.since + SILENCE <= now) {
            return Presence::Gone;
        }
        if let Some(heard) = records.iter().map(|&(_, heard)| heard).max().filter(|&heard| heard >= call.since) {
            let first = call.streak.filter(|&(_, last)| heard <= last + MAX_PAUSE).map_or(heard, |(first, _)| first);
            call.streak = Some((first, heard));
        }
        if call.next_ask <= now {
            call.next_ask = now + ASK_INTERVAL;
            ask(now, sources, home, name);
        }
        let is_answering = call.streak.is_some_and(|(first, last)| first + STREAK <= last && now < last + MAX_PAUSE);
        if is_answering || call.since + OUTLASTED <= now { Presence::Present } else { Presence::Unsure }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiry.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(key) = self.expiry.pop(now) {
            self.calls.remove(&key);
        }
    }

    fn call(&mut self, now: Instant, home: &LinkId, name: &Name) -> &mut Call {
        let key = (home.clone(), name.clone());
        self.expiry.set(key.clone(), now + ABANDONED);
        self.calls.entry(key).or_insert(Call { since: now, next_ask: now, streak: None, disputed: None })
    }
}

/// The cached records by which a device on `link` shows that it has `name`, each with when it was heard.
pub(in crate::share) fn evidence(sources: &Sources, link: &LinkId, name: &Name) -> Vec<(Arc<Record>, Instant)> {
    let Some(link) = sources.link(link) else { return Vec::new() };
    let questions = questions_for(name);
    let answers = questions.iter().flat_map(|question| link.engine.cache().answers(question));
    answers.map(|(record, entry)| (record.clone(), entry.heard())).collect()
}

/// Has the device of `id` asked for once, so that it leaves in ten seconds if it is gone.
pub(in crate::share) fn verify(now: Instant, sources: &mut Sources, id: &ServiceId) {
    match id.remote_name() {
        Some(name) => drop(sources.dispute_remote_service(now, &id.link, &name)),
        None => ask(now, sources, &id.link, &id.instance),
    }
}

/// Has `link` asked for `name`. What is cached goes unless it is heard.
pub(in crate::share) fn ask(now: Instant, sources: &mut Sources, link: &LinkId, name: &Name) {
    let cached = evidence(sources, link, name);
    let Some(engine) = sources.wake(link) else { return };
    for (record, _) in &cached {
        engine.call(now, record);
    }
    if cached.is_empty() {
        for question in questions_for(name) {
            engine.ask_once(now, &question);
        }
    }
}
