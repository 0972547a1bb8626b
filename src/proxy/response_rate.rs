//! Keeps a proxy that is open to the public from being aimed at a forged address.

use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;

use crate::support::RateLimit;
use crate::wire::{Header, Message, Rcode, Writer};

#[derive(Debug, Default)]
pub(super) struct ResponseRate {
    networks: RateLimit,
    /// Requests over the rate.
    pub limited: u64,
}

impl ResponseRate {
    /// Whether the network of `client` may have another of its `rate` replies a second. Zero is no limit.
    pub fn admits(&mut self, now: Instant, client: IpAddr, rate: u32) -> bool {
        if rate == 0 || client.is_loopback() {
            return true;
        }
        let network = IpNet::new_assert(client, if client.is_ipv4() { 24 } else { 56 }).trunc();
        let is_admitted = self.networks.admits(now, network, rate);
        self.limited += u64::from(!is_admitted);
        is_admitted
    }

    /// Half the requests over the rate get an empty reply with the TC bit, which sends a real client to TCP.
    pub fn slip(&self, request: &Message) -> Option<Vec<u8>> {
        // This parity has no period for interleaved networks to fall in with.
        let asked = request.questions.first().filter(|_| (self.limited - 1).count_ones().is_multiple_of(2))?;
        let mut writer = Writer::new(request.header.reply(Rcode::NOERROR).with(Header::TC), 512);
        writer.question(&asked.question, asked.class);
        Some(writer.finish())
    }
}
