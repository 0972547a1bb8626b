//! The `[[interface]]` table.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::table::{Field, Result, Table};
use super::{Pattern, keys};
use crate::support::is_routable;

/// The subnets that the configuration gives to links, by the name of their interface.
pub type InterfaceSubnets = BTreeMap<String, BTreeSet<IpNet>>;

/// Reads the `[[interface]]` tables of `file`. Those of one name add up.
pub(super) fn read_all(file: &Table) -> Result<InterfaceSubnets> {
    let mut interfaces = InterfaceSubnets::new();
    for (name, subnets) in file.list("interface", read)? {
        interfaces.entry(name).or_default().extend(subnets);
    }
    Ok(interfaces)
}

fn read(field: &Field) -> Result<(String, Vec<IpNet>)> {
    if field.text().is_ok() {
        let remedy = "move it under [[link]], or make it a table of its own, [[interface]]";
        return Err(field.place.error("here it must be a table", remedy));
    }
    let table = field.table(&keys::INTERFACE)?;
    let name = table.require("name")?;
    let Some(interface) = Pattern::new(name.text()?, &name.place)?.literal() else {
        let remedy = "give each such interface an [[interface]] of its own";
        return Err(name.place.error("one subnet cannot belong to every interface of a pattern", remedy));
    };
    table.require("subnets")?;
    Ok((interface, table.filled_list("subnets", read_subnet)?))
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
