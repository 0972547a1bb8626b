//! Tells systemd how the daemon is doing. With no systemd, all of this does nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use sd_notify::{NotifyState, watchdog_enabled};
use tokio::time::{Interval, MissedTickBehavior, interval};

/// systemd drops a notification of over 4,096 bytes.
const MAX_STATUS_CHARS: usize = 1000;

pub(super) struct Supervisor {
    watchdog: Option<Interval>,
    /// Kept open, or running out of file descriptors would starve the watchdog, and systemd would kill us.
    manager: Option<(UnixDatagram, SocketAddr)>,
    /// What `systemctl status` shows.
    status: String,
}

impl Supervisor {
    pub fn new() -> Self {
        let mut watchdog = watchdog_enabled().map(|limit| interval((limit / 3).max(Duration::from_millis(1))));
        if let Some(ticks) = &mut watchdog {
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        }
        Self { watchdog, manager: manager(), status: String::new() }
    }

    pub fn ready(&self) {
        self.tell(&[NotifyState::Ready]);
    }

    /// [`Self::reloaded`] must follow, whether or not the reload succeeds.
    pub fn reloading(&self) {
        NotifyState::monotonic_usec_now().map(|now| self.tell(&[NotifyState::Reloading, now])).ok();
    }

    /// `systemctl status` shows a refusal until a reload succeeds.
    pub fn reloaded(&mut self, refusal: Option<&str>) {
        self.ready();
        let text = refusal.map(|why| format!("The last reload was refused: {why}")).unwrap_or_default();
        let status: String = text.replace(char::is_control, " ").chars().take(MAX_STATUS_CHARS).collect();
        if status != self.status {
            self.tell(&[NotifyState::Status(&status)]);
            self.status = status;
        }
    }

    pub fn stopping(&self) {
        self.tell(&[NotifyState::Stopping]);
    }

    /// Waits until it is time for [`Self::alive`].
    pub async fn due(&mut self) {
        match &mut self.watchdog {
            Some(ticks) => {
                ticks.tick().await;
            }
            None => std::future::pending().await,
        }
    }

    pub fn alive(&self) {
        self.tell(&[NotifyState::Watchdog]);
    }

    fn tell(&self, states: &[NotifyState]) {
        if let Some((socket, address)) = &self.manager {
            let lines: String = states.iter().map(|state| format!("{state}\n")).collect();
            socket.send_to_addr(lines.as_bytes(), address).ok();
        }
    }
}

fn manager() -> Option<(UnixDatagram, SocketAddr)> {
    let name = std::env::var("NOTIFY_SOCKET").ok()?;
    let address =
        name.strip_prefix('@').map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    UnixDatagram::unbound().ok().zip(address.ok())
}
