//! The LLQ client and the real proxy, over a link that loses, repeats and reorders.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Instant;

use proptest::prelude::{any, proptest};
use proptest::test_runner::{Config as Cases, RngSeed};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::client::Event;
use crate::client::llq::{Lease, LeaseEnd, LeaseNews};
use crate::client::watch::mirror::AnswerSet;
use crate::config::{Config, ConfigContext};
use crate::exchange::{Output, Path};
use crate::mdns::Families;
use crate::proxy::Proxy;
use crate::site::{Interface, Network};
use crate::wire::{Header, MAX_MESSAGE, Section, Writer};

const CONFIG: &str = "
    hostname = 'proxy.example.net'
    suppress-unusable = false
    [[link]]
    interface = 'lan'
    domain = 'example.com'";
const LAN: u32 = 2;
/// The printers from this number on never leave, and are too many for an ACK.
const FIRST_STEADY: u8 = 4;
const COUNT: u8 = 50;
const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Client,
    Proxy,
}

struct Packet {
    arrival: Instant,
    to: Side,
    port: u16,
    bytes: Vec<u8>,
}

struct World {
    now: Instant,
    rng: StdRng,
    proxy: Proxy,
    loss: f64,
    link: Vec<Packet>,
    present: BTreeSet<Record>,
    /// Each arrival that the client has not reported. A late copy of an add would report one twice.
    arrivals: Vec<Record>,
    port: u16,
    lease: Lease,
    is_live: bool,
    mirror: AnswerSet,
    reported: BTreeSet<Record>,
}

fn instance(number: u8) -> String {
    format!("{number:060}")
}

impl World {
    fn new(seed: u64, loss: f64) -> Self {
        let (now, config) = (Instant::now(), Config::parse("test", CONFIG, &ConfigContext::default()).unwrap());
        let mut proxy = Proxy::new(config, StdRng::seed_from_u64(!seed));
        let addresses = vec!["10.1.0.1/24".parse().unwrap()];
        let lan = Interface::new("lan", LAN, addresses, Ok(Families::BOTH));
        proxy.update(now, Network::new(vec![lan]), None);
        let (rng, lease) = (StdRng::seed_from_u64(seed), Lease::new(now, question(PRINTERS, Type::PTR), 0));
        let (link, present, arrivals, is_live, mirror, reported) = Default::default();
        Self { now, rng, proxy, loss, link, present, arrivals, port: 1024, lease, is_live, mirror, reported }
    }

    /// A printer announces itself, or says goodbye if it was there.
    fn toggle(&mut self, number: u8) {
        let listed = listing(&instance(number));
        let arrives = !self.present.remove(&listed) && self.present.insert(listed.clone());
        self.arrivals.extend(arrives.then_some(listed));
        self.announce(number, if arrives { 4500 } else { 0 });
    }

    fn announce(&mut self, number: u8, ttl: u32) {
        let mut writer = Writer::new(Header { id: 0, flags: Header::QR | Header::AA }, MAX_MESSAGE);
        let local = format!("{}._ipp._tcp.local", instance(number));
        writer.record(Section::Answer, &ptr("_ipp._tcp.local", &local), ttl);
        writer.record(Section::Answer, &Record::new(name(&local), Type::SRV, Data::Srv(srv(0, 0, "host.local"))), ttl);
        self.proxy.receive_multicast(self.now, LAN, "10.1.0.9:5353".parse().unwrap(), &writer.finish());
    }

    fn send(&mut self, to: Side, port: u16, bytes: Vec<u8>) {
        for _ in 0..1 + u8::from(self.rng.random_bool(self.loss)) {
            let delay = if self.rng.random_bool(self.loss) { self.rng.random_range(0..100) } else { 0 };
            if !self.rng.random_bool(self.loss) {
                self.link.push(Packet { arrival: self.now + TICK * delay, to, port, bytes: bytes.clone() });
            }
        }
    }

    fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.now += TICK;
            if self.tick().is_err() {
                self.port += 1;
                self.lease = Lease::new(self.now, question(PRINTERS, Type::PTR), self.rng.random());
                self.is_live = false;
                self.mirror.interrupt(self.now);
            }
            self.mirror.handle_timeout(self.now);
            while let Some(event) = self.mirror.poll_event() {
                match event {
                    Event::Added(record) => {
                        let arrival =
                            self.arrivals.iter().position(|it| *it == record).expect("an arrival that never was");
                        assert!(self.reported.insert(self.arrivals.swap_remove(arrival)));
                    }
                    Event::Removed(record) => {
                        assert!(record < listing(&instance(FIRST_STEADY)), "{record} never left");
                        assert!(self.reported.remove(&record));
                    }
                    Event::Status(_) => unreachable!(),
                }
            }
        }
    }

    fn tick(&mut self) -> Result<(), LeaseEnd> {
        let mut is_asked = false;
        while let Some(output) = self.proxy.poll_output(self.now) {
            match output {
                Output::Datagram(path, bytes) => self.send(Side::Client, path.peer.port(), bytes),
                _ => is_asked = true,
            }
        }
        for number in (0..COUNT).filter(|_| is_asked) {
            if self.present.contains(&listing(&instance(number))) {
                self.announce(number, 4500);
            }
        }
        loop {
            while let Some(bytes) = self.lease.poll_transmit(self.now)? {
                self.send(Side::Proxy, self.port, bytes);
            }
            let Some(due) = self.link.iter().position(|it| it.arrival <= self.now) else { return Ok(()) };
            let Packet { to, port, bytes, .. } = self.link.remove(due);
            if to == Side::Proxy {
                let path = Path::symmetric(SocketAddr::from(([10, 9, 0, 2], port)), ([10, 1, 0, 1], 5352).into(), LAN);
                self.proxy.receive_datagram(self.now, path, &bytes);
            } else if port == self.port {
                self.receive(&bytes)?;
            }
        }
    }

    fn receive(&mut self, bytes: &[u8]) -> Result<(), LeaseEnd> {
        match self.lease.receive(self.now, bytes)? {
            Some(LeaseNews::Changes(changes)) => {
                if !self.is_live {
                    self.is_live = true;
                    self.mirror.resume_slowly(self.now);
                }
                for it in changes {
                    self.mirror.apply(it).unwrap();
                }
            }
            Some(LeaseNews::Whole) => self.mirror.conclude(),
            None => {}
        }
        Ok(())
    }
}

proptest! {
    #![proptest_config(Cases {
        cases: 64, rng_seed: RngSeed::Fixed(8764), failure_persistence: None, ..Cases::default()
    })]

    #[test]
    fn the_client_ends_with_the_right_set_and_loses_no_printer_that_stayed(seed in any::<u64>(), loss in 0.0..0.4) {
        let mut world = World::new(seed, loss);
        for number in FIRST_STEADY..COUNT { world.toggle(number); }
        for _ in 0..60 {
            let (number, ticks) = (world.rng.random_range(0..FIRST_STEADY), world.rng.random_range(0..30));
            world.toggle(number);
            world.run(ticks);
        }
        world.loss = 0.0;
        world.run(900);
        assert_eq!(world.reported, world.present);
        assert_eq!(world.proxy.llqs().count(), 1);
    }
}
