//! Small data structures that the state machines share.

mod addresses;
mod index;
mod limits;
mod lock;
mod prefixes;
mod quota;
mod rate;
mod shared;
mod throttle;
mod timers;
mod turns;
mod wildcards;
mod words;

pub use self::addresses::{is_routable, unspecified_like};
pub use self::index::Index;
pub use self::limits::{Limit, LimitHit, LimitHits};
pub use self::lock::lock;
pub use self::prefixes::PrefixIndex;
pub use self::quota::Quota;
pub use self::rate::RateLimit;
pub use self::shared::Shared;
pub use self::throttle::Throttle;
pub use self::timers::Timers;
pub use self::turns::in_turns;
pub use self::wildcards::Wildcards;
pub(crate) use self::words::words;
