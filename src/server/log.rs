//! The way of the log to standard error: a bounded queue and a thread, so that a reader who stalls stops nothing else.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::{Level, Metadata, warn};
use tracing_subscriber::fmt::MakeWriter;

use super::journal;
use crate::support::{Limit, LimitHit, lock};

/// Room for some ten thousand lines.
const MAX_BYTES: usize = 1 << 20;
/// At the end, a reader that takes no line for this long is given up.
const PATIENCE: Duration = Duration::from_millis(500);
/// And so is one that takes this long over them all.
const MAX_FLUSH: Duration = Duration::from_secs(3);
/// How often the log itself may say that it has lost lines.
const NOTICE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) const LINES_DROPPED: LimitHit = LimitHit::fixed(
    Limit::Log,
    "log lines were dropped, as they came faster than they were read",
    "look at what reads the standard error, or do without --verbose",
);

static QUEUE: Mutex<LineQueue> = Mutex::new(LineQueue { lines: VecDeque::new(), bytes: 0, dropped: 0 });
static QUEUED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

struct LineQueue {
    lines: VecDeque<Vec<u8>>,
    /// Those of the line that is being written too.
    bytes: usize,
    dropped: u64,
}

/// The log of this process.
pub struct Log;

/// Takes each write as one message of its level, and never blocks or fails.
pub struct LineWriter(Level);

impl Log {
    /// Starts the thread that writes the lines.
    pub fn start() -> io::Result<()> {
        thread::Builder::new().name("log".into()).spawn(write_lines).map(drop)
    }

    /// Waits until all is written, unless the reader has stalled.
    pub fn drain() {
        let (mut queue, deadline) = (lock(&QUEUE), Instant::now() + MAX_FLUSH);
        while queue.bytes > 0 && Instant::now() < deadline {
            let (guard, wait) = WRITTEN.wait_timeout(queue, PATIENCE).unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() {
                return;
            }
            queue = guard;
        }
    }

    /// Queues the reason why the process ends, however full the queue is, and drains that.
    pub fn last_words(text: &str) {
        lock(&QUEUE).push(journal::marked(Level::ERROR, &format!("{text}\n")).into_bytes());
        Self::drain();
    }

    /// How many lines have found no room.
    pub fn dropped() -> u64 {
        lock(&QUEUE).dropped
    }
}

impl MakeWriter<'_> for Log {
    type Writer = LineWriter;

    fn make_writer(&self) -> LineWriter {
        LineWriter(Level::INFO)
    }

    fn make_writer_for(&self, event: &Metadata) -> LineWriter {
        LineWriter(*event.level())
    }
}

impl Write for LineWriter {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let line = journal::marked(self.0, &String::from_utf8_lossy(message)).into_bytes();
        let mut queue = lock(&QUEUE);
        if queue.bytes + line.len() > MAX_BYTES {
            queue.dropped += 1;
        } else {
            queue.push(line);
        }
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl LineQueue {
    fn push(&mut self, line: Vec<u8>) {
        self.bytes += line.len();
        self.lines.push_back(line);
        QUEUED.notify_one();
    }
}

fn write_lines() {
    let (mut told, mut next_notice) = (0, Instant::now());
    loop {
        let waited = QUEUED.wait_while(lock(&QUEUE), |queue| queue.lines.is_empty());
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
        let line = queue.lines.pop_front().unwrap_or_default();
        let (dropped, has_room, is_last) = (queue.dropped, queue.bytes < MAX_BYTES / 2, queue.lines.is_empty());
        drop(queue);
        if dropped > told && has_room && (is_last || next_notice <= Instant::now()) {
            warn!("{} ({dropped} since the start)", LINES_DROPPED.advice());
            (told, next_notice) = (dropped, Instant::now() + NOTICE_INTERVAL);
        }
        // A log that nobody reads any more is no reason to stop serving.
        io::stderr().write_all(&line).ok();
        lock(&QUEUE).bytes -= line.len();
        WRITTEN.notify_all();
    }
}
