//! Which groups and shares draw on each remote.

use std::io::{self, Write};

use serde_json::json;

use crate::cli::print_table;
use crate::config::{RemoteConfig, RemoteTrust};
use crate::site::Site;

/// A remote, and what uses it.
pub(super) struct Uses<'a> {
    remote: &'a RemoteConfig,
    /// Their domains.
    groups: Vec<String>,
    /// Their places among the shares of the file, from 1.
    shares: Vec<usize>,
}

impl<'a> Uses<'a> {
    pub fn all(site: &'a Site) -> Vec<Self> {
        let config = &site.config;
        let uses = |remote: &'a RemoteConfig| {
            let name = &remote.name.value;
            let groups = config.groups.iter().map(|group| group.domain.value.as_name());
            let groups = groups.filter(|apex| site.zones.remotes_of(apex).contains(name));
            let shares = config.shares.iter().zip(1..).filter(|(share, _)| share.is_from(name));
            Self {
                remote,
                groups: groups.map(|apex| apex.readable()).collect(),
                shares: shares.map(|(_, number)| number).collect(),
            }
        };
        config.remotes.iter().map(uses).collect()
    }

    pub fn print_all(remotes: &[Self]) -> io::Result<()> {
        if remotes.is_empty() {
            return Ok(());
        }
        let mut rows = vec![["REMOTE", "DOMAIN", "LOOKED UP AT", "TRUSTED BY", "USED BY"].map(String::from)];
        rows.extend(remotes.iter().map(Self::row));
        writeln!(io::stdout())?;
        print_table(&rows)
    }

    pub fn print_json(&self) -> io::Result<()> {
        let Self { remote, groups, shares } = self;
        let line = json!({
            "remote": &*remote.name.value,
            "domain": remote.domain.value.readable(),
            "server": remote.server,
            "trust": self.trust(),
            "groups": groups,
            "shares": shares,
        });
        writeln!(io::stdout(), "{line}")
    }

    /// Says so if nothing uses it.
    pub fn warning(&self) -> Option<String> {
        (self.groups.is_empty() && self.shares.is_empty()).then(|| {
            format!("nothing uses remote {}; name it in a group's `links` or a share's `from`", self.remote.name.value)
        })
    }

    fn row(&self) -> [String; 5] {
        let Self { remote, groups, shares } = self;
        let users: Vec<_> =
            groups.iter().cloned().chain(shares.iter().map(|number| format!("share {number}"))).collect();
        [
            remote.name.value.to_string(),
            remote.domain.value.readable(),
            remote.server.map_or_else(|| "the system's resolver".to_owned(), |server| server.to_string()),
            self.trust().to_owned(),
            if users.is_empty() { "nothing".to_owned() } else { users.join(", ") },
        ]
    }

    fn trust(&self) -> &'static str {
        match self.remote.trust {
            RemoteTrust::System => "system",
            RemoteTrust::Authorities(_) => "ca",
            RemoteTrust::Pins(_) => "pin",
            RemoteTrust::Dane => "dane",
        }
    }
}
