//! DNS over TCP: accepting connections, and moving each one's messages.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::hub::Hub;
use super::outbox::{End, Outbox};
use crate::transport::{Path, StreamId};

/// How long to leave the listener alone when accepting fails, as it does while file descriptors are used up.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a closing connection may take to send what it has.
const CLOSE_GRACE: Duration = Duration::from_secs(5);

pub(super) async fn accept(hub: Arc<Hub>, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((socket, peer)) => {
                let Ok(local) = socket.local_addr() else { continue };
                let outbox = Arc::new(Outbox::default());
                let id = hub.with(|state, now| {
                    let id = state.proxy.open_stream(now, Path { peer, local })?;
                    state.streams.insert(id, outbox.clone());
                    Some(id)
                });
                if let Some(id) = id {
                    tokio::spawn(Connection { hub: hub.clone(), id, outbox }.run(socket));
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => sleep(ACCEPT_PAUSE).await,
        }
    }
}

struct Connection {
    hub: Arc<Hub>,
    id: StreamId,
    outbox: Arc<Outbox>,
}

impl Connection {
    async fn run(self, mut socket: TcpStream) {
        socket.set_nodelay(true).ok();
        if self.converse(&mut socket).await.is_err() {
            // RFC 8490 §5.3: a linger time of zero makes closing send a reset.
            socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).ok();
        }
    }

    /// Nothing is read while output waits, so a client that does not read cannot make more of it by asking.
    async fn converse(&self, stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
        let (mut input, mut is_reading) = (Vec::new(), true);
        loop {
            let (output, end) = self.outbox.take();
            match end {
                Some(End::Abort) => return Err(io::ErrorKind::ConnectionAborted.into()),
                Some(End::Close) => {
                    self.write(stream, &output).await?;
                    return timeout(CLOSE_GRACE, stream.shutdown()).await?;
                }
                None if !output.is_empty() => self.write(stream, &output).await?,
                None if self.deliver(&mut input) => tokio::task::coop::consume_budget().await,
                None => tokio::select! {
                    () = self.outbox.changed() => {}
                    read = stream.read_buf(&mut input), if is_reading => if read? == 0 {
                        is_reading = false;
                        self.hub.with(|state, _| state.proxy.end_stream(self.id));
                    },
                },
            }
        }
    }

    /// Hands the first message in `input` to the proxy, if it is whole.
    fn deliver(&self, input: &mut Vec<u8>) -> bool {
        let length = input.first_chunk().map(|&prefix| usize::from(u16::from_be_bytes(prefix)));
        let Some(message) = length.and_then(|length| input.get(2..2 + length)) else { return false };
        self.hub.with(|state, now| state.proxy.receive_stream(now, self.id, message));
        input.drain(..2 + message.len());
        if input.is_empty() {
            input.shrink_to(128);
        }
        true
    }

    /// Writes `bytes`, unless the connection is ended while the client is not reading.
    async fn write(&self, stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
        let ended = async {
            while self.outbox.ending().is_none() {
                self.outbox.changed().await;
            }
            if self.outbox.ending() == Some(End::Close) {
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

impl Drop for Connection {
    fn drop(&mut self) {
        self.hub.with(|state, _| {
            state.streams.remove(&self.id);
            state.proxy.remove_stream(self.id);
        });
    }
}
