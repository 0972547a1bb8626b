//! A way round a send buffer that is full of replies to clients who have left.
//!
//! A datagram that waits for its neighbour's hardware address is charged to the socket that sent it, for the three
//! seconds that the kernel takes to give up. A few hundred fill the buffer, and then nothing can be sent to anyone. No
//! size of buffer is enough for any number of such clients, so what a full socket refuses goes by a spare one, which
//! is replaced when it is full in turn.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use socket2::Socket;

use crate::support::lock;

/// The kernel doubles this, which makes room for all that it queues for two neighbours.
const SEND_BUFFER: usize = 256 << 10;
/// This bounds the kernel memory that discarded spares hold, at about 50 MB.
const MAX_OPENED_PER_SECOND: u32 = 32;
/// Groups of local scope that nobody joins.
const DEAF_V4: Ipv4Addr = Ipv4Addr::new(239, 255, 87, 66);
const DEAF_V6: Ipv6Addr = Ipv6Addr::new(0xff12, 0, 0, 0, 0, 0, 0, 0x8766);
const DEAF_V6_UNSCOPED: Ipv6Addr = Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 0x8766);

/// The spare of one socket. It is opened when it is first needed.
#[derive(Default)]
pub struct Spare(Mutex<SpareState>);

#[derive(Default)]
struct SpareState {
    socket: Option<Socket>,
    /// How many were opened in the second that ends at `second_ends`.
    opened: u32,
    second_ends: Option<Instant>,
}

impl Spare {
    /// Has `send` use `main`, or if that is full a socket from `open`.
    pub fn send<T>(
        &self,
        main: &Socket,
        open: impl FnOnce() -> io::Result<Socket>,
        mut send: impl FnMut(&Socket) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut result = send(main);
        if !is_full(&result) {
            return result;
        }
        let mut state = lock(&self.0);
        if let Some(spare) = &state.socket {
            result = send(spare);
        }
        if is_full(&result) && state.may_open(Instant::now()) {
            let spare = open()?;
            spare.set_send_buffer_size(SEND_BUFFER)?;
            result = send(&spare);
            state.socket = Some(spare);
        }
        result
    }
}

impl SpareState {
    fn may_open(&mut self, now: Instant) -> bool {
        if self.second_ends.is_none_or(|end| end <= now) {
            self.second_ends = Some(now + Duration::from_secs(1));
            self.opened = 0;
        }
        self.opened = self.opened.saturating_add(1);
        self.opened <= MAX_OPENED_PER_SECOND
    }
}

/// Where to bind the spare of a socket at `main`. It sends from the same port, but takes none of its datagrams. An
/// IPv6 scope is kept, and ties the spare to the same interface.
pub fn deaf_address(mut main: SocketAddr) -> SocketAddr {
    match &mut main {
        SocketAddr::V4(address) => address.set_ip(DEAF_V4),
        SocketAddr::V6(address) if address.scope_id() == 0 => address.set_ip(DEAF_V6_UNSCOPED),
        SocketAddr::V6(address) => address.set_ip(DEAF_V6),
    }
    main
}

fn is_full<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}
