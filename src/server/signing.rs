//! Keeps the proxy's keys and wall clock in step with the key file and the system, and tells the maintainer of the
//! delegations what is served.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;
use tracing::{error, info};

use super::daemon::Daemon;
use crate::config::Config;
use crate::delegation::child::Served;
use crate::delegation::key_file::{KeyError, KeyFile};
use crate::delegation::unix_time;
use crate::dnssec::Keyring;
use crate::site::Site;

/// How soon `linkzone key roll`, a copied key file or a new zone is noticed.
const POLL: Duration = Duration::from_secs(1);

/// What to do when there is no key file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MissingKeys {
    Create,
    Fail,
}

/// The keys that `config` calls for.
pub(super) fn obtain_keys(config: &Config, if_missing: MissingKeys) -> Result<Option<Keyring>, KeyError> {
    if !config.dnssec.enabled || !config.has_zones() {
        return Ok(None);
    }
    let file = KeyFile::new(&config.state_dir);
    if if_missing == MissingKeys::Fail {
        return file.read()?.ok_or_else(|| file.missing()).map(Some);
    }
    let (keyring, is_new) = file.read_or_create()?;
    if is_new {
        info!("made DNSSEC key {}; every peer needs a copy of {}", keyring.key.tag(), file.path().display());
    }
    Ok(Some(keyring))
}

pub(super) async fn follow(daemon: Arc<Daemon>, file: KeyFile, served: watch::Sender<Option<Served>>) {
    let mut last_error = None;
    loop {
        let in_use = daemon.with(|state, _| state.proxy.site().zones.keyring.clone());
        let stored = in_use.as_ref().map(|_| read_for_serving(&file));
        let error = stored.as_ref().and_then(|it| it.clone().err());
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            error!("the keys in memory stay in use: {error}");
        }
        last_error = error;
        let now = daemon.with(|state, now| {
            state.proxy.set_time(unix_time());
            if let (Some(old), Some(Ok(new))) = (state.proxy.site().zones.keyring.as_ref(), stored)
                && *old != new
            {
                if !old.keys().eq(new.keys()) || old.stage() != new.stage() {
                    info!("DNSSEC keys are now {:?}, stage {}", new.keys().collect::<Vec<_>>(), new.stage());
                }
                state.proxy.set_keys(now, unix_time(), Some(new));
            }
            served_by(state.proxy.site())
        });
        served.send_if_modified(|served| {
            let has_changed = *served != now;
            served.clone_from(&now);
            has_changed
        });
        if now.is_none() {
            daemon.signing_enabled.notified().await;
        }
        sleep(POLL).await;
    }
}

/// Leaves out how far a wait is. That changes with each round of the maintainer, and must not set off the next.
fn read_for_serving(file: &KeyFile) -> Result<Keyring, KeyError> {
    let mut keyring = file.read()?.ok_or_else(|| file.missing())?;
    keyring.waited_ms = None;
    Ok(keyring)
}

fn served_by(site: &Site) -> Option<Served> {
    let config = &site.config;
    let keyring = site.zones.keyring.as_ref()?.clone();
    let zones: Vec<_> = site.zones.layout.zones().collect();
    let classless = zones.iter().filter(|zone| zone.classless_prefix().is_some());
    Some(Served {
        keyring,
        zones: zones.iter().map(|zone| zone.apex.clone()).collect(),
        around_small_prefixes: classless.filter_map(|zone| zone.apex.parent()).collect(),
        hostname: config.hostname.clone(),
        peers: config.peers.clone(),
        port: config.listen.dns_port,
        resolver: config.dnssec.resolver,
    })
}
