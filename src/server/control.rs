//! The socket on which `linkzone reload` and `linkzone names` reach the running proxy.
//!
//! It has an abstract name, so it needs no folder, and is found without the configuration, which may be the thing that
//! is broken. Anybody can take such a name or connect to it. So the name ends at random, and each side asks the kernel
//! who the other is. The asker sends a line, and gets the answer in JSON.

use std::collections::BTreeSet;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use nix::unistd::geteuid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tracing::info;

use super::daemon::Daemon;
use crate::share::Twin;

const NAME_PREFIX: &str = "linkzone-control-";
const MAX_REQUEST_BYTES: u64 = 2048;
/// How long an asker may take to send its request, or to take the answer.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long to leave the listener alone when accepting fails, as it does while file descriptors are used up.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_ANSWER_BYTES: u64 = 64 << 20;

/// How a reload went.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ReloadOutcome {
    /// Why the old configuration stays in force, if it does.
    pub refusal: Option<String>,
    /// What is amiss with the new one, or is not in force yet.
    pub warnings: Vec<String>,
}

/// Waits for the outcome of the reload that it has asked for.
pub(super) type ReloadCaller = oneshot::Sender<ReloadOutcome>;

pub(super) fn listen() -> io::Result<UnixListener> {
    let name = format!("{NAME_PREFIX}{:016x}", rand::random::<u64>());
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?.into())
}

/// Passes on the requests of those who could as well send a signal: root, and our own user.
pub(super) async fn accept(listener: UnixListener, daemon: Arc<Daemon>, askers: mpsc::Sender<ReloadCaller>) -> ! {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if stream.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == geteuid().as_raw()) {
            tokio::spawn(answer(stream, daemon.clone(), askers.clone()));
        }
    }
}

async fn answer(mut stream: UnixStream, daemon: Arc<Daemon>, askers: mpsc::Sender<ReloadCaller>) -> Option<()> {
    let mut line = String::new();
    timeout(PATIENCE, BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_line(&mut line)).await.ok()?.ok()?;
    let answer = match line.strip_suffix('\n')? {
        "reload" => {
            let (asker, outcome) = oneshot::channel();
            askers.send(asker).await.ok()?;
            serde_json::to_vec(&outcome.await.ok()?)
        }
        "names" => serde_json::to_vec(&daemon.with(|state, now| state.proxy.shares().twins(now))),
        request => {
            let name: String = serde_json::from_str(request.strip_prefix("forget ")?).ok()?;
            let forgotten = daemon.with(|state, _| state.proxy.shares_mut().forget(&name));
            forgotten.iter().for_each(|name| info!("forgot the name \"{name}\", as the administrator asked"));
            serde_json::to_vec(&forgotten)
        }
    };
    timeout(PATIENCE, stream.write_all(&answer.ok()?)).await.ok()?.ok()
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
    pub async fn reload(self) -> io::Result<ReloadOutcome> {
        self.ask("reload").await
    }

    /// The devices that share a name with another.
    pub async fn twins(self) -> io::Result<Vec<Twin>> {
        self.ask("names").await
    }

    /// Has the proxy forget the devices of this name. Returns what each was called.
    pub async fn forget(self, name: &str) -> io::Result<Vec<String>> {
        self.ask(&format!("forget {}", serde_json::to_string(name)?)).await
    }

    async fn ask<T: DeserializeOwned>(mut self, request: &str) -> io::Result<T> {
        self.stream.write_all(format!("{request}\n").as_bytes()).await?;
        let mut answer = Vec::new();
        self.stream.take(MAX_ANSWER_BYTES).read_to_end(&mut answer).await?;
        Ok(serde_json::from_slice(&answer)?)
    }
}
