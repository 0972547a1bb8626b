//! Remotes. Whatever another proxy sends, what is held stays capped, subscribers stay right, and all is let go.

#![no_main]

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use linkzone::internals::config::{Config, ConfigContext};
use linkzone::internals::exchange::{Output, Path, Protocol, StreamId};
use linkzone::internals::mdns::Families;
use linkzone::internals::proxy::Proxy;
use linkzone::internals::remote::{Command, News, Ticket};
use linkzone::internals::site::{Interface, Network};
use linkzone::internals::wire::{
    Asked, CLASS_IN, Data, Dso, Header, MAX_MESSAGE, Message, Name, Notification, Question, Record, Srv, Tlv, Type,
    Writer,
};
use rand::SeedableRng;
use rand::rngs::StdRng;

const WIFI: u32 = 3;
const CAP: usize = 12;
const LABELS: [&str; 6] = ["A._ipp._tcp", "B.C._ipp._tcp", "A._raop._tcp", "_ipp._tcp", "host", "_hops-1"];
const DOMAINS: [&str; 5] = ["east.example.net", "west.example.net", "lan.example.net", "all.example.net", "local"];
const BROWSES: [&str; 4] = ["_ipp._tcp", "_services._dns-sd._udp", "_ipp._tcp._hops-1", "_ipp._tcp._hops-0"];

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Pick(u8, u8);

/// A record at the name that was subscribed to, unless another is picked.
#[derive(Arbitrary, Debug)]
struct Told(Option<Pick>, Content);

#[derive(Arbitrary, Debug)]
enum Content {
    Pointer(Pick),
    Service(Pick),
    Alias(Pick),
    Text(Vec<u8>),
    Address(u8, u8),
}

#[derive(Arbitrary, Debug)]
enum Step {
    Accept(u8),
    Fail(u8),
    Add(u8, Vec<Told>),
    Remove(u8, Told),
    RemoveAll(u8),
    Answer(u8, bool),
    Subscribe(u8),
    Leave(u8),
    Reconfirm(u8, Pick, Content),
    Phone,
    Reload(Setup),
    Millis(u8),
    Seconds(u8),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Setup {
    has_west: bool,
    has_server: bool,
    has_rule: bool,
    has_share: bool,
}

struct Rig {
    proxy: Proxy,
    now: Instant,
    tickets: BTreeMap<Ticket, Question>,
    clients: BTreeMap<StreamId, (u8, BTreeSet<Record>)>,
}

fn nth<T>(items: impl ExactSizeIterator<Item = T>, index: u8) -> Option<T> {
    let count = items.len().max(1);
    items.into_iter().nth(usize::from(index) % count)
}

impl Pick {
    fn name(self) -> Name {
        format!("{}.{}", nth(LABELS.iter(), self.0).unwrap(), nth(DOMAINS.iter(), self.1).unwrap()).parse().unwrap()
    }
}

impl Content {
    fn at(&self, name: Name) -> Record {
        match self {
            Self::Pointer(to) => Record::new(name, Type::PTR, Data::Name(to.name())),
            Self::Alias(to) => Record::new(name, Type::CNAME, Data::Name(to.name())),
            Self::Service(to) => {
                Record::new(name, Type::SRV, Data::Srv(Srv { priority: 0, weight: 0, port: 631, target: to.name() }))
            }
            Self::Text(text) => Record::new(name, Type::TXT, Data::from_strings(text.chunks(255))),
            &Self::Address(first, last) => Record::address(name, [first, 0, 0, last].into()),
        }
    }
}

impl Told {
    fn record(&self, question: &Question) -> Record {
        self.1.at(self.0.map_or_else(|| question.name.clone(), Pick::name))
    }
}

impl Setup {
    fn config(self) -> Config {
        let parts = [
            (true, "hostname = 'proxy.example.net'\n[[link]]\ninterface = 'lan'\ndomain = 'lan.example.net'"),
            (true, "[[group]]\ndomain = 'all.example.net'\n[[remote]]\nname = 'east'\ndomain = 'east.example.net'"),
            (self.has_server, "server = '10.9.0.2'"),
            (self.has_west, "[[remote]]\nname = 'west'\ndomain = 'west.example.net'"),
            (self.has_rule, "[[rule]]\nlinks = 'east'\ninstances = 'A'\naction = 'deny'"),
            (self.has_share, "[[share]]\nservices = 'printing'\nfrom = '*st'\nto = 'wifi'"),
        ];
        let text: Vec<_> = parts.into_iter().filter(|(is_there, _)| *is_there).map(|(_, part)| part).collect();
        let text = format!("{}\n[limits]\ncache-records = {CAP}", text.join("\n"));
        Config::parse("fuzz", &text, &ConfigContext::default()).unwrap()
    }
}

impl Rig {
    fn update(&mut self, config: Option<Config>) {
        let link = |name, index| {
            Interface::new(name, index, vec![format!("10.{index}.0.1/24").parse().unwrap()], Ok(Families::BOTH))
        };
        self.proxy.update(self.now, Network::new(vec![link("lan", 2), link("wifi", WIFI)]), config);
    }

    fn tell(&mut self, index: u8, news: impl FnOnce(&Question) -> News) {
        if let Some((ticket, question)) = nth(self.tickets.iter(), index) {
            self.proxy.receive_remote(self.now, ticket, news(question));
        }
    }

    fn subscribe(&mut self, browse: u8) -> Option<StreamId> {
        let path = Path::symmetric("10.9.0.10:4000".parse().ok()?, "10.9.0.1:853".parse().ok()?, 2);
        let stream = self.proxy.open_stream(self.now, path, Protocol::Tls)?;
        let name = format!("{}.all.example.net", nth(BROWSES.iter(), browse)?).parse().ok()?;
        let hour = Duration::from_secs(3600);
        let subscribe = Tlv::Subscribe(Asked { question: Question::new(name, Type::PTR), class: CLASS_IN });
        for (id, tlv) in [(1, Tlv::Keepalive { inactivity: hour, interval: hour }), (2, subscribe)] {
            self.proxy.receive_stream(self.now, stream, &Dso::new(id, tlv).to_wire());
        }
        self.clients.insert(stream, (browse, BTreeSet::new()));
        Some(stream)
    }

    fn leave(&mut self, stream: StreamId) {
        self.clients.remove(&stream);
        self.proxy.remove_stream(self.now, stream);
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Accept(index) => self.tell(index, |_| News::Subscribed("far".to_owned())),
            Step::Fail(index) => self.tell(index, |_| News::Failed("it is down".to_owned())),
            Step::Add(index, told) => self.tell(index, |question| {
                News::Changes(told.iter().map(|told| Notification::Add(told.record(question), 120)).collect())
            }),
            Step::Remove(index, told) => {
                self.tell(index, |question| News::Changes(vec![Notification::Remove(told.record(question))]));
            }
            Step::RemoveAll(index) => {
                self.tell(index, |question| News::Changes(vec![Notification::RemoveAll(question.clone())]));
            }
            Step::Answer(index, has_record) => self.tell(index, |question| {
                News::Answers(Vec::from_iter(has_record.then(|| Content::Text(vec![1]).at(question.name.clone()))))
            }),
            Step::Subscribe(browse) => drop(self.subscribe(browse)),
            Step::Leave(index) => {
                if let Some(&stream) = nth(self.clients.keys(), index) {
                    self.leave(stream);
                }
            }
            Step::Reconfirm(index, name, content) => {
                if let Some(&stream) = nth(self.clients.keys(), index) {
                    let message = Dso::new(0, Tlv::Reconfirm(vec![content.at(name.name())]));
                    self.proxy.receive_stream(self.now, stream, &message.to_wire());
                }
            }
            Step::Phone => {
                let mut writer = Writer::new(Header::default(), MAX_MESSAGE);
                writer.question(&Question::new("_ipp._tcp.local".parse().unwrap(), Type::PTR), CLASS_IN);
                self.proxy.receive_multicast(self.now, WIFI, "10.3.0.9:5353".parse().unwrap(), &writer.finish());
            }
            Step::Reload(setup) => self.update(Some(setup.config())),
            Step::Millis(time) => self.run(Duration::from_millis(u64::from(time) * 4)),
            Step::Seconds(time) => self.run(Duration::from_secs((time % 80).into())),
        }
        self.flush();
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        self.flush();
        while self.now < end {
            self.now = self.proxy.poll_timeout().map_or(end, |at| at.min(end));
            self.flush();
        }
    }

    fn flush(&mut self) {
        // One round may leave work for the next.
        for _ in 0..3 {
            while let Some(output) = self.proxy.poll_output(self.now) {
                self.carry_out(output);
            }
        }
        assert!(self.proxy.poll_timeout().is_none_or(|at| at > self.now), "a deadline stays due");
        assert!(self.proxy.sources().remotes().all(|remote| remote.count() <= CAP));
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Remote(command) => match *command {
                Command::Subscribe(ticket, question) | Command::Ask(ticket, question) => {
                    assert!(!question.name.is_within(Name::local()));
                    assert!(self.tickets.insert(ticket, question).is_none());
                }
                Command::Cancel(ticket) => assert!(self.tickets.remove(&ticket).is_some()),
                Command::Reconfirm(ticket, _) => assert!(self.tickets.contains_key(&ticket)),
            },
            Output::Stream(stream, message) => self.read(stream, &message),
            Output::Burst(stream, messages) => messages.iter().for_each(|message| self.read(stream, message)),
            Output::Drain(stream) => self.proxy.resume_stream(self.now, stream),
            Output::Close(stream) | Output::Abort(stream) => self.leave(stream),
            Output::Mdns { packet, .. } | Output::Datagram(_, packet) => {
                let message = Message::parse(&packet).unwrap();
                assert!(message.records().all(|heard| heard.record.name.is_within(Name::local())));
            }
        }
    }

    fn read(&mut self, stream: StreamId, message: &[u8]) {
        let Some((_, mirror)) = self.clients.get_mut(&stream) else { return };
        let [Tlv::Push(changes)] = &Dso::parse(message).unwrap().tlvs[..] else { return };
        for change in changes.clone() {
            match change {
                Notification::Add(record, _) => {
                    assert!(record.name.is_within(&DOMAINS[3].parse().unwrap()) && record.rtype == Type::PTR);
                    assert!(mirror.insert(record), "an addition of what is there");
                }
                Notification::Remove(record) => assert!(mirror.remove(&record), "a removal of what is not there"),
                Notification::RemoveAll(_) => panic!("Apple's client would take this for an addition"),
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|script: (Setup, Vec<Step>)| {
    let (setup, steps) = script;
    let proxy = Proxy::new(setup.config(), StdRng::seed_from_u64(1));
    let mut rig = Rig { proxy, now: Instant::now(), tickets: BTreeMap::new(), clients: BTreeMap::new() };
    rig.update(None);
    for step in [Step::Subscribe(0), Step::Phone].into_iter().chain(steps) {
        rig.step(step);
    }
    for (stream, (browse, _)) in rig.clients.clone() {
        let witness = rig.subscribe(browse);
        rig.run(Duration::from_millis(50));
        if let Some((old, new)) = rig.clients.get(&stream).zip(witness.and_then(|it| rig.clients.get(&it))) {
            assert_eq!(old.1, new.1, "the differences do not add up to the set");
        }
    }
    for stream in rig.clients.keys().copied().collect::<Vec<_>>() {
        rig.leave(stream);
    }
    rig.step(Step::Reload(Setup { has_share: false, ..setup }));
    for ticket in rig.tickets.keys() {
        rig.proxy.receive_remote(rig.now, ticket, News::Subscribed("far".to_owned()));
    }
    rig.run(Duration::from_secs(30));
    assert!(rig.proxy.sources().remotes().all(|remote| (remote.subscriptions(), remote.bytes()) == (0, 0)));
});
