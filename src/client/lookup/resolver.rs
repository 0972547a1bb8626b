//! Plain queries, as a stub resolver makes them.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use nix::net::if_::if_nametoindex;
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::client::{Error, Question, Type};
use crate::net::tcp;
use crate::support::unspecified_like;
use crate::wire::{CLASS_IN, Edns, Header, MAX_DATAGRAM, Message, Opcode, Rcode, Writer};

const RESOLV_CONF: &str = "/etc/resolv.conf";
const DNS_PORT: u16 = 53;
/// How long each round waits for a server. Together they outlast the six seconds of RFC 8766 §5.6.
const WAITS: [Duration; 3] = [Duration::from_secs(2), Duration::from_secs(2), Duration::from_secs(4)];
const TCP_WAIT: Duration = Duration::from_secs(8);
/// Each query in flight takes a socket.
const MAX_IN_FLIGHT: usize = 64;

/// Asks a list of servers in turn.
#[derive(Clone, Debug)]
pub(crate) struct Resolver {
    /// Never empty.
    servers: Arc<[SocketAddr]>,
    slots: Arc<Semaphore>,
    /// The header flags of a query that asks for signatures.
    dnssec: Option<u16>,
}

impl Resolver {
    /// With no servers it asks this machine, as resolv.conf(5) has it.
    pub fn new(mut servers: Vec<SocketAddr>) -> Self {
        if servers.is_empty() {
            servers.push((Ipv4Addr::LOCALHOST, DNS_PORT).into());
        }
        Self { servers: servers.into(), slots: Arc::new(Semaphore::new(MAX_IN_FLIGHT)), dnssec: None }
    }

    /// The resolver that the system is set to use.
    pub fn system() -> Result<Self, Error> {
        match fs::read(RESOLV_CONF) {
            Ok(bytes) => Ok(Self::new(name_servers(&String::from_utf8_lossy(&bytes)))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::new(Vec::new())),
            Err(error) => Err(Error::Setup(format!("cannot read {RESOLV_CONF}: {error}; name a server instead"))),
        }
    }

    /// The one at `server`, or else the system's.
    pub fn at(server: Option<SocketAddr>) -> Result<Self, Error> {
        server.map_or_else(Self::system, |server| Ok(Self::new(vec![server])))
    }

    /// Asks for signatures, and with these header `flags` in place of RD.
    pub fn with_dnssec(self, flags: u16) -> Self {
        Self { dnssec: Some(flags), ..self }
    }

    /// The server that is asked first.
    pub fn first(&self) -> SocketAddr {
        self.servers[0]
    }

    /// The first reply that says NOERROR or NXDOMAIN.
    pub async fn ask(&self, question: &Question) -> Result<Message, Error> {
        let _slot = self.slots.acquire().await;
        let mut failure = Error::unavailable(self.first(), "no reply");
        for wait in WAITS {
            for &server in self.servers.iter() {
                match exchange(server, question, self.dnssec, wait).await {
                    Ok(reply) if matches!(reply.header.rcode(), Rcode::NOERROR | Rcode::NXDOMAIN) => return Ok(reply),
                    Ok(reply) => failure = Error::refused(server, reply.header.rcode()),
                    // A server's own word says more than another's silence.
                    Err(_) if matches!(failure, Error::Refused { .. }) => {}
                    Err(error) => failure = Error::unavailable(server, error),
                }
            }
        }
        Err(failure)
    }
}

/// How long `reply` holds, even if it is negative (RFC 2308 §5).
pub(crate) fn lifetime(reply: &Message) -> Duration {
    let zones = reply.authority.iter().filter(|it| it.record.rtype == Type::SOA);
    let negative =
        zones.filter_map(|soa| Some(soa.ttl.min(u32::from_be_bytes(*soa.record.data.to_wire().last_chunk()?))));
    Duration::from_secs(reply.answers.iter().map(|it| it.ttl).chain(negative).min().unwrap_or(0).into())
}

pub(crate) fn name_servers(resolv_conf: &str) -> Vec<SocketAddr> {
    let server = |line: &str| {
        let address = line.strip_prefix("nameserver")?.split_whitespace().next()?;
        let Some((address, scope)) = address.split_once('%') else {
            return Some(SocketAddr::new(address.parse().ok()?, DNS_PORT));
        };
        let scope = scope.parse().or_else(|_| if_nametoindex(scope)).ok()?;
        Some(SocketAddrV6::new(address.parse().ok()?, DNS_PORT, 0, scope).into())
    };
    resolv_conf.lines().filter_map(server).collect()
}

async fn exchange(server: SocketAddr, question: &Question, dnssec: Option<u16>, wait: Duration) -> io::Result<Message> {
    let header = Header::new(rand::random(), Opcode::QUERY).with(dnssec.unwrap_or(Header::RD));
    let mut writer =
        Writer::new(header, MAX_DATAGRAM).with_edns(Some(Edns { dnssec_ok: dnssec.is_some(), ..Edns::default() }));
    writer.question(question, CLASS_IN);
    let query = writer.finish();
    let read = |packet: &[u8]| {
        let reply = Message::parse(packet).ok().filter(|it| it.header.id == header.id && it.header.has(Header::QR))?;
        let is_bare_error = !matches!(reply.header.rcode(), Rcode::NOERROR | Rcode::NXDOMAIN);
        reply.questions.first().map_or(is_bare_error, |it| it.question == *question).then_some(reply)
    };
    let silence = |_| io::Error::new(io::ErrorKind::TimedOut, "no reply");
    let reply = timeout(wait, over_udp(server, &query, read)).await.map_err(silence)??;
    if !reply.header.has(Header::TC) {
        return Ok(reply);
    }
    let packet = timeout(TCP_WAIT, over_tcp(server, &query)).await.map_err(silence)??;
    read(&packet).ok_or_else(|| io::Error::other("its reply over TCP is to another question"))
}

/// A socket on a new port that hears `server` alone.
pub(crate) async fn connect_udp(server: SocketAddr) -> io::Result<UdpSocket> {
    let any = unspecified_like(server.ip());
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    Ok(socket)
}

async fn over_udp(server: SocketAddr, query: &[u8], read: impl Fn(&[u8]) -> Option<Message>) -> io::Result<Message> {
    let socket = connect_udp(server).await?;
    socket.send(query).await?;
    let mut packet = vec![0; u16::MAX.into()];
    loop {
        let length = socket.recv(&mut packet).await?;
        if let Some(reply) = read(&packet[..length]) {
            return Ok(reply);
        }
    }
}

pub(crate) async fn over_tcp(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server).await?;
    tcp::send(&mut stream, query).await?;
    tcp::receive(&mut stream).await
}
