//! The TCP and TLS connections: who may have one, and for how long (RFC 7766).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use crate::support::{Overflow, Quota, Timers};
use crate::transport::{Path, Route, StreamId};
use crate::wire::Rcode;
use crate::zone::Site;

/// RFC 7766 §6.2.3: how long a connection with no DSO session may go without a whole message.
const IDLE_TCP: Duration = Duration::from_secs(10);
/// Longer, because another handshake costs more than waiting.
const IDLE_TLS: Duration = Duration::from_secs(30);
/// How many TLS connections may be open only to be told why they get no session.
const LOBBY: usize = 256;
/// All who are not allowed share one client's part of the connections.
const STRANGERS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

#[derive(Debug, Default)]
pub(super) struct Streams {
    open: BTreeMap<StreamId, Stream>,
    idle: Timers<StreamId>,
    tcp: Quota,
    tls: Quota,
    lobby: Quota,
    last_id: u64,
    /// Connections turned away for a limit.
    pub refused: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Stream {
    pub route: Route,
    /// Why it may have no session.
    pub refusal: Option<Rcode>,
    /// The client has closed its side.
    pub has_ended: bool,
    payer: IpAddr,
    /// By when every query on it has its reply.
    busy_until: Instant,
}

impl Streams {
    pub fn open(&mut self, now: Instant, site: &mut Site, path: Path, secure: bool) -> Option<StreamId> {
        let (limits, is_allowed) = (site.config().limits, site.allows(path));
        let payer = if is_allowed { path.peer.ip() } else { STRANGERS };
        let refusal = match secure {
            false => None,
            true if !is_allowed => Some(Rcode::REFUSED),
            true => (!self.tls.take(payer, limits.sessions, limits.sessions_per_address)).then_some(Rcode::SERVFAIL),
        };
        let is_admitted = match (secure, refusal) {
            (false, _) => self.tcp.take_fairly(payer, limits.tcp_connections),
            (true, None) => true,
            (true, Some(_)) => self.lobby.take_fairly(payer, LOBBY),
        };
        self.refused += u64::from(!is_admitted || refusal == Some(Rcode::SERVFAIL));
        let limit = match (secure, refusal) {
            (false, _) if !is_admitted && is_allowed => Some("tcp-connections"),
            (true, Some(Rcode::SERVFAIL)) if self.tls.total() >= limits.sessions => Some("sessions"),
            (true, Some(Rcode::SERVFAIL)) => Some("sessions-per-address"),
            _ => None,
        };
        if let Some(limit) = limit {
            site.note_overflow(now, Overflow::of(limit, "a connection was refused"), 1, path.peer.ip());
        }
        is_admitted.then(|| {
            self.last_id += 1;
            let id = StreamId(self.last_id);
            let route = Route { path, stream: Some(id), secure };
            self.open.insert(id, Stream { route, refusal, has_ended: false, payer, busy_until: now });
            self.used(id, now);
            id
        })
    }

    pub fn get(&self, id: StreamId) -> Option<Stream> {
        self.open.get(&id).copied()
    }

    pub fn ids(&self) -> Vec<StreamId> {
        self.open.keys().copied().collect()
    }

    pub fn count(&self) -> usize {
        self.open.len()
    }

    /// Notes a message whose reply will have been sent at `answered`.
    pub fn used(&mut self, id: StreamId, answered: Instant) {
        if let Some(stream) = self.open.get_mut(&id).filter(|stream| !stream.has_ended) {
            stream.busy_until = stream.busy_until.max(answered);
            let is_session_worthy = stream.route.secure && stream.refusal.is_none();
            self.idle.set(id, stream.busy_until + if is_session_worthy { IDLE_TLS } else { IDLE_TCP });
        }
    }

    /// Has the connection closed once its queries have their replies.
    pub fn end(&mut self, id: StreamId) {
        if let Some(stream) = self.open.get_mut(&id) {
            stream.has_ended = true;
            self.idle.set(id, stream.busy_until);
        }
    }

    pub fn remove(&mut self, id: StreamId) {
        self.idle.set(id, None);
        match self.open.remove(&id) {
            Some(Stream { refusal: Some(_), payer, .. }) => self.lobby.release(payer),
            Some(Stream { route: Route { secure: true, .. }, payer, .. }) => self.tls.release(payer),
            Some(Stream { payer, .. }) => self.tcp.release(payer),
            None => {}
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.idle.next()
    }

    /// A connection whose time is up, unless it has a session with timers of its own.
    pub fn poll_idle(&mut self, now: Instant) -> Option<(StreamId, Stream)> {
        std::iter::from_fn(|| self.idle.pop(now)).find_map(|id| Some((id, *self.open.get(&id)?)))
    }
}
