//! The child's side: finding the parent's endpoint, notifying it, and moving a rollover on.

mod endpoint;
mod notify;
mod reminders;
mod run;
mod served;
mod survey;

pub use self::endpoint::{EndpointSearch, SearchStep};
use self::notify::PATIENT;
pub(crate) use self::notify::{NotifyError, QUICK, find_endpoint, notify};
pub use self::reminders::Reminders;
pub use self::run::maintain;
pub use self::served::Served;
