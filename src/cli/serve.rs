//! `linkzone serve`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::logging::{Verbosity, finish};
use super::source::machine_name;
use super::{ConfigOptions, Failure};
use crate::config::{Config, DEFAULT_PATH};
use crate::server;
use crate::site::{Site, Sources};
use crate::state::quoted;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: ConfigOptions,
    #[command(flatten)]
    verbosity: Verbosity,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let is_trial = args.source.is_absent();
    let load = move || if is_trial { Config::trial(&machine_name(), user_state_dir()) } else { args.source.load() };
    let config = load()?;
    args.verbosity.start_logging();
    for warning in &config.warnings {
        tracing::warn!("{warning}");
    }
    let result = server::serve(config, Arc::new(load), |site, sources| {
        if is_trial {
            writeln!(io::stdout(), "{}", first_steps(site, sources)).ok();
        }
    });
    finish(result);
    Ok(())
}

fn user_state_dir() -> PathBuf {
    let base = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    base.or_else(|| Some(std::env::home_dir()?.join(".local/state"))).unwrap_or_default().join("linkzone")
}

fn first_steps(site: &Site, sources: &Sources) -> String {
    let port = site.config.listen.dns_port;
    let intro = format!("There is no {DEFAULT_PATH}, so only this machine is served.");
    let working = sources.links().filter(|link| link.state.is_ok());
    let domains: Vec<_> = working.map(|link| link.plan.domain.readable()).collect();
    let Some(first) = domains.first() else {
        return format!(
            "{intro} No interface can carry multicast now. Each is served as <interface>.home.arpa once it can.\n"
        );
    };
    // After `cargo run`, the program is not on the PATH.
    let program = quoted(std::env::args_os().next().unwrap_or_else(|| "linkzone".into()));
    let browse = |domain| format!("    {program} browse _ipp._tcp {} --server 127.0.0.1:{port}\n", quoted(domain));
    format!(
        "{intro} To list a link's printers, run this in another terminal:\n\n{}\n\
         Leave out `_ipp._tcp` to list every type of service. Any DNS client can ask too:\n\n    dig @127.0.0.1 -p {port} _services._dns-sd._udp.{first} PTR\n",
        domains.iter().map(browse).collect::<String>()
    )
}
