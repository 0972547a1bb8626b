//! Shares, under the packets of devices, clients, another router and a reflector on three links.

#![no_main]

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use linkzone::internals::config::{Config, ConfigContext};
use linkzone::internals::exchange::Output;
use linkzone::internals::mdns::{Destination, Families, is_marked, mark};
use linkzone::internals::proxy::Proxy;
use linkzone::internals::share::{Memory, Names};
use linkzone::internals::site::{Interface, Network, Unusable};
use linkzone::internals::wire::{
    CACHE_FLUSH, CLASS_IN, Data, Header, Message, Name, Question, Record, Section, Srv, Type, UNICAST_RESPONSE, Writer,
};
use linkzone_fuzz::Damage;
use rand::SeedableRng;
use rand::rngs::StdRng;

/// Link `n` has the index `n + 1` and the subnet 10.`n`.0.0/24. Nothing is shared to the first.
const LINKS: [&str; 3] = ["east", "west", "wifi"];
const RATE: usize = 4;
const LOW_CAP: usize = 4;
/// What fits an Ethernet frame behind the IPv6 and UDP headers.
const MAX_PACKET: usize = 1452;
/// Longer than any search lasts.
const LAST_LEASE: Duration = Duration::from_secs(7300);
const TYPES: [&str; 4] = ["_ipp._tcp", "_ipps._tcp", "_matter._tcp", "_ssh._tcp"];
const INSTANCES: [&str; 6] = ["A", "a", "B", "A (west)", "A (other)", "Hidden"];
const HOSTS: [&str; 6] = ["a", "b", "a-west", "a-other", "c", "A._ipp._tcp"];

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Setup {
    shares_west: bool,
    shares_to_west: bool,
    has_low_caps: bool,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Sender {
    link: u8,
    source: u8,
    is_router: bool,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Service {
    kind: u8,
    instance: u8,
    host: u8,
    /// The link whose subnet its address is in.
    subnet: u8,
    /// So many more addresses, and strings in its TXT.
    bulk: Option<(u8, u8)>,
}

#[derive(Arbitrary, Debug)]
enum Content {
    /// A response, with a bit for each of a service's first records that is left out.
    Response {
        services: Vec<Service>,
        omitted: u8,
        ttl: u8,
        flushes: bool,
    },
    /// Each question is for one of a service's records.
    Query {
        asks: Vec<(Service, u8)>,
        known: Vec<Service>,
        wants_unicast: bool,
        is_truncated: bool,
    },
    Probe(Service),
    /// What the proxy has sent, counted from the latest.
    Echo(u8),
}

#[derive(Arbitrary, Debug)]
enum Step {
    Hear(Sender, Content, Damage),
    Millis(u8),
    Seconds(u8),
    /// The process was stopped for so many minutes.
    Pause(u8),
    Carrier(u8, bool),
    Reload(Setup),
    /// The process ends, in good order or not, and starts again from its files so many minutes later.
    Restart {
        is_orderly: bool,
        minutes: u8,
        damage: Damage,
    },
}

struct World {
    proxy: Proxy,
    setup: Setup,
    start: Instant,
    now: Instant,
    interfaces: Vec<Interface>,
    sent: Vec<Message>,
    /// When each link had its last responses.
    responses: BTreeMap<u32, Vec<Instant>>,
    /// A reload that lowers a cap takes nothing away, so they are checked only if they have always been low.
    has_low_caps: bool,
}

fn pick<T: Copy>(choices: &[T], index: u8) -> T {
    choices[usize::from(index) % choices.len()]
}

fn local(front: &str) -> Name {
    format!("{front}.local").parse().unwrap()
}

impl Setup {
    fn config(self) -> Config {
        let from = if self.shares_west { "['east', 'west']" } else { "['east']" };
        let to = if self.shares_to_west { "['wifi', 'west']" } else { "['wifi']" };
        let cap = if self.has_low_caps { LOW_CAP } else { 1000 };
        let text = format!(
            "[[share]]\nservices = ['printing', 'matter']\nfrom = {from}\nto = {to}\n\
             [[rule]]\nclient-links = ['w*']\ninstances = ['Hidden']\naction = 'deny'\n\
             [limits]\nshare-rate = {RATE}\nshared-services = {cap}\nshare-questions = {cap}\nshared-names = {cap}"
        );
        Config::parse("fuzz", &text, &ConfigContext::default()).unwrap()
    }
}

impl Sender {
    fn source(self) -> SocketAddr {
        let link = self.link % 3;
        let on_subnet = |host, port| SocketAddr::from(([10, link, 0, host], port));
        let others = ["[fe80::7]:5353", "203.0.113.9:40000"].map(|text| text.parse().unwrap());
        pick(&[on_subnet(7, 5353), on_subnet(8, 5353), on_subnet(7, 40_000), others[0], others[1]], self.source)
    }
}

impl Service {
    fn records(self) -> Vec<Record> {
        let (kind, label) = (pick(&TYPES, self.kind), pick(&INSTANCES, self.instance));
        let (instance, host) = (local(&format!("{label}.{kind}")), local(pick(&HOSTS, self.host)));
        let pointer = |owner: &str, target: &Name| Record::new(local(owner), Type::PTR, Data::Name(target.clone()));
        let (addresses, strings) = self.bulk.unwrap_or_default();
        let text = Data::from_strings(vec![[strings; 255]; usize::from(strings % 12)]);
        let srv = Srv { priority: 0, weight: 0, port: 631, target: host.clone() };
        let mut records = vec![
            pointer(kind, &instance),
            Record::new(instance.clone(), Type::SRV, Data::Srv(srv)),
            Record::new(instance.clone(), Type::TXT, text.clone()),
            Record::address(host.clone(), [10, self.subnet % 3, 0, 7].into()),
            Record::address(host.clone(), "fe80::7".parse().unwrap()),
            pointer(&format!("_color._sub.{kind}"), &instance),
            pointer("_services._dns-sd._udp", &local(kind)),
            Record::new(local(&format!("{label}._device-info._tcp")), Type::TXT, text),
        ];
        let address = |number: u8| Record::address(host.clone(), [0xfd00, 0, 0, 0, 0, 0, 0, number.into()].into());
        records.extend((0..addresses % 80).map(address));
        records
    }
}

impl Content {
    fn packet(&self, sender: Sender, sent: &[Message]) -> Option<Vec<u8>> {
        let start = |flags| Writer::new(Header { id: 0, flags }, 8900).with_edns(sender.is_router.then(mark));
        let mut writer = start(0);
        match self {
            Self::Response { services, omitted, ttl, flushes } => {
                writer.set(Header::QR | Header::AA);
                let class = if *flushes { CLASS_IN | CACHE_FLUSH } else { CLASS_IN };
                for (index, record) in services.iter().flat_map(|service| service.records().into_iter().enumerate()) {
                    if index >= 8 || omitted >> index & 1 == 0 {
                        writer.record_as(Section::Answer, &record, class, pick(&[120, 0, 4500, 1], *ttl));
                    }
                }
            }
            Self::Query { asks, known, wants_unicast, is_truncated } => {
                writer.set(if *is_truncated { Header::TC } else { 0 });
                let class = if *wants_unicast { CLASS_IN | UNICAST_RESPONSE } else { CLASS_IN };
                for (service, which) in asks {
                    let Record { name, rtype, .. } = service.records().swap_remove(usize::from(which % 8));
                    writer.question(&Question::new(name, if *which < 128 { rtype } else { Type::ANY }), class);
                }
                for record in known.iter().flat_map(|service| service.records()) {
                    writer.record(Section::Answer, &record, 4500);
                }
            }
            Self::Probe(service) => {
                let proposed = &service.records()[1..4];
                writer.question(&Question::new(proposed[0].name.clone(), Type::ANY), CLASS_IN);
                writer.records(Section::Authority, proposed.iter().map(|record| (record, 120)));
            }
            Self::Echo(back) => {
                let message = sent.iter().rev().cycle().nth((*back).into())?;
                writer.set(message.header.flags);
                for asked in &message.questions {
                    writer.question(&asked.question, asked.class);
                }
                for heard in message.records() {
                    writer.record_as(Section::Answer, &heard.record, heard.class, heard.ttl);
                }
            }
        }
        Some(writer.finish())
    }
}

impl World {
    fn new(setup: Setup) -> Self {
        let interface = |(link, name): (u32, &str)| {
            Interface::new(name, link + 1, vec![format!("10.{link}.0.1/24").parse().unwrap()], Ok(Families::BOTH))
        };
        let start = Instant::now();
        let mut world = Self {
            proxy: Proxy::new(setup.config(), StdRng::seed_from_u64(1)),
            setup,
            start,
            now: start,
            interfaces: (0..).zip(LINKS).map(interface).collect(),
            sent: Vec::new(),
            responses: BTreeMap::new(),
            has_low_caps: setup.has_low_caps,
        };
        world.update(None);
        world
    }

    fn update(&mut self, config: Option<Config>) {
        self.proxy.update(self.now, Network::new(self.interfaces.clone()), config);
    }

    fn apply(&mut self, step: &Step) {
        match *step {
            Step::Hear(sender, ref content, ref damage) => {
                if let Some(packet) = content.packet(sender, &self.sent) {
                    let interface = u32::from(sender.link % 3) + 1;
                    self.proxy.receive_multicast(self.now, interface, sender.source(), &damage.apply(packet));
                }
            }
            Step::Millis(time) => self.run(Duration::from_millis(u64::from(time) * 4)),
            Step::Seconds(time) => self.run(Duration::from_secs(time.into())),
            Step::Pause(time) => self.now += Duration::from_secs(u64::from(time) * 60),
            Step::Carrier(link, is_up) => {
                let state = if is_up { Ok(Families::BOTH) } else { Err(Unusable::NoCarrier) };
                self.interfaces[usize::from(link % 3)].multicast = state;
                self.update(None);
            }
            Step::Reload(setup) => {
                (self.setup, self.has_low_caps) = (setup, self.has_low_caps && setup.has_low_caps);
                self.update(Some(setup.config()));
                self.flush();
                // A link that the file no longer names starts with a new budget.
                if self.proxy.sources().link("west").is_none() {
                    self.responses.remove(&2);
                }
            }
            Step::Restart { is_orderly, minutes, ref damage } => self.restart(is_orderly, minutes, damage),
        }
        self.flush();
    }

    fn restart(&mut self, is_orderly: bool, minutes: u8, damage: &Damage) {
        if is_orderly {
            self.proxy.shut_down(self.now);
            self.run(Duration::from_secs(1));
        }
        let names = Names::from_json(&self.proxy.shares().names().to_json()).unwrap();
        let clients = self.proxy.shares().memory(self.now, self.unix_time());
        self.now += Duration::from_secs(1 + 60 * u64::from(minutes));
        let whole = Memory::from_json(self.now, &clients).unwrap();
        // Reading a damaged file must not panic.
        Memory::from_json(self.now, &String::from_utf8_lossy(&damage.apply(clients.into_bytes()))).ok();
        let unix_time = self.unix_time();
        self.proxy = Proxy::new(self.setup.config(), StdRng::seed_from_u64(2));
        self.proxy.shares_mut().set_time(self.now, unix_time);
        self.proxy.shares_mut().restore(names, whole);
        self.update(None);
    }

    fn unix_time(&self) -> u64 {
        1 + (self.now - self.start).as_secs()
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        self.flush();
        while self.now < end {
            self.now = self.proxy.poll_timeout().map_or(end, |at| at.min(end));
            self.flush();
        }
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.proxy.poll_output(self.now) {
            let Output::Mdns { interface, to, packet, .. } = output else { panic!("{output:?}") };
            let message = Message::parse(&packet).unwrap();
            assert_eq!(message.damaged, 0);
            assert!(packet.len() <= MAX_PACKET || message.records().count() == 1, "{} bytes", packet.len());
            assert!(is_marked(&message) || matches!(to, Destination::Host(_)));
            if message.header.has(Header::QR) {
                self.check_response(interface, &message);
            }
            self.sent.push(message);
        }
    }

    fn flush(&mut self) {
        // One round may leave work for the next.
        self.carry_out();
        self.carry_out();
        let timeout = self.proxy.poll_timeout();
        assert!(timeout.is_none_or(|at| at > self.now), "a deadline that stays due would spin the server");
        for shared in self.proxy.shares().links().filter(|_| self.has_low_caps) {
            assert!(shared.offers().count() <= LOW_CAP && shared.withheld().len() <= 2 * LOW_CAP);
            // The types and their enumeration take no room.
            assert!(shared.asked().count() <= LOW_CAP + shared.types().count() + 1);
        }
    }

    fn check_response(&mut self, interface: u32, response: &Message) {
        assert_ne!(interface, 1, "a response on a link that nothing is shared to");
        let times = self.responses.entry(interface).or_default();
        times.retain(|&at| at + Duration::from_secs(1) > self.now);
        times.push(self.now);
        assert!(times.len() <= RATE, "over the link's share-rate");
        for heard in response.records() {
            let record = &heard.record;
            let service = if record.rtype == Type::PTR { record.data.target().unwrap() } else { &record.name };
            if !record.rtype.is_address() {
                assert!(!service.is_within(&local("_ssh._tcp")), "{record:?} is not shared");
                assert!(TYPES.iter().all(|kind| *service != local(&format!("Hidden.{kind}"))), "{record:?} is hidden");
            }
            assert_ne!(record.data.as_address(), Some("fe80::7".parse().unwrap()));
            assert!(matches!(record.rtype, Type::PTR | Type::TXT) || heard.ttl <= 120);
        }
    }

    /// Lets everyone fall silent, and checks that the proxy does too and keeps nothing but its names.
    fn finish(mut self) {
        self.run(LAST_LEASE);
        self.sent.clear();
        self.run(LAST_LEASE);
        assert_eq!(self.sent.len(), 0);
        let shares = self.proxy.shares();
        assert!(shares.links().all(|shared| shared.asked().count() == 0));
        let stored = shares.names().to_json();
        assert_eq!(Names::from_json(&stored).unwrap().to_json(), stored);
    }
}

libfuzzer_sys::fuzz_target!(|script: (Setup, Vec<Step>)| {
    let mut world = World::new(script.0);
    for step in &script.1 {
        world.apply(step);
    }
    world.finish();
});
