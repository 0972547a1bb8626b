//! What waits to be written on one connection.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use crate::support::lock;

/// About how many bytes are written at a time. Many connections share the messages, and each copies only these.
const WRITE_BYTES: usize = 64 << 10;

/// Filled by whoever holds the daemon, and emptied by the connection's task.
#[derive(Default)]
pub(super) struct Outbox {
    queue: Mutex<SendQueue>,
    changed: Notify,
}

#[derive(Default)]
struct SendQueue {
    messages: VecDeque<Arc<[u8]>>,
    bytes: usize,
    /// How many of those bytes are from a burst, which counts against no cap.
    excused: usize,
    /// The proxy has more to send once the queue is empty.
    has_more: bool,
    end: Option<ConnectionEnd>,
}

/// How a connection is to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ConnectionEnd {
    /// In good order, after what is queued.
    Close,
    /// With a reset, at once.
    Abort,
}

/// The client has let too much pile up, and its connection is being reset.
pub(super) struct CutOff;

impl Outbox {
    /// Queues `message`. A client that has let more than `cap` bytes pile up is cut off instead.
    pub fn push(&self, message: Arc<[u8]>, cap: usize) -> Result<(), CutOff> {
        let mut queue = lock(&self.queue);
        if queue.bytes > cap + queue.excused {
            *queue = SendQueue { end: Some(ConnectionEnd::Abort), ..SendQueue::default() };
            self.changed.notify_one();
            return Err(CutOff);
        }
        if queue.end.is_none() {
            queue.bytes += message.len();
            queue.messages.push_back(message);
        }
        self.changed.notify_one();
        Ok(())
    }

    /// Queues `messages` however many they are.
    pub fn push_burst(&self, messages: Vec<Arc<[u8]>>) {
        let mut queue = lock(&self.queue);
        if queue.end.is_none() {
            let bytes: usize = messages.iter().map(|message| message.len()).sum();
            queue.bytes += bytes;
            queue.excused += bytes;
            queue.messages.extend(messages);
        }
        self.changed.notify_one();
    }

    /// Has the connection tell the proxy when all that is queued has been written.
    pub fn tell_when_drained(&self) {
        lock(&self.queue).has_more = true;
        self.changed.notify_one();
    }

    /// Whether the proxy waits to hear that the queue is empty. It is then taken to have heard.
    pub fn take_has_more(&self) -> bool {
        std::mem::take(&mut lock(&self.queue).has_more)
    }

    /// Ends the connection. An abort overrides a close, and not the other way round.
    pub fn end(&self, end: ConnectionEnd) {
        let mut queue = lock(&self.queue);
        queue.end = queue.end.max(Some(end));
        self.changed.notify_one();
    }

    pub fn ending(&self) -> Option<ConnectionEnd> {
        lock(&self.queue).end
    }

    /// The next messages, each behind its length, and how the connection is to end if it does so after them.
    pub fn take(&self) -> (Vec<u8>, Option<ConnectionEnd>) {
        let mut queue = lock(&self.queue);
        let mut bytes = Vec::with_capacity(WRITE_BYTES.min(queue.bytes + 2 * queue.messages.len()));
        while bytes.len() < WRITE_BYTES
            && let Some(message) = queue.messages.pop_front()
        {
            queue.bytes -= message.len();
            bytes.extend((message.len() as u16).to_be_bytes());
            bytes.extend_from_slice(&message);
        }
        queue.excused = queue.excused.min(queue.bytes);
        if queue.messages.is_empty() {
            queue.messages.shrink_to(4);
        }
        let end = match queue.end {
            Some(ConnectionEnd::Close) if !queue.messages.is_empty() => None,
            end => end,
        };
        (bytes, end)
    }

    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}
