//! The one owner of the proxy's state, and the way from its outputs to the sockets.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use std::{io, thread};

use tokio::sync::Notify;

use super::identity::Identity;
use super::multicast::Group;
use super::outbox::{End, Outbox};
use crate::mdns::{Destination, Family};
use crate::proxy::Proxy;
use crate::support::lock;
use crate::transport::{Output, Path, StreamId};
use crate::udp::{BATCH, Udp};

/// Each task takes the lock, tells the proxy what happened, and carries out what follows. Nothing in between blocks.
pub(super) struct Hub {
    state: Mutex<State>,
    udp: Vec<Udp>,
    deadline_moved: Notify,
    /// Wakes the task that follows the keys, which sleeps while there are none.
    pub signing_enabled: Notify,
}

pub(super) struct State {
    pub proxy: Proxy,
    pub groups: HashMap<(u32, Family), Arc<Group>>,
    pub streams: HashMap<StreamId, Arc<Outbox>>,
    /// There is none without a TLS port.
    pub identity: Option<Identity>,
    deadline: Option<Instant>,
}

impl Hub {
    pub fn new(proxy: Proxy, udp: Vec<Udp>, identity: Option<Identity>) -> Arc<Self> {
        let state = State { proxy, groups: HashMap::new(), streams: HashMap::new(), identity, deadline: None };
        Arc::new(Self { state: Mutex::new(state), udp, deadline_moved: Notify::new(), signing_enabled: Notify::new() })
    }

    /// Runs `act`, then does what the proxy asks for.
    pub fn with<T>(&self, act: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = lock(&self.state);
        let now = Instant::now();
        let result = act(&mut state, now);
        let mut datagrams = Vec::new();
        while let Some(output) = state.proxy.poll_output(now) {
            state.carry_out(output, &mut datagrams);
        }
        if let Some(next) = state.proxy.poll_timeout().filter(|&next| state.deadline.is_none_or(|set| next < set)) {
            state.deadline = Some(next);
            self.deadline_moved.notify_one();
        }
        // Sending is most of the work, and needs no lock.
        drop(state);
        for batch in datagrams.chunk_by(|a, b| a.0.local == b.0.local).flat_map(|run| run.chunks(BATCH)) {
            let local = batch[0].0.local;
            self.udp.iter().find(|udp| udp.serves(local)).inspect(|udp| udp.send(local, batch));
        }
        result
    }

    /// Starts a thread for each UDP socket.
    pub fn serve_udp(self: &Arc<Self>) -> io::Result<()> {
        (0..self.udp.len()).try_for_each(|index| {
            let hub = self.clone();
            let serve = move || {
                hub.udp[index].run(|requests| {
                    hub.with(|state, now| requests.for_each(|(path, it)| state.proxy.receive_datagram(now, path, it)));
                })
            };
            thread::Builder::new().name("udp".into()).spawn(serve).map(drop)
        })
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

impl State {
    fn carry_out(&mut self, output: Output, datagrams: &mut Vec<(Path, Vec<u8>)>) {
        match output {
            Output::Mdns { interface, to, packet } => {
                let (family, host) = match to {
                    Destination::Group(family) => (family, None),
                    Destination::Host(host) => (Family::of(host.ip()), Some(host)),
                };
                self.groups.get(&(interface, family)).inspect(|group| group.send(&packet, host));
            }
            Output::Datagram(path, packet) => datagrams.push((path, packet)),
            Output::Stream(id, message) => {
                let cap = self.proxy.site().config().limits.send_buffer_bytes;
                if self.streams.get(&id).is_some_and(|outbox| !outbox.push(message, cap)) {
                    self.proxy.note_slow_reader();
                }
            }
            Output::Abort(id) => {
                self.streams.get(&id).inspect(|outbox| outbox.end(End::Abort));
            }
            Output::Close(id) => {
                self.streams.get(&id).inspect(|outbox| outbox.end(End::Close));
            }
        }
    }
}
