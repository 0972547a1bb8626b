//! Canonical form and order (RFC 4034 §6), and the records that are made from them.

use std::collections::BTreeSet;

use crate::wire::{CLASS_IN, Name, Reader, Record, Rrsig, Type, nsec_data};

/// What `signature` signs for `set`: its own fields, then each distinct record in lower case and in order.
pub(super) fn signed_bytes(signature: &Rrsig, set: &[&Record]) -> Vec<u8> {
    let head = Rrsig { signer: signature.signer.to_lowercase(), signature: Vec::new(), ..signature.clone() };
    let (mut bytes, owner) = (head.data().to_wire().into_owned(), set.first().map(|it| it.name.to_lowercase()));
    for data in canonical_data(set) {
        bytes.extend(owner.iter().flat_map(Name::as_wire));
        bytes.extend([signature.covered.0, CLASS_IN].map(u16::to_be_bytes).as_flattened());
        bytes.extend(signature.ttl.to_be_bytes());
        bytes.extend((data.len() as u16).to_be_bytes());
        bytes.extend(data);
    }
    bytes
}

/// The data of each distinct record in `set`, in canonical form and order.
pub(super) fn canonical_data(set: &[&Record]) -> BTreeSet<Vec<u8>> {
    set.iter().map(|record| lowered(record).unwrap_or_else(|| record.data.to_wire().into_owned())).collect()
}

/// The data with its names in lower case, for the types of RFC 4034 §6.2 and RFC 6840 §5.1.
fn lowered(record: &Record) -> Option<Vec<u8>> {
    let wire = record.data.to_wire();
    let mut reader = Reader::new(&wire);
    match record.rtype.0 {
        _ if record.rtype == Type::NSEC => return None,
        // MD, MF, MB, MG, MR and MINFO are nothing but names.
        3 | 4 | 7..=9 | 14 => {}
        // NAPTR has two numbers and three strings before its name.
        35 => {
            reader.u32().ok()?;
            for _ in 0..3 {
                reader.string().ok()?;
            }
        }
        _ => return Some(record.map_names(|name| Some(name.to_lowercase()))?.to_wire().into_owned()),
    }
    // No label is so long that its length is a letter.
    let names = reader.rest().to_ascii_lowercase();
    Some([&wire[..wire.len() - names.len()], &names].concat())
}

/// The label count of a signature for `owner`.
pub(super) fn label_count(owner: &Name) -> u8 {
    (owner.labels().count() - usize::from(owner.labels().next() == Some(b"*"))) as u8
}

/// An NSEC that lists `types` at `name` and says nothing of any other name (RFC 8766 §5.5.3, §7.2).
pub fn own_nsec(name: &Name, types: impl IntoIterator<Item = Type>) -> Record {
    Record::new(name.clone(), Type::NSEC, nsec_data(&successor(&name.to_lowercase()), types))
}

/// The NSEC that denies `absent` at a name below the apex. Resolvers reuse it for whatever else it leaves out
/// (RFC 8198), so it lists every common type and those in `known`, but for the few that would change its meaning.
pub fn denial(name: &Name, absent: Type, known: impl IntoIterator<Item = Type>) -> Record {
    let is_special = |it| matches!(it, Type::NS | Type::SOA | Type::DS | Type::CNAME | Type::DNAME | Type::NSEC3);
    let common = (1..=264).map(Type).chain(known);
    own_nsec(name, common.filter(|&it| it.is_data() && it != absent && !is_special(it)))
}

/// The very next name that can exist (RFC 4471 §3.1.2). `name` is in lower case.
fn successor(name: &Name) -> Name {
    if let Ok(child) = name.prepend(&[[0]]) {
        return child;
    }
    let mut name = name.clone();
    while let Some(parent) = name.parent() {
        let mut label = name.labels().next().unwrap_or_default().to_vec();
        if let Ok(longer) = parent.prepend(&[[&label[..], &[0]].concat()]) {
            return longer;
        }
        while let Some(last) = label.pop() {
            // Upper-case letters have no place in the order.
            if let Some(next) = last.checked_add(1).map(|next| if next == b'A' { b'[' } else { next }) {
                return parent.prepend(&[[&label[..], &[next]].concat()]).unwrap_or(parent);
            }
        }
        name = parent;
    }
    name
}
