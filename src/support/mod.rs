//! Small data structures that the state machines share.

mod index;
mod lock;
mod overflows;
mod quota;
mod rate;
mod throttle;
mod timers;

pub use index::Index;
pub use lock::lock;
pub use overflows::{Overflow, Overflows};
pub use quota::Quota;
pub use rate::RateLimit;
pub use throttle::Throttle;
pub use timers::Timers;
