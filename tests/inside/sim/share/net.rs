//! Four links in memory, with any number of routers on all of them.
//!
//! Link `n` is 10.`n`.0.0/24. Routers have its first addresses, a reflector has .9, and clients start at .100.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::client::{Browse, Cache};
use super::reflector::Reflector;
use crate::config::{Config, ConfigContext};
use crate::exchange::Output;
use crate::mdns::{Destination, Family, PORT, is_marked};
use crate::proxy::Proxy;
use crate::share::{Memory, Names, SharedLink};
use crate::site::{Interface, Network};
use crate::tests::sim::devices::{Device, name, query};
use crate::tests::sim::world::interface;
pub use crate::tests::sim::world::{ms, secs};
use crate::wire::{CLASS_IN, Header, MAX_MESSAGE, Message, Question, Record, Resource, Section, Type, Writer};

pub const EAST: u32 = 1;
pub const WEST: u32 = 2;
pub const WIFI: u32 = 3;
pub const GUEST: u32 = 4;
pub const LINKS: [&str; 4] = ["east", "west", "wifi", "guest"];
/// What another router calls them. The two sources sort the other way round.
pub const OTHER_LINKS: [&str; 4] = ["zeast", "ywest", "xwifi", "guest"];
pub const IPP: &str = "_ipp._tcp.local";
pub const SHARE: &str = "[[share]]
services = ['printing', 'airplay', 'matter']
from = ['*east', '*west']
to = ['*wifi']
";
pub const NOTHING: [&str; 0] = [];
/// What fits an Ethernet frame behind the IPv6 and UDP headers.
pub const MAX_PACKET: usize = 1452;

/// The number of the client whose browse keeps running.
const BROWSER: u8 = 150;
/// The date at which every net starts.
const EPOCH: u64 = 1_800_000_000;

/// A packet that a router sent.
pub struct Sent {
    pub at: Duration,
    pub link: u32,
    pub to: Destination,
    pub bytes: usize,
    pub message: Message,
}

pub struct Router {
    pub proxy: Proxy,
    pub interfaces: Vec<Interface>,
    pub is_running: bool,
}

/// What a router has in its state directory.
#[derive(Clone)]
pub struct Files {
    pub names: String,
    pub clients: String,
}

struct Host {
    device: Device,
    probes_until: Duration,
}

struct Flight {
    link: u32,
    source: SocketAddr,
    packet: Vec<u8>,
}

pub struct Net {
    pub routers: Vec<Router>,
    pub reflector: Option<Reflector>,
    pub sent: Vec<Sent>,
    /// The records of routers that a real responder would have renamed itself for.
    pub conflicts: Vec<Record>,
    /// The chance that a receiver misses a packet.
    pub loss: f64,
    pub elapsed: Duration,
    start: Instant,
    hosts: Vec<Host>,
    caches: BTreeMap<u32, Cache>,
    /// The browses that keep running, each with its link.
    browses: Vec<(u32, Browse)>,
    in_flight: BTreeMap<(Duration, usize), Flight>,
    serial: usize,
    rng: StdRng,
}

pub fn config(text: &str) -> Config {
    Config::parse("test", text, &ConfigContext::default()).unwrap()
}

/// A device on `link` at the address that ends in `number`.
pub fn service(instance: &str, kind: &str, link: u32, number: u8) -> Device {
    Device { interface: link, ..Device::service(instance, kind, &[&format!("10.{link}.0.{number}")]) }
}

pub fn printer(instance: &str, link: u32, number: u8) -> Device {
    service(instance, "_ipp._tcp", link, number)
}

/// `device` with more records.
pub fn with(mut device: Device, records: impl IntoIterator<Item = Record>) -> Device {
    device.records.extend(records);
    device
}

/// `device` with `record` in the place of those of its type.
pub fn changed(mut device: Device, record: Record) -> Device {
    device.records.retain(|old| old.rtype != record.rtype);
    with(device, [record])
}

pub fn client(link: u32, number: u8) -> SocketAddr {
    SocketAddr::from(([10, link as u8, 0, 100 + number], PORT))
}

/// The probe of `device` for all its names.
pub fn probe(device: &Device) -> Vec<u8> {
    let mut writer = Writer::new(Header::default(), MAX_MESSAGE);
    let unique = || device.records.iter().filter(|record| record.rtype != Type::PTR);
    for record in unique() {
        writer.question(&Question::new(record.name.clone(), Type::ANY), CLASS_IN);
    }
    writer.records(Section::Authority, unique().map(|record| (record, 120)));
    writer.finish()
}

/// The types of the records in `sent`, in order.
pub fn types(sent: &Sent) -> Vec<Type> {
    sent.message.records().map(|heard| heard.record.rtype).collect()
}

pub fn records(packets: &[Sent]) -> impl Iterator<Item = &Resource> {
    packets.iter().flat_map(|sent| sent.message.records())
}

fn source_of(device: &Device) -> SocketAddr {
    let own = device.records.iter().find_map(|record| record.data.as_address().filter(IpAddr::is_ipv4));
    SocketAddr::new(own.unwrap_or([10, device.interface as u8, 0, 99].into()), PORT)
}

impl Net {
    /// One router with the usual share.
    pub fn new(devices: impl IntoIterator<Item = Device>) -> Self {
        Self::with(SHARE, devices)
    }

    /// One router, and `devices` that were there before it.
    pub fn with(text: &str, devices: impl IntoIterator<Item = Device>) -> Self {
        let mut net = Self {
            routers: Vec::new(),
            reflector: None,
            sent: Vec::new(),
            conflicts: Vec::new(),
            loss: 0.0,
            elapsed: Duration::ZERO,
            start: Instant::now(),
            hosts: devices.into_iter().map(|device| Host { device, probes_until: Duration::ZERO }).collect(),
            caches: (EAST..=GUEST).map(|link| (link, Cache::default())).collect(),
            browses: Vec::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
            rng: StdRng::seed_from_u64(6762),
        };
        net.start_router(text, LINKS, Names::default());
        net
    }

    /// [`Self::new`], after a client has browsed for printers and has been answered.
    pub fn browsed(devices: impl IntoIterator<Item = Device>) -> Self {
        let mut net = Self::new(devices);
        net.browse();
        net.sent.clear();
        net
    }

    pub fn start_router(&mut self, text: &str, links: [&str; 4], names: Names) {
        let number = self.routers.len() + 1;
        let on_link = |(link, name)| {
            let (v4, v6) = (format!("10.{link}.0.{number}/24"), format!("2001:db8:{link}::{number}/64"));
            interface(name, link, &[&v4, &v6, &format!("fe80::{number}/64")])
        };
        let interfaces: Vec<_> = (EAST..).zip(links).map(on_link).collect();
        let proxy = self.boot(text, &interfaces, names, Memory::default());
        self.routers.push(Router { proxy, interfaces, is_running: true });
        self.run(secs(1));
    }

    /// Starts a router again that has stopped, from `files`.
    pub fn restart(&mut self, router: usize, text: &str, files: &Files) {
        let (names, memory) = (Names::from_json(&files.names).unwrap(), Memory::from_json(self.now(), &files.clients));
        let interfaces = self.routers[router].interfaces.clone();
        let proxy = self.boot(text, &interfaces, names, memory.unwrap());
        self.routers[router] = Router { proxy, interfaces, is_running: true };
        self.flush();
    }

    fn boot(&mut self, text: &str, interfaces: &[Interface], names: Names, memory: Memory) -> Proxy {
        let mut proxy = Proxy::new(config(text), StdRng::seed_from_u64(self.rng.random()));
        proxy.shares_mut().set_time(self.now(), EPOCH + self.elapsed.as_secs());
        proxy.shares_mut().restore(names, memory);
        proxy.update(self.now(), Network::new(interfaces.to_vec()), None);
        proxy
    }

    /// Gives the first router another configuration, or with `None` only its interfaces again.
    pub fn update(&mut self, text: Option<&str>) {
        let (now, router) = (self.now(), &mut self.routers[0]);
        router.proxy.update(now, Network::new(router.interfaces.clone()), text.map(config));
        self.flush();
    }

    /// Stops a router in good order.
    pub fn stop(&mut self, router: usize) -> Files {
        let now = self.now();
        self.routers[router].proxy.shut_down(now);
        self.flush();
        while self.routers[router].proxy.shares().goodbyes_owed() > 0 {
            self.run(ms(10));
        }
        self.routers[router].is_running = false;
        let shares = self.routers[router].proxy.shares();
        Files { names: shares.names().to_json(), clients: shares.memory(self.now(), EPOCH + self.elapsed.as_secs()) }
    }

    /// What the first router has for the link `wifi`.
    pub fn wifi(&self) -> &SharedLink {
        self.routers[0].proxy.shares().links().find(|shared| &**shared.id() == "wifi").unwrap()
    }

    /// Why services are withheld from it.
    pub fn withheld(&self) -> Vec<&str> {
        self.wifi().withheld().values().map(|why| why.reason().word()).collect()
    }

    /// Adds a device that probes and announces itself (RFC 6762 §8).
    pub fn plug(&mut self, device: Device) {
        for delay in [0, 250, 500] {
            self.send_later(ms(delay), device.interface, source_of(&device), probe(&device));
        }
        self.announce(ms(750), device);
    }

    /// Adds a device that says nothing until it is asked.
    pub fn place(&mut self, device: Device) {
        self.hosts.push(Host { device, probes_until: Duration::ZERO });
    }

    /// Has a device announce that it now has the records of `new`.
    pub fn change(&mut self, old: &Device, new: Device) {
        self.unplug(old);
        self.announce(Duration::ZERO, new);
    }

    /// Takes a device away with no word.
    pub fn unplug(&mut self, device: &Device) {
        self.hosts.retain(|host| (host.device.interface, &host.device.records) != (device.interface, &device.records));
        self.in_flight.retain(|_, flight| flight.source != source_of(device));
    }

    pub fn switch_off(&mut self, device: &Device) {
        self.unplug(device);
        self.send(device.interface, source_of(device), device.goodbye());
    }

    pub fn send(&mut self, link: u32, source: SocketAddr, packet: Vec<u8>) {
        self.send_later(Duration::ZERO, link, source, packet);
        self.flush();
    }

    /// Has a client on `wifi` ask, with no known answers.
    pub fn ask(&mut self, owner: &str, rtype: Type) {
        self.send(WIFI, client(WIFI, 0), query(owner, rtype, CLASS_IN, &[]));
    }

    /// Has a client on `wifi` ask with what it knows (RFC 6762 §7.1).
    pub fn ask_knowing(&mut self, question: &Question) {
        for packet in self.query_knowing(question) {
            self.send(WIFI, client(WIFI, 0), packet);
        }
    }

    pub fn query_knowing(&self, question: &Question) -> Vec<Vec<u8>> {
        self.caches[&WIFI].query(self.elapsed, question)
    }

    /// Opens a browse for printers on `link` that runs from now on.
    pub fn keep_browsing(&mut self, link: u32) {
        self.keep_browsing_after(link, Duration::ZERO);
    }

    /// The same, with its first question held back for `delay`.
    pub fn keep_browsing_after(&mut self, link: u32, delay: Duration) {
        self.browses.push((link, Browse::start(self.elapsed + delay, IPP)));
        self.flush();
    }

    /// What the clients of `link` have dropped because questions for it went unanswered.
    pub fn expelled(&mut self, link: u32) -> Vec<Record> {
        self.caches.get_mut(&link).unwrap().expelled(self.elapsed).to_vec()
    }

    /// What a client on `wifi` lists once it has browsed for printers, resolved each, and waited.
    pub fn browse(&mut self) -> Vec<String> {
        let browse = Question::new(name(IPP), Type::PTR);
        self.ask_knowing(&browse);
        self.run(secs(5));
        for (pointer, _) in self.cached(&browse) {
            for rtype in [Type::SRV, Type::TXT] {
                self.ask_knowing(&Question::new(pointer.data.target().unwrap().clone(), rtype));
            }
        }
        self.run(secs(5));
        self.listed()
    }

    /// What a client on `wifi` has for `question`.
    pub fn cached(&self, question: &Question) -> Vec<(Record, u32)> {
        self.caches[&WIFI].answers(self.elapsed, question)
    }

    /// The data of that, as text.
    pub fn data(&self, owner: &str, rtype: Type) -> Vec<String> {
        self.cached(&Question::new(name(owner), rtype)).iter().map(|(record, _)| record.data_text()).collect()
    }

    /// The printers that a client on `wifi` lists.
    pub fn listed(&self) -> Vec<String> {
        self.listed_on(WIFI, IPP)
    }

    pub fn listed_on(&self, link: u32, browse: &str) -> Vec<String> {
        self.caches[&link].list(self.elapsed, browse)
    }

    /// Lets `time` pass, and takes the responses that routers have sent so far, with times that count from now.
    pub fn responses(&mut self, time: Duration) -> Vec<Sent> {
        let start = self.elapsed;
        self.run(time);
        let responses = self.sent.drain(..).filter(|sent| sent.message.header.has(Header::QR));
        responses.map(|sent| Sent { at: sent.at.saturating_sub(start), ..sent }).collect()
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.elapsed + time;
        self.flush();
        while self.elapsed < end {
            // One round may leave work for the next.
            if self.timeout().is_some_and(|at| at <= self.now()) {
                self.flush();
            }
            let timeout = self.timeout();
            assert!(timeout.is_none_or(|at| at > self.now()), "a deadline that stays due would spin the server");
            let arrival = self.in_flight.first_key_value().map(|(&(at, _), _)| at);
            let question = self.browses.iter().map(|(_, browse)| browse.due).min();
            self.elapsed =
                [timeout.map(|at| at - self.start), arrival, question].into_iter().flatten().fold(end, Duration::min);
            self.flush();
        }
    }

    fn timeout(&self) -> Option<Instant> {
        self.routers.iter().filter(|router| router.is_running).filter_map(|router| router.proxy.poll_timeout()).min()
    }

    pub fn now(&self) -> Instant {
        self.start + self.elapsed
    }

    fn announce(&mut self, delay: Duration, device: Device) {
        for delay in [delay, delay + ms(1010)] {
            self.send_later(delay, device.interface, source_of(&device), device.announcement());
        }
        self.hosts.push(Host { device, probes_until: self.elapsed + delay });
        self.flush();
    }

    fn send_later(&mut self, delay: Duration, link: u32, source: SocketAddr, packet: Vec<u8>) {
        self.serial += 1;
        self.in_flight.insert((self.elapsed + delay, self.serial), Flight { link, source, packet });
    }

    /// Delivers what has arrived, and carries out what the routers ask for.
    fn flush(&mut self) {
        let mut questions = Vec::new();
        for (link, browse) in self.browses.iter_mut().filter(|(_, browse)| browse.due <= self.elapsed) {
            browse.note_asked(self.elapsed);
            questions.extend(self.caches[link].query(self.elapsed, &browse.question).into_iter().map(|it| (*link, it)));
        }
        for (link, packet) in questions {
            self.send_later(Duration::ZERO, link, client(link, BROWSER), packet);
        }
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.elapsed) {
            let flight = entry.remove();
            self.deliver(&flight);
        }
        let now = self.now();
        for index in 0..self.routers.len() {
            while self.routers[index].is_running
                && let Some(output) = self.routers[index].proxy.poll_output(now)
            {
                let Output::Mdns { interface: link, to, packet, .. } = output else { panic!("{output:?}") };
                let message = Message::parse(&packet).unwrap();
                assert_eq!(message.damaged, 0);
                assert!(packet.len() <= MAX_PACKET || message.records().count() == 1, "RFC 6762 §17");
                self.sent.push(Sent { at: self.elapsed, link, to, bytes: packet.len(), message });
                let source = match to {
                    Destination::Group(Family::V4) => format!("10.{link}.0.{}:{PORT}", index + 1),
                    Destination::Group(Family::V6) => format!("[fe80::{}]:{PORT}", index + 1),
                    Destination::Host(_) => continue,
                };
                self.send_later(ms(1), link, source.parse().unwrap(), packet);
            }
        }
    }

    fn deliver(&mut self, Flight { link, source, packet }: &Flight) {
        let (now, message) = (self.now(), Message::parse(packet).unwrap());
        for router in self.routers.iter_mut().filter(|router| router.is_running) {
            if !self.rng.random_bool(self.loss) {
                router.proxy.receive_multicast(now, *link, *source, packet);
            }
        }
        // Everyone else speaks IPv4.
        if source.is_ipv6() {
            return;
        }
        let is_response = message.header.has(Header::QR);
        if is_response && !self.rng.random_bool(self.loss) {
            self.caches.get_mut(link).unwrap().hear(self.elapsed, &message);
        } else if !is_response && source.port() == PORT {
            self.caches.get_mut(link).unwrap().hear_query(self.elapsed, &message);
            let neighbours =
                self.browses.iter_mut().filter(|(own, _)| own == link && *source != client(*link, BROWSER));
            neighbours.for_each(|(_, browse)| browse.overhear(self.elapsed, &message));
        }
        let mut replies = Vec::new();
        for host in self.hosts.iter().filter(|host| host.device.interface == *link) {
            if is_response && is_marked(&message) {
                let clashing = message.records().filter(|heard| host.clashes_with(self.elapsed, heard));
                self.conflicts.extend(clashing.map(|heard| heard.record.clone()));
            } else if !is_response && host.probes_until <= self.elapsed && !self.rng.random_bool(self.loss) {
                let Host { device, .. } = host;
                let answer = device.answer(&message).filter(|_| source_of(device) != *source || is_marked(&message));
                replies.extend(answer.map(|answer| (ms(device.delay_ms), *link, source_of(device), answer)));
            }
        }
        let reflector_on = |link: u32| SocketAddr::from(([10, link as u8, 0, 9], PORT));
        if let Some(reflector) = self.reflector.as_mut().filter(|_| *source != reflector_on(*link)) {
            let repeated = reflector.hear(self.elapsed, *link, packet).into_iter();
            replies.extend(repeated.map(|(link, packet)| (ms(2), link, reflector_on(link), packet)));
        }
        for (delay, link, source, packet) in replies {
            self.send_later(delay, link, source, packet);
        }
    }
}

impl Host {
    /// RFC 6762 §8.1 and §9. While it probes, even a goodbye counts.
    fn clashes_with(&self, now: Duration, heard: &Resource) -> bool {
        let mut own = self.device.records.iter().filter(|own| own.rtype != Type::PTR && own.name == heard.record.name);
        match now < self.probes_until {
            true => own.next().is_some(),
            false => heard.ttl > 0 && own.next().is_some() && !self.device.records.contains(&heard.record),
        }
    }
}
