//! How many datagrams the kernel dropped because a socket's receive buffer was full.
//!
//! `SO_RXQ_OVFL` would tell that only with the next datagram, and the last of a burst may be followed by none.

use std::os::fd::AsFd;

use nix::sys::socket::getsockopt;
use nix::{getsockopt_impl, libc, sockopt_impl};

/// A full buffer holds more datagrams than this, so a drop is followed by a batch at least as long.
const MIN_BACKLOG: usize = 4;
/// The place of the count among the figures of `SO_MEMINFO`.
const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;

// nix has no type for this option, and offers the macro for making one. Linux gives as many figures as are asked for.
sockopt_impl!(MemoryInfo, GetOnly, libc::SOL_SOCKET, libc::SO_MEMINFO, [u32; DROPS + 1]);

/// The drops of one socket that have been told so far.
#[derive(Default)]
pub struct Drops(u32);

impl Drops {
    /// The new drops of `socket`, from which `received` datagrams have just been read in one go.
    pub fn take(&mut self, socket: &impl AsFd, received: usize) -> u64 {
        if received < MIN_BACKLOG {
            return 0;
        }
        let Ok(figures) = getsockopt(socket, MemoryInfo) else { return 0 };
        let told = std::mem::replace(&mut self.0, figures[DROPS]);
        self.0.wrapping_sub(told).into()
    }
}
