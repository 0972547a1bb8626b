//! The daemon's own part of the status, and the watch on its certificate.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{info, warn};

use super::daemon::Daemon;
use crate::delegation::unix_time;
use crate::status::{CertificateReport, ReloadReport};

/// How soon the log tells that a day has passed, or that the clock was set.
const CERTIFICATE_POLL: Duration = Duration::from_secs(60);

pub(super) fn reloads(daemon: &Daemon) -> ReloadReport {
    daemon.with(|state, _| state.reloads.clone())
}

pub(super) fn certificate(daemon: &Daemon) -> Option<CertificateReport> {
    daemon.with(|state, _| Some(state.identity.as_ref()?.certificate.report(unix_time())))
}

/// Logs all the problems of a certificate that has just been read, and returns them.
pub(super) fn log_certificate(daemon: &Daemon) -> Vec<String> {
    let problems = certificate(daemon).unwrap_or_default().problems;
    for problem in &problems {
        warn!("{problem}");
    }
    daemon.with(|state, _| state.logged_problems.clone_from(&problems));
    problems
}

/// Logs them again when they change. They count the days, so an expiry is told daily.
pub(super) async fn watch_certificate(daemon: Arc<Daemon>) -> ! {
    loop {
        let left = certificate(&daemon).and_then(|certificate| certificate.expires_at.checked_sub(unix_time()));
        let until_expired = left.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds + 1));
        sleep(CERTIFICATE_POLL.min(until_expired)).await;
        let problems = certificate(&daemon).unwrap_or_default().problems;
        if daemon.with(|state, _| state.logged_problems != problems) && log_certificate(&daemon).is_empty() {
            info!("the certificate is valid now");
        }
    }
}
