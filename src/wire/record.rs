//! Questions, records and their data.

use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use super::name::readable;
use super::{Name, Reader, Type, secure};

/// A name and the type of records wanted there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Question {
    /// The owner of the records.
    pub name: Name,
    /// Their type, or [`Type::ANY`].
    pub rtype: Type,
}

/// A record of the Internet class. The TTL is no part of its identity, and travels beside it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Record {
    /// The owner.
    pub name: Name,
    /// The type.
    pub rtype: Type,
    /// The data, in the form that goes with the type.
    pub data: Data,
}

/// The data of a record.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Data {
    /// A and AAAA.
    Address(IpAddr),
    /// PTR, CNAME, NS and DNAME.
    Name(Name),
    /// SRV.
    Srv(Srv),
    /// Every other type, in uncompressed wire form.
    Bytes(Arc<[u8]>),
}

/// Where a service is (RFC 2782).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Srv {
    /// Lower is tried first.
    pub priority: u16,
    /// The share among targets of one priority.
    pub weight: u16,
    /// The service's port.
    pub port: u16,
    /// The service's host.
    pub target: Name,
}

/// The data of a zone's SOA record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Soa {
    /// The primary name server.
    pub primary: Name,
    /// The administrator's mailbox.
    pub contact: Name,
    /// Serial, refresh, retry, expire and the negative TTL.
    pub numbers: [u32; 5],
}

impl Question {
    /// The question for `rtype` at `name`.
    pub fn new(name: Name, rtype: Type) -> Self {
        Self { name, rtype }
    }

    /// A record that sorts before every answer, and after all that sorts before them.
    pub(crate) fn lower_bound(&self) -> Record {
        let rtype = if self.rtype == Type::ANY { Type(0) } else { self.rtype };
        Record::new(self.name.clone(), rtype, Data::Address(Ipv4Addr::UNSPECIFIED.into()))
    }

    /// Whether `record` has this name and this type, or any type for [`Type::ANY`].
    pub fn matches(&self, record: &Record) -> bool {
        (self.rtype == record.rtype || self.rtype == Type::ANY) && self.name == record.name
    }

    /// Whether `record` [matches](Self::matches), or is an alias at this name, which stands for every type.
    pub(crate) fn is_answered_by(&self, record: &Record) -> bool {
        self.matches(record) || (record.rtype == Type::CNAME && self.name == record.name)
    }
}

impl Record {
    /// A record from its parts.
    pub fn new(name: Name, rtype: Type, data: Data) -> Self {
        Self { name, rtype, data }
    }

    /// An A or AAAA record, as the address requires.
    pub fn address(name: Name, address: IpAddr) -> Self {
        Self::new(name, if address.is_ipv4() { Type::A } else { Type::AAAA }, Data::Address(address))
    }

    /// The question that asks for exactly this record's set.
    pub fn question(&self) -> Question {
        Question::new(self.name.clone(), self.rtype)
    }

    /// This record's data with each name in it replaced. `None` if `replace` gives none.
    pub(crate) fn map_names(&self, replace: impl Fn(&Name) -> Option<Name>) -> Option<Data> {
        Some(match (&self.data, self.rtype.names_in_data()) {
            (Data::Name(name), _) => Data::Name(replace(name)?),
            (Data::Srv(srv), _) => Data::Srv(Srv { target: replace(&srv.target)?, ..*srv }),
            (Data::Bytes(bytes), (head, count @ 1..)) => {
                let mut reader = Reader::new(bytes);
                let mut mapped = reader.bytes(head).ok()?.to_vec();
                for _ in 0..count {
                    mapped.extend_from_slice(replace(&reader.name().ok()?)?.as_wire());
                }
                mapped.extend_from_slice(reader.rest());
                Data::Bytes(mapped.into())
            }
            (other, _) => other.clone(),
        })
    }

    /// The data as `dig` writes it.
    pub fn data_text(&self) -> String {
        match &self.data {
            Data::Address(address) => address.to_string(),
            Data::Name(name) => name.to_string(),
            Data::Srv(srv) => format!("{} {} {} {}", srv.priority, srv.weight, srv.port, srv.target),
            Data::Bytes(_) if matches!(self.rtype, Type::TXT | Type::HINFO) => {
                let quoted: Vec<_> = self.data.strings().map(|s| format!("\"{}\"", readable(s, b"\"\\"))).collect();
                quoted.join(" ")
            }
            Data::Bytes(_) => secure::text(self.rtype, &self.data).unwrap_or_else(|| self.generic_text()),
        }
    }

    /// The data in the form for any type (RFC 3597 §5).
    pub(crate) fn generic_text(&self) -> String {
        let bytes = self.data.to_wire();
        format!("\\# {} {}", bytes.len(), secure::hex(&bytes))
    }
}

impl Data {
    /// TXT data. A string is cut at 255 bytes.
    pub fn from_strings(strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut bytes = Vec::new();
        for string in strings {
            let length = string.as_ref().len().min(255);
            bytes.push(length as u8);
            bytes.extend_from_slice(&string.as_ref()[..length]);
        }
        Self::Bytes(bytes.into())
    }

    /// The strings of TXT data.
    pub fn strings(&self) -> impl Iterator<Item = &[u8]> {
        let mut reader = Reader::new(if let Self::Bytes(bytes) = self { bytes } else { &[] });
        std::iter::from_fn(move || reader.string().ok())
    }

    /// The name that a PTR, CNAME, NS or SRV leads to.
    pub fn target(&self) -> Option<&Name> {
        match self {
            Self::Name(target) | Self::Srv(Srv { target, .. }) => Some(target),
            _ => None,
        }
    }

    /// The address of an A or AAAA.
    pub fn as_address(&self) -> Option<IpAddr> {
        if let Self::Address(address) = self { Some(*address) } else { None }
    }

    /// The uncompressed wire form.
    pub fn to_wire(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Address(IpAddr::V4(address)) => address.octets().to_vec().into(),
            Self::Address(IpAddr::V6(address)) => address.octets().to_vec().into(),
            Self::Name(name) => name.as_wire().into(),
            Self::Srv(srv) => {
                let numbers = [srv.priority, srv.weight, srv.port].map(u16::to_be_bytes);
                [numbers.as_flattened(), srv.target.as_wire()].concat().into()
            }
            Self::Bytes(bytes) => Cow::Borrowed(bytes),
        }
    }
}

impl From<Soa> for Data {
    fn from(soa: Soa) -> Self {
        let numbers = soa.numbers.map(u32::to_be_bytes);
        Self::Bytes([soa.primary.as_wire(), soa.contact.as_wire(), numbers.as_flattened()].concat().into())
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name, self.rtype)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.name, self.rtype, self.data_text())
    }
}
