//! Gives a new subscription its set, part by part, as fast as its client reads.

use std::time::Duration;

use super::{Sessions, encode};
use crate::exchange::{Output, StreamId};
use crate::watch::{Context, Rest};

/// About how much is sent before the connection must have drained.
const PART_BYTES: usize = 64 << 10;
/// How soon to look again at a set whose links are still being read.
const LATER: Duration = Duration::from_millis(10);

impl Sessions {
    /// Sends the next part for a subscription on `stream` that is behind, as its connection has drained.
    pub fn resume(&mut self, cx: &mut Context, stream: StreamId) {
        let Some(session) = self.sessions.get_mut(&stream) else { return };
        session.undrained = 0;
        session.is_draining = false;
        for _ in 0..session.behind.len() {
            let Some(id) = self.sessions.get_mut(&stream).and_then(|session| session.behind.pop_front()) else { break };
            if self.send_part(cx, stream, id) {
                break;
            }
        }
    }

    /// Sends the next part of the set of the subscription `id`. `true` if the session now waits for its connection.
    pub(super) fn send_part(&mut self, cx: &mut Context, stream: StreamId, id: u16) -> bool {
        let Some(session) = self.sessions.get_mut(&stream) else { return false };
        let Some(subscription) = session.subscriptions.get_mut(&id) else { return false };
        if session.is_draining {
            session.behind.push_back(id);
            return true;
        }
        let bytes = PART_BYTES.min(cx.site.config.limits.send_buffer_bytes / 2);
        let (records, rest) = cx.watches.next_part(subscription.watch, bytes);
        match rest {
            Rest::None(shared) => {
                self.by_watch.remove(subscription.watch, (stream, id));
                self.by_watch.insert(shared, (stream, id));
                subscription.watch = shared;
            }
            Rest::More | Rest::Later => session.behind.push_back(id),
        }
        session.note_activity(cx.now);
        let messages = encode(cx, records.iter());
        session.undrained += messages.iter().map(|message| message.len()).sum::<usize>();
        let has_more = !session.behind.is_empty() && (rest == Rest::More || !records.is_empty());
        let must_drain = has_more || session.undrained >= bytes;
        session.is_draining = must_drain;
        self.counters.pushes += messages.len() as u64;
        cx.out.extend(messages.into_iter().map(|message| Output::Stream(stream, message)));
        if must_drain {
            cx.out.push_back(Output::Drain(stream));
        }
        if must_drain || rest == Rest::Later {
            self.resumptions.set(stream, (!must_drain).then_some(cx.now + LATER));
        }
        must_drain
    }
}
