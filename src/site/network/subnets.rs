//! The subnets that `[[interface]]` tables give.

use ipnet::IpNet;

use crate::config::InterfaceSubnets;
use crate::support::PrefixIndex;

/// Finds the configured subnets by address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ConfiguredSubnets {
    names: Vec<String>,
    /// Positions in `names`.
    by_subnet: PrefixIndex<usize>,
}

impl ConfiguredSubnets {
    pub fn new(subnets: &InterfaceSubnets) -> Self {
        let filed = subnets.values().enumerate().flat_map(|(at, subnets)| subnets.iter().map(move |&it| (it, at)));
        Self { names: subnets.keys().cloned().collect(), by_subnet: filed.collect() }
    }

    /// The subnets that share an address with `prefix`, each with the name of its interface.
    pub fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &str)> {
        self.by_subnet.overlapping(prefix).map(|(subnet, at)| (subnet, &*self.names[at]))
    }
}
