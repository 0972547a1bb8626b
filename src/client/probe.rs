//! The client's steps one at a time and with no fallback, so that a failure can be laid at the door of one.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::llq::{LlqFailure, LlqSocket};
pub(crate) use super::lookup::discovery::{LLQ, PUSH, ServerKind, Target, addresses_of};
use super::lookup::resolver::over_tcp;
use super::push::dial::{OPEN_WAIT, connect};
pub(crate) use super::push::trust::UNKNOWN_SIGNER;
use super::{Client, Error, Name, Question, Trust};
use crate::wire::{CLASS_IN, Header, MAX_DATAGRAM, Message, Opcode, Rcode, Writer};

/// This outlasts the six seconds of RFC 8766 §5.6, and a second transmission of an LLQ's setup.
const WAIT: Duration = Duration::from_secs(8);

impl Client {
    /// The server that plain queries go to first.
    pub(crate) fn first_server(&self) -> SocketAddr {
        self.resolver.first()
    }

    /// The whole reply to one plain query.
    pub(crate) async fn reply(&self, question: &Question) -> Result<Message, Error> {
        self.resolver.ask(question).await
    }

    /// The servers of one kind that `zone` lists, in the order to try them.
    pub(crate) async fn listed(&self, zone: &Name, kind: ServerKind) -> Result<Vec<Target>, Error> {
        self.discovery.targets(zone, kind).await
    }

    pub(crate) async fn probe_tls(&self, target: &Target) -> Result<(), Error> {
        let handshake = async {
            connect(&self.pool.tls, target, OPEN_WAIT).await?.shutdown().await.ok();
            Ok(())
        };
        in_time(target, handshake).await
    }

    pub(crate) async fn probe_push(&self, target: &Target, question: &Question, zone: &Name) -> Result<(), Error> {
        let subscribe = async { self.pool.subscribe(target, question, zone).await.map(drop).map_err(|it| it.error) };
        in_time(target, subscribe).await
    }

    pub(crate) async fn probe_llq(&self, target: &Target, question: &Question) -> Result<(), Error> {
        let set_up = async {
            let mut failure = None;
            for &address in &target.addresses {
                match LlqSocket::open(&self.llqs, target, address, question).await {
                    Ok(_) | Err(LlqFailure::Static) => return Ok(()),
                    Err(LlqFailure::Failed(error, _)) => failure = failure.or(Some(error)),
                }
            }
            Err(failure.unwrap_or_else(|| Error::unavailable(target, "it has no address")))
        };
        in_time(target, set_up).await
    }
}

/// Starts TLS with a device whatever its certificate, which is nearly always self-signed. Send it no secret.
pub(crate) async fn connect_unchecked(stream: TcpStream, host: &str) -> io::Result<TlsStream<TcpStream>> {
    let config = Trust::Insecure.connector(Vec::new()).map_err(io::Error::other)?;
    let name = ServerName::try_from(host.to_owned()).unwrap_or(stream.peer_addr()?.ip().into());
    TlsConnector::from(config).connect(name, stream).await
}

/// A plain query that does not try UDP first.
pub(crate) async fn ask_over_tcp(server: SocketAddr, question: &Question) -> Result<(), Error> {
    let header = Header::new(rand::random(), Opcode::QUERY).with(Header::RD);
    let mut writer = Writer::new(header, MAX_DATAGRAM);
    writer.question(question, CLASS_IN);
    let query = writer.finish();
    let exchange = async || {
        let packet = over_tcp(server, &query).await?;
        let reply = Message::parse(&packet).ok().filter(|it| it.header.id == header.id && it.header.has(Header::QR));
        reply.map(|it| it.header.rcode()).ok_or_else(|| io::Error::other("what it sent is no reply"))
    };
    let ask = async {
        let outcome = match exchange().await {
            // Unbound hangs up on a query that has taken it 1.9 s, and a client then asks again.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => exchange().await,
            outcome => outcome,
        };
        match outcome.map_err(|why| Error::unavailable(server, why))? {
            Rcode::NOERROR | Rcode::NXDOMAIN => Ok(()),
            rcode => Err(Error::refused(server, rcode)),
        }
    };
    in_time(server, ask).await
}

async fn in_time(server: impl std::fmt::Display, work: impl Future<Output = Result<(), Error>>) -> Result<(), Error> {
    timeout(WAIT, work).await.unwrap_or_else(|_| Err(Error::unavailable(server, "no reply")))
}
