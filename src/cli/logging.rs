//! What a daemon logs.

use std::io::{self, Write};

use clap::ValueEnum;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::server::{Log, ServeError, journal};

#[derive(Debug, clap::Args)]
pub(super) struct Verbosity {
    /// Log each step, or with a list such as --verbose=share,mdns only those of these parts
    #[arg(long, short, value_name = "PARTS", num_args = 0.., require_equals = true, value_delimiter = ',')]
    verbose: Option<Vec<Module>>,
}

/// Each has the name of its module.
#[derive(Clone, Copy, Debug, ValueEnum)]
enum Module {
    /// Questions put to links, and records that enter and leave their caches
    Mdns,
    /// The verdict on each record
    Site,
    /// Plain queries and their replies
    Query,
    /// DNS Push sessions and subscriptions
    Push,
    /// Long-Lived Queries
    Llq,
    /// Questions of mDNS clients, and what is offered and withheld
    Share,
    /// What is asked of other routers, and what comes of it
    Remote,
    /// Packets that could not be sent
    Server,
    /// The checks of the parent's agent
    Delegation,
}

impl Verbosity {
    pub fn start_logging(&self) {
        if let Err(error) = Log::start() {
            let error = ServeError::from(error);
            write!(io::stderr(), "{}", journal::marked(Level::ERROR, &format!("linkzone: {error}\n"))).ok();
            std::process::exit(error.exit_status());
        }
        let lines = tracing_subscriber::fmt::layer().with_writer(Log).log_internal_errors(false);
        let (lines, log) =
            (lines.with_target(self.verbose.is_some()), tracing_subscriber::registry().with(self.filter()));
        // The journal adds the time itself.
        if journal::is_stderr() { log.with(lines.without_time()).init() } else { log.with(lines).init() }
    }

    fn filter(&self) -> Targets {
        let is_all = self.verbose.as_ref().is_some_and(Vec::is_empty);
        let named = self.verbose.iter().flatten().filter_map(Module::to_possible_value);
        let named = named.map(|module| (format!("linkzone::{}", module.get_name()), Level::DEBUG));
        Targets::new().with_default(if is_all { Level::DEBUG } else { Level::INFO }).with_targets(named)
    }
}

/// Ends a daemon whose log has been started.
pub(super) fn finish(result: Result<(), ServeError>) {
    // Printed in the usual way, the error could wait for ever for a reader that has stalled.
    if let Err(error) = result {
        Log::last_words(&format!("linkzone: {error}"));
        std::process::exit(error.exit_status());
    }
    Log::drain();
}
