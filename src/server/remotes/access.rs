//! What the remotes share: sessions where they trust alike, and look-ups where they have one resolver.

use std::collections::HashMap;
use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use tracing::warn;

use crate::client::Trust;
use crate::client::relay::{Directory, Relay, RemoteRoute};
use crate::config::{ConfigError, RemoteConfig, RemoteTrust};

/// Stands for one way of checking certificates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct RelayId(u64);

#[derive(Default)]
pub(super) struct RemoteAccess {
    relays: HashMap<RelayId, Trusted>,
    last_id: RelayId,
    /// By the resolver, and by whether it is for DANE.
    directories: HashMap<(Option<SocketAddr>, bool), Arc<Directory>>,
}

struct Trusted {
    trust: RemoteTrust,
    /// What its `ca` file held at the last reload.
    authorities: Option<Vec<u8>>,
    relay: Relay,
}

impl RemoteAccess {
    pub fn relay_for(&mut self, trust: &RemoteTrust) -> RelayId {
        if let Some((&id, _)) = self.relays.iter().find(|(_, trusted)| trusted.trust == *trust) {
            return id;
        }
        self.last_id.0 += 1;
        self.relays.insert(self.last_id, Trusted::new(trust));
        self.last_id
    }

    pub fn relay(&self, id: RelayId) -> Option<Relay> {
        self.relays.get(&id).map(|trusted| trusted.relay.clone())
    }

    pub fn lead(&mut self, config: &RemoteConfig) -> RemoteRoute {
        let is_dane = config.trust == RemoteTrust::Dane;
        let mut directory = |server| {
            let new = || Arc::new(Directory::new(server, is_dane));
            self.directories.entry((server, is_dane)).or_insert_with(new).clone()
        };
        let fallback = config.server.map(|_| directory(None));
        RemoteRoute { domain: config.domain.value.clone(), directory: directory(config.server), fallback }
    }

    /// Forgets what none of `remotes` needs. Returns the relays whose sessions rest on a `ca` that has changed.
    pub fn review(&mut self, remotes: &[RemoteConfig]) -> Vec<RelayId> {
        for error in remotes.iter().filter_map(|remote| check_trust(remote).err()) {
            warn!("{error}");
        }
        self.relays.retain(|_, trusted| remotes.iter().any(|remote| remote.trust == trusted.trust));
        self.directories.retain(|(server, _), _| server.is_none() || remotes.iter().any(|it| it.server == *server));
        let mut renewed = Vec::new();
        for (&id, trusted) in &mut self.relays {
            let fresh = Trusted::new(&trusted.trust);
            if fresh.authorities != trusted.authorities && fresh.relay.check().is_ok() {
                *trusted = fresh;
                renewed.push(id);
            }
            trusted.relay.lift_holds();
        }
        renewed
    }
}

impl Trusted {
    fn new(trust: &RemoteTrust) -> Self {
        let authorities = if let RemoteTrust::Authorities(file) = trust { fs::read(file).ok() } else { None };
        Self { trust: trust.clone(), authorities, relay: relay(trust) }
    }
}

/// Says what is wrong if the `ca` file of `remote` cannot be used.
pub fn check_trust(remote: &RemoteConfig) -> Result<(), ConfigError> {
    let remedy = "set `ca` to a copy of the other proxy's certificate, or its authority's, that every user can read, \
                  such as one in /etc/linkzone";
    let unfit = |error| remote.name.place.error(format!("remote {}: {error}", remote.name.value), remedy);
    relay(&remote.trust).check().map_err(unfit)
}

fn relay(trust: &RemoteTrust) -> Relay {
    Relay::new(match trust {
        RemoteTrust::System => Trust::System,
        RemoteTrust::Authorities(file) => Trust::Authorities(file.clone()),
        RemoteTrust::Pins(pins) => Trust::Pins(pins.clone()),
        RemoteTrust::Dane => Trust::Dane,
    })
}
