//! The socket on which `linkzone reload` asks for a reload, and learns how it went.
//!
//! It has an abstract name, so it needs no folder, and is found without the configuration, which may be the thing that
//! is broken. Anybody can take such a name or connect to it. So the name ends at random, and each side asks the kernel
//! who the other is. The asker sends a line, and gets an [`Outcome`] in JSON.

use std::collections::BTreeSet;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::time::Duration;
use std::{fs, io};

use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

const NAME_PREFIX: &str = "linkzone-control-";
const REQUEST: &[u8; 7] = b"reload\n";
/// How long an asker may take to send its request, or to take the answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long to leave the listener alone when accepting fails, as it does while file descriptors are used up.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_OUTCOME_BYTES: u64 = 1 << 20;

/// How a reload went.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Outcome {
    /// Why the old configuration stays in force, if it does.
    pub refusal: Option<String>,
    /// What is amiss with the new one, or is not in force yet.
    pub warnings: Vec<String>,
}

/// Waits for the outcome of the reload that it has asked for.
pub(super) type Asker = oneshot::Sender<Outcome>;

pub(super) fn listen() -> io::Result<UnixListener> {
    let name = format!("{NAME_PREFIX}{:016x}", rand::random::<u64>());
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?.into())
}

/// Passes on the requests of those who could as well send a signal: root, and our own user.
pub(super) async fn accept(listener: UnixListener, askers: mpsc::Sender<Asker>) -> ! {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == geteuid().as_raw()) {
            tokio::spawn(answer(stream, askers.clone()));
        }
    }
}

async fn answer(mut stream: UnixStream, askers: mpsc::Sender<Asker>) -> Option<()> {
    let mut request = [0; REQUEST.len()];
    timeout(PATIENCE, stream.read_exact(&mut request)).await.ok()?.ok()?;
    if request != *REQUEST {
        return None;
    }
    let (asker, outcome) = oneshot::channel();
    askers.send(asker).await.ok()?;
    let outcome = serde_json::to_vec(&outcome.await.ok()?).ok()?;
    timeout(PATIENCE, stream.write_all(&outcome)).await.ok()?.ok()
}

/// A connection to a running proxy.
pub struct Control {
    stream: UnixStream,
    /// The proxy's process.
    pub pid: i32,
    uid: u32,
}

impl Control {
    /// One to each proxy in this network namespace.
    pub async fn all() -> io::Result<Vec<Self>> {
        let sockets = fs::read("/proc/self/net/unix")?;
        let sockets = String::from_utf8_lossy(&sockets);
        let names = sockets.lines().filter_map(|row| row.rsplit_once(" @")).map(|(_, name)| name);
        let mut controls = Vec::new();
        for name in names.filter(|name| name.starts_with(NAME_PREFIX)).collect::<BTreeSet<_>>() {
            controls.extend(Self::connect(name).await);
        }
        Ok(controls)
    }

    async fn connect(name: &str) -> Option<Self> {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?.into()).await.ok()?;
        let peer = stream.peer_cred().ok()?;
        // A process in another container has no number here.
        let pid = peer.pid().filter(|&pid| pid != 0)?;
        Some(Self { stream, pid, uid: peer.uid() })
    }

    /// Whether the proxy will listen to this user.
    pub fn is_allowed(&self) -> bool {
        geteuid().is_root() || geteuid().as_raw() == self.uid
    }

    /// Has the proxy reload, and waits until it has.
    pub async fn reload(mut self) -> io::Result<Outcome> {
        self.stream.write_all(REQUEST).await?;
        let mut outcome = Vec::new();
        self.stream.take(MAX_OUTCOME_BYTES).read_to_end(&mut outcome).await?;
        Ok(serde_json::from_slice(&outcome)?)
    }
}
