//! `linkzone parent`.

use std::io::{self, Write};
use std::path::PathBuf;

use super::Failure;
use super::logging::{Verbosity, finish};
use crate::config::{DEFAULT_PARENT_PATH, ParentConfig};
use crate::delegation::parent::dsync_records;
use crate::server::serve_parent;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The agent's configuration file
    #[arg(long, short, value_name = "FILE", default_value = DEFAULT_PARENT_PATH)]
    config: PathBuf,
    /// Only check the configuration and print the DSYNC records to publish
    #[arg(long)]
    print: bool,
    #[command(flatten)]
    verbosity: Verbosity,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let config = ParentConfig::load(&args.config)?;
    let mut text = "; Publish these. The generic form is for servers that do not know DSYNC yet.\n".to_owned();
    for record in dsync_records(&config) {
        text += &format!("{} 3600 IN TYPE66 {} ; DSYNC {}\n", record.name, record.generic_text(), record.data_text());
    }
    let printed = io::stdout().write_all(text.as_bytes());
    if args.print {
        return Ok(printed?);
    }
    args.verbosity.start_logging();
    finish(serve_parent(config));
    Ok(())
}
