//! The whole proxy as one state machine, with no sockets and no clock.
//!
//! Give [`Proxy`] what happened, then take from [`Proxy::poll_output`] until it has nothing, and come back at
//! [`Proxy::poll_timeout`] at the latest.

mod response_rate;
mod streams;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::{SmallRng, StdRng};

use self::response_rate::ResponseRate;
use self::streams::Streams;
use crate::config::Config;
use crate::dnssec::{Keyring, Signer};
use crate::exchange::{Output, Path, Protocol, Route, StreamId};
use crate::llq::Llqs;
use crate::mdns::{Destination, Origin, Sender};
use crate::push::Sessions;
use crate::query::Queries;
use crate::remote::{News, Ticket};
use crate::share::Shares;
use crate::support::{Overflow, Timers};
use crate::watch::{Context, Watches};
use crate::wire::{Edns, Header, Message, Opcode, Rcode};
use crate::zone::{InterfaceChange, Link, LinkId, Network, Shift, Site};

const SLOW_READER: Overflow = Overflow::of("send-buffer-bytes", "a connection was reset, as its client did not read");
const OVER_RESPONSE_RATE: Overflow =
    Overflow::fixed("response-rate", "a query was over the response rate", "raise `response-rate` if it is genuine");
const DROPPED_MDNS: Overflow = Overflow::fixed(
    "kernel-mdns",
    "the kernel dropped mDNS packets that came faster than they were read",
    "raise the sysctl net.core.rmem_max to 2097152 and restart, or if it is that high look for the flood's source",
);
const DROPPED_QUERIES: Overflow = Overflow {
    limit: "kernel-queries",
    effect: "the kernel dropped queries that came faster than they were read",
    ..DROPPED_MDNS
};

/// The links, the zones and the front ends.
#[derive(Debug)]
pub struct Proxy {
    core: Core,
    link_timers: Timers<LinkId>,
    queries: Queries,
    sessions: Sessions,
    llqs: Llqs,
    shares: Shares,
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

/// What the front ends share.
#[derive(Debug)]
struct Core {
    site: Site,
    watches: Watches,
    out: VecDeque<Output>,
}

impl Core {
    fn at(&mut self, now: Instant) -> Context<'_> {
        Context { now, site: &mut self.site, watches: &mut self.watches, out: &mut self.out }
    }
}

impl Proxy {
    /// A proxy that has no links until it is given a network.
    pub fn new(config: Config, mut rng: StdRng) -> Self {
        let site = Site::new(config, SmallRng::from_rng(&mut rng));
        Self {
            core: Core { site, watches: Watches::default(), out: VecDeque::new() },
            link_timers: Timers::default(),
            queries: Queries::default(),
            sessions: Sessions::default(),
            shares: Shares::new(SmallRng::from_rng(&mut rng)),
            llqs: Llqs::new(rng),
            streams: Streams::default(),
            response_rate: ResponseRate::default(),
            slow_readers: 0,
            unsent: 0,
            is_stopping: false,
        }
    }

    /// The configuration, the links and the zones.
    pub fn site(&self) -> &Site {
        &self.core.site
    }

    /// The plain queries.
    pub fn queries(&self) -> &Queries {
        &self.queries
    }

    /// The live answer sets.
    pub fn watches(&self) -> &Watches {
        &self.core.watches
    }

    /// The DNS Push sessions.
    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// The Long-Lived Queries.
    pub fn llqs(&self) -> &Llqs {
        &self.llqs
    }

    /// The shares.
    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// The same, to restore, to date or to make forget.
    pub fn shares_mut(&mut self) -> &mut Shares {
        &mut self.shares
    }

    /// How many connections are open.
    pub fn connections(&self) -> usize {
        self.streams.count()
    }

    /// The counters.
    pub fn counters(&self) -> Counters {
        let (connections_refused, rate_limited) = (self.streams.refused, self.response_rate.limited);
        Counters { connections_refused, rate_limited, slow_readers: self.slow_readers, unsent: self.unsent }
    }

    /// Counts a connection that the server resets because its client does not read.
    pub fn note_slow_reader(&mut self, now: Instant, id: StreamId) {
        self.slow_readers += 1;
        if let Some(stream) = self.streams.get(id) {
            self.core.site.note_overflow(now, SLOW_READER, 1, stream.route.client());
        }
    }

    /// Counts mDNS packets that the kernel dropped on the interface with index `interface`, and has its link asked
    /// again for what is wanted.
    pub fn note_dropped_mdns(&mut self, now: Instant, interface: u32, count: u64) {
        let Some(link) = self.core.site.link_at(interface).filter(|_| count > 0) else { return };
        self.core.site.note_unread(&link, count);
        self.core.site.note_overflow(now, DROPPED_MDNS, count, format_args!("link {}", link.escape_debug()));
        if let Some(engine) = self.core.site.engine(&link) {
            engine.note_loss(now);
        }
    }

    /// Counts clients' datagrams that the kernel dropped.
    pub fn note_dropped_datagrams(&mut self, now: Instant, count: u64) {
        self.core.site.note_overflow(now, DROPPED_QUERIES, count, "the DNS ports");
    }

    /// Counts what a cap of the server's own has refused to `whom`.
    pub fn note_overflow(&mut self, now: Instant, overflow: Overflow, whom: impl std::fmt::Display) {
        self.core.site.note_overflow(now, overflow, 1, whom);
    }

    /// Counts datagrams to clients that the server could not send.
    pub fn note_unsent_datagrams(&mut self, count: u64) {
        self.unsent += count;
    }

    /// Counts an mDNS packet that the server could not send on the interface with index `interface`.
    pub fn note_unsent_mdns(&mut self, interface: u32) {
        self.core.site.note_unsent(interface);
    }

    /// Follows a change in the router's interfaces, and with `config` in the configuration. What that does not touch
    /// carries on.
    pub fn update(&mut self, now: Instant, network: Network, config: Option<Config>) {
        self.settle(now);
        let shift = self.core.site.update(now, network, config);
        self.follow(now, &shift);
    }

    /// Follows a few interfaces that have come, changed or gone.
    pub fn update_interfaces(&mut self, now: Instant, changes: Vec<InterfaceChange>) {
        self.apply(now, changes, None);
    }

    /// Follows `changes` of the interfaces, and with `config` a new configuration.
    pub fn apply(&mut self, now: Instant, changes: Vec<InterfaceChange>, config: Option<Config>) {
        self.settle(now);
        let shift = self.core.site.apply(now, changes, config);
        self.follow(now, &shift);
    }

    /// Signs the zones with `keyring` from now on, or not at all. `unix_time` is the wall clock.
    pub fn set_keys(&mut self, now: Instant, unix_time: u64, keyring: Option<Keyring>) {
        self.core.site.set_signer(keyring.map(|keyring| Signer::new(keyring, unix_time)));
        // The keys are among the zones' own records.
        let shift = Shift { is_reload: true, ..Shift::default() };
        self.queries.relocate(&mut self.core.at(now), &shift);
        self.core.watches.relocate(&self.core.site, &shift);
        self.settle(now);
    }

    /// Tells the wall clock, by which signatures are dated. Once a second is often enough.
    pub fn set_time(&mut self, unix_time: u64) {
        if let Some(signer) = self.core.site.signer() {
            signer.set_time(unix_time);
        }
    }

    /// Takes a packet that was sent to the mDNS group on the interface with index `interface`.
    pub fn receive_multicast(&mut self, now: Instant, interface: u32, source: SocketAddr, packet: &[u8]) {
        let Some(link) = self.core.site.link_at(interface) else { return };
        let network = self.core.site.network();
        let (is_own, is_on_subnet) =
            (network.is_own(interface, source.ip()), network.is_on_subnet(interface, source.ip()));
        let is_of_link = is_on_subnet || self.core.site.link(&link).is_some_and(|link| link.has_on_subnet(source.ip()));
        let origin = Origin { source, is_own, is_on_subnet, is_of_link };
        let Some(engine) = self.core.site.engine(&link) else { return };
        let Some(mut message) = engine.admit(origin, packet) else { return };
        // The shares come first, as they take out what a foreign reflector has brought.
        let second_hand = self.shares.hear(&mut self.core.at(now), &link, origin, &mut message);
        if let Some(engine) = self.core.site.engine(&link) {
            engine.receive(now, origin, message, second_hand);
        }
    }

    /// Takes what has come of an [`Output::Remote`].
    pub fn receive_remote(&mut self, now: Instant, ticket: &Ticket, news: News) {
        self.core.site.receive_remote(now, ticket, news);
    }

    /// Takes a client's datagram.
    pub fn receive_datagram(&mut self, now: Instant, path: Path, packet: &[u8]) {
        let Ok(message) = Message::parse(packet) else { return };
        let rate = self.core.site.config().response_rate;
        if message.header.has(Header::QR) || self.response_rate.admits(now, path.peer.ip(), rate) {
            self.receive(now, Route { path, stream: None, secure: false }, &message);
        } else {
            self.core.site.note_overflow(now, OVER_RESPONSE_RATE, 1, path.peer.ip());
            if let Some(reply) = self.response_rate.slip(&message) {
                self.core.out.push_back(Output::Datagram(path, reply));
            }
        }
    }

    /// Admits a new connection, if there is room.
    pub fn open_stream(&mut self, now: Instant, path: Path, protocol: Protocol) -> Option<StreamId> {
        if self.is_stopping { None } else { self.streams.open(now, &mut self.core.site, path, protocol) }
    }

    /// Takes one message from a connection.
    pub fn receive_stream(&mut self, now: Instant, id: StreamId, packet: &[u8]) {
        let Some(stream) = self.streams.get(id) else { return };
        if stream.has_ended || self.sessions.is_dismissed(id) {
            return;
        }
        let mut answered = now;
        if stream.route.secure && Header::of(packet).is_some_and(|header| header.opcode() == Opcode::DSO) {
            // A new subscriber starts from sets that the others have been told of.
            self.settle(now);
            let is_stranger = !self.sessions.has(id) && !self.core.site.allows(stream.route.path);
            let refusal = stream.refusal.or(is_stranger.then_some(Rcode::REFUSED));
            self.sessions.receive(&mut self.core.at(now), stream.route, packet, refusal);
        } else {
            let message = Message::parse(packet).ok();
            if self.sessions.has(id) && message.as_ref().is_none_or(is_fatal_to_session) {
                self.sessions.abort(&mut self.core.at(now), id, "a message that no session may carry");
                return;
            }
            if let Some(message) = message {
                answered = self.receive(now, stream.route, &message).unwrap_or(now);
            }
            self.sessions.note_activity(id, answered);
        }
        self.streams.used(id, answered);
        if stream.refusal.is_some() {
            self.streams.end(id);
        }
    }

    /// Notes that all has been sent on a connection for which there was an [`Output::Drain`].
    pub fn resume_stream(&mut self, now: Instant, id: StreamId) {
        self.settle(now);
        self.sessions.resume(&mut self.core.at(now), id);
    }

    /// Notes that a client has closed its side of a connection. It still gets the replies that it waits for.
    pub fn end_stream(&mut self, id: StreamId) {
        self.streams.end(id);
    }

    /// Forgets a connection that is gone.
    pub fn remove_stream(&mut self, now: Instant, id: StreamId) {
        self.sessions.remove(&mut self.core.at(now), id);
        self.llqs.remove_stream(&mut self.core.at(now), id);
        self.streams.remove(id);
    }

    /// Sends the clients away. The server may stop once it has no [`Self::connections`].
    pub fn shut_down(&mut self, now: Instant) {
        self.is_stopping = true;
        self.shares.stop(now);
        self.sessions.dismiss_all(&mut self.core.at(now));
        for id in self.streams.ids() {
            if !self.sessions.has(id) {
                self.streams.end(id);
            }
        }
    }

    /// When to call [`Self::poll_output`] even if nothing happens.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let front_ends = [
            self.queries.poll_timeout(),
            self.sessions.poll_timeout(),
            self.llqs.poll_timeout(),
            self.shares.poll_timeout(),
            self.core.watches.poll_timeout(),
            self.streams.poll_timeout(),
        ];
        front_ends.into_iter().chain([self.link_timers.next(), self.core.site.poll_remote_timeout()]).flatten().min()
    }

    /// The next thing to do.
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        if self.core.out.is_empty() {
            self.advance(now);
        }
        let output = self.core.out.pop_front();
        if let Some(Output::Abort(id)) = output {
            self.streams.remove(id);
        }
        output
    }

    /// Takes a message that is not DSO. If the reply has to wait, returns the latest time that it will come.
    fn receive(&mut self, now: Instant, route: Route, message: &Message) -> Option<Instant> {
        // With LLQ off, its option is one that we do not know, and the request is a plain query (RFC 6891 §6.1.2).
        if self.core.site.config().listen.llq_port.is_some() && Llqs::takes(route, message) {
            self.settle(now);
            self.llqs.receive(&mut self.core.at(now), route, message);
            return Some(now + self.core.site.config().negative_wait);
        }
        // Replying to a response could start an endless exchange.
        if message.header.has(Header::QR) {
            return None;
        }
        self.queries.receive(&mut self.core.at(now), route, message)
    }

    /// Brings the front ends in line with a change of the site.
    fn follow(&mut self, now: Instant, shift: &Shift) {
        self.queries.relocate(&mut self.core.at(now), shift);
        // Subscribers move to their new views first, and so are told of nothing that only the old view would show.
        self.sessions.review(&mut self.core.at(now), shift);
        self.llqs.review(&mut self.core.at(now), shift);
        self.core.watches.relocate(&self.core.site, shift);
        self.settle(now);
        self.shares.relocate(&mut self.core.at(now), shift);
    }

    /// Does all that is due. Links send last, so that what became of interest in between shares a packet, and what
    /// lost it is not asked.
    fn advance(&mut self, now: Instant) {
        while let Some(id) = self.link_timers.pop(now) {
            self.core.site.touch(id);
        }
        self.settle(now);
        self.llqs.handle_timeout(&mut self.core.at(now));
        let mut replies = VecDeque::new();
        self.queries.handle_timeout(&mut Context { out: &mut replies, ..self.core.at(now) });
        replies.retain(|reply| !matches!(reply, Output::Stream(id, _) if self.sessions.is_dismissed(*id)));
        self.core.out.append(&mut replies);
        while let Some((id, stream)) = self.streams.poll_idle(now) {
            if !stream.has_ended && self.llqs.uses(id) {
                self.streams.used(id, now);
            } else if stream.has_ended || !self.sessions.has(id) {
                self.core.out.push_back(Output::Close(id));
            }
        }
        self.sessions.handle_timeout(&mut self.core.at(now));
        self.settle(now);
        self.shares.handle_timeout(&mut self.core.at(now));
        self.settle(now);
        for command in self.core.site.take_commands(now) {
            self.core.out.push_back(Output::Remote(Box::new(command)));
        }
        while let Some(link) = self.core.site.poll_touched() {
            transmit(now, link, &mut self.core.out);
            self.link_timers.set(link.plan.id.clone(), link.engine.poll_timeout(now));
            let id = link.plan.id.clone();
            for (overflow, count) in link.engine.take_overflows() {
                self.core.site.note_overflow(now, overflow, count, format_args!("link {}", id.escape_debug()));
            }
        }
    }

    /// Runs the links' timers, and passes on what has changed in their caches.
    fn settle(&mut self, now: Instant) {
        let Core { site, watches, .. } = &mut self.core;
        for (link, record) in site.take_changes(now) {
            self.queries.notice(now, &link, &record);
            self.shares.notice(now, &link, &record);
            watches.notice(now, &link, &record);
        }
        let differences = watches.poll_differences(now, site);
        if !differences.is_empty() {
            self.sessions.publish(&mut self.core.at(now), &differences);
            self.llqs.publish(&mut self.core.at(now), &differences);
            self.shares.publish(now, &differences);
            self.queries.publish(now, &differences);
        }
    }
}

/// RFC 8490 §5.4.6, §5.5.2.
fn is_fatal_to_session(message: &Message) -> bool {
    message.header.has(Header::QR) || message.edns.as_ref().is_some_and(|edns| edns.has(Edns::TCP_KEEPALIVE))
}

fn transmit(now: Instant, link: &mut Link, out: &mut VecDeque<Output>) {
    let Ok(interface) = link.state else { return };
    while let Some((Sender { family, address: from }, packet)) = link.engine.poll_transmit(now) {
        out.push_back(Output::Mdns { interface, from, to: Destination::Group(family), packet });
    }
}
