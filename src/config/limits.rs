//! The `[limits]` table: a cap on everything that a peer can grow.

use super::FileSection;
use super::table::{Field, Result};
use crate::support::Limit;

macro_rules! limits {
    ($($(#[$doc:meta])* $limit:ident $field:ident = $default:literal,)*) => {
        /// Every cap.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Limits {
            $($(#[$doc])* pub $field: usize,)*
        }

        impl Default for Limits {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Limits {
            pub(super) const SECTION: FileSection =
                FileSection { heading: "[limits]", keys: &[$((Limit::$limit.word(), stringify!($default)),)*], forms: &[] };

            pub(super) fn read(table: &Field) -> Result<Self> {
                let [$($field,)*] = table.slots(&Self::SECTION)?;
                Ok(Self { $($field: $field.read(read_cap)?.unwrap_or($default),)* })
            }
        }
    };
}

limits! {
    /// Records in each link's cache.
    CacheRecords cache_records = 20_000,
    /// Bytes in each link's cache.
    CacheBytes cache_bytes = 16_777_216,
    /// Questions that plain queries have lately put to each link.
    QuestionsPerLink questions_per_link = 8192,
    /// Queries that wait for a link.
    PendingQueries pending_queries = 16_384,
    /// Plain TCP connections.
    TcpConnections tcp_connections = 1024,
    /// TLS connections.
    Sessions sessions = 10_000,
    /// TLS connections from one address.
    SessionsPerAddress sessions_per_address = 256,
    /// DNS Push subscriptions.
    Subscriptions subscriptions = 250_000,
    /// DNS Push subscriptions of one session.
    SubscriptionsPerSession subscriptions_per_session = 4096,
    /// Established LLQs.
    Llqs llqs = 20_000,
    /// Established LLQs of one address, and also its half-open ones.
    LlqsPerAddress llqs_per_address = 256,
    /// LLQs whose challenge has not been met.
    HalfOpenLlqs half_open_llqs = 4096,
    /// Changes that wait to be sent to LLQ clients.
    LlqBacklog llq_backlog = 500_000,
    /// Distinct questions that are watched on each link.
    WatchesPerLink watches_per_link = 24_000,
    /// The same on all links together.
    WatchedQuestions watched_questions = 250_000,
    /// Bytes that wait to be sent on one connection.
    SendBufferBytes send_buffer_bytes = 1_048_576,
    /// mDNS response packets a second on each link.
    ShareRate share_rate = 50,
    /// Services that each link is offered.
    SharedServices shared_services = 2000,
    /// Subtypes, instances and hosts that the mDNS clients of each link have asked for.
    ShareQuestions share_questions = 1024,
    /// Aliases of twins, and also the remembered names of services that are gone.
    SharedNames shared_names = 20_000,
}

fn read_cap(field: &Field) -> Result<usize> {
    field.integer(1..=2_000_000_000)
}
