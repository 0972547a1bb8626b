//! Shell completions and manual pages, made from the definition of the command line and from the manual.

use std::io::{self, Write};
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Failure, manual};

pub(super) fn completions(shell: Shell) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "linkzone", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub(super) fn man_pages(folder: &Path) -> Result<(), Failure> {
    std::fs::create_dir_all(folder)?;
    std::fs::write(folder.join("linkzone.toml.5"), manual::page())?;
    Ok(clap_mangen::generate_to(Cli::command(), folder)?)
}
