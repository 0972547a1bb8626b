//! The printers and clients around one router, each with addresses of its own in both families, and what they hear.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use linkzone::internals::wire::{CLASS_IN, Header, MAX_DATAGRAM, Message, Question, Type, Writer};
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, poll};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use socket2::{Domain, InterfaceIndexOrAddress, Socket};

use super::printer::Printer;
use crate::rig::{Service, ip};

/// The first links have printers, and the others clients.
pub const LINKS: usize = 20;
pub const PRINTER_LINKS: usize = 10;
const HOSTS_PER_LINK: usize = 10;
pub const PRINTERS: usize = PRINTER_LINKS * HOSTS_PER_LINK;
const ASK_INTERVAL: Duration = Duration::from_secs(20);
/// Milliseconds: how late a host may be.
const TICK: u8 = 10;
const GROUPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(224, 0, 0, 251)), IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb))];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    QueryToPrinters,
    ResponseToPrinters,
    QueryToClients,
    PointersToClients,
    DetailsToClients,
    FromPrinters,
    FromClients,
}

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub packets: usize,
    /// With the IP and UDP headers.
    pub bytes: usize,
}

pub type Tally = BTreeMap<Kind, Count>;

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::QueryToPrinters,
        Self::ResponseToPrinters,
        Self::QueryToClients,
        Self::PointersToClients,
        Self::DetailsToClients,
        Self::FromPrinters,
        Self::FromClients,
    ];

    pub fn is_from_router(self) -> bool {
        !matches!(self, Self::FromPrinters | Self::FromClients)
    }

    pub fn is_to_printers(self) -> bool {
        matches!(self, Self::QueryToPrinters | Self::ResponseToPrinters)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::QueryToPrinters => "Router to printers: queries",
            Self::ResponseToPrinters => "Router to printers: responses",
            Self::QueryToClients => "Router to clients: queries",
            Self::PointersToClients => "Router to clients: responses of PTR records alone",
            Self::DetailsToClients => "Router to clients: other responses",
            Self::FromPrinters => "The printers' responses",
            Self::FromClients => "The clients' queries",
        }
    }
}

pub struct Network {
    links: Vec<Link>,
    pub tally: Tally,
    rng: SmallRng,
}

/// One family of one link.
struct Link {
    has_printers: bool,
    group: SocketAddr,
    /// No host loops its packets back, so this hears the router alone.
    listener: UdpSocket,
    printers: Vec<(UdpSocket, Printer)>,
    /// Each with the time of its next question.
    clients: Vec<(UdpSocket, Instant)>,
    /// The names and types that the router has given.
    given: BTreeSet<Question>,
}

impl Network {
    pub fn new() -> Self {
        let mut commands = String::new();
        for (link, host) in (0..LINKS).flat_map(|link| (0..HOSTS_PER_LINK).map(move |host| (link, host))) {
            let [v4, v6] = addresses(link, host);
            commands += &format!("address add {v4}/16 dev dev{link}\naddress add {v6}/64 dev dev{link} nodad\n");
        }
        ip(&commands);
        let (mut rng, mut links, start) = (SmallRng::seed_from_u64(1), Vec::new(), Instant::now());
        for number in 0..LINKS {
            let phases = [(); HOSTS_PER_LINK].map(|()| start + ASK_INTERVAL.mul_f64(rng.random()));
            links.extend([0, 1].map(|family| Link::new(number, family, phases)));
        }
        Self { links, tally: Tally::new(), rng }
    }

    pub fn run(&mut self, time: Duration) {
        let end = Instant::now() + time;
        while Instant::now() < end {
            let mut events: Vec<_> =
                self.links.iter().map(|link| PollFd::new(link.listener.as_fd(), PollFlags::POLLIN)).collect();
            poll(&mut events, TICK).unwrap();
            let ready: Vec<_> = events.iter().map(|event| event.any() == Some(true)).collect();
            let now = Instant::now();
            for (link, is_ready) in self.links.iter_mut().zip(ready) {
                if is_ready {
                    link.hear(now, &mut self.tally, &mut self.rng);
                }
                link.speak(now, &mut self.tally);
            }
        }
    }

    /// The fewest printers whose SRV, TXT and A records any link of clients was given, in either family.
    pub fn fewest_found(&self) -> usize {
        let printers: Vec<_> = (0..PRINTERS).map(Service::printer).collect();
        let found = |link: &Link| {
            let is_given = |printer: &&Service| printer.0.iter().all(|record| link.given.contains(&record.question()));
            printers.iter().filter(is_given).count()
        };
        self.links.iter().filter(|link| !link.has_printers).map(found).min().unwrap()
    }
}

impl Link {
    /// `family` is the place of its group in [`GROUPS`].
    fn new(number: usize, family: usize, phases: [Instant; HOSTS_PER_LINK]) -> Self {
        let index = if_nametoindex(&*format!("dev{number}")).unwrap();
        let group = at_port(GROUPS[family], index);
        let listener = open(group, index);
        match group.ip() {
            IpAddr::V4(group) => listener.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index)).unwrap(),
            IpAddr::V6(group) => listener.join_multicast_v6(&group, index).unwrap(),
        }
        listener.set_nonblocking(true).unwrap();
        listener.set_recv_buffer_size(4 << 20).unwrap();
        let (has_printers, mut printers, mut clients) = (number < PRINTER_LINKS, Vec::new(), Vec::new());
        for (host, phase) in phases.into_iter().enumerate() {
            let socket = open(at_port(addresses(number, host)[family], index), index).into();
            if has_printers {
                printers.push((socket, Printer::new(number * HOSTS_PER_LINK + host, addresses(number, host))));
            } else {
                clients.push((socket, phase));
            }
        }
        Self { has_printers, group, listener: listener.into(), printers, clients, given: BTreeSet::new() }
    }

    fn hear(&mut self, now: Instant, tally: &mut Tally, rng: &mut SmallRng) {
        let mut buffer = [0; 9000];
        while let Ok(length) = self.listener.recv(&mut buffer) {
            let message = Message::parse(&buffer[..length]).unwrap();
            let kind = match (message.header.has(Header::QR), self.has_printers) {
                (false, true) => Kind::QueryToPrinters,
                (true, true) => Kind::ResponseToPrinters,
                (false, false) => Kind::QueryToClients,
                _ if message.records().all(|heard| heard.record.rtype == Type::PTR) => Kind::PointersToClients,
                _ => Kind::DetailsToClients,
            };
            count(tally, kind, self.group, length);
            if message.header.has(Header::QR) {
                self.given.extend(message.records().filter(|heard| heard.ttl > 0).map(|heard| heard.record.question()));
            } else {
                for (_, printer) in &mut self.printers {
                    printer.hear(now, &message, rng);
                }
            }
        }
    }

    fn speak(&mut self, now: Instant, tally: &mut Tally) {
        for (socket, printer) in &mut self.printers {
            if let Some(response) = printer.respond(now) {
                count(tally, Kind::FromPrinters, self.group, socket.send_to(&response, self.group).unwrap());
            }
        }
        for (socket, due) in self.clients.iter_mut().filter(|(_, due)| *due <= now) {
            *due += ASK_INTERVAL;
            let mut query = Writer::new(Header::default(), MAX_DATAGRAM);
            query.question(&Question::new("_ipp._tcp.local".parse().unwrap(), Type::PTR), CLASS_IN);
            count(tally, Kind::FromClients, self.group, socket.send_to(&query.finish(), self.group).unwrap());
        }
    }
}

fn count(tally: &mut Tally, kind: Kind, group: SocketAddr, payload: usize) {
    let count = tally.entry(kind).or_default();
    count.packets += 1;
    count.bytes += payload + if group.is_ipv4() { 28 } else { 48 };
}

fn addresses(link: usize, host: usize) -> [IpAddr; 2] {
    let (link, host) = (link as u8, host as u8 + 1);
    [[10, link, 1, host].into(), [0xfe80, 0, 0, 0, 0, 0, u16::from(link), host.into()].into()]
}

fn at_port(address: IpAddr, interface: u32) -> SocketAddr {
    match address {
        IpAddr::V4(_) => SocketAddr::new(address, 5353),
        IpAddr::V6(address) => SocketAddrV6::new(address, 5353, 0, interface).into(),
    }
}

pub fn open(address: SocketAddr, interface: u32) -> Socket {
    let socket = Socket::new(Domain::for_address(address), socket2::Type::DGRAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    if address.is_ipv4() {
        socket.bind_device_by_index_v4(interface.try_into().ok()).unwrap();
        socket.set_multicast_loop_v4(false).unwrap();
        socket.set_multicast_ttl_v4(255).unwrap();
    } else {
        socket.set_multicast_loop_v6(false).unwrap();
        socket.set_multicast_hops_v6(255).unwrap();
    }
    socket.bind(&address.into()).unwrap();
    socket
}
