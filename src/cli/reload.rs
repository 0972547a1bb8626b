//! `linkzone reload`.

use std::io::{self, Write};

use super::server_options::block_on;
use super::{Failure, control};
use crate::server::{ReloadOutcome, journal};
use crate::wire::readable;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The proxy's process, if several are running
    #[arg(long)]
    pid: Option<i32>,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    block_on(async { report(control::ask(control::find(args.pid).await?.reload()).await?) })
}

fn report(outcome: ReloadOutcome) -> Result<(), Failure> {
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
