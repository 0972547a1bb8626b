//! Clients at addresses of their own, as the proxy shares its caps out by address.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use linkzone::internals::wire::{Asked, CLASS_IN, Dso, Header, Question, Rcode, Tlv, Type};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, Socket};

use crate::rig::{ROUTER, Rig, ip};

/// The client at `10.255.1.<n>`.
#[derive(Clone, Copy)]
pub struct Client(pub u8);

impl Client {
    /// Gives the clients their addresses.
    pub fn add_all() {
        ip(&(1..=16).map(|n| format!("address add {}/16 dev dev\n", Self(n).address().ip())).collect::<String>());
    }

    pub fn address(self) -> SocketAddr {
        ([10, 255, 1, self.0], 0).into()
    }

    pub fn udp(self, port: u16) -> UdpSocket {
        let socket = UdpSocket::bind(self.address()).unwrap();
        socket.connect((ROUTER, port)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        socket
    }

    /// Its buffer is small, so that the proxy soon notices when it does not read.
    pub fn tcp(self, port: u16) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::IPV4, socket2::Type::STREAM, None)?;
        socket.set_recv_buffer_size(4096)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        socket.bind(&self.address().into())?;
        socket.connect(&SocketAddr::new(ROUTER.parse().unwrap(), port).into())?;
        Ok(socket.into())
    }

    pub fn session(self, trust: &Arc<ClientConfig>) -> io::Result<Session> {
        let tls = ClientConnection::new(trust.clone(), "proxy.example.net".try_into().unwrap()).unwrap();
        Ok(Session { stream: StreamOwned::new(tls, self.tcp(853)?), last_id: 0 })
    }

    /// Whether it is told where the first printer of `link` is.
    pub fn is_answered(self, link: usize) -> bool {
        let query = Rig::query(&format!("printer0.lan{link}.example.net"), Type::A, false);
        Rig::ask(&self.udp(53), &query).is_some_and(|reply| reply.answers.len() == 1)
    }
}

/// A DSO session that reads only while it waits for a response.
pub struct Session {
    pub stream: StreamOwned<ClientConnection, TcpStream>,
    last_id: u16,
}

impl Session {
    pub fn subscribe(&mut self, question: Question) -> io::Result<Rcode> {
        self.last_id += 1;
        send(&mut self.stream, &Dso::new(self.last_id, Tlv::Subscribe(Asked { question, class: CLASS_IN })).to_wire())?;
        loop {
            if let Some(header) = Header::of(&receive(&mut self.stream)?).filter(|it| it.id == self.last_id) {
                return Ok(header.rcode());
            }
        }
    }
}

pub fn printers(link: usize) -> Question {
    Question::new(format!("_ipp._tcp.lan{link}.example.net").parse().unwrap(), Type::PTR)
}

/// The `n`th of many instances that `link` does not have.
pub fn absent(n: usize, link: usize) -> String {
    format!("absent{n}._ipp._tcp.lan{link}.example.net")
}

pub fn send(stream: &mut impl Write, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat())
}

pub fn receive(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut message = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut message).map(|()| message)
}
