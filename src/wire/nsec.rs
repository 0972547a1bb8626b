//! The type bitmap of NSEC and CSYNC records (RFC 4034 §4.1.2).

use std::collections::BTreeSet;

use super::{Data, Malformed, Name, Reader, Type};

/// NSEC data that names `next` and lists `types`.
pub fn nsec_data(next: &Name, types: impl IntoIterator<Item = Type>) -> Data {
    Data::Bytes([next.as_wire(), &write_bitmap(types)].concat().into())
}

/// The types that NSEC data lists.
pub fn nsec_types(data: &Data) -> Vec<Type> {
    let wire = data.to_wire();
    let mut reader = Reader::new(&wire);
    reader.name().and_then(|_| read_bitmap(reader.rest())).unwrap_or_default()
}

pub(super) fn write_bitmap(types: impl IntoIterator<Item = Type>) -> Vec<u8> {
    let sorted: Vec<[u8; 2]> = BTreeSet::from_iter(types).iter().map(|rtype| rtype.0.to_be_bytes()).collect();
    let mut bitmap = Vec::new();
    for window in sorted.chunk_by(|a, b| a[0] == b[0]) {
        let (mut bits, mut length) = ([0u8; 32], 0);
        for &[_, low] in window {
            length = low / 8 + 1;
            bits[usize::from(low / 8)] |= 0x80 >> (low % 8);
        }
        bitmap.extend([window[0][0], length]);
        bitmap.extend(&bits[..length.into()]);
    }
    bitmap
}

pub(super) fn read_bitmap(bitmap: &[u8]) -> Result<Vec<Type>, Malformed> {
    let (mut reader, mut types, mut previous) = (Reader::new(bitmap), Vec::new(), None);
    while !reader.is_empty() {
        let (window, bits) = (reader.u8()?, reader.string()?);
        if !(1..=32).contains(&bits.len()) || previous.replace(window) >= Some(window) {
            return Err(Malformed);
        }
        let is_set = |&low: &u8| bits.get(usize::from(low / 8)).is_some_and(|byte| byte & (0x80 >> (low % 8)) != 0);
        types.extend((0..=255).filter(is_set).map(|low| Type(u16::from_be_bytes([window, low]))));
    }
    Ok(types)
}
