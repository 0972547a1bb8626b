//! The mark on every packet that linkzone multicasts, by which two of them neither answer nor believe each other.

use crate::wire::{Edns, Message};

/// An EDNS option code from the range for local use (RFC 6891 §9).
const CODE: u16 = 65_366;
/// Tells it from others' use of the same code.
const DATA: &[u8] = b"lz";

/// The OPT record that marks a packet.
pub fn mark() -> Edns {
    Edns { options: vec![(CODE, DATA.to_vec())], ..Edns::default() }
}

/// Whether a linkzone has sent `message`.
pub fn is_marked(message: &Message) -> bool {
    message.edns.iter().flat_map(|edns| &edns.options).any(|(code, data)| *code == CODE && data.starts_with(DATA))
}
