//! Ranges of client addresses, and the stretches into which they cut a subnet.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::config::Clients;
use crate::support::PrefixIndex;

/// A list of [`Clients`] that is quick to search.
#[derive(Debug, Default)]
pub(super) struct Ranges {
    /// Whether `local` is in it.
    pub has_local: bool,
    prefixes: PrefixIndex<()>,
}

impl Ranges {
    pub fn new(list: &[Clients]) -> Self {
        let prefixes = list.iter().filter_map(Clients::prefix).map(|prefix| (prefix, ())).collect();
        Self { has_local: list.contains(&Clients::Local), prefixes }
    }

    /// Whether one of the prefixes has `address`.
    pub fn has(&self, address: IpAddr) -> bool {
        self.prefixes.covers(address.into())
    }

    /// Whether the prefixes have every address of `subnets`.
    pub fn has_all(&self, subnets: &[IpNet]) -> bool {
        self.stretches(subnets).all(|address| self.has(address))
    }

    /// One address from each stretch of `subnets` that the prefixes treat alike.
    pub fn stretches(&self, subnets: &[IpNet]) -> impl Iterator<Item = IpAddr> + use<> {
        representatives(subnets, &self.prefixes).into_iter()
    }
}

/// One address from each stretch of `subnets` that `ranges` treat alike. A stretch starts with its subnet, with a
/// range, or just after a range.
pub(super) fn representatives<V: Copy + Ord>(subnets: &[IpNet], ranges: &PrefixIndex<V>) -> BTreeSet<IpAddr> {
    let mut starts = BTreeSet::new();
    for &subnet in subnets {
        starts.insert(subnet.network());
        for (range, _) in ranges.inside(subnet) {
            starts.insert(range.network());
            starts.extend(successor(range.broadcast()).filter(|after| subnet.contains(after)));
        }
    }
    starts
}

fn successor(address: IpAddr) -> Option<IpAddr> {
    Some(match address {
        IpAddr::V4(v4) => IpAddr::V4(v4.to_bits().checked_add(1)?.into()),
        IpAddr::V6(v6) => IpAddr::V6(v6.to_bits().checked_add(1)?.into()),
    })
}
