//! The devices of every link.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use linkzone::internals::wire::{
    CLASS_IN, Data, Header, MAX_MESSAGE, Message, Name, Question, Record, Section, Srv, Type, Writer,
};
use nix::net::if_::if_nametoindex;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, InterfaceIndexOrAddress, Socket};

use super::{Rig, subnet};

const GROUP: (Ipv4Addr, u16) = (Ipv4Addr::new(224, 0, 0, 251), 5353);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);

/// A printer's PTR, SRV, TXT of 500 bytes, and A.
#[derive(Clone)]
pub struct Service(pub [Record; 4]);

impl Service {
    /// The `n`th service of `kind`, such as `_ipp`, under `domain`.
    pub fn new(n: usize, kind: &str, domain: &str) -> Self {
        let name = |text: String| text.parse::<Name>().unwrap();
        let (browse, host) = (name(format!("{kind}._tcp.{domain}")), name(format!("printer{n}.{domain}")));
        let instance = browse.prepend(&[format!("Printer {n:05} by the stairs")]).unwrap();
        let text = (0..10).map(|key| format!("key{key}={n:044}"));
        Self([
            Record::new(browse, Type::PTR, Data::Name(instance.clone())),
            Record::new(
                instance.clone(),
                Type::SRV,
                Data::Srv(Srv { priority: 0, weight: 0, port: 631, target: host.clone() }),
            ),
            Record::new(instance, Type::TXT, Data::from_strings(text)),
            Record::address(host, Ipv4Addr::from_bits(0x0A00_1000 + n as u32).into()),
        ])
    }

    /// The `n`th printer of a link.
    pub fn printer(n: usize) -> Self {
        Self::new(n, "_ipp", "local")
    }

    /// The same, with an address on the subnet of `link`.
    pub fn on_link(mut self, link: usize) -> Self {
        let (host, (network, _)) = (&mut self.0[3], subnet(link));
        if let Some(IpAddr::V4(address)) = host.data.as_address() {
            let address = Ipv4Addr::from_bits(network.to_bits() + 0x1000 + address.to_bits() % 0x1000);
            *host = Record::address(host.name.clone(), address.into());
        }
        self
    }

    /// Its announcement, or with `goodbye` its goodbye.
    fn packet(&self, goodbye: bool) -> Vec<u8> {
        let mut writer = Writer::new(Header { id: 0, flags: Header::QR | Header::AA }, MAX_MESSAGE).compressing_all();
        writer.records(
            Section::Answer,
            self.0.iter().zip([4500, 120, 4500, 120]).map(|(it, ttl)| (it, if goodbye { 0 } else { ttl })),
        );
        writer.finish()
    }
}

/// They answer over IPv4, and count the proxy's queries over both families. They stop when this is dropped.
pub struct Devices(Arc<Vec<Link>>);

struct Link {
    sockets: [UdpSocket; 2],
    present: Mutex<BTreeMap<Name, Service>>,
    queries: Mutex<Vec<Instant>>,
    /// What a client lists from the proxy's responses over IPv4, and how often it has lost an entry.
    list: Mutex<(BTreeSet<Name>, usize)>,
}

impl Devices {
    pub fn new(rig: &Rig) -> Self {
        let devices = Self(Arc::new((0..rig.links).map(|link| rig.beside(link, || Link::new(link))).collect()));
        let weak = Arc::downgrade(&devices.0);
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
        for (index, socket) in (0..).zip(devices.0.iter().flat_map(|link| &link.sockets)) {
            epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, index)).unwrap();
        }
        thread::spawn(move || {
            let mut events = [EpollEvent::empty(); 64];
            while let Some(links) = weak.upgrade() {
                let ready = epoll.wait(&mut events, 200u8).unwrap_or(0);
                for index in events[..ready].iter().map(|event| event.data() as usize) {
                    let link = &links[index / 2];
                    link.hear(&link.sockets[index % 2]);
                }
            }
        });
        devices
    }

    /// Puts `service` on `link`, where it announces itself.
    pub fn plug(&self, link: usize, service: Service) {
        self.plug_timed(link, service);
    }

    /// The same, and returns when the announcement was ready to send.
    pub fn plug_timed(&self, link: usize, service: Service) -> Instant {
        let packet = service.packet(false);
        self.0[link].present.lock().unwrap().insert(service.0[1].name.clone(), service);
        let sent = Instant::now();
        self.0[link].send(&packet);
        sent
    }

    /// Puts many on a link, no faster than a receiver's buffer allows.
    pub fn plug_all(&self, link: usize, services: impl Iterator<Item = Service>) {
        for service in services {
            self.plug(link, service);
            thread::sleep(Duration::from_micros(100));
        }
    }

    /// Takes `service` off `link` with a goodbye.
    pub fn unplug(&self, link: usize, service: &Service) {
        self.0[link].present.lock().unwrap().remove(&service.0[1].name);
        self.0[link].send(&service.packet(true));
    }

    /// Sends `packet` from a host on `link`.
    pub fn send(&self, link: usize, packet: &[u8]) {
        self.0[link].send(packet);
    }

    /// A client on `link` asks for printers, with no known answers.
    pub fn browse(&self, link: usize) {
        let mut writer = Writer::new(Header { id: 0, flags: 0 }, MAX_MESSAGE);
        writer.question(&Question::new("_ipp._tcp.local".parse().unwrap(), Type::PTR), CLASS_IN);
        self.send(link, &writer.finish());
    }

    /// The instances that a share has given `link`, and has not said goodbye to.
    pub fn listed(&self, link: usize) -> BTreeSet<Name> {
        self.0[link].list.lock().unwrap().0.clone()
    }

    /// How many have left that list.
    pub fn removals(&self, link: usize) -> usize {
        self.0[link].list.lock().unwrap().1
    }

    /// The name of each instance on `link`, as its zone has it.
    pub fn names(&self, link: usize) -> Vec<Name> {
        let zone: Name = format!("lan{link}.example.net").parse().unwrap();
        let in_zone = |name: &Name| zone.prepend(&name.labels().take(3).collect::<Vec<_>>()).unwrap();
        self.0[link].present.lock().unwrap().keys().map(in_zone).collect()
    }

    /// The first label of each instance on `link`.
    pub fn instances(&self, link: usize) -> BTreeSet<Vec<u8>> {
        self.0[link].present.lock().unwrap().keys().filter_map(|name| Some(name.labels().next()?.to_vec())).collect()
    }

    /// The most queries that any link has seen within one second.
    pub fn busiest_second(&self) -> usize {
        let busiest = |times: &[Instant]| {
            (0..times.len()).map(|at| times[at..].partition_point(|&it| it < times[at] + Duration::from_secs(1))).max()
        };
        self.0.iter().filter_map(|link| busiest(&link.queries.lock().unwrap())).max().unwrap_or(0)
    }
}

impl Link {
    fn new(number: usize) -> Self {
        let index = if_nametoindex(&*format!("dev{number}")).unwrap();
        let sockets = [SocketAddr::from(GROUP), SocketAddrV6::new(GROUP_V6, GROUP.1, 0, index).into()].map(|group| {
            let socket = Socket::new(Domain::for_address(group), socket2::Type::DGRAM, None).unwrap();
            socket.set_reuse_address(true).unwrap();
            if group.is_ipv4() {
                socket.bind_device_by_index_v4(index.try_into().ok()).unwrap();
                socket.set_multicast_loop_v4(false).unwrap();
                socket.join_multicast_v4_n(&GROUP.0, &InterfaceIndexOrAddress::Index(index)).unwrap();
            } else {
                socket.join_multicast_v6(&GROUP_V6, index).unwrap();
            }
            socket.set_nonblocking(true).unwrap();
            socket.bind(&group.into()).unwrap();
            socket.into()
        });
        Self { sockets, present: Mutex::default(), queries: Mutex::default(), list: Mutex::default() }
    }

    /// A link that is down loses the packet, as a real one would.
    fn send(&self, packet: &[u8]) {
        self.sockets[0].send_to(packet, GROUP).ok();
    }

    fn list(&self, response: &Message) {
        let (listed, removals) = &mut *self.list.lock().unwrap();
        for heard in response.answers.iter().filter(|heard| heard.record.rtype == Type::PTR) {
            let instance = heard.record.data.target().unwrap();
            if heard.ttl == 0 {
                *removals += usize::from(listed.remove(instance));
            } else if heard.record.name.labels().next() == Some(b"_ipp") {
                listed.insert(instance.clone());
            }
        }
    }

    fn hear(&self, socket: &UdpSocket) {
        let mut packet = [0; 9000];
        let Ok((length, source)) = socket.recv_from(&mut packet) else { return };
        if Header::of(&packet[..length]).is_none_or(|header| header.has(Header::QR)) {
            return Message::parse(&packet[..length]).iter().filter(|_| source.is_ipv4()).for_each(|it| self.list(it));
        }
        self.queries.lock().unwrap().push(Instant::now());
        let Some(query) = Message::parse(&packet[..length]).ok().filter(|_| source.is_ipv4()) else { return };
        let known: HashSet<_> = query.answers.iter().map(|it| &it.record).collect();
        // Known answers that run on into further packets are taken to be the whole list.
        let is_known = |it: &Record| known.contains(it) || (it.rtype == Type::PTR && query.header.has(Header::TC));
        let is_asked = |it: &Record| query.questions.iter().any(|asked| asked.question.matches(it)) && !is_known(it);
        let present = self.present.lock().unwrap();
        present.values().filter(|it| it.0.iter().any(is_asked)).for_each(|it| self.send(&it.packet(false)));
    }
}
