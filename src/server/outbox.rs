//! What waits to be written on one connection.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use crate::support::lock;

/// Filled by whoever holds the hub, and emptied by the connection's task.
#[derive(Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    changed: Notify,
}

#[derive(Default)]
struct Queue {
    messages: Vec<Arc<[u8]>>,
    bytes: usize,
    end: Option<End>,
}

/// How a connection is to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum End {
    /// In good order, after what is queued.
    Close,
    /// With a reset, at once.
    Abort,
}

impl Outbox {
    /// Queues `message`. A client that has let more than `cap` bytes pile up is cut off instead, and this is `false`.
    pub fn push(&self, message: Arc<[u8]>, cap: usize) -> bool {
        let mut queue = lock(&self.queue);
        let has_room = queue.bytes <= cap;
        if !has_room {
            *queue = Queue { end: Some(End::Abort), ..Queue::default() };
        } else if queue.end.is_none() {
            queue.bytes += message.len();
            queue.messages.push(message);
        }
        self.changed.notify_one();
        has_room
    }

    pub fn end(&self, end: End) {
        let mut queue = lock(&self.queue);
        queue.end = queue.end.max(Some(end));
        self.changed.notify_one();
    }

    pub fn ending(&self) -> Option<End> {
        lock(&self.queue).end
    }

    /// All that is queued, each message behind its length, and how the connection is to end after it.
    pub fn take(&self) -> (Vec<u8>, Option<End>) {
        let mut queue = lock(&self.queue);
        let mut bytes = Vec::with_capacity(std::mem::take(&mut queue.bytes) + 2 * queue.messages.len());
        for message in std::mem::take(&mut queue.messages) {
            bytes.extend((message.len() as u16).to_be_bytes());
            bytes.extend_from_slice(&message);
        }
        (bytes, queue.end)
    }

    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}
