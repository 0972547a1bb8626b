//! DNS over TCP and TLS: accepting connections, and moving each one's messages.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::daemon::Daemon;
use super::netlink::Routes;
use super::outbox::{ConnectionEnd, Outbox};
use crate::exchange::{Path, Protocol, StreamId};

/// How long to leave the listener alone when accepting fails, as it does while file descriptors are used up.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a closing connection may take to send what it has.
const CLOSE_GRACE: Duration = Duration::from_secs(5);
/// A connection rests after a message that kept the proxy busy for longer, so that others get their turn.
const COSTLY: Duration = Duration::from_micros(500);
/// How long a TLS handshake may take.
const HANDSHAKE: Duration = Duration::from_secs(10);
/// Finds the dead among clients that send no DSO Keepalive, as Apple's does not.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(300)).with_interval(Duration::from_secs(30)).with_retries(4);

/// Serves TLS if there are workers for the `handshakes`, and plain TCP otherwise.
pub(super) async fn accept(daemon: Arc<Daemon>, mut listener: Listener, handshakes: Option<Handle>) {
    loop {
        let (socket, path) = listener.next().await;
        let outbox = Arc::new(Outbox::default());
        let admitted = daemon.with(|state, now| {
            let protocol = if handshakes.is_some() { Protocol::Tls } else { Protocol::Tcp };
            let id = state.proxy.open_stream(now, path, protocol)?;
            state.streams.insert(id, outbox.clone());
            let acceptor = state.identity.as_ref().map(|identity| TlsAcceptor::from(identity.tls.clone()));
            Some((id, acceptor.zip(handshakes.clone())))
        });
        if let Some((id, tls)) = admitted {
            let connection = AcceptedConnection { daemon: daemon.clone(), id, outbox };
            tokio::spawn(connection.run(socket, tls));
        }
    }
}

/// A listening socket that tells where each connection comes from.
pub(super) struct Listener {
    socket: TcpListener,
    routes: Routes,
}

impl Listener {
    pub fn new(socket: Socket) -> io::Result<Self> {
        Ok(Self { socket: TcpListener::from_std(socket.into())?, routes: Routes::open()? })
    }

    pub async fn next(&mut self) -> (TcpStream, Path) {
        loop {
            match self.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(_) => sleep(ACCEPT_PAUSE).await,
            }
        }
    }

    async fn accept(&mut self) -> io::Result<(TcpStream, Path)> {
        let (socket, peer) = self.socket.accept().await?;
        let path = self.routes.path_of_connection(&SockRef::from(&socket), peer, socket.local_addr()?);
        Ok((socket, path))
    }
}

struct AcceptedConnection {
    daemon: Arc<Daemon>,
    id: StreamId,
    outbox: Arc<Outbox>,
}

impl AcceptedConnection {
    async fn run(self, mut socket: TcpStream, tls: Option<(TlsAcceptor, Handle)>) {
        socket.set_nodelay(true).ok();
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE).ok();
        match tls {
            None => {
                if self.converse(&mut socket).await.is_err() {
                    reset(socket);
                }
            }
            Some((acceptor, workers)) => {
                let Some(mut stream) = self.shake_hands(acceptor, socket, &workers).await else { return };
                if self.converse(&mut *stream).await.is_err() {
                    let (socket, _) = stream.into_inner();
                    reset(socket);
                }
            }
        }
    }

    /// A handshake is the costly part of a session, so it is left to the workers.
    async fn shake_hands(
        &self,
        tls: TlsAcceptor,
        socket: TcpStream,
        workers: &Handle,
    ) -> Option<Box<TlsStream<TcpStream>>> {
        let outbox = self.outbox.clone();
        let handshake = workers.spawn(async move {
            tokio::select! {
                stream = timeout(HANDSHAKE, tls.accept(socket)) => stream.ok()?.ok().map(Box::new),
                // Nothing but the end can be queued before the first message.
                () = outbox.changed() => None,
            }
        });
        handshake.await.ok()?
    }

    /// Nothing is read while output waits, so a client that does not read cannot make more of it by asking.
    async fn converse(&self, stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
        let mut input = Vec::new();
        let mut is_reading = true;
        loop {
            let (output, end) = self.outbox.take();
            match end {
                Some(ConnectionEnd::Abort) => return Err(io::ErrorKind::ConnectionAborted.into()),
                Some(ConnectionEnd::Close) => {
                    self.write(stream, &output).await?;
                    return timeout(CLOSE_GRACE, stream.shutdown()).await?;
                }
                None => {}
            }
            if !output.is_empty() {
                self.write(stream, &output).await?;
            } else if let Some(took) = self.deliver(&mut input) {
                give_way(took).await;
            } else if self.outbox.take_has_more() {
                self.daemon.with(|state, now| state.proxy.resume_stream(now, self.id));
                tokio::task::yield_now().await;
            } else {
                tokio::select! {
                    () = self.outbox.changed() => {}
                    read = stream.read_buf(&mut input), if is_reading => {
                        if read? == 0 {
                            is_reading = false;
                            self.daemon.with(|state, _| state.proxy.end_stream(self.id));
                        }
                    }
                }
            }
        }
    }

    /// Hands the first message in `input` to the proxy, if it is whole, and returns how long that took.
    fn deliver(&self, input: &mut Vec<u8>) -> Option<Duration> {
        let (&prefix, rest) = input.split_first_chunk()?;
        let message = rest.get(..usize::from(u16::from_be_bytes(prefix)))?;
        let started = self.daemon.with(|state, now| {
            state.proxy.receive_stream(now, self.id, message);
            now
        });
        input.drain(..prefix.len() + message.len());
        if input.is_empty() {
            input.shrink_to(128);
        }
        Some(started.elapsed())
    }

    /// Writes `bytes`, unless the connection is ended while the client is not reading.
    async fn write(&self, stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
        let ended = async {
            while self.outbox.ending().is_none() {
                self.outbox.changed().await;
            }
            if self.outbox.ending() == Some(ConnectionEnd::Close) {
                sleep(CLOSE_GRACE).await;
            }
        };
        tokio::select! {
            biased;
            written = async { stream.write_all(bytes).await.and(stream.flush().await) } => written,
            () = ended => Err(io::ErrorKind::TimedOut.into()),
        }
    }
}

impl Drop for AcceptedConnection {
    fn drop(&mut self) {
        self.daemon.with(|state, now| {
            state.streams.remove(&self.id);
            state.proxy.remove_stream(now, self.id);
        });
    }
}

/// Lets the other connections run, after a message that `took` so long.
async fn give_way(took: Duration) {
    if took > COSTLY {
        sleep(took * 2).await;
    } else {
        tokio::task::yield_now().await;
    }
}

/// RFC 8490 §5.3: a linger time of zero makes closing send a reset.
fn reset(socket: TcpStream) {
    SockRef::from(&socket).set_linger(Some(Duration::ZERO)).ok();
}
