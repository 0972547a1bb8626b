//! What devices and clients send.

use std::net::SocketAddr;

use arbitrary::Arbitrary;
use linkzone::internals::exchange::Path;
use linkzone::internals::wire::{
    Asked, CLASS_ANY, CLASS_IN, Data, Edns, Header, MAX_MESSAGE, Name, Question, Record, Section, Srv, TTL_REMOVE,
    Type, Writer, nsec_data,
};

const SERVICES: [&str; 4] = ["_ipp._tcp", "_http._tcp", "_color._sub._ipp._tcp", "_services._dns-sd._udp"];
const INSTANCES: [&str; 4] = ["A._ipp._tcp", "a._IPP._tcp", "B._ipp._tcp", "C\\.\\255._http._tcp"];
const HOSTS: [&str; 3] = ["a", "b", "www"];
const OTHERS: [&str; 4] = ["", "b._dns-sd._udp", "_dns-push-tls._tcp", "_dns-llq._udp"];
const ZONES: [&str; 4] = ["Floor 1.example.net", "f1.example.net", "lab.example.net", "all.example.net"];
const ADDRESSES: [&str; 6] = ["10.1.0.7", "10.1.0.8", "169.254.0.7", "203.0.113.7", "fe80::7", "2001:db8:1::7"];
const TYPES: [Type; 12] = {
    use Type as T;
    [T::PTR, T::SRV, T::TXT, T::A, T::AAAA, T::ANY, T::CNAME, T::NSEC, T::SOA, T::DNSKEY, T::RRSIG, T::AXFR]
};

fn pick<T: Copy>(choices: &[T], index: u8) -> T {
    choices[usize::from(index) % choices.len()]
}

/// A name, apart from its domain.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Owner {
    Service(u8),
    Instance(u8),
    Numbered(u8),
    Host(u8),
    Other(u8),
    Reverse,
    /// It fits under `local`, but not under every zone.
    Long,
}

impl Owner {
    fn under(self, domain: &str) -> Name {
        let front = match self {
            Self::Service(it) => pick(&SERVICES, it).to_owned(),
            Self::Instance(it) => pick(&INSTANCES, it).to_owned(),
            Self::Numbered(it) => format!("A{it}._ipp._tcp"),
            Self::Host(it) => pick(&HOSTS, it).to_owned(),
            Self::Other(it) => pick(&OTHERS, it).to_owned(),
            Self::Reverse => return "7.0.1.10.in-addr.arpa".parse().unwrap(),
            Self::Long => format!("{}._ipp._tcp", vec!["x".repeat(56); 4].join(".")),
        };
        format!("{front}.{domain}").trim_start_matches('.').parse().unwrap_or_else(|_| Name::root())
    }
}

#[derive(Arbitrary, Clone, Debug)]
enum Content {
    Pointer(Owner),
    Alias(Owner),
    Service(Owner, u8),
    Text(u8),
    Address(u8),
    Denial(u8),
    Raw(u8, Vec<u8>),
}

/// Records that belong together.
#[derive(Arbitrary, Clone, Debug)]
pub struct Topic(Kind);

#[derive(Arbitrary, Clone, Debug)]
enum Kind {
    Printer(Owner, u8),
    /// Enough to need several packets, PUSH messages or events.
    Crowd(u8),
    One(Owner, Content),
}

impl Topic {
    pub fn records(&self, domain: &str) -> Vec<Record> {
        let record = |owner: Owner, content: &Content| {
            let (rtype, data) = match *content {
                Content::Pointer(to) => (Type::PTR, Data::Name(to.under(domain))),
                Content::Alias(to) => (Type::CNAME, Data::Name(to.under(domain))),
                Content::Service(to, port) => {
                    (Type::SRV, Data::Srv(Srv { priority: 0, weight: 0, port: port.into(), target: to.under(domain) }))
                }
                Content::Text(size) => (Type::TXT, Data::from_strings(vec![[size; 255]; usize::from(size % 40)])),
                Content::Address(it) => {
                    return Record::address(owner.under(domain), pick(&ADDRESSES, it).parse().unwrap());
                }
                Content::Denial(it) => (Type::NSEC, nsec_data(&owner.under(domain), [pick(&TYPES, it)])),
                Content::Raw(rtype, ref bytes) => (Type(rtype.into()), Data::Bytes(bytes[..].into())),
            };
            Record::new(owner.under(domain), rtype, data)
        };
        let printer = |instance: Owner, host: u8| {
            [
                record(Owner::Service(0), &Content::Pointer(instance)),
                record(instance, &Content::Service(Owner::Host(host), 1)),
                record(instance, &Content::Text(0)),
                record(Owner::Host(host), &Content::Address(host)),
            ]
        };
        match &self.0 {
            &Kind::Printer(instance, host) => printer(instance, host).into(),
            Kind::Crowd(size) => (0..size % 24).flat_map(|it| printer(Owner::Numbered(it), 0)).collect(),
            Kind::One(owner, content) => vec![record(*owner, content)],
        }
    }
}

/// What happens to a message on its way.
#[derive(Arbitrary, Debug)]
pub struct Damage(Option<Harm>);

#[derive(Arbitrary, Debug)]
struct Harm {
    changes: Vec<(u16, u8)>,
    cut: Option<u16>,
}

impl Damage {
    pub fn apply(&self, mut message: Vec<u8>) -> Vec<u8> {
        if let Some(Harm { changes, cut }) = &self.0 {
            let length = message.len();
            changes.iter().for_each(|&(at, byte)| message[usize::from(at) % length] = byte);
            message.truncate(cut.map_or(length, usize::from));
        }
        message
    }
}

/// A question, in one of the zones.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Ask {
    owner: Owner,
    zone: u8,
    rtype: u8,
    class: u8,
}

impl Ask {
    pub fn zone(self) -> &'static str {
        pick(&ZONES, self.zone)
    }

    pub fn asked(self) -> Asked {
        self.under(self.zone())
    }

    fn under(self, domain: &str) -> Asked {
        let class = match self.class {
            0xFD => CLASS_ANY,
            0xFE => 0x8000 | CLASS_IN,
            0xFF => 3,
            _ => CLASS_IN,
        };
        Asked { question: Question::new(self.owner.under(domain), pick(&TYPES, self.rtype)), class }
    }
}

/// A packet on a link: a response, or with questions a neighbour's query and its known answers.
#[derive(Arbitrary, Debug)]
pub struct Heard {
    pub is_on_lab: bool,
    source: u8,
    topics: Vec<(Topic, u8)>,
    flushes: bool,
    questions: Option<(Vec<Ask>, bool)>,
    damage: Damage,
}

impl Heard {
    pub fn source(&self) -> SocketAddr {
        pick(&["10.1.0.7:5353", "[fe80::7]:5353", "10.1.0.8:5353", "10.1.0.7:40000", "10.1.0.1:5353"], self.source)
            .parse()
            .unwrap()
    }

    pub fn packet(&self) -> Vec<u8> {
        let flags = match self.questions {
            None => Header::QR | Header::AA,
            Some((_, true)) => Header::TC,
            Some((_, false)) => 0,
        };
        let mut writer = Writer::new(Header { id: 0, flags }, 9000).compressing_all();
        for asked in self.questions.iter().flat_map(|(asks, _)| asks).map(|it| it.under("local")) {
            writer.question(&asked.question, asked.class);
        }
        let mut classes = Vec::new();
        for (topic, ttl) in &self.topics {
            for record in topic.records("local") {
                writer.record(Section::Answer, &record, pick(&[120, 0, 1, 10, 4500, TTL_REMOVE], *ttl));
            }
        }
        let mut packet = writer.finish();
        // The writer has no use for the cache-flush bit, so it is set afterwards.
        let mut reader = linkzone::internals::wire::Reader::new(&packet);
        if self.flushes && self.questions.is_none() && reader.bytes(Header::LENGTH).is_ok() {
            while reader.skip_question().is_ok() {
                classes.push(packet.len() - reader.clone().rest().len() - 2);
                reader.u32().and_then(|_| reader.sized()).unwrap();
            }
        }
        classes.into_iter().for_each(|at| packet[at] |= 0x80);
        self.damage.apply(packet)
    }
}

/// A client: one that rules concern, on two ports, then others, of which the last is at a public address.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Peer(u8);

impl Peer {
    pub fn path(self, port: u16) -> Path {
        let peers = [
            ("10.9.0.10:4000", 4),
            ("10.9.0.10:4001", 4),
            ("10.8.0.1:4000", Path::UNKNOWN_INTERFACE),
            ("[2001:db8:9::2]:4000", 4),
            ("[fe80::2]:4000", 4),
            ("203.0.113.9:4000", 3),
        ];
        let (peer, interface) = pick(&peers, self.0);
        Path::symmetric(peer.parse().unwrap(), SocketAddr::from(([10, 9, 0, 1], port)), interface)
    }
}

/// A plain query.
#[derive(Arbitrary, Debug)]
pub struct Query {
    ask: Ask,
    /// The payload size, the DO bit and an option's code.
    edns: Option<(u16, bool, Option<u8>)>,
    damage: Damage,
}

impl Query {
    pub fn packet(&self) -> Vec<u8> {
        let edns = self.edns.map(|(payload, dnssec_ok, option)| {
            let options = option.map(|code| (u16::from(code % 16), Vec::new())).into_iter().collect();
            Edns { payload, dnssec_ok, options, ..Edns::default() }
        });
        let (mut writer, asked) =
            (Writer::new(Header { id: 1, flags: 0 }, MAX_MESSAGE).with_edns(edns), self.ask.asked());
        writer.question(&asked.question, asked.class);
        self.damage.apply(writer.finish())
    }
}
