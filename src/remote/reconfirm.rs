//! Passes a client's dispute on to the proxy that can ask the device (RFC 8765 §6.5).

use std::time::{Duration, Instant};

use super::{Command, Remote, SubscriptionKey, naming};
use crate::support::{Limit, LimitHit};
use crate::wire::{Data, InstanceName, Record, Type};

/// How long one dispute stands for all that follow. This also ends one that goes round between routers.
const PAUSE: Duration = Duration::from_secs(5);
/// How many records may be disputed in that time.
const MAX_DISPUTED: usize = 256;

const TOO_MANY: LimitHit = LimitHit::fixed(
    Limit::RemoteReconfirms,
    "a RECONFIRM was not passed on, as 256 others just were",
    "look at the client that sends so many",
);

impl Remote {
    /// Whether `record` is held, is at an instance that a browse lists, or is in the remote's domain.
    pub fn speaks_for(&self, record: &Record) -> bool {
        self.carrier(record).is_some()
    }

    /// Passes on a client's dispute of `record`. `false` if it is not the remote's, or was disputed a moment ago.
    pub fn reconfirm(&mut self, now: Instant, record: &Record) -> bool {
        if self.disputed.has(record) {
            return false;
        }
        if self.disputed.keys().len() >= MAX_DISPUTED {
            self.limit_hits.push(TOO_MANY);
            return false;
        }
        self.dispute(now, record)
    }

    /// Disputes `record` on our own behalf, whatever clients do. `false` if no session can carry that.
    pub fn dispute(&mut self, now: Instant, record: &Record) -> bool {
        if self.disputed.has(record) {
            return true;
        }
        let Some(key) = self.carrier(record) else { return false };
        let disputed = naming::restore(key, &self.config.domain.value, record);
        let Some((mirror, disputed)) = self.mirrors.get(key).zip(disputed) else { return false };
        self.commands.push_back(Command::Reconfirm(mirror.ticket.clone(), disputed));
        self.disputed.set(record.clone(), now + PAUSE);
        self.counters.reconfirms += 1;
        true
    }

    /// The live subscription whose server knows best of `record`.
    fn carrier(&self, record: &Record) -> Option<&SubscriptionKey> {
        let holder = |record: &Record| {
            let question = record.question();
            let from_first = self.mirrors.range((question.clone(), None)..);
            let mut mirrors = from_first.take_while(|((other, _), _)| *other == question);
            mirrors.find(|(_, mirror)| mirror.is_live() && mirror.get(record).is_some()).map(|(key, _)| key)
        };
        let lister = || {
            let kind = InstanceName::parse(&record.name)?.kind;
            holder(&Record::new(kind, Type::PTR, Data::Name(record.name.clone())))
        };
        let any = || self.browses.live.first().filter(|_| record.name.is_within(&self.config.domain.value));
        holder(record).or_else(lister).or_else(any)
    }
}
