//! Sends one generalized NOTIFY (RFC 9859 §4.2, RFC 1996 §3.6).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::timeout;

use super::{EndpointSearch, SearchStep};
use crate::client::{self, Resolver};
use crate::delegation::lookup::addresses;
use crate::support::unspecified_like;
use crate::wire::{CLASS_IN, Dsync, Header, MAX_DATAGRAM, Message, Name, Opcode, Question, Rcode, Type, Writer};

/// The seconds that each transmission waits for a response, in the daemon.
pub const PATIENT: &[u64] = &[2, 4, 8, 16, 30];
/// The same for a person who is waiting.
pub const QUICK: &[u64] = &[2, 4, 8];

/// Why a parent was not notified.
#[derive(Debug, thiserror::Error)]
pub enum NotifyError {
    /// The parent takes no notifications.
    #[error("{} publishes no DSYNC record", .0.readable())]
    NoDsync(Name),
    /// It takes none of this type.
    #[error("{} publishes no DSYNC record for {} notifications", .0.readable(), .1)]
    NoEndpoint(Name, Type),
    /// The search failed.
    #[error("cannot look up the parent's DSYNC records: {0}")]
    Lookup(#[from] client::Error),
    /// The endpoint did not take it.
    #[error("the endpoint {}:{} {}", .0.target.readable(), .0.port, .1)]
    Endpoint(Dsync, String),
}

/// The endpoint for notifications about `subject`, a child zone and a type.
pub async fn find_endpoint(resolver: &Resolver, subject: &Question) -> Result<Dsync, NotifyError> {
    let mut search = EndpointSearch::new(&subject.name).ok_or(NotifyError::NoDsync(Name::root()))?;
    loop {
        let reply = resolver.ask(&Question::new(search.name(), Type::DSYNC)).await?;
        match search.take(&reply) {
            SearchStep::Ask => {}
            SearchStep::Done(endpoints) if endpoints.is_empty() => {
                return Err(NotifyError::NoDsync(search.parent().clone()));
            }
            SearchStep::Done(endpoints) => {
                let endpoint = endpoints.into_iter().find(|it| it.rtype == subject.rtype);
                return endpoint.ok_or_else(|| NotifyError::NoEndpoint(search.parent().clone(), subject.rtype));
            }
        }
    }
}

/// Notifies `endpoint` until it responds, taking its addresses in turn. Returns the one that did.
pub async fn notify(
    resolver: &Resolver,
    endpoint: &Dsync,
    subject: &Question,
    waits: &[u64],
) -> Result<SocketAddr, NotifyError> {
    let header = Header::new(rand::random(), Opcode::NOTIFY).with(Header::AA);
    let mut writer = Writer::new(header, MAX_DATAGRAM);
    writer.question(subject, CLASS_IN);
    let (packet, mut failure) = (writer.finish(), "has no address".to_owned());
    let mut sockets = Vec::new();
    for address in addresses(resolver, &endpoint.target).await {
        match connect((address, endpoint.port).into()).await {
            Ok(socket) => sockets.push((socket, SocketAddr::from((address, endpoint.port)))),
            Err(error) => failure = format!("cannot be reached: {error}"),
        }
    }
    for &wait in waits {
        if sockets.is_empty() {
            break;
        }
        let (socket, address) = sockets.remove(0);
        match timeout(Duration::from_secs(wait), exchange(&socket, &packet, header.id, subject)).await {
            Ok(Ok(Rcode::NOERROR)) => return Ok(address),
            Ok(Ok(rcode)) => failure = format!("answered {rcode}"),
            // An ICMP error ends the tries at that address.
            Ok(Err(error)) => failure = format!("cannot be reached: {error}"),
            Err(_) => {
                failure = "does not answer".to_owned();
                sockets.push((socket, address));
            }
        }
    }
    Err(NotifyError::Endpoint(endpoint.clone(), failure))
}

async fn connect(address: SocketAddr) -> io::Result<UdpSocket> {
    let any = unspecified_like(address.ip());
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(address).await.map(|()| socket)
}

async fn exchange(socket: &UdpSocket, packet: &[u8], id: u16, subject: &Question) -> io::Result<Rcode> {
    socket.send(packet).await?;
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        let length = socket.recv(&mut buffer).await?;
        let Ok(Message { header, questions, .. }) = Message::parse(&buffer[..length]) else { continue };
        let is_response = header.id == id && header.has(Header::QR) && header.opcode() == Opcode::NOTIFY;
        if is_response && questions.iter().all(|it| it.question == *subject) {
            return Ok(header.rcode());
        }
    }
}
