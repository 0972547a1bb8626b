//! When a rollover moves on.
//!
//! A wait is measured by the monotonic clock, and the key file holds how much of it is over. The wall clock has no
//! say, as a router's may be wrong by decades and be set at any moment. Time with the proxy down is not counted.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Key, Keyring, Stage};
use crate::wire::{Ds, Name};

/// How long the new key is served before the parent hears of it: more than its TTL.
const PUBLICATION: Duration = Duration::from_secs(15);

/// What was seen of one zone's delegation.
#[derive(Clone, Debug)]
pub struct Observation {
    pub zone: Name,
    /// The parent's DS set and its TTL, if it could be had.
    pub ds: Option<(Vec<Ds>, u32)>,
    /// The peers that answered, and do not serve the new key.
    pub lagging: Vec<Name>,
    /// The peers that did not answer.
    pub silent: Vec<Name>,
}

/// Measures the waits of a rollover for one run of the proxy.
#[derive(Debug, Default)]
pub struct Stopwatch {
    /// When it last moved the keys on, and how it left them.
    last: Option<(Instant, Keyring)>,
}

/// What keeps a stage from ending, each in words that follow "waiting for".
#[derive(Default)]
struct Obstacles {
    /// Someone was seen to be behind, so the wait starts again.
    behind: Vec<String>,
    /// Something could not be seen. That neither starts a wait, nor starts it again, nor lets it end.
    unknown: Vec<String>,
}

impl Stopwatch {
    /// Moves `keyring` on as far as a look at every zone, which ended at `now`, allows.
    pub fn advance(&mut self, now: Instant, keyring: &mut Keyring, seen: &[Observation]) {
        let elapsed = match &self.last {
            Some((then, left)) if left == keyring => now.saturating_duration_since(*then),
            // A file that came from a peer has had this time counted there.
            _ => Duration::ZERO,
        };
        keyring.note_parents(seen);
        keyring.advance(elapsed, seen);
        self.last = Some((now, keyring.clone()));
    }
}

impl Keyring {
    /// How long it is until the rollover moves on, if nothing changes.
    pub fn deadline(&self) -> Option<Duration> {
        let (_, stage) = self.rollover.as_ref()?;
        let wait = match (stage, self.waited_ms) {
            (Stage::Published, Some(_)) => PUBLICATION,
            // Twice the TTL leaves as much again for the parent's secondaries to follow.
            (Stage::Retiring, _) => 2 * Duration::from_secs(self.ds_ttl.into()),
            _ => return None,
        };
        Some(wait.saturating_sub(Duration::from_millis(self.waited_ms.unwrap_or(0))))
    }

    fn note_parents(&mut self, seen: &[Observation]) {
        for observation in seen {
            let Some((set, ttl)) = &observation.ds else { continue };
            if set.is_empty() {
                self.secured.remove(&observation.stored_name());
            } else {
                self.secured.insert(observation.stored_name());
                self.ds_ttl = self.ds_ttl.max(*ttl);
            }
        }
    }

    fn advance(&mut self, elapsed: Duration, seen: &[Observation]) {
        let Some((new, stage)) = self.rollover.clone() else { return };
        if let Some(waited) = &mut self.waited_ms {
            *waited = waited.saturating_add(elapsed.as_millis() as u64);
        }
        let Obstacles { behind, unknown } = match stage {
            Stage::Published => obstacles_at_peers(seen),
            Stage::Submitted | Stage::Retiring => self.obstacles_at_parents(&new, seen),
        };
        self.waiting_for = [&behind[..], &unknown[..]].concat();
        let is_over = self.deadline() == Some(Duration::ZERO);
        let (stage, waited_ms) = match stage {
            Stage::Published if !behind.is_empty() => (Stage::Published, None),
            _ if !behind.is_empty() => (Stage::Submitted, None),
            _ if !unknown.is_empty() => return,
            Stage::Published if is_over => (Stage::Submitted, None),
            Stage::Submitted => (Stage::Retiring, Some(0)),
            Stage::Retiring if is_over => return self.finish(),
            Stage::Published | Stage::Retiring => (stage, self.waited_ms.or(Some(0))),
        };
        self.rollover = Some((new, stage));
        self.waited_ms = waited_ms;
    }

    fn obstacles_at_parents(&self, new: &Key, seen: &[Observation]) -> Obstacles {
        let mut obstacles = Obstacles::default();
        let mut is_taken_anywhere = false;
        for Observation { zone, ds, .. } in seen {
            match ds {
                None => obstacles.unknown.push(format!("an answer about the DS of {}", zone.readable())),
                Some((set, _)) if set.is_empty() => {}
                Some((set, _)) if set.iter().any(|ds| new.has_ds(zone, ds)) => is_taken_anywhere = true,
                Some(_) => obstacles.behind.push(format!("the parent of {} to take the new DS", zone.readable())),
            }
        }
        let served: Vec<_> = seen.iter().map(Observation::stored_name).collect();
        let away = self.secured.iter().filter(|zone| !served.contains(zone));
        obstacles.unknown.extend(away.map(|zone| format!("{zone} to be served again")));
        // With no DS anywhere, whoever validates has the old key as a trust anchor.
        if !is_taken_anywhere && obstacles.behind.is_empty() && obstacles.unknown.is_empty() {
            obstacles.behind.push("any parent to publish a DS".to_owned());
        }
        obstacles
    }
}

impl Observation {
    /// The zone as the key file names it.
    fn stored_name(&self) -> String {
        self.zone.to_lowercase().readable()
    }

    fn is_insecure(&self) -> bool {
        self.ds.as_ref().is_some_and(|(set, _)| set.is_empty())
    }
}

/// Peers may differ in their zones, so while any has a DS, one that has none holds nothing up.
fn obstacles_at_peers(seen: &[Observation]) -> Obstacles {
    let are_all_insecure = seen.iter().all(Observation::is_insecure);
    let (mut behind, mut unknown) = (BTreeMap::new(), BTreeMap::new());
    for observation in seen.iter().filter(|observation| are_all_insecure || !observation.is_insecure()) {
        let zone = observation.zone.readable();
        for peer in observation.lagging.iter().map(Name::readable) {
            let what = format!("{peer} to serve the new key in {zone}; copy the key file there");
            // With no answer about its DS, the zone may be one that does not count.
            let list = if observation.ds.is_some() { &mut behind } else { &mut unknown };
            list.insert(peer, what);
        }
        for peer in observation.silent.iter().map(Name::readable) {
            let what = format!("{peer} to answer for {zone}");
            unknown.insert(peer, what);
        }
    }
    Obstacles { behind: behind.into_values().collect(), unknown: unknown.into_values().collect() }
}
