//! Where the configuration comes from.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::config::{Config, ConfigContext, ConfigError, DEFAULT_PATH, Listen, read_text_lossy};

/// The options that choose a configuration.
#[derive(Clone, Debug, clap::Args)]
pub(super) struct ConfigOptions {
    /// The configuration file [default: /etc/linkzone/linkzone.toml]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Serve an interface under a domain, beside the file's links; may be repeated
    #[arg(long = "link", value_name = "IFACE=DOMAIN")]
    links: Vec<String>,
}

impl ConfigOptions {
    /// The file `config` or the default one, with no further links.
    pub fn of_file(config: Option<PathBuf>) -> Self {
        Self { config, links: Vec::new() }
    }

    /// Whether there is neither a file nor an option.
    pub fn is_absent(&self) -> bool {
        self.file().is_none() && self.links.is_empty()
    }

    pub fn load(&self) -> Result<Config, ConfigError> {
        let links = self.links.iter().map(|link| link.parse()).collect::<Result<_, _>>()?;
        let context = ConfigContext { machine: machine_name(), links };
        match self.file() {
            None if !self.links.is_empty() => Config::parse("the defaults", "", &context),
            file => Config::load(file.unwrap_or(Path::new(DEFAULT_PATH)), &context),
        }
    }

    /// Where the running proxy likely has its status listener, unless that is off. The proxy keeps its old
    /// configuration while the file is wrong, so a fault in the file is only a note on standard error.
    pub fn status_listener(&self) -> Result<Option<SocketAddr>, ConfigError> {
        if self.is_absent() {
            return Ok(Listen::default().status);
        }
        let error = match self.load() {
            Ok(config) => return Ok(config.listen.status),
            Err(error) => error,
        };
        // A wrong path is a slip on the command line, and the default might be another proxy's.
        let Some(file) = self.file().filter(|file| file.try_exists().unwrap_or(true) && !file.is_dir()) else {
            return Err(error);
        };
        let given = read_text_lossy(file).ok().and_then(|text| Listen::find_status(&text));
        let listener = given.unwrap_or(Listen::default().status);
        writeln!(io::stderr(), "note: {error}").ok();
        if let Some(address) = listener {
            let whose = if given.is_some() { "the file's" } else { "the default" };
            writeln!(io::stderr(), "note: asking {whose} status listener, {address}; --address names another").ok();
        }
        Ok(listener)
    }

    /// A default file that may be there but cannot be seen counts as there: the error will say why.
    fn file(&self) -> Option<&Path> {
        self.config.as_deref().or(Some(Path::new(DEFAULT_PATH)).filter(|path| path.try_exists().unwrap_or(true)))
    }
}

pub(super) fn machine_name() -> String {
    nix::unistd::gethostname().map(|name| name.to_string_lossy().into_owned()).unwrap_or_default()
}
