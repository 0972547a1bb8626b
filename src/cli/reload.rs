//! `linkzone reload`.

use std::io::{self, Write};
use std::time::Duration;

use tokio::time::timeout;

use super::Failure;
use super::remote::block_on;
use crate::server::{Control, Outcome, journal};
use crate::wire::readable;

/// Less than the 90 s that systemd gives a reload, so that the reason is ours.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The proxy's process, if several are running
    #[arg(long)]
    pid: Option<i32>,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    block_on(async {
        let no_proc = |error| Failure::Other(format!("cannot look for the proxy in /proc: {error}; send it SIGHUP"));
        let control = choose(Control::all().await.map_err(no_proc)?, args.pid).map_err(Failure::Other)?;
        let unknown = |why| Failure::Other(format!("the proxy {why}; its log tells whether it has reloaded"));
        match timeout(PATIENCE, control.reload()).await {
            Ok(Ok(outcome)) => report(outcome),
            Ok(Err(_)) => Err(unknown("has ended without an answer".to_owned())),
            Err(_) => Err(unknown(format!("has not answered in {} s", PATIENCE.as_secs()))),
        }
    })
}

fn choose(mut controls: Vec<Control>, pid: Option<i32>) -> Result<Control, String> {
    controls.retain(|control| pid.is_none_or(|pid| pid == control.pid));
    if controls.len() > 1 {
        let pids: Vec<_> = controls.iter().map(|control| control.pid.to_string()).collect();
        return Err(format!("several proxies are running; choose one of {} with --pid", pids.join(", ")));
    }
    match (controls.pop(), pid) {
        (Some(control), _) if control.is_allowed() => Ok(control),
        (Some(_), _) => Err("the proxy runs as another user; run this with sudo".to_owned()),
        (None, Some(pid)) => {
            Err(format!("process {pid} is no proxy, or one from before an upgrade; restart the proxy"))
        }
        (None, None) => Err("no proxy is running, or one from before an upgrade; start or restart it".to_owned()),
    }
}

fn report(outcome: Outcome) -> Result<(), Failure> {
    let plain = |text: &str| text.lines().map(|line| readable(line.as_bytes(), b"")).collect::<Vec<_>>().join("\n");
    if let Some(refusal) = outcome.refusal {
        return Err(Failure::Other(format!("not reloaded, the old configuration stays in force: {}", plain(&refusal))));
    }
    // The proxy has told the journal all this itself.
    if journal::is_stderr() {
        return Ok(());
    }
    for warning in outcome.warnings {
        writeln!(io::stderr(), "warning: {}", plain(&warning))?;
    }
    Ok(writeln!(io::stdout(), "The proxy has reloaded its configuration.")?)
}
