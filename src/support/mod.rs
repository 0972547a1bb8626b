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

pub use addresses::{is_routable, unspecified_like};
pub use index::Index;
pub use limits::{Limit, Overflow, Overflows};
pub use lock::lock;
pub use prefixes::PrefixIndex;
pub use quota::Quota;
pub use rate::RateLimit;
pub use shared::Shared;
pub use throttle::Throttle;
pub use timers::Timers;
pub use turns::in_turns;
pub use wildcards::Wildcards;
pub(crate) use words::words;
