//! What can go wrong.

use std::fmt::Display;

use super::{Name, Pin, Question};
use crate::wire::{Rcode, readable};

/// How many aliases in a row are followed. The proxy's plain answers hold as many.
pub(super) const MAX_ALIASES: usize = 8;

/// Why a question has no answer, or no live one. Its text is safe to show on a terminal.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options, or a file that they name, cannot be used.
    #[error("{0}")]
    Setup(String),
    /// A server cannot be reached, or ended the session.
    #[error("{server} is unavailable: {why}")]
    #[non_exhaustive]
    Unavailable {
        /// Its name or address, and its port.
        server: String,
        /// What happened.
        why: String,
    },
    /// A server answered with an error.
    #[error("{server} answered {}{}", Rcode(*.rcode), advice(Rcode(*.rcode)))]
    #[non_exhaustive]
    Refused {
        /// Its name or address, and its port.
        server: String,
        /// The DNS response code.
        rcode: u8,
    },
    /// The zone of this name lists no DNS Push server.
    #[error("{} has no DNS Push server", .0.readable())]
    NoPush(Name),
    /// The zone of this name lists no LLQ server.
    #[error("{} has no LLQ server", .0.readable())]
    NoLlq(Name),
    /// A Long-Lived Query was not granted.
    #[error("there is no LLQ to be had from {server}: {why}")]
    #[non_exhaustive]
    Declined {
        /// Its name, and its port.
        server: String,
        /// The reason.
        why: String,
    },
    /// A server's certificate did not pass.
    #[error("the certificate of {server} is not trusted: {why}")]
    #[non_exhaustive]
    Certificate {
        /// Its name or address, and its port.
        server: String,
        /// Which check failed.
        why: String,
        /// The pin of the key that it showed, if the certificate could be read.
        pin: Option<Pin>,
    },
    /// With [`Trust::Dane`](super::Trust::Dane), an answer lacks the AD bit.
    #[error("the resolver has not validated {} {} by DNSSEC, so DANE cannot trust it", .0.name.readable(), .0.rtype)]
    NotValidated(Question),
    /// With [`Trust::Dane`](super::Trust::Dane), this name has nothing to check a server by.
    #[error("{} has no TLSA record of usage 2 or 3, so DANE cannot trust that server", .0.readable())]
    NoTlsa(Name),
    /// The CNAME records from this name come to no end.
    #[error("the aliases (CNAME) of {} form a loop, or more than {MAX_ALIASES} follow each other; correct them", .0.readable())]
    EndlessAlias(Name),
    /// An answer is larger than a client holds.
    #[error("the answer to {0} is too large to hold; ask a narrower question")]
    TooLarge(Question),
}

impl Error {
    pub(super) fn unavailable(server: impl Display, why: impl Display) -> Self {
        Self::Unavailable { server: server.to_string(), why: readable(why.to_string().as_bytes(), b"") }
    }

    pub(super) fn refused(server: impl Display, rcode: Rcode) -> Self {
        Self::Refused { server: server.to_string(), rcode: rcode.0 }
    }

    pub(super) fn declined(server: impl Display, why: &str) -> Self {
        Self::Declined { server: server.to_string(), why: why.to_owned() }
    }

    /// Whether a server could not be authenticated.
    pub(super) fn is_certificate(&self) -> bool {
        matches!(self, Self::Certificate { .. } | Self::NotValidated(_) | Self::NoTlsa(_))
    }
}

fn advice(rcode: Rcode) -> &'static str {
    match rcode {
        Rcode::REFUSED => "; check that it serves this domain, and allows this client",
        Rcode::NOTAUTH => "; check that it serves this domain",
        Rcode::SERVFAIL => "; it may be overloaded, or unable to reach the domain's server",
        Rcode::NOTIMP | Rcode::DSOTYPENI => "; it does not support this request",
        _ => "",
    }
}
