//! The whole proxy as one state machine, with no sockets and no clock.
//!
//! Give [`Proxy`] what happened, then take from [`Proxy::poll_output`] until it has nothing, and come back at
//! [`Proxy::poll_timeout`] at the latest.

mod streams;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::{SmallRng, StdRng};

use self::streams::Streams;
use crate::config::Config;
use crate::mdns::{Family, Origin};
use crate::query::Queries;
use crate::support::Timers;
use crate::transport::{Output, Path, Route, StreamId};
use crate::wire::{Header, Message};
use crate::zone::{LinkId, Network, Site};

/// The links, the zones and the front ends.
#[derive(Debug)]
pub struct Proxy {
    site: Site,
    link_timers: Timers<LinkId>,
    queries: Queries,
    streams: Streams,
    out: VecDeque<Output>,
}

impl Proxy {
    /// A proxy that has no links until it is given a network.
    pub fn new(config: Config, mut rng: StdRng) -> Self {
        Self {
            site: Site::new(config, SmallRng::from_rng(&mut rng)),
            link_timers: Timers::default(),
            queries: Queries::default(),
            streams: Streams::default(),
            out: VecDeque::new(),
        }
    }

    /// The configuration, the links and the zones.
    pub fn site(&self) -> &Site {
        &self.site
    }

    /// The plain queries.
    pub fn queries(&self) -> &Queries {
        &self.queries
    }

    /// Follows a change in the router's interfaces.
    pub fn set_network(&mut self, now: Instant, network: Network) {
        self.site.set_network(now, network);
    }

    /// Takes a packet that was sent to the mDNS group on the interface with index `interface`.
    pub fn receive_multicast(&mut self, now: Instant, interface: u32, source: SocketAddr, packet: &[u8]) {
        let family = if source.is_ipv4() { Family::V4 } else { Family::V6 };
        let origin = Origin { family, port: source.port(), is_own: self.site.network().is_own(interface, source.ip()) };
        if let Some(engine) = self.site.link_at(interface).and_then(|id| self.site.engine(&id)) {
            engine.receive(now, origin, packet);
        }
    }

    /// Takes a client's datagram.
    pub fn receive_datagram(&mut self, now: Instant, path: Path, packet: &[u8]) {
        self.receive(now, Route { path, stream: None }, packet);
    }

    /// Admits a new connection, if there is room.
    pub fn open_stream(&mut self, now: Instant, path: Path) -> Option<StreamId> {
        self.streams.open(now, &self.site, path)
    }

    /// Takes one message from a connection.
    pub fn receive_stream(&mut self, now: Instant, id: StreamId, message: &[u8]) {
        if let Some(route) = self.streams.route(id) {
            let answered = self.receive(now, route, message);
            self.streams.used(id, answered.unwrap_or(now));
        }
    }

    /// Notes that a client has closed its side of a connection.
    pub fn end_stream(&mut self, id: StreamId) {
        self.streams.ended(id);
    }

    /// Forgets a connection that is gone.
    pub fn remove_stream(&mut self, id: StreamId) {
        self.streams.remove(id);
    }

    /// When to call [`Self::poll_output`] even if nothing happens.
    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.link_timers.next(), self.queries.poll_timeout(), self.streams.poll_timeout()].into_iter().flatten().min()
    }

    /// The next thing to do.
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        if self.out.is_empty() {
            self.advance(now);
        }
        self.out.pop_front()
    }

    fn receive(&mut self, now: Instant, route: Route, packet: &[u8]) -> Option<Instant> {
        // Replying to a response could start an endless exchange.
        let message = Message::parse(packet).ok().filter(|message| !message.header.has(Header::QR))?;
        self.queries.receive(now, &mut self.site, route, &message, &mut self.out)
    }

    /// Does all that is due. Links send last, so that what became of interest in between shares a packet, and what
    /// lost it is not asked.
    fn advance(&mut self, now: Instant) {
        while let Some(id) = self.link_timers.pop(now) {
            self.site.touch(id);
        }
        let mut active = Vec::new();
        loop {
            while let Some(link) = self.site.poll_touched() {
                link.engine.handle_timeout(now);
                while let Some(record) = link.engine.poll_change() {
                    self.queries.notice(now, &link.plan.id, &record.name);
                }
                active.push(link.plan.id.clone());
            }
            if self.queries.poll_timeout().is_none_or(|at| at > now) {
                break;
            }
            self.queries.handle_timeout(now, &mut self.site, &mut self.out);
        }
        active.into_iter().for_each(|id| self.site.touch(id));
        while let Some(link) = self.site.poll_touched() {
            while let (Ok(interface), Some((family, packet))) = (&link.state, link.engine.poll_transmit(now)) {
                self.out.push_back(Output::Multicast { interface: *interface, family, packet });
            }
            self.link_timers.set(link.plan.id.clone(), link.engine.poll_timeout(now));
        }
        while let Some(id) = self.streams.poll_idle(now) {
            self.out.push_back(Output::Close(id));
        }
    }
}
