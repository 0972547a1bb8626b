//! Disputes a record (RFC 8765 §6.5).

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::client::{Client, Error, Record, Via};
use crate::wire::Notification;

/// RFC 6762 §10.4 gives the device ten seconds, and the proxy's queries may have to wait their turn.
const VERDICT_WAIT: Duration = Duration::from_secs(13);

/// What came of a dispute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The server does not have the record any more.
    Gone,
    /// The server still has it.
    Kept,
}

impl Client {
    /// Asks the server to check `record`, such as the SRV of a printer that takes no connections. A Discovery Proxy
    /// asks the device, and without a reply removes the record for every client. The verdict takes up to 13 seconds.
    pub async fn reconfirm(&self, record: &Record) -> Result<Verdict, Error> {
        if !self.may_use(Via::Push) {
            return Err(Error::Setup("only DNS Push can reconfirm a record".to_owned()));
        }
        // RECONFIRM has no response, but a subscription shows what it did.
        let mut subscription = self.subscribe(&record.question(), &mut None).await.map_err(|it| it.error)?;
        subscription.reconfirm(record.clone());
        let (deadline, mut verdict) = (Instant::now() + VERDICT_WAIT, Verdict::Gone);
        while let Ok(changes) = timeout_at(deadline, subscription.next()).await {
            for change in changes? {
                match change {
                    Notification::Add(it, _) if it == *record => verdict = Verdict::Kept,
                    Notification::Remove(it) if it == *record => return Ok(Verdict::Gone),
                    Notification::RemoveAll(it) if it.matches(record) => return Ok(Verdict::Gone),
                    _ => {}
                }
            }
        }
        Ok(verdict)
    }
}
