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
    /// Takes one for `client` if it holds only a few, or fewer than are free of three quarters of `cap`. So one greedy
    /// client stops at three eighths, and the last quarter stays for newcomers even if it has many addresses.
    pub fn take_fairly(&mut self, client: IpAddr, cap: usize) -> bool {
        self.take_many_fairly(client, 1, cap)
    }

    /// The same for `count` at once, where a few are as many as one such need.
    pub fn take_many_fairly(&mut self, client: IpAddr, count: usize, cap: usize) -> bool {
        let few = (cap / 16).clamp(1, 8 * count.max(1));
        let share = (cap - cap / 4).saturating_sub(self.total).max(few);
        let granted = self.total + count <= cap && self.held.get(&client).copied().unwrap_or(0) + count <= share;
        if granted && count > 0 {
            *self.held.entry(client).or_default() += count;
            self.total += count;
        }
        granted || count == 0
    }

    /// Takes one for `client`, unless `cap` are taken in all or `cap_each` by that client.
    pub fn take(&mut self, client: IpAddr, cap: usize, cap_each: usize) -> bool {
        let granted = self.has_room(client, cap, cap_each);
        if granted {
            *self.held.entry(client).or_default() += 1;
            self.total += 1;
        }
        granted
    }

    /// Whether [`Self::take`] would succeed.
    pub fn has_room(&self, client: IpAddr, cap: usize, cap_each: usize) -> bool {
        self.total < cap && self.held.get(&client).copied().unwrap_or(0) < cap_each
    }

    /// Gives back one that `client` took.
    pub fn release(&mut self, client: IpAddr) {
        self.release_many(client, 1);
    }

    /// Gives back `count`.
    pub fn release_many(&mut self, client: IpAddr, count: usize) {
        let Some(held) = self.held.get_mut(&client) else { return };
        *held -= count;
        self.total -= count;
        if *held == 0 {
            self.held.remove(&client);
        }
    }

    /// How many are taken.
    pub fn total(&self) -> usize {
        self.total
    }
}
