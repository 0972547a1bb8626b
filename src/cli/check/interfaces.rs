//! Interface names that were copied whole from `ip link`, which shows a VLAN as `vlan10@eth0`.

use std::collections::BTreeSet;

use crate::config::ShareConfig;
use crate::zone::Site;

pub(super) fn warnings(site: &Site) -> Vec<String> {
    let config = site.config();
    let of_links = config.links.iter().map(|link| &link.interface.value);
    let of_shares = config.shares.iter().flat_map(ShareConfig::interfaces);
    let of_rules = config.rules.iter().flat_map(|rule| &rule.client_links);
    let mut warnings = Vec::new();
    for pattern in of_links.chain(of_shares).chain(of_rules).collect::<BTreeSet<_>>() {
        if let Some((name, _parent)) = pattern.to_string().split_once('@')
            && !site.network().interfaces().iter().any(|interface| pattern.matches(&interface.name))
        {
            warnings
                .push(format!("what follows the @ of {pattern} is no part of an interface's name; write \"{name}\""));
        }
    }
    warnings
}
