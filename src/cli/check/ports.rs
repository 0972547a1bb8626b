//! What would keep the proxy from opening its ports on this machine.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use crate::config::Config;
use crate::server::{Holder, Port};

/// One warning for each key whose port another program has, and one for each address that is not there.
pub(super) fn warnings(config: &Config) -> Vec<String> {
    let ports = Port::all(config);
    let mut warnings: Vec<_> = ports.chunk_by(|a, b| a.key == b.key).filter_map(clash).collect();
    let addresses: BTreeSet<_> = ports.iter().map(|port| port.address.ip()).collect();
    for address in addresses.into_iter().filter(|address| !address.is_unspecified() && !address.is_loopback()) {
        // The kernel chooses a free port, so this is in nobody's way.
        if UdpSocket::bind((address, 0)).is_err() {
            warnings.push(format!(
                "this machine has no address {address} now, and linkzone cannot start until it has; correct it under \
                 [listen], unless it comes later"
            ));
        }
    }
    warnings
}

fn clash(ports: &[Port]) -> Option<String> {
    let holders = ports.iter().flat_map(|port| port.holders().into_iter().map(move |holder| (port, holder)));
    // One that is not on loopback alone is the harder to get around, so its remedy comes first.
    let (port, holder) =
        holders.filter(|(_, holder)| !holder.is_proxy).min_by_key(|(_, holder)| holder.address.ip().is_loopback())?;
    let held = Port { address: holder.address, ..*port };
    let (who, remedy) = (describe(&holder), port.way_around(Some(&holder)));
    let unless = if held.address.is_ipv4() == port.address.is_ipv4() { "" } else { " unless that takes IPv6 alone" };
    Some(format!("{held} is in use by {who}, so linkzone cannot start{unless}; {remedy}"))
}

fn describe(holder: &Holder) -> String {
    match &holder.program {
        Some(program) => program.to_string(),
        None => format!("a program of the user {} (run this with sudo to see which)", holder.user),
    }
}
