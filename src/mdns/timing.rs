//! The times that several parts of the engine go by.

use std::time::Duration;

/// RFC 6762 §6, §10.1, §10.2: the least time between two multicasts of a record, and the time to rescue one.
pub(super) const ONE_SECOND: Duration = Duration::from_secs(1);
/// RFC 8766 §5.6: how long a plain query keeps its question on the link.
pub(super) const INTEREST: Duration = Duration::from_secs(6);
/// Responders spread shared answers over 120 ms (RFC 6762 §6); the rest is for slow links and devices.
pub const GATHER: Duration = Duration::from_millis(250);
/// What a query with the TC bit adds to that, and the longest gap between its packets (RFC 6762 §7.2).
pub(super) const TRUNCATION_DELAY: Duration = Duration::from_millis(400);
/// How long one client's question stands for those of all others, like the negative TTL of RFC 8766 §6.1.
pub(super) const ROUND: Duration = Duration::from_secs(10);
/// How long a gathered set counts as complete, so that a client does not wait for the link's answers.
pub(super) const GATHERED_LASTS: Duration = Duration::from_secs(60);
/// RFC 6762 §10: the longest life in seconds of an SRV that subscribers follow. Apple's responder gives 4,500, for
/// which a dead device would stay listed.
pub(super) const FOLLOWED_TTL: u32 = 120;
