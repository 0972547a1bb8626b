//! The TCP and TLS connections: who may have one, and for how long (RFC 7766).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use crate::config::Limits;
use crate::exchange::{Path, Protocol, Route, StreamId};
use crate::site::Site;
use crate::support::{Limit, LimitHit, LimitHits, Quota, Timers};
use crate::wire::Rcode;

/// RFC 7766 §6.2.3: how long a connection with no DSO session may go without a whole message.
const IDLE_TCP: Duration = Duration::from_secs(10);
/// Longer, because another handshake costs more than waiting.
const IDLE_TLS: Duration = Duration::from_secs(30);
/// How many TLS connections may be open only to be told why they get no session.
const LOBBY: usize = 256;
/// All who are not allowed share one client's part of the connections.
const STRANGERS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
const REFUSED: &str = "a connection was refused";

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

/// What a new connection gets.
enum Admission {
    Full,
    /// It may stay to be told why it gets no session.
    OnlyToHear(Rcode),
    None,
}

impl Streams {
    pub fn open(
        &mut self,
        now: Instant,
        site: &Site,
        limit_hits: &mut LimitHits,
        path: Path,
        protocol: Protocol,
    ) -> Option<StreamId> {
        let payer = if site.allows(path) { path.peer.ip() } else { STRANGERS };
        let admission = match protocol {
            Protocol::Tcp => self.admit_tcp(now, site.config.limits, limit_hits, payer),
            Protocol::Tls => self.admit_tls(now, site.config.limits, limit_hits, payer),
        };
        let refusal = match admission {
            Admission::Full => None,
            Admission::OnlyToHear(rcode) => Some(rcode),
            Admission::None => return None,
        };
        self.last_id += 1;
        let id = StreamId(self.last_id);
        let route = Route { path, stream: Some(id), secure: protocol == Protocol::Tls };
        self.open.insert(id, Stream { route, refusal, has_ended: false, payer, busy_until: now });
        self.used(id, now);
        Some(id)
    }

    fn admit_tcp(&mut self, now: Instant, limits: Limits, limit_hits: &mut LimitHits, payer: IpAddr) -> Admission {
        if self.tcp.take_fairly(payer, limits.tcp_connections) {
            return Admission::Full;
        }
        self.refused += 1;
        if payer != STRANGERS {
            limit_hits.note(now, LimitHit::of(Limit::TcpConnections, REFUSED), 1, payer);
        }
        Admission::None
    }

    fn admit_tls(&mut self, now: Instant, limits: Limits, limit_hits: &mut LimitHits, payer: IpAddr) -> Admission {
        let rcode = if payer == STRANGERS {
            Rcode::REFUSED
        } else if self.tls.take(payer, limits.sessions, limits.sessions_per_address) {
            return Admission::Full;
        } else {
            let limit = if self.tls.total() >= limits.sessions { Limit::Sessions } else { Limit::SessionsPerAddress };
            limit_hits.note(now, LimitHit::of(limit, REFUSED), 1, payer);
            Rcode::SERVFAIL
        };
        let is_in_lobby = self.lobby.take_fairly(payer, LOBBY);
        if !is_in_lobby || rcode == Rcode::SERVFAIL {
            self.refused += 1;
        }
        if is_in_lobby { Admission::OnlyToHear(rcode) } else { Admission::None }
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
