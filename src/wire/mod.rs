//! DNS on the wire: [`Name`], [`Record`], and the codec of whole messages.
//!
//! Names are byte labels and nothing is ever re-encoded. A message is read record by record, so that one broken
//! record costs only itself.

mod dnssd;
mod dso;
mod edns;
mod header;
mod llq;
mod message;
mod name;
mod name_index;
mod nsec;
mod reader;
mod record;
mod rtype;
mod secure;
mod urls;
mod writer;

pub(crate) use dnssd::is_zone_service;
pub use dnssd::{InstanceName, Shape, address_of_reverse, domain_list, reverse_name, service_type, types_name};
pub use dso::{Dso, Notification, TTL_REMOVE, Tlv, push_messages};
pub use edns::Edns;
pub use header::{Header, Opcode, Rcode};
pub use llq::Llq;
pub use message::{Asked, Message, Resource};
pub use name::{Name, NameError};
pub(crate) use name::{readable, unescape_all};
pub(crate) use name_index::NameIndex;
pub use nsec::{nsec_data, nsec_types};
pub use reader::{Malformed, Reader};
pub use record::{Data, Question, Record, Soa, Srv};
pub use rtype::Type;
pub use secure::{Csync, Dnskey, Ds, Dsync, Rrsig};
pub(crate) use urls::rewrite_url_hosts;
pub use writer::{Section, Writer};

/// The Internet class, the only one that is served.
pub const CLASS_IN: u16 = 1;
/// In a question, every class.
pub const CLASS_ANY: u16 = 255;
/// In the class of an mDNS record: it replaces the rest of its set (RFC 6762 §10.2).
pub const CACHE_FLUSH: u16 = 0x8000;
/// In the class of an mDNS question: the reply may be unicast (RFC 6762 §5.4).
pub const UNICAST_RESPONSE: u16 = 0x8000;
/// The largest message that a stream's length prefix can frame.
pub const MAX_MESSAGE: usize = 65_535;
/// The largest payload that crosses any IPv6 path unfragmented.
pub const MAX_DATAGRAM: usize = 1232;
