//! `linkzone names`.

use std::io::{self, Write};

use super::server_options::block_on;
use super::status::span;
use super::{ConfigOptions, Failure, control, print_table};
use crate::delegation::unix_time;
use crate::server::read_names;
use crate::share::Twin;
use crate::wire::readable;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Option<NamesCommand>,
    /// The proxy's process, if several are running
    #[arg(long, global = true)]
    pid: Option<i32>,
    /// The configuration, whose `state-dir` is read if no proxy is running
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<std::path::PathBuf>,
    /// Print a line of JSON for each name
    #[arg(long)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum NamesCommand {
    /// Have the running proxy forget every device of this name, or the one that has this alias
    Forget { name: String },
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    block_on(async {
        if let Some(NamesCommand::Forget { name }) = &args.command {
            let forgotten = control::ask(control::find(args.pid).await?.forget(name)).await?;
            return report_forgotten(name, &forgotten);
        }
        let twins = match control::find_if_running(args.pid).await? {
            Some(proxy) => control::ask(proxy.twins()).await?,
            None => {
                let config = ConfigOptions::of_file(args.config).load()?;
                writeln!(io::stderr(), "note: no proxy is running, so these are the names as they were last saved")?;
                read_names(&config.state_dir)?.twins()
            }
        };
        if args.json {
            let mut lines = twins.iter().filter_map(|twin| serde_json::to_string(twin).ok());
            return Ok(lines.try_for_each(|line| writeln!(io::stdout(), "{line}"))?);
        }
        Ok(print(&twins)?)
    })
}

fn print(twins: &[Twin]) -> io::Result<()> {
    if twins.is_empty() {
        return writeln!(io::stdout(), "No device is offered under another name than its own.");
    }
    let row = |twin: &Twin| {
        let seen = match twin.last_seen {
            _ if twin.is_present => "now".to_owned(),
            Some(time) => format!("{} ago", span(unix_time().saturating_sub(time))),
            None => "unknown".to_owned(),
        };
        let only_on = twin.only_on.as_ref().map(|link| format!(", on {link} alone")).unwrap_or_default();
        let address = twin.addresses.first().map(ToString::to_string).unwrap_or_default();
        [&twin.name, &format!("{}{only_on}", twin.offered_as), &twin.link, &address, &seen].map(|text| plain(text))
    };
    let heading = ["NAME", "OFFERED AS", "LINK", "ADDRESS", "LAST SEEN"].map(str::to_owned);
    print_table(&Vec::from_iter([heading].into_iter().chain(twins.iter().map(row))))
}

fn report_forgotten(name: &str, forgotten: &[String]) -> Result<(), Failure> {
    if forgotten.is_empty() {
        return Err(Failure::Other(format!("no device has the name \"{}\"; `linkzone names` lists them", plain(name))));
    }
    for name in forgotten {
        writeln!(io::stdout(), "Forgot \"{}\".", plain(name))?;
    }
    Ok(writeln!(io::stdout(), "Those that are still there are named anew.")?)
}

fn plain(text: &str) -> String {
    readable(text.as_bytes(), b"")
}
