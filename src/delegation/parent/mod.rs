//! The parent's agent. A notification only tells it where to look: what it changes rests on the child's signatures.

mod check;
mod fetch;
mod inbox;
mod ledger;
mod primary;
mod refusal;
pub mod request;
mod run;
mod signed;

pub use self::check::{Bootstrap, Delegation, Evidence, check_cds, check_csync};
pub use self::inbox::{Ending, Inbox, Notice};
pub use self::run::dsync_records;
pub(crate) use self::run::run;
pub use self::signed::SignedRequest;
