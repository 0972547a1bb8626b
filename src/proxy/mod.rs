//! The whole proxy as one state machine, with no sockets and no clock.
//!
//! Give [`Proxy`] what happened, then take from [`Proxy::poll_output`] until it has nothing, and come back at
//! [`Proxy::poll_timeout`] at the latest.

mod front_ends;
mod response_rate;
mod streams;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::{SmallRng, StdRng};

use self::front_ends::FrontEnds;
use self::response_rate::ResponseRate;
use self::streams::Streams;
use crate::config::Config;
use crate::dnssec::{Keyring, Signer};
use crate::exchange::{Output, Path, Protocol, Route, StreamId};
use crate::llq::Llqs;
use crate::mdns::Origin;
use crate::push::Sessions;
use crate::query::Queries;
use crate::remote::{News, Ticket};
use crate::share::Shares;
use crate::site::{Answers, InterfaceChange, Network, Site, SiteChange, Sources};
use crate::support::{Limit, LimitHit, LimitHits};
use crate::watch::{Context, Watches};
use crate::wire::{Edns, Header, Message, Opcode, Rcode};

const SLOW_READER: LimitHit =
    LimitHit::of(Limit::SendBufferBytes, "a connection was reset, as its client did not read");
const OVER_RESPONSE_RATE: LimitHit = LimitHit::fixed(
    Limit::ResponseRate,
    "a query was over the response rate",
    "raise `response-rate` if it is genuine",
);
const DROPPED_MDNS: LimitHit = LimitHit::fixed(
    Limit::KernelMdns,
    "the kernel dropped mDNS packets that came faster than they were read",
    "raise the sysctl net.core.rmem_max to 2097152 and restart, or if it is that high look for the flood's source",
);
const DROPPED_QUERIES: LimitHit = LimitHit {
    limit: Limit::KernelQueries,
    effect: "the kernel dropped queries that came faster than they were read",
    ..DROPPED_MDNS
};

#[derive(Debug)]
pub struct Proxy {
    site: Site,
    sources: Sources,
    watches: Watches,
    limit_hits: LimitHits,
    front_ends: FrontEnds,
    out: VecDeque<Output>,
    streams: Streams,
    response_rate: ResponseRate,
    slow_readers: u64,
    unsent: u64,
    is_stopping: bool,
}

/// What was lost outside the front ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters {
    /// Connections beyond a limit.
    pub connections_refused: u64,
    /// Datagrams over the response rate.
    pub rate_limited: u64,
    /// Connections reset because their client did not read.
    pub slow_readers: u64,
    /// Datagrams to clients that the kernel refused to send.
    pub unsent: u64,
}

impl Proxy {
    /// A proxy that has no links until it is given a network.
    pub fn new(config: Config, mut rng: StdRng) -> Self {
        Self {
            site: Site::new(config),
            sources: Sources::new(SmallRng::from_rng(&mut rng)),
            watches: Watches::default(),
            limit_hits: LimitHits::default(),
            front_ends: FrontEnds::new(rng),
            out: VecDeque::new(),
            streams: Streams::default(),
            response_rate: ResponseRate::default(),
            slow_readers: 0,
            unsent: 0,
            is_stopping: false,
        }
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub fn sources(&self) -> &Sources {
        &self.sources
    }

    pub fn answers(&self) -> Answers<'_> {
        Answers { site: &self.site, sources: &self.sources }
    }

    pub fn limit_hits(&self) -> &LimitHits {
        &self.limit_hits
    }

    pub fn watches(&self) -> &Watches {
        &self.watches
    }

    pub fn queries(&self) -> &Queries {
        &self.front_ends.queries
    }

    pub fn sessions(&self) -> &Sessions {
        &self.front_ends.sessions
    }

    pub fn llqs(&self) -> &Llqs {
        &self.front_ends.llqs
    }

    pub fn shares(&self) -> &Shares {
        &self.front_ends.shares
    }

    /// To restore them, to date them or to make them forget.
    pub fn shares_mut(&mut self) -> &mut Shares {
        &mut self.front_ends.shares
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.streams.count()
    }

    pub fn counters(&self) -> Counters {
        let (connections_refused, rate_limited) = (self.streams.refused, self.response_rate.limited);
        Counters { connections_refused, rate_limited, slow_readers: self.slow_readers, unsent: self.unsent }
    }

    /// Counts a connection that the server resets because its client does not read.
    pub fn note_slow_reader(&mut self, now: Instant, id: StreamId) {
        self.slow_readers += 1;
        if let Some(stream) = self.streams.get(id) {
            self.limit_hits.note(now, SLOW_READER, 1, stream.route.client());
        }
    }

    /// Counts mDNS packets that the kernel dropped on the interface with index `interface`, and has its link asked
    /// again for what is wanted.
    pub fn note_dropped_mdns(&mut self, now: Instant, interface: u32, count: u64) {
        let Some(link) = self.sources.link_at(interface).filter(|_| count > 0) else { return };
        self.sources.note_unread(&link, count);
        self.limit_hits.note(now, DROPPED_MDNS, count, format_args!("link {}", link.escape_debug()));
        if let Some(engine) = self.sources.wake(&link) {
            engine.note_loss(now);
        }
    }

    /// Counts clients' datagrams that the kernel dropped.
    pub fn note_dropped_datagrams(&mut self, now: Instant, count: u64) {
        self.limit_hits.note(now, DROPPED_QUERIES, count, "the DNS ports");
    }

    /// Counts what a cap of the server's own has refused to `whom`.
    pub fn note_limit_hit(&mut self, now: Instant, limit_hit: LimitHit, whom: impl std::fmt::Display) {
        self.limit_hits.note(now, limit_hit, 1, whom);
    }

    /// Counts datagrams to clients that the server could not send.
    pub fn note_unsent_datagrams(&mut self, count: u64) {
        self.unsent += count;
    }

    /// Counts an mDNS packet that the server could not send on the interface with index `interface`.
    pub fn note_unsent_mdns(&mut self, interface: u32) {
        self.sources.note_unsent(interface);
    }

    /// Follows a change in the router's interfaces, and with `config` in the configuration. What that does not touch
    /// carries on.
    pub fn update(&mut self, now: Instant, network: Network, config: Option<Config>) {
        self.apply(now, self.site.network.changes_to(network), config);
    }

    /// Follows `changes` of the interfaces, and with `config` a new configuration.
    pub fn apply(&mut self, now: Instant, changes: Vec<InterfaceChange>, config: Option<Config>) {
        // What has happened so far is judged by the old rules.
        self.turn(now);
        let mut site_change = self.site.apply(changes, config);
        self.sources.follow(now, &self.site, &mut site_change);
        self.follow(now, &site_change);
        let (front_ends, mut cx) = self.turn(now);
        front_ends.shares.relocate(&mut cx, &site_change);
    }

    /// Signs the zones with `keyring` from now on, or not at all. `unix_time` is the wall clock.
    pub fn set_keys(&mut self, now: Instant, unix_time: u64, keyring: Option<Keyring>) {
        self.front_ends.queries.set_signer(keyring.clone().map(|keyring| Signer::new(keyring, unix_time)));
        self.site.zones.keyring = keyring;
        // The keys are among the zones' own records.
        self.follow(now, &SiteChange { is_reload: true, ..SiteChange::default() });
    }

    /// Tells the wall clock, by which signatures are dated. Once a second is often enough.
    pub fn set_time(&mut self, unix_time: u64) {
        self.front_ends.queries.set_time(unix_time);
    }

    /// Takes a packet that was sent to the mDNS group on the interface with index `interface`.
    pub fn receive_multicast(&mut self, now: Instant, interface: u32, source: SocketAddr, packet: &[u8]) {
        let Some(link) = self.sources.link_at(interface) else { return };
        let (front_ends, mut cx) = self.turn(now);
        let (network, address) = (&cx.site.network, source.ip());
        let (is_own, is_on_subnet) = (network.is_own(interface, address), network.is_on_subnet(interface, address));
        let is_of_link = is_on_subnet || cx.sources.link(&link).is_some_and(|link| link.has_on_subnet(address));
        let origin = Origin { source, is_own, is_on_subnet, is_of_link };
        let Some(mut message) = cx.sources.wake(&link).and_then(|engine| engine.admit(origin, packet)) else { return };
        // The shares come first, as they take out what a foreign reflector has brought.
        let second_hand = front_ends.shares.hear(&mut cx, &link, origin, &mut message);
        if let Some(engine) = cx.sources.wake(&link) {
            engine.receive(now, origin, message, second_hand);
        }
    }

    /// Takes what has come of an [`Output::Remote`].
    pub fn receive_remote(&mut self, now: Instant, ticket: &Ticket, news: News) {
        self.sources.receive_remote(now, ticket, news);
    }

    /// Takes a client's datagram.
    pub fn receive_datagram(&mut self, now: Instant, path: Path, packet: &[u8]) {
        let Ok(message) = Message::parse(packet) else { return };
        let rate = self.site.config.response_rate;
        if message.header.has(Header::QR) || self.response_rate.admits(now, path.peer.ip(), rate) {
            self.receive(now, Route { path, stream: None, secure: false }, &message);
        } else {
            self.limit_hits.note(now, OVER_RESPONSE_RATE, 1, path.peer.ip());
            if let Some(reply) = self.response_rate.slip(&message) {
                self.out.push_back(Output::Datagram(path, reply));
            }
        }
    }

    /// Admits a new connection, if there is room.
    pub fn open_stream(&mut self, now: Instant, path: Path, protocol: Protocol) -> Option<StreamId> {
        if self.is_stopping { None } else { self.streams.open(now, &self.site, &mut self.limit_hits, path, protocol) }
    }

    /// Takes one message from a connection.
    pub fn receive_stream(&mut self, now: Instant, id: StreamId, packet: &[u8]) {
        let Some(stream) = self.streams.get(id) else { return };
        if stream.has_ended || self.front_ends.sessions.is_dismissed(id) {
            return;
        }
        let mut answered = now;
        if stream.route.secure && Header::of(packet).is_some_and(|header| header.opcode() == Opcode::DSO) {
            let is_stranger = !self.front_ends.sessions.has(id) && !self.site.allows(stream.route.path);
            let refusal = stream.refusal.or(is_stranger.then_some(Rcode::REFUSED));
            let (front_ends, mut cx) = self.turn(now);
            front_ends.sessions.receive(&mut cx, stream.route, packet, refusal);
        } else {
            let message = Message::parse(packet).ok();
            if self.front_ends.sessions.has(id) && message.as_ref().is_none_or(is_fatal_to_session) {
                let (front_ends, mut cx) = self.turn(now);
                front_ends.sessions.abort(&mut cx, id, "a message that no session may carry");
                return;
            }
            if let Some(message) = message {
                answered = self.receive(now, stream.route, &message).unwrap_or(now);
            }
            self.front_ends.sessions.note_activity(id, answered);
        }
        self.streams.used(id, answered);
        if stream.refusal.is_some() {
            self.streams.end(id);
        }
    }

    /// Notes that all has been sent on a connection for which there was an [`Output::Drain`].
    pub fn resume_stream(&mut self, now: Instant, id: StreamId) {
        let (front_ends, mut cx) = self.turn(now);
        front_ends.sessions.resume(&mut cx, id);
    }

    /// Notes that a client has closed its side of a connection. It still gets the replies that it waits for.
    pub fn end_stream(&mut self, id: StreamId) {
        self.streams.end(id);
    }

    /// Forgets a connection that is gone.
    pub fn remove_stream(&mut self, now: Instant, id: StreamId) {
        let (front_ends, mut cx) = self.parts(now);
        front_ends.sessions.remove(&mut cx, id);
        front_ends.llqs.remove_stream(&mut cx, id);
        self.streams.remove(id);
    }

    /// Sends the clients away. The server may stop once it has no [`Self::connections`].
    pub fn shut_down(&mut self, now: Instant) {
        self.is_stopping = true;
        self.front_ends.shares.stop(now);
        let (front_ends, mut cx) = self.turn(now);
        front_ends.sessions.dismiss_all(&mut cx);
        for id in self.streams.ids() {
            if !self.front_ends.sessions.has(id) {
                self.streams.end(id);
            }
        }
    }

    /// When to call [`Self::poll_output`] even if nothing happens.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Self { front_ends, watches, streams, sources, .. } = self;
        [front_ends.poll_timeout(), watches.poll_timeout(), streams.poll_timeout(), sources.poll_timeout()]
            .into_iter()
            .flatten()
            .min()
    }

    /// The next thing to do.
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        if self.out.is_empty() {
            self.advance(now);
        }
        let output = self.out.pop_front();
        if let Some(Output::Abort(id)) = output {
            self.streams.remove(id);
        }
        output
    }

    /// Takes a message that is not DSO. If the reply has to wait, returns the latest time that it will come.
    fn receive(&mut self, now: Instant, route: Route, message: &Message) -> Option<Instant> {
        let (front_ends, mut cx) = self.turn(now);
        // With LLQ off, its option is one that we do not know, and the request is a plain query (RFC 6891 §6.1.2).
        if cx.site.config.listen.llq_port.is_some() && Llqs::takes(route, message) {
            front_ends.llqs.receive(&mut cx, route, message);
            return Some(now + cx.site.config.negative_wait);
        }
        // Replying to a response could start an endless exchange.
        if message.header.has(Header::QR) {
            return None;
        }
        front_ends.queries.receive(&mut cx, route, message)
    }

    /// Moves the subscribers to their new views before the sets are read again, so that they are told of nothing that
    /// only the old view would show.
    fn follow(&mut self, now: Instant, site_change: &SiteChange) {
        let (FrontEnds { queries, sessions, llqs, .. }, mut cx) = self.parts(now);
        queries.relocate(&mut cx, site_change);
        sessions.review(&mut cx, site_change);
        llqs.review(&mut cx, site_change);
        cx.watches.relocate(cx.site, cx.sources, site_change);
    }

    /// Does all that is due. Links send last, so that what became of interest in between shares a packet, and what
    /// lost it is not asked.
    fn advance(&mut self, now: Instant) {
        self.sources.wake_due(now);
        let (FrontEnds { queries, sessions, llqs, .. }, mut cx) = self.turn(now);
        llqs.handle_timeout(&mut cx);
        let (Context { site, sources, watches, limit_hits, out, .. }, mut replies) = (cx, VecDeque::new());
        queries.handle_timeout(&mut Context { now, site, sources, watches, limit_hits, out: &mut replies });
        out.extend(replies.into_iter().filter(|it| !matches!(it, Output::Stream(id, _) if sessions.is_dismissed(*id))));
        self.close_idle_streams(now);
        let (front_ends, mut cx) = self.turn(now);
        front_ends.sessions.handle_timeout(&mut cx);
        let (front_ends, mut cx) = self.turn(now);
        front_ends.shares.handle_timeout(&mut cx);
        let (_, cx) = self.turn(now);
        cx.sources.transmit(now, cx.out, cx.limit_hits);
    }

    fn close_idle_streams(&mut self, now: Instant) {
        while let Some((id, stream)) = self.streams.poll_idle(now) {
            if !stream.has_ended && self.llqs().uses(id) {
                self.streams.used(id, now);
            } else if stream.has_ended || !self.sessions().has(id) {
                self.out.push_back(Output::Close(id));
            }
        }
    }

    /// Starts a front end's turn. This is the one place that settles: all that has changed at the sources is passed on
    /// first, so whoever acts sees the same sets as the subscribers have been told of.
    fn turn(&mut self, now: Instant) -> (&mut FrontEnds, Context<'_>) {
        let (front_ends, mut cx) = self.parts(now);
        for (source, record) in cx.sources.take_changes(now) {
            front_ends.notice(now, &source, &record);
            cx.watches.notice(now, &source, &record);
        }
        let differences = cx.watches.poll_differences(now, cx.site, cx.sources);
        if !differences.is_empty() {
            front_ends.publish(&mut cx, &differences);
        }
        (front_ends, cx)
    }

    fn parts(&mut self, now: Instant) -> (&mut FrontEnds, Context<'_>) {
        let Self { site, sources, watches, limit_hits, front_ends, out, .. } = self;
        (front_ends, Context { now, site, sources, watches, limit_hits, out })
    }
}

/// RFC 8490 §5.4.6, §5.5.2.
fn is_fatal_to_session(message: &Message) -> bool {
    message.header.has(Header::QR) || message.edns.as_ref().is_some_and(|edns| edns.has(Edns::TCP_KEEPALIVE))
}
