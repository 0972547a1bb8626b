//! The command line: arguments, and output for people.

mod assets;
mod browse;
mod check;
mod control;
mod delegation;
mod doctor;
mod domain;
mod entries;
mod key;
mod local;
mod logging;
pub mod manual;
mod names;
mod notify;
mod parent;
mod reconfirm;
mod reload;
mod resolvers;
mod serve;
mod server_options;
mod source;
mod status;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use unicode_width::UnicodeWidthStr;

use self::source::ConfigOptions;
use crate::client;
use crate::config::ConfigError;
use crate::delegation::key_file::KeyError;
use crate::server::{ServeError, journal};

const MORE: &str = "The configuration is /etc/linkzone/linkzone.toml, which linkzone.toml(5) describes. A package \
                    puts the manual in /usr/share/doc/linkzone. Exit status: 0 done, 1 failed, 2 wrong usage or \
                    configuration.";

/// A Discovery Proxy (RFC 8766): find printers and other mDNS services from another subnet.
#[derive(Debug, Parser)]
#[command(name = "linkzone", version, after_long_help = MORE)]
struct Cli {
    #[command(subcommand)]
    command: CliCommand,
}

#[derive(Debug, Subcommand)]
enum CliCommand {
    /// Run the proxy in the foreground, logging to standard error
    Serve(serve::Args),
    /// Validate the configuration and print the zones that it gives
    Check(check::Args),
    /// Have the running proxy read its configuration again, and fail if it refuses
    Reload(reload::Args),
    /// List the services of a domain, or those that mDNS finds in `local`, once or live
    Browse(browse::Args),
    /// Print the records of a name, and then their changes
    Watch(watch::Args),
    /// Dispute a service that seems gone, so that the proxy checks it
    Reconfirm(reconfirm::Args),
    /// Show the links, services and subscribers of the running proxy
    Status(status::Args),
    /// Say what a client sees by DNS and by mDNS, and why it does not see the rest
    Explain(status::explain::Args),
    /// List the shared devices that have the same name as another, or forget one
    Names(names::Args),
    /// Print what the parent zone or the resolver needs to find the proxy
    Delegation(delegation::Args),
    /// Walk the path that a client takes to a domain, and name the step that fails
    Doctor(doctor::Args),
    /// Show or replace the DNSSEC key
    #[command(subcommand)]
    Key(key::KeyCommand),
    /// Tell a zone's parent that the zone's keys or name servers have changed (RFC 9859)
    Notify(notify::Args),
    /// Run the agent that keeps a parent zone's DS and NS records up to date
    Parent(parent::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages
    #[command(hide = true)]
    ManPages { folder: std::path::PathBuf },
}

/// Why a command did not do its job.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Keys(#[from] KeyError),
    #[error("{0}{remedy}", remedy = server_options::remedy(.0))]
    Client(#[from] client::Error),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Other(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Runs the command that the process was given. Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        CliCommand::Serve(args) => serve::run(args),
        CliCommand::Check(args) => check::run(args),
        CliCommand::Reload(args) => reload::run(args),
        CliCommand::Browse(args) => browse::run(args),
        CliCommand::Watch(args) => watch::run(args),
        CliCommand::Reconfirm(args) => reconfirm::run(args),
        CliCommand::Status(args) => status::run(args),
        CliCommand::Explain(args) => status::explain::run(args),
        CliCommand::Names(args) => names::run(args),
        CliCommand::Delegation(args) => delegation::run(args),
        CliCommand::Doctor(args) => doctor::run(args),
        CliCommand::Key(command) => key::run(command),
        CliCommand::Notify(args) => notify::run(args),
        CliCommand::Parent(args) => parent::run(args),
        CliCommand::Completions { shell } => assets::completions(shell),
        CliCommand::ManPages { folder } => assets::man_pages(&folder),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output has seen enough.
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(failure) => {
            write!(io::stderr(), "{}", journal::marked(tracing::Level::ERROR, &format!("linkzone: {failure}\n"))).ok();
            match failure {
                Failure::Config(_) | Failure::Usage(_) | Failure::Client(client::Error::Setup(_)) => ExitCode::from(2),
                _ => ExitCode::FAILURE,
            }
        }
    }
}

/// Prints `rows` in aligned columns.
fn print_table(rows: &[impl AsRef<[String]>]) -> io::Result<()> {
    let width = |column| rows.iter().filter_map(|row| row.as_ref().get(column)).map(|it: &String| it.width()).max();
    let widths: Vec<_> = (0..).map_while(width).collect();
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> = row
            .as_ref()
            .iter()
            .zip(&widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.width()))
            .collect();
        writeln!(io::stdout(), "{}", cells.join("  ").trim_end())
    })
}
