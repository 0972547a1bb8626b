//! Drives the caps on shares. Links 0 and 2 are shared to the clients' subnet.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::internals::wire::{CLASS_IN, Header, MAX_DATAGRAM, Message, Question, Type, Writer};
use socket2::{Domain, Socket};

use crate::clients::Client;
use crate::limits::{ATTEMPTS, CAP, GREEDY, NEWCOMER, Trial};
use crate::rig::metric;
use crate::rig::{Service, eventually};

pub const SHARE: &str = "[[share]]\nservices = ['printing']\nfrom = ['lan0', 'lan2']\nto = ['up']";
const GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const MDNS_PORT: u16 = 5353;
const PRINTERS: &str = "_ipp._tcp.local";
const TWINS: usize = 4 * CAP;

/// Multicast answers wait for the budget and all arrive. One-shot queries beyond their queue are dropped.
pub fn rate(trial: &mut Trial) {
    trial.devices.plug_all(0, (1..ATTEMPTS).map(Service::printer));
    let listener = open((GROUP, MDNS_PORT).into());
    listener.join_multicast_v4(&GROUP, &ipv4(GREEDY)).unwrap();
    ask(&querier(GREEDY, MDNS_PORT), PRINTERS, Type::PTR);
    let (mut services, mut first) = (BTreeSet::new(), None);
    while services.len() < ATTEMPTS {
        let message = receive(&listener).expect("not every printer was offered");
        if message.header.has(Header::QR) {
            first.get_or_insert_with(Instant::now);
            services.extend(message.records().map(|heard| heard.record.clone()).filter(|it| it.rtype == Type::SRV));
        }
    }
    let (sent, seconds) = (metric(&trial.rig, "share_responses_total"), first.unwrap().elapsed().as_secs() as usize);
    assert!((2 * CAP..=(seconds + 1) * CAP).contains(&sent), "{sent} responses were sent in {seconds} s");

    let one_shot = querier(GREEDY, 0);
    for _ in 0..ATTEMPTS {
        ask(&one_shot, "printer0.local", Type::A);
    }
    trial.refused = ATTEMPTS - std::iter::from_fn(|| receive(&one_shot)).count();
}

pub fn services(trial: &mut Trial) {
    trial.devices.plug_all(0, (1..ATTEMPTS).map(Service::printer));
    ask(&querier(GREEDY, MDNS_PORT), PRINTERS, Type::PTR);
    trial.refused = ATTEMPTS - CAP;
    eventually(|| metric(&trial.rig, "share_services_refused") >= trial.refused);
    eventually(|| metric(&trial.rig, "share_offered") >= CAP);
    assert_eq!(metric(&trial.rig, "share_offered"), CAP);
}

pub fn questions(trial: &mut Trial) {
    // The type itself is followed too, and takes no room.
    let heeded = || metric(&trial.rig, "share_questions{").saturating_sub(1);
    let greedy = querier(GREEDY, MDNS_PORT);
    for n in 0..ATTEMPTS {
        ask(&greedy, &format!("_app{n}._sub.{PRINTERS}"), Type::PTR);
    }
    eventually(|| heeded() + metric(&trial.rig, "share_questions_refused") == ATTEMPTS);
    let granted = heeded();
    assert!((1..=CAP).contains(&granted), "{granted} were granted");
    ask(&querier(NEWCOMER, MDNS_PORT), &format!("_universal._sub.{PRINTERS}"), Type::PTR);
    eventually(|| heeded() > granted);
    trial.refused = ATTEMPTS - granted;
}

/// Every printer of link 0 has a twin on link 2. Those that get no alias are withheld, and the others are offered.
pub fn names(trial: &mut Trial) {
    for link in [0, 2] {
        trial.devices.plug_all(link, (0..TWINS).map(|n| Service::printer(n).on_link(link)));
    }
    ask(&querier(GREEDY, MDNS_PORT), PRINTERS, Type::PTR);
    let count = |key| metric(&trial.rig, key);
    eventually(|| {
        let renamed = count("share_renamed");
        count("share_offered") == TWINS + renamed && renamed + count("share_services_refused") >= TWINS
    });
    let renamed = count("share_renamed");
    assert!((1..=CAP).contains(&renamed), "{renamed} were renamed");
    trial.refused = TWINS - renamed;
}

fn ipv4(client: Client) -> Ipv4Addr {
    let SocketAddr::V4(address) = client.address() else { unreachable!("the clients have no IPv6") };
    *address.ip()
}

/// From any `port` but 5353, its queries are one-shot.
fn querier(client: Client, port: u16) -> UdpSocket {
    open((ipv4(client), port).into())
}

fn open(address: SocketAddr) -> UdpSocket {
    let socket = Socket::new(Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind_device(Some(b"dev")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    socket.bind(&address.into()).unwrap();
    socket.into()
}

/// It goes no faster than the proxy's buffer allows.
fn ask(socket: &UdpSocket, name: &str, rtype: Type) {
    let mut query = Writer::new(Header::default(), MAX_DATAGRAM);
    query.question(&Question::new(name.parse().unwrap(), rtype), CLASS_IN);
    socket.send_to(&query.finish(), (GROUP, MDNS_PORT)).unwrap();
    sleep(Duration::from_micros(500));
}

fn receive(socket: &UdpSocket) -> Option<Message> {
    let mut packet = [0; 9000];
    let length = socket.recv(&mut packet).ok()?;
    Some(Message::parse(&packet[..length]).unwrap())
}
