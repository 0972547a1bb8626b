//! The protocols that clients speak. Each is told here of what concerns them all.

use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::{SmallRng, StdRng};

use crate::llq::Llqs;
use crate::push::Sessions;
use crate::query::Queries;
use crate::share::Shares;
use crate::site::LinkId;
use crate::watch::{Context, Difference};
use crate::wire::Record;

#[derive(Debug)]
pub(super) struct FrontEnds {
    pub queries: Queries,
    pub sessions: Sessions,
    pub llqs: Llqs,
    pub shares: Shares,
}

impl FrontEnds {
    pub fn new(mut rng: StdRng) -> Self {
        let shares = Shares::new(SmallRng::from_rng(&mut rng));
        Self { queries: Queries::default(), sessions: Sessions::default(), llqs: Llqs::new(rng), shares }
    }

    /// Tells those that read caches themselves that `record` came or went at `source`.
    pub fn notice(&mut self, now: Instant, source: &LinkId, record: &Record) {
        self.queries.notice(now, source, record);
        self.shares.notice(now, source, record);
    }

    /// Tells how the live sets have changed.
    pub fn publish(&mut self, cx: &mut Context, differences: &[Difference]) {
        self.sessions.publish(cx, differences);
        self.llqs.publish(cx, differences);
        self.shares.publish(cx.now, differences);
        self.queries.publish(cx.now, differences);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let Self { queries, sessions, llqs, shares } = self;
        [queries.poll_timeout(), sessions.poll_timeout(), llqs.poll_timeout(), shares.poll_timeout()]
            .into_iter()
            .flatten()
            .min()
    }
}
