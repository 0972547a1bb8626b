//! A proxy, its links and their devices, joined in memory.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use proptest::test_runner::{Config as Cases, RngSeed};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::config::{Config, ConfigContext};
use crate::exchange::{Output, Path, Protocol, StreamId};
use crate::mdns::{Destination, Engine, Families, Family};
use crate::proxy::Proxy;
use crate::site::{Interface, Network};
use crate::tests::sim::devices::{Device, name};
use crate::wire::{CLASS_IN, Edns, Header, MAX_MESSAGE, Message, Question, Rcode, Record, Type, Writer};

pub const LAN: u32 = 2;
pub const LAB: u32 = 3;
pub const UP: u32 = 4;
pub const CLIENT: &str = "10.9.0.10:40000";
pub const IPP: &str = "_ipp._tcp.Floor 1.example.net";

const LINKS: &str = r#"
[[link]]
interface = "lab"
domain = "lab.example.net"

[[link]]
interface = "lan"
domain = "Floor 1.example.net"
host-domain = "f1.example.net"
reverse = ["10.1.0.0/23", "2001:db8:1::/64"]
"#;

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// The same `cases` on every run.
pub fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(8766), failure_persistence: None, ..Cases::default() }
}

/// A packet that the proxy multicast.
pub struct Sent {
    pub at: Duration,
    pub interface: u32,
    pub family: Family,
    pub from: Option<Ipv4Addr>,
    pub message: Message,
}

pub struct World {
    pub proxy: Proxy,
    pub now: Instant,
    start: Instant,
    pub devices: Vec<Device>,
    pub interfaces: Vec<Interface>,
    pub sent: Vec<Sent>,
    /// Everything but multicast, with its time.
    pub outputs: Vec<(Duration, Output)>,
    /// The connections whose clients do not read.
    pub stalled: Vec<StreamId>,
    /// How often each question is lost before it reaches the devices once.
    pub losses: u8,
    lost: BTreeMap<(u32, Family, Question), u8>,
    in_flight: BTreeMap<(Instant, usize), (u32, Family, Vec<u8>)>,
    serial: usize,
}

/// The usual configuration, with `top` before the links and `tail` after them, within the table of `lan`.
pub fn config(top: &str, tail: &str) -> Config {
    let text = format!("hostname = \"proxy.example.net\"\n{top}\n{LINKS}{tail}");
    Config::parse("test", &text, &ConfigContext::default()).unwrap()
}

pub fn interface(name: &str, index: u32, addresses: &[&str]) -> Interface {
    let addresses = addresses.iter().map(|it| it.parse().unwrap()).collect();
    Interface::new(name, index, addresses, Ok(Families::BOTH))
}

pub fn path(peer: &str, port: u16) -> Path {
    Path::symmetric(peer.parse().unwrap(), SocketAddr::from(([10, 9, 0, 1], port)), UP)
}

pub fn request(id: u16, owner: &str, rtype: Type, edns: Option<Edns>) -> Vec<u8> {
    let mut writer = Writer::new(Header { id, flags: Header::RD }, MAX_MESSAGE).with_edns(edns);
    writer.question(&Question::new(name(owner), rtype), CLASS_IN);
    writer.finish()
}

/// The data of the answers, as sorted text.
pub fn data(reply: &Message) -> Vec<String> {
    let mut data: Vec<_> = reply.answers.iter().map(|answer| answer.record.data_text()).collect();
    data.sort();
    data
}

/// The first label of what each record points at, sorted.
pub fn instances<'a>(records: impl IntoIterator<Item = &'a Record>) -> Vec<String> {
    let first = |it: &Record| String::from_utf8_lossy(it.data.target().unwrap().labels().next().unwrap()).into_owned();
    let mut labels: Vec<_> = records.into_iter().map(first).collect();
    labels.sort();
    labels
}

#[track_caller]
pub fn assert_nodata(reply: &Message) {
    assert_eq!((reply.header.rcode(), data(reply)), (Rcode::NOERROR, vec![]));
    assert!(reply.header.has(Header::AA));
    assert_eq!(reply.authority.iter().map(|it| (it.record.rtype, it.ttl)).collect::<Vec<_>>(), [(Type::SOA, 10)]);
}

impl World {
    pub fn new(devices: impl IntoIterator<Item = Device>) -> Self {
        Self::with(config("", ""), devices)
    }

    pub fn with(config: Config, devices: impl IntoIterator<Item = Device>) -> Self {
        let now = Instant::now();
        let mut world = Self {
            proxy: Proxy::new(config, StdRng::seed_from_u64(1)),
            now,
            start: now,
            devices: devices.into_iter().collect(),
            interfaces: vec![
                interface("lan", LAN, &["10.1.0.1/23", "2001:db8:1::1/64"]),
                interface("lab", LAB, &["198.51.100.1/24"]),
                interface("up", UP, &["10.9.0.1/24", "2001:db8:9::1/64", "fe80::1/64"]),
            ],
            sent: Vec::new(),
            outputs: Vec::new(),
            stalled: Vec::new(),
            losses: 0,
            lost: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
        };
        world.change_network(|_| {});
        world
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    pub fn lan(&self) -> &Engine {
        &self.proxy.sources().link("lan").unwrap().engine
    }

    pub fn holds(&self, record: &Record) -> bool {
        self.lan().cache().get(record).is_some()
    }

    pub fn change_network(&mut self, change: impl FnOnce(&mut Vec<Interface>)) {
        change(&mut self.interfaces);
        self.proxy.update(self.now, Network::new(self.interfaces.clone()), None);
        self.flush();
    }

    pub fn reload(&mut self, config: Config) {
        self.proxy.update(self.now, Network::new(self.interfaces.clone()), Some(config));
        self.flush();
    }

    /// Puts `packet` on the link `lan`, over IPv4.
    pub fn hear(&mut self, packet: &[u8]) {
        self.hear_from(LAN, "10.1.0.99:5353", packet);
    }

    pub fn hear_from(&mut self, interface: u32, source: &str, packet: &[u8]) {
        self.proxy.receive_multicast(self.now, interface, source.parse().unwrap(), packet);
        self.flush();
    }

    /// Adds a device that announces itself.
    pub fn plug(&mut self, device: Device) {
        self.hear_from(device.interface, "10.1.0.99:5353", &device.announcement());
        self.devices.push(device);
    }

    pub fn send(&mut self, path: Path, packet: &[u8]) {
        self.proxy.receive_datagram(self.now, path, packet);
        self.flush();
    }

    pub fn send_on(&mut self, stream: StreamId, message: &[u8]) {
        self.proxy.receive_stream(self.now, stream, message);
        self.flush();
    }

    pub fn connect(&mut self, peer: &str) -> Option<StreamId> {
        self.proxy.open_stream(self.now, path(peer, 53), Protocol::Tcp)
    }

    /// Asks over TCP, so that all of the answer comes.
    pub fn ask(&mut self, owner: &str, rtype: Type) -> Message {
        self.timed(CLIENT, owner, rtype).0
    }

    /// The reply that `peer` gets, and how long it takes.
    pub fn timed(&mut self, peer: &str, owner: &str, rtype: Type) -> (Message, Duration) {
        let (stream, start) = (self.connect(peer).unwrap(), self.now);
        self.send_on(stream, &request(7, owner, rtype, None));
        let is_reply = |(_, output): &(_, Output)| matches!(output, Output::Stream(id, _) if *id == stream);
        self.run_until(secs(7), |world| world.outputs.iter().any(is_reply));
        self.proxy.remove_stream(self.now, stream);
        let Some((_, Output::Stream(_, reply))) = self.outputs.extract_if(.., |it| is_reply(it)).next() else {
            panic!("no reply for {owner} {rtype}");
        };
        let reply = Message::parse(&reply).unwrap();
        assert_eq!(reply.damaged, 0);
        (reply, self.now - start)
    }

    pub fn browse(&mut self) -> Vec<String> {
        instances(self.ask(IPP, Type::PTR).answers.iter().map(|answer| &answer.record))
    }

    /// Takes the datagrams that were sent to `peer`.
    pub fn datagrams(&mut self, peer: &str) -> Vec<(Duration, Vec<u8>)> {
        let peer: SocketAddr = peer.parse().unwrap();
        let taken = self.outputs.extract_if(.., |(_, it)| matches!(it, Output::Datagram(path, _) if path.peer == peer));
        taken
            .filter_map(|(at, it)| if let Output::Datagram(_, packet) = it { Some((at, packet)) } else { None })
            .collect()
    }

    /// When `owner` and `rtype` were asked over IPv4, in milliseconds from the start.
    pub fn asked_at(&self, owner: &str, rtype: Type) -> Vec<u128> {
        let question = Question::new(name(owner), rtype);
        let asks = |it: &&Sent| it.family == Family::V4 && it.message.questions.iter().any(|q| q.question == question);
        self.sent.iter().filter(asks).map(|sent| sent.at.as_millis()).collect()
    }

    pub fn run(&mut self, time: Duration) {
        self.run_until(time, |_| false);
    }

    /// Stops the proxy for `time`. What comes meanwhile is lost.
    pub fn stall(&mut self, time: Duration) {
        self.now += time;
        self.in_flight.clear();
        self.flush();
    }

    /// Lets `time` pass, or less if `done` holds earlier.
    pub fn run_until(&mut self, time: Duration, done: impl Fn(&Self) -> bool) {
        let end = self.now + time;
        self.flush();
        while self.now < end && !done(self) {
            let timeout = self.proxy.poll_timeout();
            assert!(timeout.is_none_or(|at| at > self.now), "a deadline that stays due would spin the server");
            let arrival = self.in_flight.first_key_value().map(|(&(at, _), _)| at);
            self.now = [timeout, arrival].into_iter().flatten().fold(end, Instant::min);
            while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let (interface, family, packet) = entry.remove();
                let source = if family == Family::V4 { "10.1.0.99:5353" } else { "[fe80::99]:5353" };
                self.proxy.receive_multicast(self.now, interface, source.parse().unwrap(), &packet);
            }
            self.flush();
        }
    }

    /// Keeps an output that is for a client. Clients read at once, unless they are `stalled`.
    fn take(&mut self, output: Output) {
        let at = self.elapsed();
        match output {
            Output::Drain(stream) if !self.stalled.contains(&stream) => self.proxy.resume_stream(self.now, stream),
            Output::Burst(stream, messages) => {
                self.outputs.extend(messages.into_iter().map(|message| (at, Output::Stream(stream, message))));
            }
            other => self.outputs.push((at, other)),
        }
    }

    /// Carries out what the proxy asks for.
    pub fn flush(&mut self) {
        while let Some(output) = self.proxy.poll_output(self.now) {
            let Output::Mdns { interface, from, to: Destination::Group(family), packet } = output else {
                self.take(output);
                continue;
            };
            assert!(packet.len() <= 1232, "a multicast of {} bytes could fragment", packet.len());
            let message = Message::parse(&packet).unwrap();
            let mut arrived = message.clone();
            arrived.questions.retain(|asked| {
                let lost = self.lost.entry((interface, family, asked.question.clone())).or_default();
                *lost = if *lost < self.losses { *lost + 1 } else { 0 };
                *lost == 0
            });
            for device in self.devices.iter().filter(|it| it.interface == interface && it.families.has(family)) {
                if let Some(answer) = device.answer(&arrived) {
                    let delay = ms(device.delay_ms + if message.header.has(Header::TC) { 380 } else { 0 });
                    self.serial += 1;
                    self.in_flight.insert((self.now + delay, self.serial), (interface, family, answer));
                }
            }
            self.sent.push(Sent { at: self.elapsed(), interface, family, from, message });
        }
    }
}
