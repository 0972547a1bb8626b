//! DNS Push (RFC 8765) over DNS Stateful Operations (RFC 8490): the server's sessions.

mod catch_up;
mod receive;
mod session;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;

use self::receive::retry_delay;
use self::session::Session;
use crate::exchange::{Output, StreamId};
use crate::site::SiteChange;
use crate::support::{Index, Limit, LimitHit, Quota, Throttle, Timers};
use crate::watch::{Context, Difference, WatchId};
use crate::wire::{Dso, Rcode, Record, Tlv, push_messages};

/// Apple's client takes a PUSH of over 8,940 bytes for a fatal error.
const MAX_PUSH: usize = 8900;
/// What is left of that for the name and the data of one record, after the DSO header and the record's fixed fields.
const MAX_RECORD: usize = MAX_PUSH - 16 - 10;
const TOO_LARGE: LimitHit = LimitHit::fixed(
    Limit::PushSize,
    "a record of over 8,900 bytes was not pushed",
    "clients can still get it by query",
);
/// At a shutdown the first client may return after this, and each further one a step later (RFC 8490 §6.6.1.1).
const FIRST_RETURN: Duration = Duration::from_secs(2);
const RETURN_STEP: Duration = Duration::from_millis(100);
/// The steps shrink so that all are back within this.
const RETURN_SPREAD: Duration = Duration::from_secs(60);

/// What the sessions have done since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// PUSH messages sent.
    pub pushes: u64,
    /// RECONFIRM messages received.
    pub reconfirms: u64,
    /// Sessions aborted for a fatal error or a timer.
    pub aborted: u64,
    /// Subscriptions refused for a limit.
    pub subscriptions_refused: u64,
}

/// Every established session.
#[derive(Debug, Default)]
pub struct Sessions {
    sessions: BTreeMap<StreamId, Session>,
    by_watch: Index<WatchId, (StreamId, u16)>,
    /// No later than each session's deadline. Sending a PUSH moves that, but not the timer.
    timers: Timers<StreamId>,
    /// When to look again at the sessions whose sets are still being read.
    resumptions: Timers<StreamId>,
    quota: Quota,
    log: Throttle,
    counters: Counters,
}

impl Sessions {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.sessions.len()
    }

    /// How many subscriptions they hold.
    pub fn subscriptions(&self) -> usize {
        self.quota.total()
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// The client of each session, and how many subscriptions it has there.
    pub fn clients(&self) -> impl Iterator<Item = (IpAddr, usize)> {
        self.sessions.values().map(|session| (session.route.client(), session.subscriptions.len()))
    }

    /// Whether `stream` has a session.
    pub fn has(&self, stream: StreamId) -> bool {
        self.sessions.contains_key(&stream)
    }

    /// Whether `stream` was sent a Retry Delay, after which nothing is sent or heeded (RFC 8490 §6.6.1).
    pub fn is_dismissed(&self, stream: StreamId) -> bool {
        self.sessions.get(&stream).is_some_and(|session| session.dismissed.is_some())
    }

    /// Notes that `stream` is in use until `until`, as by a plain query.
    pub fn note_activity(&mut self, stream: StreamId, until: Instant) {
        if let Some(session) = self.sessions.get_mut(&stream) {
            session.note_activity(until);
        }
    }

    /// Sends each subscriber what concerns it of `differences`. Sessions that are concerned by the same ones share one
    /// encoding.
    pub fn publish(&mut self, cx: &mut Context, differences: &[Difference]) {
        // Each session with the position of a difference that concerns it.
        let mut concerned = Vec::new();
        for (position, difference) in differences.iter().enumerate() {
            concerned.extend(self.by_watch.get(difference.watch).map(|&(stream, _)| (stream, position)));
        }
        concerned.sort_unstable();
        let mut encodings = HashMap::<Vec<usize>, Vec<Arc<[u8]>>>::new();
        let mut positions = Vec::new();
        for of_one_session in concerned.chunk_by(|(one, _), (other, _)| one == other) {
            let (stream, _) = of_one_session[0];
            positions.clear();
            positions.extend(of_one_session.iter().map(|&(_, position)| position));
            if !encodings.contains_key(&positions) {
                let changes = positions.iter().flat_map(|&position| &differences[position].changes);
                encodings.insert(positions.clone(), encode(cx, changes));
            }
            self.note_activity(stream, cx.now);
            for message in &encodings[&positions] {
                self.counters.pushes += 1;
                cx.out.push_back(Output::Stream(stream, message.clone()));
            }
        }
    }

    /// Gives each subscriber the differences that `site_change` makes to its view. After a reload, clients that may no
    /// longer ask at all are sent away.
    pub fn review(&mut self, cx: &mut Context, site_change: &SiteChange) {
        if site_change.clients.is_empty() {
            return;
        }
        let affected = self.sessions.iter().filter(|(_, session)| site_change.clients.includes(session.route.path));
        // Sessions that move between the same sets share one encoding.
        let mut encodings = HashMap::new();
        let mut left = Vec::new();
        for (stream, route) in affected.map(|(&stream, session)| (stream, session.route)).collect::<Vec<_>>() {
            if site_change.is_reload && !cx.site.allows(route.path) {
                self.dismiss(cx, stream, Rcode::REFUSED, retry_delay(Rcode::REFUSED));
                continue;
            }
            let moves = self.move_subscriptions(cx, stream);
            if moves.is_empty() {
                continue;
            }
            left.extend(moves.iter().map(|&(old, _)| old));
            let messages = encodings.entry(moves).or_insert_with_key(|moves| {
                let differences: Vec<_> =
                    moves.iter().map(|&(old, new)| cx.watches.difference_between(old, new)).collect();
                encode(cx, differences.iter().flat_map(|difference| &difference.changes))
            });
            self.counters.pushes += messages.len() as u64;
            if !messages.is_empty() {
                cx.out.push_back(Output::Burst(stream, messages.clone()));
            }
        }
        for watch in left {
            cx.watches.leave(watch);
        }
    }

    /// Moves the subscriptions on `stream` whose view has changed, and returns each one's old and new watch.
    fn move_subscriptions(&mut self, cx: &mut Context, stream: StreamId) -> Vec<(WatchId, WatchId)> {
        let Some(session) = self.sessions.get_mut(&stream) else { return Vec::new() };
        let mut moves = Vec::new();
        for (&id, subscription) in &mut session.subscriptions {
            if let Some(new) = cx.watches.review(cx.now, cx.site, cx.sources, subscription.watch, session.route) {
                self.by_watch.remove(subscription.watch, (stream, id));
                self.by_watch.insert(new, (stream, id));
                moves.push((subscription.watch, new));
                subscription.watch = new;
            }
        }
        moves
    }

    /// Tells every client to leave, each to return at a time of its own.
    pub fn dismiss_all(&mut self, cx: &mut Context) {
        let streams: Vec<_> = self.sessions.keys().copied().collect();
        let step = RETURN_STEP.min(RETURN_SPREAD / streams.len().max(1) as u32);
        for (index, stream) in (0..).zip(streams) {
            self.dismiss(cx, stream, Rcode::NOERROR, FIRST_RETURN + step * index);
        }
    }

    /// Forgets the session on `stream`, if there is one.
    pub fn remove(&mut self, cx: &mut Context, stream: StreamId) {
        self.unsubscribe_all(cx, stream);
        if let Some(session) = self.sessions.remove(&stream) {
            debug!(session = stream.0, client = %session.route.client(), "session ended");
        }
        self.timers.set(stream, None);
        self.resumptions.set(stream, None);
    }

    /// When to call [`Self::handle_timeout`] next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next().into_iter().chain(self.resumptions.next()).min()
    }

    /// Goes on with the sets that were still being read, and aborts the sessions of delinquent clients.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        while let Some(stream) = self.resumptions.pop(cx.now) {
            self.resume(cx, stream);
        }
        while let Some(stream) = self.timers.pop(cx.now) {
            match self.sessions.get(&stream).and_then(Session::deadline) {
                Some(deadline) if deadline <= cx.now => self.abort(cx, stream, "its time is up"),
                deadline => self.timers.set(stream, deadline),
            }
        }
    }

    fn dismiss(&mut self, cx: &mut Context, stream: StreamId, rcode: Rcode, delay: Duration) {
        self.unsubscribe_all(cx, stream);
        if let Some(session) = self.sessions.get_mut(&stream).filter(|session| session.dismissed.is_none()) {
            let mut farewell = Dso::new(0, Tlv::RetryDelay(delay));
            farewell.header = farewell.header.with(rcode.0.into());
            session.dismissed = Some(cx.now);
            cx.out.push_back(session.route.send(farewell.to_wire()));
        }
        self.reschedule(stream);
    }

    fn unsubscribe(&mut self, cx: &mut Context, stream: StreamId, id: u16) {
        let Some(session) = self.sessions.get_mut(&stream) else { return };
        if let Some(subscription) = session.subscriptions.remove(&id) {
            session.by_question.remove(&subscription.asked);
            session.behind.retain(|&other| other != id);
            self.by_watch.remove(subscription.watch, (stream, id));
            self.quota.release(session.route.client());
            cx.watches.leave(subscription.watch);
        }
    }

    fn unsubscribe_all(&mut self, cx: &mut Context, stream: StreamId) {
        while let Some(&id) = self.sessions.get(&stream).and_then(|session| session.subscriptions.keys().next()) {
            self.unsubscribe(cx, stream, id);
        }
    }

    fn reschedule(&mut self, stream: StreamId) {
        self.timers.set(stream, self.sessions.get(&stream).and_then(Session::deadline));
    }
}

/// One notification for each record, however many subscriptions it matches, and each removed by itself: Apple's client
/// reads a collective removal as an addition.
fn encode<'a>(cx: &mut Context, changes: impl Iterator<Item = &'a (Record, u32)>) -> Vec<Arc<[u8]>> {
    let changes: BTreeMap<_, _> = changes.map(|(record, ttl)| (record, *ttl)).collect();
    for record in changes.keys().filter(|record| record.data.to_wire().len() + record.name.as_wire().len() > MAX_RECORD)
    {
        cx.limit_hits.note(cx.now, TOO_LARGE, 1, record.name.readable());
    }
    push_messages(changes, MAX_PUSH).into_iter().map(Arc::from).collect()
}
