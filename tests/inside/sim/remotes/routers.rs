//! Routers in memory, and the servers' part of following each other.
//!
//! Router `n` has the link `lan`, 10.`n`.0.0/24, under `r<n>.example.net`, and the link `wifi`. Its group is
//! `g<n>.example.net`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::config::{Config, ConfigContext};
use crate::exchange::{Output, Protocol, StreamId};
use crate::mdns::{Destination, Family};
use crate::proxy::Proxy;
use crate::remote::{Command, News, Remote, Ticket};
use crate::site::Network;
use crate::tests::sim::devices::{Device, name, query};
use crate::tests::sim::share::client::Cache;
use crate::tests::sim::world::{CLIENT, LAB as WIFI, LAN, UP, interface, path, request};
pub use crate::tests::sim::world::{ms, secs};
use crate::wire::{Asked, CLASS_IN, Dso, Header, Message, Name, Notification, Question, Rcode, Record, Tlv, Type};

pub const NOTHING: [&str; 0] = [];
const LATENCY: Duration = Duration::from_millis(2);
const RETRY: Duration = Duration::from_secs(3);

pub struct Router {
    pub proxy: Proxy,
    text: String,
    pub is_running: bool,
    pub devices: Vec<Device>,
    /// What a phone on `wifi` has heard.
    phone: Cache,
    /// What has been sent to clients, and not been read.
    inboxes: BTreeMap<StreamId, Vec<Vec<u8>>>,
}

/// One router's subscription at another.
struct Call {
    question: Question,
    to: Option<usize>,
    stream: Option<StreamId>,
}

enum Event {
    Multicast(usize, u32, Vec<u8>),
    Dial(usize, Ticket),
    News(usize, Ticket, News),
}

pub struct Campus {
    pub routers: Vec<Router>,
    pub elapsed: Duration,
    /// The pairs between which nothing passes, the lesser first.
    cuts: BTreeSet<(usize, usize)>,
    /// Whether an attempt across a cut gets no reply at all.
    pub is_silent: bool,
    calls: BTreeMap<(usize, Ticket), Call>,
    events: BTreeMap<(Duration, usize), Event>,
    start: Instant,
    serial: usize,
}

/// A DNS Push client.
pub struct Listener {
    router: usize,
    stream: StreamId,
    pub records: BTreeSet<Record>,
    pub changes: usize,
}

/// A `[[remote]]` called `zone`, for the domain that begins so.
pub fn remote(zone: &str) -> String {
    format!("[[remote]]\nname = '{zone}'\ndomain = '{zone}.example.net'\n")
}

/// The configuration of router `n`, whose group has its link and the remotes `zones`.
pub fn building(n: usize, zones: &[&str]) -> String {
    format!("[[link]]\ninterface = 'lan'\ndomain = 'r{n}.example.net'\n{}", hub(n, zones))
}

/// The same with no link.
pub fn hub(n: usize, zones: &[&str]) -> String {
    let remotes: String = zones.iter().map(|zone| remote(zone)).collect();
    format!("[[group]]\ndomain = 'g{n}.example.net'\n{remotes}")
}

pub fn printer(instance: &str, router: usize, number: u8) -> Device {
    Device::service(instance, "_ipp._tcp", &[&format!("10.{router}.0.{number}")])
}

/// `Office@r1` for each of `records`, which point at instances.
pub fn places<'a>(records: impl IntoIterator<Item = &'a Record>) -> Vec<String> {
    let place = |record: &Record| {
        let labels: Vec<_> = record.data.target().unwrap().labels().map(String::from_utf8_lossy).collect();
        format!("{}@{}", labels[0], labels[labels.len() - 3])
    };
    let mut places: Vec<_> = records.into_iter().map(place).collect();
    places.sort();
    places
}

fn config(n: usize, text: &str) -> Config {
    let text = format!("hostname = 'proxy{n}.example.net'\n{text}");
    Config::parse("test", &text, &ConfigContext::default()).unwrap()
}

fn network(n: usize) -> Network {
    let (lan, wifi) = (format!("10.{n}.0.1/24"), format!("10.{n}.1.1/24"));
    let links = [interface("lan", LAN, &[&lan]), interface("wifi", WIFI, &[&wifi])];
    Network::new(links.into_iter().chain([interface("up", UP, &["10.9.0.1/24"])]).collect())
}

/// The router whose zone `name` is in.
fn server_of(name: &Name) -> Option<usize> {
    let label = name.labels_below(&crate::tests::sim::devices::name("example.net"))?.pop()?;
    str::from_utf8(label.get(1..)?).ok()?.parse().ok()
}

impl Campus {
    pub fn new(texts: impl IntoIterator<Item = String>) -> Self {
        let (routers, elapsed, cuts, is_silent, calls, events, serial) = Default::default();
        let mut campus = Self { routers, elapsed, cuts, is_silent, calls, events, start: Instant::now(), serial };
        for (n, text) in texts.into_iter().enumerate() {
            let (proxy, (devices, phone, inboxes)) = (campus.boot(n, &text), Default::default());
            campus.routers.push(Router { proxy, text, is_running: true, devices, phone, inboxes });
        }
        campus.run(secs(1));
        campus
    }

    pub fn remote(&self, router: usize, name: &str) -> &Remote {
        self.routers[router].proxy.sources().remote(name).unwrap()
    }

    /// The names that `router` is subscribed to, or tries to be.
    pub fn subscribed(&self, router: usize) -> Vec<String> {
        let calls = self.calls.iter().filter(|((from, _), _)| *from == router);
        let mut names: Vec<_> = calls.map(|(_, call)| call.question.name.readable()).collect();
        names.sort();
        names
    }

    pub fn reload(&mut self, router: usize, text: String) {
        let now = self.now();
        self.routers[router].proxy.update(now, network(router), Some(config(router, &text)));
        self.routers[router].text = text;
        self.flush();
    }

    pub fn kill(&mut self, router: usize) {
        self.calls.retain(|(from, _), call| *from != router || call.stream.is_some());
        self.hang_up(|from, to| from == router || to == router);
        self.calls.retain(|(from, _), _| *from != router);
        self.events.retain(|_, event| !matches!(event, Event::News(to, ..) | Event::Dial(to, _) if *to == router));
        self.routers[router].is_running = false;
    }

    pub fn revive(&mut self, router: usize) {
        self.routers[router].proxy = self.boot(router, &self.routers[router].text.clone());
        self.routers[router].inboxes.clear();
        self.routers[router].is_running = true;
    }

    pub fn cut(&mut self, one: usize, other: usize) {
        self.cuts.insert((one.min(other), one.max(other)));
        self.hang_up(|from, to| [(one, other), (other, one)].contains(&(from, to)));
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
    }

    pub fn plug(&mut self, router: usize, device: Device) {
        self.later(Duration::ZERO, Event::Multicast(router, device.interface, device.announcement()));
        self.routers[router].devices.push(device);
        self.flush();
    }

    pub fn unplug(&mut self, router: usize, device: &Device) {
        self.routers[router].devices.retain(|other| other.records != device.records);
    }

    pub fn switch_off(&mut self, router: usize, device: &Device) {
        self.unplug(router, device);
        self.later(Duration::ZERO, Event::Multicast(router, device.interface, device.goodbye()));
        self.flush();
    }

    /// Tells `router` that the server of its one subscription to `owner` has sent `changes`.
    pub fn forge(&mut self, router: usize, owner: &str, changes: Vec<Notification>) {
        let is_it =
            |((from, _), call): &(&(usize, Ticket), &Call)| *from == router && call.question.name == name(owner);
        let ((_, ticket), _) = self.calls.iter().find(is_it).unwrap();
        self.later(Duration::ZERO, Event::News(router, ticket.clone(), News::Changes(changes)));
        self.flush();
    }

    /// The answers of `router` to a plain query, and how long they take.
    pub fn ask(&mut self, router: usize, owner: &str, rtype: Type) -> (Vec<Record>, Duration) {
        let (now, start) = (self.now(), self.elapsed);
        let stream = self.routers[router].proxy.open_stream(now, path(CLIENT, 53), Protocol::Tcp).unwrap();
        self.send(router, stream, &request(7, owner, rtype, None));
        while !self.routers[router].inboxes.contains_key(&stream) {
            assert!(self.elapsed < start + secs(7));
            self.run(ms(5));
        }
        let reply = Message::parse(&self.routers[router].inboxes.remove(&stream).unwrap()[0]).unwrap();
        assert_eq!(reply.header.rcode(), Rcode::NOERROR);
        let now = self.now();
        self.routers[router].proxy.remove_stream(now, stream);
        (reply.answers.into_iter().map(|answer| answer.record).collect(), self.elapsed - start)
    }

    /// The printers in the group of `router`.
    pub fn browse(&mut self, router: usize) -> Vec<String> {
        places(&self.ask(router, &format!("_ipp._tcp.g{router}.example.net"), Type::PTR).0)
    }

    /// Subscribes to the printers in the group of `router`.
    pub fn listen(&mut self, router: usize) -> Listener {
        let question = Question::new(name(&format!("_ipp._tcp.g{router}.example.net")), Type::PTR);
        let stream = self.subscribe(router, question);
        self.flush();
        Listener { router, stream, records: BTreeSet::new(), changes: 0 }
    }

    /// What `listener` lists after `time`.
    pub fn list(&mut self, listener: &mut Listener, time: Duration) -> Vec<String> {
        self.run(time);
        for message in self.routers[listener.router].inboxes.remove(&listener.stream).unwrap_or_default() {
            let [Tlv::Push(changes)] = &Dso::parse(&message).unwrap().tlvs[..] else { continue };
            for change in changes.clone() {
                listener.changes += 1;
                assert!(match change {
                    Notification::Add(record, _) => listener.records.insert(record),
                    Notification::Remove(record) => listener.records.remove(&record),
                    Notification::RemoveAll(_) => false,
                });
            }
        }
        places(&listener.records)
    }

    pub fn reconfirm(&mut self, listener: &Listener, record: Record) {
        self.send(listener.router, listener.stream, &Dso::new(0, Tlv::Reconfirm(vec![record])).to_wire());
    }

    pub fn leave(&mut self, listener: Listener) {
        let now = self.now();
        self.routers[listener.router].proxy.remove_stream(now, listener.stream);
    }

    /// Has the phone at `router` ask for printers, and gives what it lists after `time`.
    pub fn phone(&mut self, router: usize, time: Duration) -> Vec<String> {
        self.later(Duration::ZERO, Event::Multicast(router, WIFI, query("_ipp._tcp.local", Type::PTR, CLASS_IN, &[])));
        self.run(time);
        self.routers[router].phone.list(self.elapsed, "_ipp._tcp.local")
    }

    /// The data that the phone at `router` has at `owner`.
    pub fn heard(&self, router: usize, owner: &str, rtype: Type) -> Vec<String> {
        let answers = self.routers[router].phone.answers(self.elapsed, &Question::new(name(owner), rtype));
        answers.iter().map(|(record, _)| record.data_text()).collect()
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.elapsed + time;
        self.flush();
        while self.elapsed < end {
            let running = self.routers.iter().filter(|router| router.is_running);
            let timeout = running.filter_map(|router| router.proxy.poll_timeout()).min().map(|at| at - self.start);
            assert!(timeout.is_none_or(|at| at > self.elapsed), "a deadline that stays due would spin the server");
            let event = self.events.first_key_value().map(|(&(at, _), _)| at);
            self.elapsed = [timeout, event].into_iter().flatten().fold(end, Duration::min);
            self.flush();
        }
    }

    pub fn now(&self) -> Instant {
        self.start + self.elapsed
    }

    fn boot(&mut self, n: usize, text: &str) -> Proxy {
        self.serial += 1;
        let mut proxy = Proxy::new(config(n, text), StdRng::seed_from_u64(self.serial as u64));
        proxy.update(self.now(), network(n), None);
        proxy
    }

    fn later(&mut self, delay: Duration, event: Event) {
        self.serial += 1;
        self.events.insert((self.elapsed + delay, self.serial), event);
    }

    fn send(&mut self, router: usize, stream: StreamId, message: &[u8]) {
        let now = self.now();
        self.routers[router].proxy.receive_stream(now, stream, message);
    }

    fn subscribe(&mut self, router: usize, question: Question) -> StreamId {
        self.serial += 1;
        let (now, peer) = (self.now(), format!("10.9.{}.{}:40000", self.serial / 256 % 256, self.serial % 256));
        let stream = self.routers[router].proxy.open_stream(now, path(&peer, 853), Protocol::Tls).unwrap();
        let keepalive = Tlv::Keepalive { inactivity: secs(3600), interval: secs(3600) };
        self.send(router, stream, &Dso::new(1, keepalive).to_wire());
        self.send(router, stream, &Dso::new(2, Tlv::Subscribe(Asked { question, class: CLASS_IN })).to_wire());
        stream
    }

    fn reachable(&self, from: usize, to: Option<usize>) -> Option<usize> {
        let is_running = |&to: &usize| self.routers.get(to).is_some_and(|router| router.is_running);
        to.filter(is_running).filter(|&to| !self.cuts.contains(&(from.min(to), from.max(to))))
    }

    fn hang_up(&mut self, is_hit: impl Fn(usize, usize) -> bool) {
        let (now, mut ended) = (self.now(), Vec::new());
        for ((from, ticket), call) in &mut self.calls {
            if let Some((to, stream)) = call.to.zip(call.stream).filter(|&(to, _)| is_hit(*from, to)) {
                call.stream = None;
                self.routers[to].proxy.remove_stream(now, stream);
                ended.push((*from, ticket.clone()));
            }
        }
        for (from, ticket) in ended {
            self.fail(from, ticket, "the connection was reset");
        }
    }

    fn fail(&mut self, from: usize, ticket: Ticket, why: &str) {
        self.later(LATENCY, Event::News(from, ticket.clone(), News::Failed(why.to_owned())));
        self.later(RETRY, Event::Dial(from, ticket));
    }

    fn flush(&mut self) {
        // A router's outputs may give another work, and one round may leave some for the next.
        let mut quiet_rounds = 0;
        while quiet_rounds < 2 {
            quiet_rounds += 1;
            while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= self.elapsed) {
                let event = entry.remove();
                self.happen(event);
            }
            let now = self.now();
            for n in 0..self.routers.len() {
                while self.routers[n].is_running
                    && let Some(output) = self.routers[n].proxy.poll_output(now)
                {
                    self.carry_out(n, output);
                    quiet_rounds = 0;
                }
            }
        }
    }

    fn happen(&mut self, event: Event) {
        let now = self.now();
        match event {
            Event::Multicast(n, link, packet) if self.routers[n].is_running => {
                let source = SocketAddr::from(([10, n as u8, u8::from(link == WIFI), 99], 5353));
                self.routers[n].proxy.receive_multicast(now, link, source, &packet);
            }
            Event::Multicast(..) => {}
            Event::News(n, ticket, news) => self.routers[n].proxy.receive_remote(now, &ticket, news),
            Event::Dial(from, ticket) => {
                let key = (from, ticket.clone());
                let Some(call) = self.calls.get(&key) else { return };
                let question = call.question.clone();
                match self.reachable(from, call.to) {
                    Some(to) => self.calls.get_mut(&key).unwrap().stream = Some(self.subscribe(to, question)),
                    None if self.is_silent => self.later(RETRY, Event::Dial(from, ticket)),
                    None => self.fail(from, ticket, "the connection was refused"),
                }
            }
        }
    }

    fn carry_out(&mut self, n: usize, output: Output) {
        match output {
            Output::Mdns { interface, to: Destination::Group(Family::V4), packet, .. } => {
                self.multicast(n, interface, &packet)
            }
            Output::Stream(stream, message) => self.deliver(n, stream, &message),
            Output::Burst(stream, messages) => {
                for message in messages {
                    self.deliver(n, stream, &message);
                }
            }
            Output::Drain(stream) => {
                let now = self.now();
                self.routers[n].proxy.resume_stream(now, stream);
            }
            Output::Remote(command) => self.command(n, *command),
            Output::Mdns { .. } => {}
            other => panic!("{other:?}"),
        }
    }

    fn multicast(&mut self, n: usize, link: u32, packet: &[u8]) {
        let message = Message::parse(packet).unwrap();
        if message.header.has(Header::QR) {
            return self.routers[n].phone.hear(self.elapsed, &message);
        }
        for device in self.routers[n].devices.clone().iter().filter(|device| device.interface == link) {
            if let Some(answer) = device.answer(&message) {
                self.later(ms(device.delay_ms), Event::Multicast(n, link, answer));
            }
        }
    }

    fn deliver(&mut self, n: usize, stream: StreamId, message: &[u8]) {
        let call = self.calls.iter().find(|(_, call)| (call.to, call.stream) == (Some(n), Some(stream)));
        let Some(((from, ticket), _)) = call else {
            return self.routers[n].inboxes.entry(stream).or_default().push(message.to_vec());
        };
        let dso = Dso::parse(message).unwrap();
        let news = match (dso.header.id, &dso.tlvs[..]) {
            (0, [Tlv::Push(changes)]) => News::Changes(changes.clone()),
            (2, []) => News::Subscribed(format!("proxy{n}")),
            (2, _) => News::Failed(format!("proxy{n} answered {}", dso.header.rcode())),
            _ => return,
        };
        self.later(LATENCY, Event::News(*from, ticket.clone(), news));
    }

    fn command(&mut self, from: usize, command: Command) {
        let now = self.now();
        match command {
            Command::Subscribe(ticket, question) => {
                let to = server_of(&question.name);
                self.calls.insert((from, ticket.clone()), Call { question, to, stream: None });
                self.later(LATENCY * 4, Event::Dial(from, ticket));
            }
            Command::Cancel(ticket) => {
                if let Some(Call { to: Some(to), stream: Some(stream), .. }) = self.calls.remove(&(from, ticket)) {
                    self.routers[to].proxy.remove_stream(now, stream);
                }
            }
            Command::Reconfirm(ticket, record) => {
                if let Some(&Call { to: Some(to), stream: Some(stream), .. }) = self.calls.get(&(from, ticket)) {
                    self.send(to, stream, &Dso::new(0, Tlv::Reconfirm(vec![record])).to_wire());
                }
            }
            Command::Ask(ticket, question) => {
                let answers = self.reachable(from, server_of(&question.name)).and_then(|to| {
                    let site = self.routers[to].proxy.site();
                    let route = crate::exchange::Route { path: path(CLIENT, 53), stream: None, secure: false };
                    let resolution = self.routers[to].proxy.answers().resolve(now, &question, &site.viewer(route))?;
                    assert_eq!(resolution.wait, None);
                    Some(resolution.records.into_iter().map(|(record, _)| record).collect())
                });
                let news = answers.map_or_else(|| News::Failed("no reply".to_owned()), News::Answers);
                self.later(LATENCY * 10, Event::News(from, ticket, news));
            }
        }
    }
}
