//! The one owner of the proxy's state, and the way from its outputs to the sockets.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::Notify;

use super::identity::Identity;
use super::multicast::Group;
use super::outbox::{End, Outbox};
use super::udp::Udp;
use crate::mdns::{Destination, Family};
use crate::proxy::Proxy;
use crate::transport::{Output, StreamId};

/// Each task takes the lock, tells the proxy what happened, and carries out what follows. Nothing in between blocks.
pub(super) struct Hub {
    state: Mutex<State>,
    deadline_moved: Notify,
    /// Wakes the task that follows the keys, which sleeps while there are none.
    pub signing_enabled: Notify,
}

pub(super) struct State {
    pub proxy: Proxy,
    pub udp: Vec<Arc<Udp>>,
    pub groups: HashMap<(u32, Family), Arc<Group>>,
    pub streams: HashMap<StreamId, Arc<Outbox>>,
    pub identity: Identity,
    deadline: Option<Instant>,
}

impl Hub {
    pub fn new(proxy: Proxy, udp: Vec<Arc<Udp>>, identity: Identity) -> Arc<Self> {
        let state = State { proxy, udp, groups: HashMap::new(), streams: HashMap::new(), identity, deadline: None };
        Arc::new(Self { state: Mutex::new(state), deadline_moved: Notify::new(), signing_enabled: Notify::new() })
    }

    /// Runs `act`, then does what the proxy asks for.
    pub fn with<T>(&self, act: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.lock();
        let now = Instant::now();
        let result = act(&mut state, now);
        while let Some(output) = state.proxy.poll_output(now) {
            state.carry_out(output);
        }
        if let Some(next) = state.proxy.poll_timeout().filter(|&next| state.deadline.is_none_or(|set| next < set)) {
            state.deadline = Some(next);
            self.deadline_moved.notify_one();
        }
        result
    }

    /// Wakes the proxy at each of its deadlines.
    pub async fn keep_time(&self) -> ! {
        loop {
            let deadline = self.lock().deadline;
            tokio::select! {
                () = self.deadline_moved.notified() => {}
                () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {
                    self.with(|state, _| state.deadline = None);
                }
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        // A panic ends the process, so nobody lives to see a poisoned lock.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Mdns { interface, to, packet } => {
                let (family, host) = match to {
                    Destination::Group(family) => (family, None),
                    Destination::Host(host) => (Family::of(host.ip()), Some(host)),
                };
                self.groups.get(&(interface, family)).inspect(|group| group.send(&packet, host));
            }
            Output::Datagram(path, packet) => {
                self.udp.iter().find(|udp| udp.serves(path.local)).inspect(|udp| udp.send(path, &packet));
            }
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
