//! What the doctor has learnt of the way to the zone, which the later steps build on.

use std::net::SocketAddr;

use super::is_first_hand;
use crate::client::Error;
use crate::wire::Message;

/// What came of asking for the domain's SOA record.
pub(super) type SoaOutcome = Result<Message, Error>;

/// How the zone is reached.
#[derive(Clone)]
pub(super) struct ZoneAccess {
    /// By way of the resolver.
    pub soa: SoaOutcome,
    pub proxy: Option<FoundProxy>,
    /// Whether the resolver reaches the zone, but drops its SOA record.
    pub is_filtered: bool,
}

/// A proxy that answers this machine.
#[derive(Clone)]
pub(super) struct FoundProxy {
    pub address: SocketAddr,
    pub soa: Message,
}

/// Whether the server that the user named is the proxy, and no resolver.
pub(super) fn is_from_proxy(soa: &SoaOutcome) -> bool {
    soa.as_ref().is_ok_and(is_first_hand)
}
