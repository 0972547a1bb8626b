//! The TCP connections: who may have one, and for how long (RFC 7766).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use crate::support::{Quota, Timers};
use crate::transport::{Path, Route, StreamId};
use crate::zone::Site;

/// RFC 7766 §6.2.3: how long a connection may go without a whole message.
const IDLE: Duration = Duration::from_secs(10);
/// All who are not allowed share one client's part of the connections.
const STRANGERS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

#[derive(Debug, Default)]
pub(super) struct Streams {
    open: HashMap<StreamId, Stream>,
    idle: Timers<StreamId>,
    quota: Quota,
    last_id: u64,
    pub refused: u64,
}

#[derive(Debug)]
struct Stream {
    path: Path,
    payer: IpAddr,
    /// By when every query on it has its reply.
    busy_until: Instant,
}

impl Streams {
    pub fn open(&mut self, now: Instant, site: &Site, path: Path) -> Option<StreamId> {
        let payer = if site.allows(path.peer.ip()) { path.peer.ip() } else { STRANGERS };
        if !self.quota.take_fairly(payer, site.config().limits.tcp_connections) {
            self.refused += 1;
            return None;
        }
        self.last_id += 1;
        let id = StreamId(self.last_id);
        self.open.insert(id, Stream { path, payer, busy_until: now });
        self.idle.set(id, now + IDLE);
        Some(id)
    }

    pub fn route(&self, id: StreamId) -> Option<Route> {
        self.open.get(&id).map(|stream| Route { path: stream.path, stream: Some(id) })
    }

    /// Notes a message whose reply will have been sent at `answered`.
    pub fn used(&mut self, id: StreamId, answered: Instant) {
        if let Some(stream) = self.open.get_mut(&id) {
            stream.busy_until = stream.busy_until.max(answered);
            self.idle.set(id, stream.busy_until + IDLE);
        }
    }

    /// Notes that the client will send no more. It still gets its replies.
    pub fn ended(&mut self, id: StreamId) {
        self.idle.set(id, self.open.get(&id).map(|stream| stream.busy_until));
    }

    pub fn remove(&mut self, id: StreamId) {
        self.idle.set(id, None);
        if let Some(stream) = self.open.remove(&id) {
            self.quota.release(stream.payer);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.idle.next()
    }

    /// A connection whose time is up.
    pub fn poll_idle(&mut self, now: Instant) -> Option<StreamId> {
        self.idle.pop(now)
    }
}
