//! Tells systemd how the daemon is doing. With no systemd, all of this does nothing.

use std::time::Duration;

use sd_notify::{NotifyState, notify, watchdog_enabled};
use tokio::time::{Interval, MissedTickBehavior, interval};

pub(super) struct Supervisor {
    watchdog: Option<Interval>,
}

impl Supervisor {
    pub fn new() -> Self {
        let mut watchdog = watchdog_enabled().map(|limit| interval((limit / 3).max(Duration::from_millis(1))));
        watchdog.iter_mut().for_each(|ticks| ticks.set_missed_tick_behavior(MissedTickBehavior::Delay));
        Self { watchdog }
    }

    pub fn ready(&self) {
        notify(&[NotifyState::Ready]).ok();
    }

    /// [`Self::ready`] must follow, whether or not the reload succeeds.
    pub fn reloading(&self) {
        NotifyState::monotonic_usec_now().and_then(|now| notify(&[NotifyState::Reloading, now])).ok();
    }

    pub fn stopping(&self) {
        notify(&[NotifyState::Stopping]).ok();
    }

    /// Waits until it is time for [`Self::alive`].
    pub async fn due(&mut self) {
        match &mut self.watchdog {
            Some(ticks) => drop(ticks.tick().await),
            None => std::future::pending().await,
        }
    }

    pub fn alive(&self) {
        notify(&[NotifyState::Watchdog]).ok();
    }
}
