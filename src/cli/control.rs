//! Reaching the running proxy by its control socket.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use super::Failure;
use crate::server::Control;

/// Less than the 90 s that systemd gives a reload, so that the reason is ours.
const PATIENCE: Duration = Duration::from_secs(60);

/// The proxy that runs as the process `pid`, or else the only one.
pub(super) async fn find(pid: Option<i32>) -> Result<Control, Failure> {
    let none = || Failure::Other("no proxy is running, or one from before an upgrade; start or restart it".to_owned());
    find_if_running(pid).await?.ok_or_else(none)
}

pub(super) async fn find_if_running(pid: Option<i32>) -> Result<Option<Control>, Failure> {
    let no_proc =
        |error| Failure::Other(format!("cannot look for the proxy in /proc: {error}; SIGHUP makes it reload"));
    choose(Control::all().await.map_err(no_proc)?, pid).map_err(Failure::Other)
}

/// Waits for the proxy's answer.
pub(super) async fn ask<T>(request: impl Future<Output = io::Result<T>>) -> Result<T, Failure> {
    let unknown = |why| Failure::Other(format!("the proxy {why}; its log tells what it has done"));
    match timeout(PATIENCE, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(_)) => Err(unknown("has ended without an answer, or is from before an upgrade".to_owned())),
        Err(_) => Err(unknown(format!("has not answered in {} s", PATIENCE.as_secs()))),
    }
}

fn choose(mut controls: Vec<Control>, pid: Option<i32>) -> Result<Option<Control>, String> {
    controls.retain(|control| pid.is_none_or(|pid| pid == control.pid));
    if controls.len() > 1 {
        let pids: Vec<_> = controls.iter().map(|control| control.pid.to_string()).collect();
        return Err(format!("several proxies are running; choose one of {} with --pid", pids.join(", ")));
    }
    match (controls.pop(), pid) {
        (Some(control), _) if !control.is_allowed() => {
            Err("the proxy runs as another user; run this with sudo".to_owned())
        }
        (None, Some(pid)) => {
            Err(format!("process {pid} is no proxy, or one from before an upgrade; restart the proxy"))
        }
        (control, _) => Ok(control),
    }
}
