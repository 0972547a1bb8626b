//! What the proxy tells the child's side of itself.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use crate::dnssec::Keyring;
use crate::wire::Name;

/// What the proxy serves at this moment.
#[derive(Clone, Debug, PartialEq)]
pub struct Served {
    pub zones: Vec<Name>,
    /// Those of them that lie around small prefixes. Either such a zone is delegated to us, or the classless zones
    /// in it.
    pub around_small_prefixes: BTreeSet<Name>,
    /// Its own name.
    pub hostname: Name,
    /// The other name servers.
    pub peers: Vec<Name>,
    /// Their DNS port.
    pub port: u16,
    /// The keys.
    pub keyring: Keyring,
    /// The resolver to use in place of the system's.
    pub resolver: Option<SocketAddr>,
}
