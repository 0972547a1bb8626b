//! What a client gets: each cached record judged for its view, and the answer sets and services made of those.

mod judge;
mod reconfirm;
mod remote_judge;
mod remote_service;
mod resolve;
mod service;
mod visibility;
mod wait;

pub use self::judge::{Judgement, Reason, Verdict};
pub use self::reconfirm::reconfirm;
pub use self::remote_service::with_host;
pub use self::resolve::{MAX_TTL, Resolution};
pub use self::service::{Host, ServiceReading, WholeService};
pub use self::wait::Waits;
use super::{Site, Sources};

/// Reads the sources through the zones and the rules. It asks nothing, and only says what would have to be asked.
#[derive(Clone, Copy, Debug)]
pub struct Answers<'a> {
    pub site: &'a Site,
    pub sources: &'a Sources,
}
