//! The kinds of reason for which a subscription fails.

use std::fmt::Display;

use crate::support::words;

words! {
    /// A word of our own for a failure. It opens the text of a [`News::Failed`](super::News::Failed), and unlike the
    /// rest of that text it is fit for a metric's label.
    Cause {
        /// A server or the resolver does not answer, or has ended the session.
        Unreachable = "unreachable",
        /// A server cannot be authenticated.
        Untrusted = "untrusted",
        /// A server or the resolver has answered with an error.
        Refused = "refused",
        /// The zone has no DNS Push server, or the `[[remote]]` table cannot be used.
        Misconfigured = "misconfigured",
    }
}

impl Cause {
    /// The cause that opens `text`.
    pub fn of(text: &str) -> Option<Self> {
        let (label, _) = text.split_once(':')?;
        [Self::Unreachable, Self::Untrusted, Self::Refused, Self::Misconfigured]
            .into_iter()
            .find(|cause| cause.word() == label)
    }

    /// The text of a failure with these details.
    pub fn describe(self, details: impl Display) -> String {
        format!("{self}: {details}")
    }
}
