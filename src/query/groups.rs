//! Plain queries that browse a group. They are read off a watch, so that one costs what its reply holds, however many
//! links the group has.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::exchange::Route;
use crate::site::{GroupBrowse, View};
use crate::support::{Limit, LimitHit, RateLimit, Timers};
use crate::watch::{Context, WatchId, WatchRefusal};
use crate::wire::Question;

/// RFC 8766 §5.6: how long a plain query keeps its question on the link. A watch of many links is dear to make, so it
/// is kept a little longer for each.
const LEASE: Duration = Duration::from_secs(6);
const LEASE_PER_LINK: Duration = Duration::from_millis(100);
const MAX_LEASE: Duration = Duration::from_secs(120);
/// By then the queries that started a watch have had their replies.
const SETTLED: Duration = Duration::from_secs(2);
/// One client may start 10,000 questions a second on the links of groups, and ten seconds' worth at once. All clients
/// together may start twice that.
const TIME_PER_LINK: Duration = Duration::from_micros(100);
const BURST: Duration = Duration::from_secs(10);

const TOO_MANY: LimitHit = LimitHit::fixed(
    Limit::GroupBrowses,
    "a browse of a group was refused, as too many different ones came at once",
    "find the client that asks for so many service types, or make the group smaller",
);

type BrowseKey = (Question, View);

#[derive(Debug)]
struct KeptWatch {
    watch: WatchId,
    client: IpAddr,
    last_used: Instant,
}

/// The watches that plain queries have lately used.
#[derive(Debug, Default)]
pub(super) struct Groups {
    leases: BTreeMap<BrowseKey, KeptWatch>,
    expiry: Timers<BrowseKey>,
    fan_out: RateLimit,
}

impl Groups {
    /// The watch to read `browse` off for the client at the end of `route`, unless a limit refuses it.
    pub fn watch(&mut self, cx: &mut Context, browse: &GroupBrowse, view: &View, route: Route) -> Option<WatchId> {
        let (key, client) = ((browse.question.clone(), view.clone()), route.client());
        let watch = match self.leases.get(&key) {
            Some(lease) => lease.watch,
            None => self.join(cx, browse, view, route)?,
        };
        cx.watches.renew(cx.now, watch, client);
        let lease = self.leases.entry(key.clone()).or_insert(KeptWatch { watch, client, last_used: cx.now });
        lease.last_used = cx.now;
        self.expiry.set(key, cx.now + MAX_LEASE.min(LEASE + LEASE_PER_LINK * browse.links as u32));
        Some(watch)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiry.next()
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        while let Some(key) = self.expiry.pop(cx.now) {
            self.end(cx, &key);
        }
    }

    fn join(&mut self, cx: &mut Context, browse: &GroupBrowse, view: &View, route: Route) -> Option<WatchId> {
        let (now, client, cost) = (cx.now, route.client(), TIME_PER_LINK * browse.links as u32);
        let is_admitted = cx.watches.is_followed(cx.site, &browse.question, view)
            || (self.fan_out.spend(now, Some(client), cost, BURST)
                && self.fan_out.spend(now, None::<IpAddr>, cost / 2, BURST));
        if !is_admitted {
            cx.limit_hits.note(now, TOO_MANY, 1, client);
            return None;
        }
        let mut joined = cx.join(&browse.question, route);
        // A resolver that has asked for many types that nobody has must still get the one that has printers.
        if joined == Err(WatchRefusal::Full) && self.end_idlest(cx, client) {
            joined = cx.join(&browse.question, route);
        }
        joined.ok()
    }

    /// Ends the lease that `client` started and that is of least use. `false` if it has none to spare.
    fn end_idlest(&mut self, cx: &mut Context, client: IpAddr) -> bool {
        let spare =
            self.leases.iter().filter(|(_, lease)| lease.client == client && lease.last_used + SETTLED <= cx.now);
        let rank =
            |(_, lease): &(&BrowseKey, &KeptWatch)| (cx.watches.records(lease.watch).next().is_some(), lease.last_used);
        let Some(key) = spare.min_by_key(rank).map(|(key, _)| key.clone()) else { return false };
        self.end(cx, &key);
        true
    }

    fn end(&mut self, cx: &mut Context, key: &BrowseKey) {
        self.expiry.set(key.clone(), None);
        if let Some(lease) = self.leases.remove(key) {
            cx.watches.leave(lease.watch);
        }
    }
}
