//! Finds services and follows DNS records, by DNS Push (RFC 8765) or LLQ (RFC 8764) where a zone offers them, and by
//! polling elsewhere.
//!
//! A [`Client`] asks once with [`Client::query`] and [`Client::services`], and stays up to date with [`Client::watch`]
//! and [`Client::browse`]. It runs on tokio.
//!
//! ```no_run
//! use linkzone::client::{Change, Client, Options, Update};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(Options::default())?;
//! let mut printers = client.browse("_ipp._tcp.lab.example.com".parse()?);
//! loop {
//!     let Update::Changes(changes) = printers.next().await? else { continue };
//!     for change in changes {
//!         if let Change::Added(printer) = change {
//!             println!("{} is at {:?}", printer.instance(), printer.addresses);
//!         }
//!     }
//! }
//! # }
//! ```

mod browse;
mod error;
mod llq;
mod lookup;
pub(crate) mod probe;
mod push;
pub(crate) mod relay;
#[cfg(test)]
mod tests;
mod watch;

use std::net::SocketAddr;
use std::sync::Arc;

pub use self::browse::listing::Listing;
pub use self::browse::live::{Browse, Update};
pub(crate) use self::browse::local::Finder;
pub(crate) use self::browse::service::attribute;
pub use self::browse::service::{Change, Service};
pub use self::error::Error;
use self::llq::Slots;
use self::lookup::discovery::Discovery;
pub(crate) use self::lookup::resolver::Resolver;
use self::push::pace::Pace;
use self::push::pool::Pool;
pub use self::push::reconfirm::Verdict;
use self::push::trust::Tls;
pub use self::push::trust::Trust;
pub use self::watch::{Event, Status, Watch};
pub use crate::tls::Pin;
pub use crate::wire::{Data, Name, NameError, Question, Record, Srv, Type};

/// How a [`Client`] reaches servers. Start from the default and set what differs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Where plain queries go, in place of the name servers of `/etc/resolv.conf`.
    pub server: Option<SocketAddr>,
    /// The one transport to use. Without it, a watch takes the best that works.
    pub via: Option<Via>,
    /// Which DNS Push servers to believe.
    pub trust: Trust,
}

/// A way to learn of changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Via {
    /// DNS Push, over TLS.
    Push,
    /// Long-Lived Queries, in clear text over UDP.
    Llq,
    /// Plain queries, in clear text.
    Query,
}

/// A DNS client. Its clones, watches and browses share their sessions.
#[derive(Clone, Debug)]
pub struct Client {
    via: Option<Via>,
    resolver: Resolver,
    discovery: Arc<Discovery>,
    pool: Arc<Pool>,
    llqs: Slots,
}

impl Client {
    /// Reads the files that `options` call for. Nothing is sent yet.
    pub fn new(options: Options) -> Result<Self, Error> {
        let resolver = Resolver::at(options.server)?;
        let discovery = Arc::new(Discovery::new(resolver.clone(), matches!(options.trust, Trust::Dane)));
        let pool = Arc::new(Pool::new(Tls::Fixed(options.trust.connector(Vec::new())?), Pace::RELAXED));
        Ok(Self { via: options.via, resolver, discovery, pool, llqs: Slots::new() })
    }

    /// The answers to one plain query, with any aliases on the way. A name that does not exist has none.
    pub async fn query(&self, question: &Question) -> Result<Vec<Record>, Error> {
        Ok(self.resolver.ask(question).await?.answers.into_iter().map(|it| it.record).collect())
    }

    /// Ends every session and LLQ gracefully, and waits for that. Drop the watches first, or they will carry on.
    pub async fn close(self) {
        tokio::join!(self.pool.close(), self.llqs.close());
    }

    fn may_use(&self, via: Via) -> bool {
        self.via.is_none_or(|only| only == via)
    }
}

/// Waits until `deadline`, or for ever.
async fn until(deadline: impl Into<Option<std::time::Instant>>) {
    match deadline.into() {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
