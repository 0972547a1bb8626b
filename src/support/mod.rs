//! Small data structures that the state machines share.

mod addresses;
mod index;
mod lock;
mod overflows;
mod prefixes;
mod quota;
mod rate;
mod shared;
mod throttle;
mod timers;
mod turns;
mod wildcards;

pub use addresses::{is_routable, unspecified_like};
pub use index::Index;
pub use lock::lock;
pub use overflows::{Overflow, Overflows};
pub use prefixes::PrefixIndex;
pub use quota::Quota;
pub use rate::RateLimit;
pub use shared::Shared;
pub use throttle::Throttle;
pub use timers::Timers;
pub use turns::in_turns;
pub use wildcards::Wildcards;
