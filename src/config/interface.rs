//! The `[[interface]]` table.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::Pattern;
use super::keys::keys;
use super::table::{Field, KeySlot, Result};
use crate::support::is_routable;

keys! {
    InterfaceKeys "[[interface]]" {
        "name" name = r#""vlan20""#,
        "subnets" subnets = r#"["192.0.2.0/24", "2001:db8:20::/64"]"#,
    }
}

/// The subnets that the configuration gives to links, by the name of their interface.
pub type InterfaceSubnets = BTreeMap<String, BTreeSet<IpNet>>;

/// Reads the `[[interface]]` tables. Those of one name add up.
pub(super) fn read_all(tables: &KeySlot) -> Result<InterfaceSubnets> {
    let mut interfaces = InterfaceSubnets::new();
    for (name, subnets) in tables.list(read)? {
        interfaces.entry(name).or_default().extend(subnets);
    }
    Ok(interfaces)
}

fn read(field: &Field) -> Result<(String, Vec<IpNet>)> {
    if field.text().is_ok() {
        let remedy = "move it under [[link]], or make it a table of its own, [[interface]]";
        return Err(field.place.error("here it must be a table", remedy));
    }
    let keys = InterfaceKeys::of(field)?;
    let name = keys.name.require()?;
    let Some(interface) = Pattern::new(name.text()?, &name.place)?.literal() else {
        let remedy = "give each such interface an [[interface]] of its own";
        return Err(name.place.error("one subnet cannot belong to every interface of a pattern", remedy));
    };
    keys.subnets.require()?;
    Ok((interface, keys.subnets.filled_list(read_subnet)?))
}

fn read_subnet(field: &Field) -> Result<IpNet> {
    let subnet = field.prefix()?;
    if !field.text()?.contains('/') {
        return Err(field.place.error(format!("{} has no prefix length", subnet.addr()), field.example()));
    }
    if !is_routable(subnet.addr()) || subnet.prefix_len() == 0 {
        return Err(field.place.error(format!("{subnet} is no subnet that other links can reach"), field.example()));
    }
    Ok(subnet)
}
