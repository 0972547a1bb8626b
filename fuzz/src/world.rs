//! A proxy on a virtual clock, and what must hold whatever it is sent.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use linkzone::internals::config::Limits;
use linkzone::internals::dnssec::Keyring;
use linkzone::internals::exchange::{Output, Path, Protocol, StreamId};
use linkzone::internals::mdns::{Destination, Families, Family};
use linkzone::internals::proxy::Proxy;
use linkzone::internals::site::{Interface, Network, Unusable};
use linkzone::internals::status::{Report, describe, instances, links};
use linkzone::internals::wire::{Dso, Header, Llq, MAX_DATAGRAM, MAX_MESSAGE, Message, Opcode, Tlv};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::{Heard, Peer, Query, Setup};

const KEYS: &str = include_str!("../../tests/inside/delegation/keys-format-1.json");
const UNIX_START: u64 = 1_800_000_000;
const LAN: u32 = 2;
const LAB: u32 = 3;
/// Longer than any lease, so that nothing of a client's outlasts it.
const LAST_LEASE: Duration = Duration::from_secs(7300);

/// What can happen whichever protocol is under test.
#[derive(Arbitrary, Debug)]
pub enum Event {
    Hear(Heard),
    Query(Peer, Query),
    Millis(u8),
    Seconds(u8),
    /// The process was stopped for so many minutes, and all its deadlines come due at once.
    Pause(u8),
    Carrier(u8),
    Reload(Setup),
}

pub struct World {
    pub proxy: Proxy,
    pub now: Instant,
    /// What clients were sent, for the target to take.
    pub outputs: Vec<Output>,
    pub streams: BTreeSet<StreamId>,
    start: Instant,
    interfaces: Vec<Interface>,
    /// A reload that lowers a cap takes nothing from a client, so the highest so far is the one that holds.
    limits: Vec<Limits>,
    queries_sent: BTreeMap<u32, Vec<Instant>>,
}

impl World {
    pub fn new(setup: Setup) -> Self {
        let interface = |name: &str, index, addresses: &[&str]| {
            Interface::new(name, index, addresses.iter().map(|it| it.parse().unwrap()).collect(), Ok(Families::BOTH))
        };
        let (now, config) = (Instant::now(), setup.config());
        let mut world = Self {
            limits: vec![config.limits],
            proxy: Proxy::new(config, StdRng::seed_from_u64(1)),
            now,
            outputs: Vec::new(),
            streams: BTreeSet::new(),
            start: now,
            interfaces: vec![
                interface("lan", LAN, &["10.1.0.1/23", "2001:db8:1::1/64"]),
                interface("lab", LAB, &["198.51.100.1/24"]),
                interface("up", 4, &["10.9.0.1/24", "2001:db8:9::1/64"]),
            ],
            queries_sent: BTreeMap::new(),
        };
        world.proxy.update(now, world.network(), None);
        world.set_keys(setup);
        world.flush();
        world
    }

    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Hear(it) => {
                self.proxy.receive_multicast(self.now, if it.is_on_lab { LAB } else { LAN }, it.source(), &it.packet());
            }
            Event::Query(peer, query) => self.send(peer.path(53), &query.packet()),
            &Event::Millis(time) => self.run(Duration::from_millis(u64::from(time) * 4)),
            &Event::Seconds(time) => self.run(Duration::from_secs(time.into())),
            &Event::Pause(time) => self.now += Duration::from_secs(u64::from(time) * 60),
            Event::Carrier(state) => {
                let states = [Ok(Families::BOTH), Err(Unusable::NoCarrier), Ok(Families::NONE.with(Family::V6))];
                self.interfaces[0].multicast = states[usize::from(*state) % states.len()].clone();
                // A link that comes back may start with a new budget.
                self.queries_sent.remove(&LAN);
                self.proxy.update(self.now, self.network(), None);
            }
            &Event::Reload(setup) => {
                let config = setup.config();
                self.limits.push(config.limits);
                self.proxy.update(self.now, self.network(), Some(config));
                self.set_keys(setup);
            }
        }
        self.flush();
    }

    pub fn send(&mut self, path: Path, packet: &[u8]) {
        self.proxy.receive_datagram(self.now, path, packet);
        self.flush();
    }

    pub fn connect(&mut self, path: Path, protocol: Protocol) -> Option<StreamId> {
        let id = self.proxy.open_stream(self.now, path, protocol)?;
        assert!(self.streams.insert(id));
        Some(id)
    }

    /// One of the open connections.
    pub fn stream(&self, index: u8) -> Option<StreamId> {
        self.streams.iter().cycle().nth(index.into()).copied()
    }

    pub fn send_on(&mut self, stream: StreamId, message: &[u8]) {
        self.proxy.receive_stream(self.now, stream, message);
        self.flush();
    }

    pub fn disconnect(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
        self.proxy.remove_stream(self.now, stream);
        self.flush();
    }

    /// Lets every client vanish, and checks that nothing of theirs stays.
    pub fn finish(mut self) {
        let (proxy, lan) = (&self.proxy, "lan".into());
        let services = describe(
            proxy,
            self.now,
            &lan,
            &instances(proxy.site(), proxy.sources(), self.now, &lan),
            Default::default(),
        );
        std::hint::black_box(Report { links: links(proxy, &[lan]), services, ..Report::totals(proxy, 0) }.metrics());
        self.streams.clone().into_iter().for_each(|stream| self.disconnect(stream));
        self.run(LAST_LEASE);
        let it = Report::totals(&self.proxy, 0);
        assert_eq!(
            [it.connections, it.pending_queries, it.push_sessions, it.push_subscriptions, it.llqs, it.watches],
            [0; 6]
        );
    }

    fn network(&self) -> Network {
        Network::new(self.interfaces.clone())
    }

    fn unix_time(&self) -> u64 {
        UNIX_START + (self.now - self.start).as_secs()
    }

    fn set_keys(&mut self, setup: Setup) {
        if setup.is_signed != self.proxy.site().zones.keyring.is_some() {
            self.proxy.set_keys(self.now, self.unix_time(), setup.is_signed.then(|| Keyring::parse(KEYS).unwrap()));
        }
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now = self.proxy.poll_timeout().map_or(end, |at| at.clamp(self.now, end));
            self.flush();
        }
    }

    /// Carries out what the proxy asks for, as the server does.
    fn flush(&mut self) {
        self.proxy.set_time(self.unix_time());
        while let Some(output) = self.proxy.poll_output(self.now) {
            match output {
                Output::Mdns { interface, to, packet, .. } => self.check_multicast(interface, to, &packet),
                Output::Close(stream) | Output::Abort(stream) => {
                    self.streams.remove(&stream);
                    self.proxy.remove_stream(self.now, stream);
                }
                Output::Datagram(_, ref message) => {
                    // An LLQ event cannot be truncated, so a record that is too large goes alone, in fragments.
                    let may_fragment = Message::parse(message).is_ok_and(|it| is_event(&it) && it.answers.len() == 1);
                    check_message(message, if may_fragment { MAX_MESSAGE } else { MAX_DATAGRAM });
                    self.outputs.push(output);
                }
                Output::Remote(_) => self.outputs.push(output),
                Output::Drain(stream) => self.proxy.resume_stream(self.now, stream),
                Output::Burst(stream, messages) => {
                    for message in messages {
                        check_message(&message, MAX_MESSAGE);
                        self.outputs.push(Output::Stream(stream, message));
                    }
                }
                Output::Stream(_, ref message) => {
                    check_message(message, MAX_MESSAGE);
                    self.outputs.push(output);
                }
            }
        }
        assert!(
            self.proxy.poll_timeout().is_none_or(|at| at > self.now),
            "a deadline that stays due would spin the server"
        );
        self.check_caps();
    }

    fn check_multicast(&mut self, interface: u32, to: Destination, packet: &[u8]) {
        check_message(packet, MAX_DATAGRAM);
        if matches!(to, Destination::Group(_)) && !Header::of(packet).unwrap().has(Header::QR) {
            let sent = self.queries_sent.entry(interface).or_default();
            sent.retain(|&at| at + Duration::from_secs(1) > self.now);
            sent.push(self.now);
            assert!(sent.len() <= if interface == LAB { 2 } else { 20 }, "over the link's query-rate");
        }
    }

    fn check_caps(&self) {
        let keeps = |cap: fn(&Limits) -> usize, count: usize| self.limits.iter().any(|limits| count <= cap(limits));
        let proxy = &self.proxy;
        for link in proxy.sources().links() {
            assert!(keeps(|it| it.cache_records, link.engine.cache().count()));
            assert!(keeps(|it| it.cache_bytes, link.engine.cache().bytes()));
        }
        assert!(keeps(|it| it.pending_queries, proxy.queries().pending()));
        assert!(keeps(|it| it.sessions, proxy.sessions().count()));
        assert!(keeps(|it| it.subscriptions, proxy.sessions().subscriptions()));
        assert!(proxy.sessions().clients().all(|(_, count)| keeps(|it| it.subscriptions_per_session, count)));
        assert!(keeps(|it| it.llqs, proxy.llqs().count()));
        let llqs_of = |client| proxy.llqs().clients().filter(|&it| it == client).count();
        assert!(proxy.llqs().clients().all(|client| keeps(|it| it.llqs_per_address, llqs_of(client))));
        assert_eq!(proxy.connections(), self.streams.len());
    }
}

fn is_event(message: &Message) -> bool {
    message.edns.iter().flat_map(Llq::all_in).flatten().any(|option| option.opcode == Llq::EVENT)
}

fn check_message(message: &[u8], limit: usize) {
    assert!(message.len() <= limit, "a message of {} bytes", message.len());
    let is_whole = |dso: Dso| !dso.tlvs.iter().any(|tlv| matches!(tlv, Tlv::Broken(_) | Tlv::Unknown(_)));
    // Outside a session, DSO is refused by an ordinary reply.
    let is_dso = Header::of(message).unwrap().opcode() == Opcode::DSO && Dso::parse(message).is_ok_and(is_whole);
    assert!(is_dso || Message::parse(message).unwrap().damaged == 0, "a broken message: {message:02x?}");
}
