//! The round trips of one cached query, asked at a steady rate.

use std::collections::HashMap;
use std::sync::Mutex;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use linkzone::internals::wire::{MAX_DATAGRAM, Message};

use crate::rig::Rig;

const INTERVAL: Duration = Duration::from_millis(4);

/// Sorted.
pub struct RoundTrips(Vec<Duration>);

impl RoundTrips {
    /// Sends `query` to `port` for `time`. No query waits for the one before it, so a stall counts once for each query
    /// that it holds up. One that gets no answer counts as [`Duration::MAX`].
    pub fn measure(port: u16, query: &[u8], time: Duration) -> Self {
        let (socket, waiting) = (Rig::udp(port), Mutex::new(HashMap::new()));
        let count = time.div_duration_f64(INTERVAL) as usize;
        let mut round_trips = Vec::new();
        thread::scope(|scope| {
            let sender = scope.spawn(|| {
                for id in (0..=u16::MAX).cycle().take(count) {
                    let packet = [&id.to_be_bytes(), &query[2..]].concat();
                    sleep(INTERVAL);
                    waiting.lock().unwrap().insert(id, Instant::now());
                    socket.send(&packet).unwrap();
                }
            });
            let mut packet = [0; MAX_DATAGRAM];
            while round_trips.len() < count {
                let Ok(length) = socket.recv(&mut packet) else { if sender.is_finished() { break } else { continue } };
                let (now, reply) = (Instant::now(), Message::parse(&packet[..length]).unwrap());
                if let Some(sent) = waiting.lock().unwrap().remove(&reply.header.id) {
                    round_trips.push(if reply.answers.is_empty() { Duration::MAX } else { now - sent });
                }
            }
        });
        round_trips.resize(count, Duration::MAX);
        round_trips.sort_unstable();
        Self(round_trips)
    }

    /// The time within which this `share` of them came.
    pub fn quantile(&self, share: f64) -> Duration {
        self.0[((self.0.len() - 1) as f64 * share) as usize]
    }

    pub fn unanswered(&self) -> usize {
        self.0.iter().filter(|&&time| time == Duration::MAX).count()
    }
}
