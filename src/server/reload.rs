//! Reads the configuration again, and all that it calls for, before any of it is put to use.

use std::error::Error;

use tracing::{info, warn};

use super::hub::Hub;
use super::names::read_names;
use super::ports::Ports;
use super::signing::obtain_keys;
use super::{Reload, log_shares, obtain_identity, raise_file_limit};
use crate::config::{Config, Listen};
use crate::delegation::unix_time;
use crate::share::Revision;

/// Reads the new configuration, and if all of it is sound puts its certificate, keys and names to use. With the first
/// zone come the ports.
pub(super) fn prepare(hub: &Hub, reload: Reload) -> Result<(Config, Option<Ports>), Box<dyn Error>> {
    let mut config = reload()?;
    let old = hub.with(|state, _| state.proxy.site().config().clone());
    let old_pin = hub.with(|state, _| state.identity.as_ref().map(|identity| identity.pin));
    let is_signing = hub.with(|state, _| state.proxy.site().keyring().is_some());
    let has_named = hub.with(|state, _| state.proxy.shares().names().revision() != Revision::default());

    let listen = if hub.has_ports() { &old.listen } else { &config.listen };
    let listen = Listen { status: old.listen.status, ..listen.clone() };
    let fixed = [
        ("listen.addresses", config.listen.addresses != listen.addresses),
        ("listen.dns-port", config.listen.dns_port != listen.dns_port),
        ("listen.tls-port", config.listen.tls_port != listen.tls_port),
        ("listen.llq-port", config.listen.llq_port != listen.llq_port),
        ("listen.status", config.listen.status != listen.status),
        ("state-dir", config.state_dir != old.state_dir),
    ];
    for (key, _) in fixed.iter().filter(|(_, differs)| *differs) {
        warn!("the new `{key}` needs a restart");
    }
    (config.listen, config.state_dir) = (listen, old.state_dir.clone());

    let starts_sharing = old.shares.is_empty() && !config.shares.is_empty() && !has_named;
    let names = if starts_sharing { Some(read_names(&config.state_dir)?) } else { None };
    let ports = if config.has_zones() && !hub.has_ports() { Some(Ports::bind(&config.listen)?) } else { None };
    let identity = obtain_identity(&config)?;
    let keyring = obtain_keys(&config, !is_signing)?;

    if let Some(identity) = &identity
        && Some(identity.pin) != old_pin
    {
        info!("TLS pin: {}", identity.pin);
    }
    if old.has_zones() && !config.has_zones() {
        warn!("there is no [[link]] any more; the DNS ports serve no zone, and closing them needs a restart");
    }
    if config.shares != old.shares {
        log_shares(&config);
    }
    hub.with(|state, now| {
        // A TLS port that outlasts the zones keeps its certificate.
        if identity.is_some() {
            state.identity = identity;
        }
        if let Some(names) = names {
            state.proxy.restore_names(names);
        }
        state.proxy.set_keys(now, unix_time(), keyring);
    });
    hub.signing_enabled.notify_one();
    raise_file_limit(&config);
    Ok((config, ports))
}
