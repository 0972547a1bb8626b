//! Small data structures that the state machines share.

mod index;
mod quota;
mod throttle;
mod timers;

pub use index::Index;
pub use quota::Quota;
pub use throttle::Throttle;
pub use timers::Timers;
