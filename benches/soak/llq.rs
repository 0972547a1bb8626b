//! An LLQ client that mirrors a link's printers.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use linkzone::internals::wire::{CLASS_IN, Header, Llq, MAX_DATAGRAM, Message, Question, TTL_REMOVE, Writer};

use crate::clients::{Client, printers};

const LEASE: u32 = 30;
/// Often, because only a refresh tells that the proxy has given the LLQ up.
const REFRESH: Duration = Duration::from_secs(5);

pub struct Follower {
    socket: UdpSocket,
    question: Question,
    id: u64,
    refreshed: Instant,
    /// The first label of each instance.
    pub mirror: BTreeSet<Vec<u8>>,
}

/// The proxy's error code, or `None` if no reply came.
pub type Failure = Option<u16>;

impl Follower {
    /// One that has its challenge, and has not met it yet.
    pub fn half_open(client: Client, link: usize) -> Result<Self, Failure> {
        let (socket, question) = (client.udp(5352), printers(link));
        let mut follower = Self { socket, question, id: 0, refreshed: Instant::now(), mirror: BTreeSet::new() };
        follower.set_up().map(|()| follower)
    }

    pub fn new(client: Client, link: usize) -> Result<Self, Failure> {
        Self::half_open(client, link).and_then(|mut follower| follower.set_up().map(|()| follower))
    }

    /// The next step of the handshake.
    pub fn set_up(&mut self) -> Result<(), Failure> {
        self.send(Header::default(), Llq::new(Llq::SETUP, self.id, LEASE));
        self.receive()
    }

    /// Takes what has arrived, and keeps the lease alive.
    pub fn catch_up(&mut self) -> Result<(), Failure> {
        if self.refreshed.elapsed() > REFRESH {
            self.refreshed = Instant::now();
            self.send(Header::default(), Llq::new(Llq::REFRESH, self.id, LEASE));
        }
        self.socket.set_nonblocking(true).unwrap();
        std::iter::repeat_with(|| self.receive()).find_map(Result::err).flatten().map_or(Ok(()), |code| Err(Some(code)))
    }

    fn send(&self, header: Header, option: Llq) {
        let mut writer = Writer::new(header, MAX_DATAGRAM).with_edns(Some(Llq::edns([option])));
        writer.question(&self.question, CLASS_IN);
        self.socket.send(&writer.finish()).unwrap();
    }

    fn receive(&mut self) -> Result<(), Failure> {
        let mut packet = [0; MAX_DATAGRAM];
        let length = self.socket.recv(&mut packet).or(Err(None))?;
        let message = Message::parse(&packet[..length]).unwrap();
        let option = Llq::all_in(message.edns.as_ref().unwrap()).next().unwrap().unwrap();
        if option.error != Llq::NO_ERROR {
            return Err(Some(option.error));
        }
        self.id = option.id;
        if option.opcode == Llq::EVENT {
            self.send(Header { id: message.header.id, flags: Header::QR }, option);
        }
        for answer in message.answers {
            let label = answer.record.data.target().unwrap().labels().next().unwrap().to_vec();
            match answer.ttl {
                TTL_REMOVE => self.mirror.remove(&label),
                _ => self.mirror.insert(label),
            };
        }
        Ok(())
    }
}
