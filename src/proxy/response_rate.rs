//! Keeps a proxy that is open to the public from being aimed at a forged address.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use crate::wire::{Header, Message, Rcode, Writer};

/// Networks share these by a secret hash, so no number of sources takes more memory.
const BUCKETS: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct ResponseRate {
    /// For each bucket, when it will be full again.
    full_at: Vec<Instant>,
    hasher: RandomState,
    /// Requests over the rate.
    pub limited: u64,
}

impl ResponseRate {
    /// Whether the network of `client` may have another of its `rate` replies a second. Zero is no limit.
    pub fn admits(&mut self, now: Instant, client: IpAddr, rate: u32) -> bool {
        if rate == 0 || client.is_loopback() {
            return true;
        }
        self.full_at.resize(BUCKETS, now);
        let network = IpNet::new_assert(client, if client.is_ipv4() { 24 } else { 56 }).trunc();
        let full_at = &mut self.full_at[self.hasher.hash_one(network) as usize % BUCKETS];
        let next = now.max(*full_at) + Duration::from_secs(1) / rate;
        let is_admitted = next <= now + Duration::from_secs(1);
        if is_admitted {
            *full_at = next;
        }
        self.limited += u64::from(!is_admitted);
        is_admitted
    }

    /// Every second request over the rate gets an empty reply with the TC bit, which sends a real client to TCP.
    pub fn slip(&self, request: &Message) -> Option<Vec<u8>> {
        let asked = request.questions.first().filter(|_| self.limited % 2 == 1)?;
        let mut writer = Writer::new(request.header.reply(Rcode::NOERROR).with(Header::TC), 512);
        writer.question(&asked.question, asked.class);
        Some(writer.finish())
    }
}
