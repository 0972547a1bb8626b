//! Both ends of a delegation, with no sockets and no clock.

mod child;
mod parent;
mod primary;
mod rollover;
mod validation;

use crate::wire::Name;

const NOW: u64 = 1_800_000_000;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}
