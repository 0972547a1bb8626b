//! Keeps records from breaking the zone that they are pasted into.

use std::collections::BTreeMap;

use crate::cli::resolvers::{BIND_MAX_SET, BIND_OPTION};
use crate::cli::server_options::note;
use crate::wire::{Name, Record, Type};

/// A zone may hold other routers' records at the same name, so a set of this size gets a word already.
const NOTABLE_SET: usize = 20;
/// A CNAME record beside any other makes a zone unsound.
pub(super) const ALIASES: &str = "First remove all other records at the name of each CNAME, or the zone will not load.";

/// `records` as lines of a zone file. A set that BIND would refuse is commented out, below what to do about it.
pub(super) fn zone_lines(records: &[Record]) -> Vec<String> {
    let mut lines = Vec::new();
    for set in sets(records) {
        let (name, rtype) = (set[0].name.readable(), set[0].rtype);
        let mut live = set.len();
        if set.len() > BIND_MAX_SET {
            // A delegation, and its DS record, need one name server with one address.
            live = if rtype == Type::PTR { 0 } else { 1 };
            let (cause, remedy) = (too_many(&set), shorten(rtype));
            note(format_args!(
                "{cause}, and BIND then refuses the whole zone, so {} are commented out. {remedy} \
                 Or see the comment there on `{BIND_OPTION}`",
                set.len() - live
            ));
            lines.push(format!("; {cause}, and BIND then refuses the whole zone."));
            lines.push(format!("; {remedy}"));
            lines.push(format!("; Or first put `{BIND_OPTION}` in the options of every BIND that has this zone"));
            lines.push("; or looks it up, and then take the semicolons off the records below.".to_owned());
        } else if set.len() >= NOTABLE_SET {
            lines.push(format!("; BIND refuses the whole zone if {name} has over {BIND_MAX_SET} {rtype} records,"));
            lines.push(format!("; with those that are there already, unless its options have `{BIND_OPTION}`"));
        }
        lines.extend(set[..live].iter().map(|record| zone_line(record)));
        lines.extend(set[live..].iter().map(|record| format!(";{}", zone_line(record))));
    }
    lines
}

/// Comments for a resolver that holds `records` itself, on the sets that no BIND could fetch from it.
pub(super) fn cautions(records: &[Record]) -> Vec<String> {
    let mut lines = Vec::new();
    for set in sets(records).iter().filter(|set| set.len() > BIND_MAX_SET) {
        let cause = format!("{}, so a BIND that asks this resolver needs `{BIND_OPTION}`", too_many(set));
        let remedy = shorten(set[0].rtype);
        note(format_args!("{cause} in its options. {remedy}"));
        lines.extend([format!("# {cause} in its options."), format!("# {remedy}")]);
    }
    lines
}

/// A line of a zone file.
pub(super) fn zone_line(record: &Record) -> String {
    format!("{} 3600 IN {} {}", record.name, record.rtype, record.data_text())
}

/// The records of each name and type, in the order of their first. No set is empty.
fn sets(records: &[Record]) -> Vec<Vec<&Record>> {
    let mut places = BTreeMap::<(&Name, Type), usize>::new();
    let mut sets = Vec::new();
    for record in records {
        let place = *places.entry((&record.name, record.rtype)).or_insert(sets.len());
        if place == sets.len() {
            sets.push(Vec::new());
        }
        sets[place].push(record);
    }
    sets
}

fn too_many(set: &[&Record]) -> String {
    format!("{} has {} {} records, which is over {BIND_MAX_SET}", set[0].name.readable(), set.len(), set[0].rtype)
}

fn shorten(rtype: Type) -> &'static str {
    match rtype {
        Type::PTR => "Put the links in one [[group]], which is then listed in their place, and run this again.",
        Type::NS => "Name fewer `peers`, and run this again.",
        _ => "Name a few addresses with --address, and run this again.",
    }
}
