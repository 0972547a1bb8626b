//! What is known of other people's name servers, for the commands that have to warn of it.

use crate::wire::{Message, Name, Rcode, Type};

/// The most records of one name and type that BIND takes by default, in a zone or in its cache.
pub(super) const BIND_MAX_SET: usize = 100;
/// A reply of 64 KiB holds fewer records than this, so no list fails, and BIND still has a limit.
pub(super) const BIND_OPTION: &str = "max-records-per-type 5000;";

pub(super) const FILTERWIN2K: &str = "Take `filterwin2k` out of dnsmasq's configuration, and restart it. On\n\
                                      OpenWrt, set that option to '0' in /etc/config/dhcp.";

/// Whether `reply` says that there is no such record, and names no zone that says so. That is how a filter answers.
pub(super) fn is_bare_denial(reply: &Message) -> bool {
    reply.header.rcode() == Rcode::NOERROR && reply.answers.is_empty() && reply.authority.is_empty()
}

/// Whether `reply` answers with a record of this name and type.
pub(super) fn has_answer(reply: &Message, name: &Name, rtype: Type) -> bool {
    reply.answers.iter().any(|answer| answer.record.rtype == rtype && answer.record.name == *name)
}
