//! `linkzone status` and `linkzone explain`, which read the report of the running proxy.

pub(super) mod explain;
mod fetch;
mod filter;
mod services;
mod tables;
mod text;

use std::io::{self, Write};

use self::fetch::ListenerOptions;
use self::filter::Filter;
use self::text::Length;
pub(super) use self::text::span;
use super::Failure;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    listener: ListenerOptions,
    #[command(flatten)]
    filter: Filter,
    /// Print long lists in full, and not a summary of them
    #[arg(long)]
    all: bool,
    /// Add each service's TXT strings
    #[arg(long)]
    txt: bool,
    /// Print the report as JSON, which is never summed up
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let query: &[_] = if args.txt { &[("txt", "*")] } else { &[] };
    let mut report = args.listener.fetch(query)?;
    args.filter.apply(&mut report)?;
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::json!(report))?;
    } else if args.filter.is_empty() {
        tables::print_all(&report, if args.all || args.txt { Length::Full } else { Length::Short })?;
    } else {
        tables::print_found(&report)?;
    }
    Ok(())
}
