//! The `[limits]` table: a cap on everything that a peer can grow.

use super::Section;
use super::table::{Field, Result};

macro_rules! limits {
    ($($(#[$doc:meta])* $key:literal $field:ident = $default:literal,)*) => {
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
            /// The keys of the table.
            pub const KEYS: &[&str] = &[$($key,)*];
            pub(super) const SECTION: Section =
                Section { heading: "[limits]", keys: &[$(($key, stringify!($default)),)*], forms: &[] };

            pub(super) fn read(table: &Field) -> Result<Self> {
                let [$($field,)*] = table.slots(&Self::SECTION)?;
                Ok(Self { $($field: $field.read(read_cap)?.unwrap_or($default),)* })
            }
        }
    };
}

limits! {
    /// Records in each link's cache.
    "cache-records" cache_records = 20_000,
    /// Bytes in each link's cache.
    "cache-bytes" cache_bytes = 16_777_216,
    /// Questions that plain queries have lately put to each link.
    "questions-per-link" questions_per_link = 8192,
    /// Queries that wait for a link.
    "pending-queries" pending_queries = 16_384,
    /// Plain TCP connections.
    "tcp-connections" tcp_connections = 1024,
    /// TLS connections.
    "sessions" sessions = 10_000,
    /// TLS connections from one address.
    "sessions-per-address" sessions_per_address = 256,
    /// DNS Push subscriptions.
    "subscriptions" subscriptions = 250_000,
    /// DNS Push subscriptions of one session.
    "subscriptions-per-session" subscriptions_per_session = 4096,
    /// Established LLQs.
    "llqs" llqs = 20_000,
    /// Established LLQs of one address, and also its half-open ones.
    "llqs-per-address" llqs_per_address = 256,
    /// LLQs whose challenge has not been met.
    "half-open-llqs" half_open_llqs = 4096,
    /// Changes that wait to be sent to LLQ clients.
    "llq-backlog" llq_backlog = 500_000,
    /// Distinct questions that are watched on each link.
    "watches-per-link" watches_per_link = 24_000,
    /// The same on all links together.
    "watched-questions" watched_questions = 250_000,
    /// Bytes that wait to be sent on one connection.
    "send-buffer-bytes" send_buffer_bytes = 1_048_576,
    /// mDNS response packets a second on each link.
    "share-rate" share_rate = 50,
    /// Services that each link is offered.
    "shared-services" shared_services = 2000,
    /// Subtypes, instances and hosts that the mDNS clients of each link have asked for.
    "share-questions" share_questions = 1024,
    /// Aliases of twins, and also the remembered names of services that are gone.
    "shared-names" shared_names = 20_000,
}

fn read_cap(field: &Field) -> Result<usize> {
    field.integer(1..=2_000_000_000)
}
