//! A unicast DNS client.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};

use hickory_proto::op::{Message, MessageType, ResponseCode};
use hickory_proto::rr::{RData, RecordType};

use crate::dns;
use crate::lab::{Host, PATIENCE, eventually};

pub struct Client {
    host: Host,
    server: SocketAddr,
}

impl Client {
    pub fn new(host: &Host, server: impl Into<SocketAddr>) -> Self {
        Self { host: *host, server: server.into() }
    }

    /// A connected socket: it hears only replies that come from the address asked.
    pub fn udp(&self) -> UdpSocket {
        let any: IpAddr =
            if self.server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = self.host.enter(|| UdpSocket::bind((any, 0))).unwrap();
        socket.connect(self.server).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    pub fn tcp(&self) -> Framed<TcpStream> {
        let stream = self.host.enter(|| TcpStream::connect_timeout(&self.server, PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Framed(stream)
    }

    /// Asks over UDP, and again over TCP if that reply is truncated.
    #[track_caller]
    pub fn ask(&self, owner: &str, kind: RecordType) -> Message {
        let query = dns::query(owner, kind);
        let reply = self.udp().exchange(&query);
        if reply.metadata.truncation { self.tcp().exchange(&query) } else { reply }
    }

    /// The data of a reply that must be NOERROR.
    #[track_caller]
    pub fn lookup(&self, owner: &str, kind: RecordType) -> Vec<RData> {
        let reply = self.ask(owner, kind);
        assert_eq!(reply.metadata.response_code, ResponseCode::NoError, "{owner} {kind}");
        dns::answers(&reply)
    }

    /// Asks until the answer is `expected`, in any order.
    #[track_caller]
    pub fn wait_for(&self, owner: &str, kind: RecordType, expected: &[RData]) {
        eventually(|| {
            let found = dns::answers(&self.ask(owner, kind));
            let same = found.len() == expected.len() && expected.iter().all(|data| found.contains(data));
            same.then_some(()).ok_or_else(|| format!("{owner} {kind} is {found:?}, not {expected:?}"))
        });
    }
}

/// A way to carry whole DNS messages.
pub trait Transport {
    fn send_packet(&mut self, packet: &[u8]);

    fn receive_packet(&mut self) -> io::Result<Vec<u8>>;

    fn send_message(&mut self, message: &Message) {
        self.send_packet(&message.to_vec().unwrap());
    }

    #[track_caller]
    fn receive_message(&mut self) -> Message {
        dns::decode(&self.receive_packet().expect("no reply"))
    }

    /// Sends a query, and checks that the next message is the reply to it.
    #[track_caller]
    fn exchange(&mut self, query: &Message) -> Message {
        self.send_message(query);
        let reply = self.receive_message();
        assert_eq!((reply.metadata.id, reply.metadata.message_type), (query.metadata.id, MessageType::Response));
        reply
    }
}

impl Transport for UdpSocket {
    fn send_packet(&mut self, packet: &[u8]) {
        self.send(packet).unwrap();
    }

    fn receive_packet(&mut self) -> io::Result<Vec<u8>> {
        let mut packet = vec![0; u16::MAX.into()];
        let length = self.recv(&mut packet)?;
        packet.truncate(length);
        Ok(packet)
    }
}

/// A stream of messages, each behind its length (RFC 1035 §4.2.2).
pub struct Framed<S>(pub S);

impl<S: Read + Write> Transport for Framed<S> {
    fn send_packet(&mut self, packet: &[u8]) {
        self.0.write_all(&frame(packet)).unwrap();
    }

    fn receive_packet(&mut self) -> io::Result<Vec<u8>> {
        let mut length = [0; 2];
        self.0.read_exact(&mut length)?;
        let mut packet = vec![0; u16::from_be_bytes(length).into()];
        self.0.read_exact(&mut packet)?;
        Ok(packet)
    }
}

pub fn frame(packet: &[u8]) -> Vec<u8> {
    [&u16::try_from(packet.len()).unwrap().to_be_bytes(), packet].concat()
}
