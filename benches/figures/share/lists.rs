//! How long a client waits for the names of all printers, when the proxy has never asked for them.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use linkzone::internals::wire::{CLASS_IN, Header, MAX_DATAGRAM, Message, Question, Type, Writer};
use nix::net::if_::if_nametoindex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use socket2::InterfaceIndexOrAddress;

use super::network::open;
use super::printer::Printer;
use crate::limit;
use crate::rig::Rig;

const GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const ROUNDS: usize = 9;

pub fn measure() {
    for (printers, target_ms) in [(25, 250.0), (500, 5000.0)] {
        let mut times: Vec<_> = (0..ROUNDS).map(|round| cold_list(printers, round as u64)).collect();
        let median = times.select_nth_unstable(ROUNDS / 2).1.as_secs_f64() * 1000.0;
        limit(&format!("Share: a cold list of {printers} printers"), median, target_ms, " ms");
    }
}

fn cold_list(count: usize, seed: u64) -> Duration {
    let rig = Rig::new(2);
    rig.write_config("[[share]]\nservices = 'printing'\nfrom = 'lan0'\nto = 'lan1'");
    let _server = rig.serve(&[], 2);
    let (group, [devices, client]) = (SocketAddr::from((GROUP, 5353)), ["dev0", "dev1"].map(join));
    let addresses =
        |n: usize| [[10, 0, 1 + (n >> 8) as u8, n as u8].into(), [0xfe80, 0, 0, 0, 0, 0, 1, n as u16].into()];
    let mut printers: Vec<_> = (0..count).map(|n| Printer::new(n, addresses(n))).collect();
    let (mut rng, mut listed) = (SmallRng::seed_from_u64(seed), BTreeSet::new());
    sleep(Duration::from_secs(1));

    let mut query = Writer::new(Header::default(), MAX_DATAGRAM);
    query.question(&Question::new("_ipp._tcp.local".parse().unwrap(), Type::PTR), CLASS_IN);
    client.send_to(&query.finish(), group).unwrap();
    let start = Instant::now();
    while listed.len() < count {
        assert!(start.elapsed() < Duration::from_secs(60), "only {} of {count} were listed", listed.len());
        let now = Instant::now();
        for query in received(&devices) {
            printers.iter_mut().for_each(|printer| printer.hear(now, &query, &mut rng));
        }
        for response in printers.iter_mut().filter_map(|printer| printer.respond(now)) {
            devices.send_to(&response, group).unwrap();
        }
        for response in received(&client).filter(|message| message.header.has(Header::QR)) {
            listed.extend(response.records().map(|it| it.record.clone()).filter(|it| it.rtype == Type::PTR));
        }
        sleep(Duration::from_millis(1));
    }
    start.elapsed()
}

fn join(interface: &str) -> UdpSocket {
    let index = if_nametoindex(interface).unwrap();
    let socket = open((Ipv4Addr::UNSPECIFIED, 5353).into(), index);
    socket.join_multicast_v4_n(&GROUP, &InterfaceIndexOrAddress::Index(index)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket.into()
}

fn received(socket: &UdpSocket) -> impl Iterator<Item = Message> {
    let mut buffer = [0; 9000];
    std::iter::from_fn(move || socket.recv(&mut buffer).ok().map(|length| Message::parse(&buffer[..length]).unwrap()))
}
