//! The one owner of the proxy's state, and the way from its outputs to the sockets.

use std::collections::{BTreeSet, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;
use std::{io, thread};

use tokio::sync::Notify;
use tracing::{debug, warn};

use super::identity::TlsIdentity;
use super::multicast::{Group, GroupId, is_refusal};
use super::netlink::Routes;
use super::outbox::{ConnectionEnd, CutOff, Outbox};
use crate::exchange::{Output, Path, StreamId};
use crate::mdns::{Destination, Family};
use crate::net::udp::{Drops, Udp, Unsent};
use crate::proxy::Proxy;
use crate::remote::Command;
use crate::share::Revision;
use crate::status::ReloadReport;
use crate::support::{Throttle, lock};

/// Each task takes the lock, tells the proxy what happened, and carries out what follows. Nothing in between blocks.
pub(super) struct Daemon {
    state: Mutex<DaemonState>,
    /// Set once there is a zone.
    udp: OnceLock<Vec<Udp>>,
    deadline_moved: Notify,
    /// Wakes the task that follows the keys, which sleeps while there are none.
    pub signing_enabled: Notify,
    /// Wakes the task that follows the links, when [`DaemonState::refused`] has grown.
    pub send_refused: Notify,
    /// Wakes the task that saves the names of the shares.
    pub names_changed: Notify,
    /// Wakes the task that saves what their clients have asked and been told.
    pub clients_changed: Notify,
    /// Wakes the task that follows the remotes, when there are [`DaemonState::remote_commands`].
    pub remotes_wanted: Notify,
}

pub(super) struct DaemonState {
    pub proxy: Proxy,
    pub groups: HashMap<GroupId, Arc<Group>>,
    /// The groups to which the firewall has lately refused a packet.
    pub refused: BTreeSet<GroupId>,
    pub streams: HashMap<StreamId, Arc<Outbox>>,
    /// There is none without a TLS port.
    pub identity: Option<TlsIdentity>,
    pub reloads: ReloadReport,
    /// The certificate's problems, as the log last gave them.
    pub logged_problems: Vec<String>,
    /// What the task that follows the remotes has yet to do.
    pub remote_commands: Vec<Command>,
    /// When [`Daemon::keep_time`] next wakes the proxy.
    deadline: Option<Instant>,
    /// The revision of the shares' names that [`Daemon::names_changed`] last told of.
    names: Revision,
    /// The same for [`Daemon::clients_changed`].
    clients: u64,
    unsent_log: Throttle,
}

/// What is sent once the lock is free.
#[derive(Default)]
struct PendingSends {
    datagrams: Vec<(Path, Vec<u8>)>,
    mdns: Vec<Mdns>,
}

/// A packet for a link's group, or for one host there.
struct Mdns {
    group: Arc<Group>,
    id: GroupId,
    from: Option<Ipv4Addr>,
    host: Option<SocketAddr>,
    packet: Vec<u8>,
}

impl Daemon {
    pub fn new(proxy: Proxy, identity: Option<TlsIdentity>) -> Arc<Self> {
        let state = DaemonState {
            proxy,
            groups: HashMap::new(),
            refused: BTreeSet::new(),
            streams: HashMap::new(),
            identity,
            reloads: ReloadReport::default(),
            logged_problems: Vec::new(),
            remote_commands: Vec::new(),
            deadline: None,
            names: Revision::default(),
            clients: 0,
            unsent_log: Throttle::default(),
        };
        Arc::new(Self {
            state: Mutex::new(state),
            udp: OnceLock::new(),
            deadline_moved: Notify::new(),
            signing_enabled: Notify::new(),
            send_refused: Notify::new(),
            names_changed: Notify::new(),
            clients_changed: Notify::new(),
            remotes_wanted: Notify::new(),
        })
    }

    /// Runs `act`, then does what the proxy asks for.
    pub fn with<T>(&self, act: impl FnOnce(&mut DaemonState, Instant) -> T) -> T {
        let mut state = lock(&self.state);
        let now = Instant::now();
        let result = act(&mut state, now);
        let mut post = PendingSends::default();
        while let Some(output) = state.proxy.poll_output(now) {
            state.carry_out(now, output, &mut post);
        }
        if !state.remote_commands.is_empty() {
            self.remotes_wanted.notify_one();
        }
        let names = state.proxy.shares().names().revision();
        if names != state.names {
            state.names = names;
            self.names_changed.notify_one();
        }
        let clients = state.proxy.shares().memory_revision();
        if clients != std::mem::replace(&mut state.clients, clients) {
            self.clients_changed.notify_one();
        }
        if let Some(next) = state.proxy.poll_timeout()
            && state.deadline.is_none_or(|deadline| next < deadline)
        {
            state.deadline = Some(next);
            self.deadline_moved.notify_one();
        }
        // Sending is most of the work, and needs no lock.
        drop(state);
        self.send_datagrams(now, &post.datagrams);
        self.send_mdns(now, post.mdns);
        result
    }

    fn send_mdns(&self, now: Instant, packets: Vec<Mdns>) {
        for Mdns { group, id, from, host, packet } in packets {
            let Err(error) = group.send(&packet, from, host) else { continue };
            let mut state = lock(&self.state);
            state.proxy.note_unsent_mdns(id.interface);
            match host {
                Some(peer) => state.log_unsent(now, &Unsent { peer, error }),
                None if !is_refusal(&error) => {
                    debug!("cannot send to the mDNS group on interface {}: {error}", id.interface)
                }
                None => {
                    let is_new = state.refused.insert(id);
                    if is_new {
                        self.send_refused.notify_one();
                    }
                }
            }
        }
    }

    fn send_datagrams(&self, now: Instant, datagrams: &[(Path, Vec<u8>)]) {
        let mut unsent = Vec::new();
        for batch in datagrams.chunk_by(|(one, _), (next, _)| one.local == next.local) {
            let (Path { local, .. }, _) = batch[0];
            if let Some(udp) = self.udp().iter().find(|udp| udp.serves(local)) {
                unsent.extend(udp.send(local, batch));
            }
        }
        if let Some(first) = unsent.first() {
            let mut state = lock(&self.state);
            state.proxy.note_unsent_datagrams(unsent.len() as u64);
            state.log_unsent(now, first);
        }
    }

    fn udp(&self) -> &[Udp] {
        self.udp.get().map_or(&[], Vec::as_slice)
    }

    /// Whether the DNS ports are open.
    pub fn has_ports(&self) -> bool {
        self.udp.get().is_some()
    }

    /// Starts a thread for each of `sockets`. Call it once.
    pub fn serve_udp(self: &Arc<Self>, sockets: Vec<Udp>) -> io::Result<()> {
        let count = self.udp.get_or_init(|| sockets).len();
        for index in 0..count {
            let (daemon, routes) = (self.clone(), Routes::open()?);
            thread::Builder::new().name("udp".into()).spawn(move || daemon.read_udp(&daemon.udp()[index], routes))?;
        }
        Ok(())
    }

    /// Hands the proxy each batch of requests that comes to `socket`.
    fn read_udp(&self, socket: &Udp, mut routes: Routes) {
        socket.run_counting_drops(|requests, dropped| {
            // A look-up is a system call, so it is made before the lock is taken.
            routes.complete_datagrams(socket.socket(), requests.iter_mut().map(|(path, _)| path));
            self.with(|state, now| {
                state.proxy.note_dropped_datagrams(now, dropped);
                for (path, packet) in requests {
                    state.proxy.receive_datagram(now, *path, packet);
                }
            });
        })
    }

    /// Hands the proxy each batch of packets that `group` hears on `interface`.
    pub async fn read_group(self: Arc<Self>, interface: u32, group: Arc<Group>) -> io::Result<()> {
        let mut drops = Drops::default();
        loop {
            group.readable().await?;
            self.with(|state, now| {
                let dropped = group.read_batch(&mut drops, |source, packet| {
                    state.proxy.receive_multicast(now, interface, source, packet);
                });
                state.proxy.note_dropped_mdns(now, interface, dropped);
            });
            tokio::task::yield_now().await;
        }
    }

    /// Wakes the proxy at each of its deadlines.
    pub async fn keep_time(&self) -> ! {
        loop {
            let deadline = lock(&self.state).deadline;
            tokio::select! {
                () = self.deadline_moved.notified() => {}
                () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {
                    self.with(|state, _| state.deadline = None);
                }
            }
        }
    }
}

impl DaemonState {
    fn carry_out(&mut self, now: Instant, output: Output, post: &mut PendingSends) {
        match output {
            Output::Mdns { interface, from, to, packet } => {
                if let Some(addressed) = self.address(interface, from, to, packet) {
                    post.mdns.push(addressed);
                }
            }
            Output::Datagram(path, packet) => post.datagrams.push((path, packet)),
            Output::Stream(id, message) => {
                let Some(outbox) = self.streams.get(&id) else { return };
                let cap = self.proxy.site().config.limits.send_buffer_bytes;
                if let Err(CutOff) = outbox.push(message, cap) {
                    self.proxy.note_slow_reader(now, id);
                }
            }
            Output::Burst(id, messages) => {
                if let Some(outbox) = self.streams.get(&id) {
                    outbox.push_burst(messages);
                }
            }
            Output::Drain(id) => {
                if let Some(outbox) = self.streams.get(&id) {
                    outbox.tell_when_drained();
                }
            }
            Output::Abort(id) => self.end_stream(id, ConnectionEnd::Abort),
            Output::Close(id) => self.end_stream(id, ConnectionEnd::Close),
            Output::Remote(command) => self.remote_commands.push(*command),
        }
    }

    fn end_stream(&self, id: StreamId, end: ConnectionEnd) {
        if let Some(outbox) = self.streams.get(&id) {
            outbox.end(end);
        }
    }

    /// `packet` with the socket for it, if that is open.
    fn address(&self, interface: u32, from: Option<Ipv4Addr>, to: Destination, packet: Vec<u8>) -> Option<Mdns> {
        let (family, host) = match to {
            Destination::Group(family) => (family, None),
            Destination::Host(host) => (Family::of(host.ip()), Some(host)),
        };
        let id = GroupId { interface, family };
        Some(Mdns { group: self.groups.get(&id)?.clone(), id, from, host, packet })
    }

    /// Only the firewall's refusal is a warning. Any peer can cause the other errors, by giving an address that
    /// has no route.
    fn log_unsent(&mut self, now: Instant, Unsent { peer, error }: &Unsent) {
        if is_refusal(error) && self.unsent_log.allows(now) {
            warn!("cannot send to {peer}: {error}; let the proxy's UDP replies out through this machine's firewall");
        } else {
            debug!("cannot send to {peer}: {error}");
        }
    }
}
