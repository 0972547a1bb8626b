//! What a watch tells its caller.

use std::fmt;

use crate::client::{Error, Record, Via};

/// News of one question.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A record is among the answers that was not.
    Added(Record),
    /// A record that was among the answers is no more.
    Removed(Record),
    /// The way that the question is followed has changed. This is also every question's first event. Where aliases lead
    /// on, it is the status of the name that is followed least well.
    Status(Status),
}

/// How a question is followed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// A server tells us of each change as it happens.
    #[non_exhaustive]
    Live {
        /// The transport.
        via: Via,
        /// The server's name or address, and its port.
        server: String,
    },
    /// Plain queries are repeated as their answers expire: for this reason, or because [`Via::Query`] was chosen.
    Polling(Option<Error>),
    /// The LLQ server says that the records do not change, so they are asked for once.
    Static,
    /// No server answers now, or an alias cannot be followed. We keep trying, and keep the records until their TTLs
    /// run out.
    Interrupted(Error),
    /// Trying again would not help. This is the question's last event.
    Failed(Error),
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Live { via: Via::Llq, server } => write!(f, "live, by LLQ from {server}"),
            Self::Live { server, .. } => write!(f, "live, by DNS Push from {server}"),
            Self::Static => write!(f, "asked once, because the server says that these records do not change"),
            Self::Polling(None) => write!(f, "polling"),
            Self::Polling(Some(reason)) => write!(f, "polling, because {reason}"),
            Self::Interrupted(reason) => write!(f, "trying again, because {reason}"),
            Self::Failed(error) => write!(f, "given up, because {error}"),
        }
    }
}
