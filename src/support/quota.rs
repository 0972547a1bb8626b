//! A cap that clients share.

use std::collections::HashMap;
use std::net::IpAddr;

/// Counts what each client holds of something scarce.
#[derive(Debug, Default)]
pub struct Quota {
    held: HashMap<IpAddr, usize>,
    total: usize,
}

impl Quota {
    /// Takes one for `client` if it holds fewer than are still free. So one greedy client stops at half of `cap`, two
    /// at a third each, and there is room for a newcomer.
    pub fn take_fairly(&mut self, client: IpAddr, cap: usize) -> bool {
        self.take(client, cap, cap.saturating_sub(self.total))
    }

    /// Takes one for `client`, unless `cap` are taken in all or `cap_each` by that client.
    pub fn take(&mut self, client: IpAddr, cap: usize, cap_each: usize) -> bool {
        let granted = self.total < cap && self.held.get(&client).copied().unwrap_or(0) < cap_each;
        if granted {
            *self.held.entry(client).or_default() += 1;
            self.total += 1;
        }
        granted
    }

    /// Gives back one that `client` took.
    pub fn release(&mut self, client: IpAddr) {
        let Some(held) = self.held.get_mut(&client) else { return };
        *held -= 1;
        self.total -= 1;
        if *held == 0 {
            self.held.remove(&client);
        }
    }

    /// How many are taken.
    pub fn total(&self) -> usize {
        self.total
    }
}
