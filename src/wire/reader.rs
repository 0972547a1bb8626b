//! A cursor over untrusted bytes.

use super::name::MAX_NAME;
use super::nsec::read_bitmap;
use super::{Asked, Data, Name, Question, Record, Resource, Srv, Type};

/// No name has more labels than this, so none needs more pointers.
const MAX_POINTERS: usize = 128;

/// The bytes do not follow the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed DNS message")]
pub struct Malformed;

/// Reads the parts of a message. Compression pointers count from the start of the bytes given to [`Reader::new`].
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    packet: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    /// A reader at the start of `packet`.
    pub fn new(packet: &'a [u8]) -> Self {
        Self { packet, at: 0 }
    }

    /// Whether all has been read.
    pub fn is_empty(&self) -> bool {
        self.at == self.packet.len()
    }

    /// Reads all that is left.
    pub fn rest(&mut self) -> &'a [u8] {
        &self.packet[std::mem::replace(&mut self.at, self.packet.len())..]
    }

    /// Reads `length` bytes.
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        let bytes = self.packet[self.at..].get(..length).ok_or(Malformed)?;
        self.at += length;
        Ok(bytes)
    }

    /// Reads `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed)
    }

    /// Reads a byte.
    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    /// Reads a 16-bit number.
    pub fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    /// Reads a 32-bit number.
    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    /// Reads a length byte and that many bytes.
    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        self.u8().and_then(|length| self.bytes(length.into()))
    }

    /// Reads a 16-bit length, and returns a reader for that many bytes that can still follow pointers.
    pub fn sized(&mut self) -> Result<Self, Malformed> {
        let length = self.u16()?;
        let start = self.at;
        self.bytes(length.into())?;
        Ok(Self { packet: &self.packet[..self.at], at: start })
    }

    /// Reads a type, a length and a value: an EDNS option or a DSO TLV.
    pub fn tlv(&mut self) -> Result<(u16, &'a [u8]), Malformed> {
        Ok((self.u16()?, self.sized()?.rest()))
    }

    /// Reads a name, following pointers that lead backwards.
    pub fn name(&mut self) -> Result<Name, Malformed> {
        let mut cursor = self.clone();
        self.skip_name()?;
        let (mut wire, mut length, mut pointers) = ([0; MAX_NAME], 0, 0);
        loop {
            match cursor.u8()? {
                size @ 0..=63 => {
                    let end = length + 1 + usize::from(size);
                    let label = wire.get_mut(length..end).ok_or(Malformed)?;
                    label[0] = size;
                    label[1..].copy_from_slice(cursor.bytes(size.into())?);
                    length = end;
                    if size == 0 {
                        return Ok(Name::from_wire(&wire[..length]));
                    }
                }
                high @ 0xC0.. => {
                    let target = usize::from(u16::from_be_bytes([high & 0x3F, cursor.u8()?]));
                    pointers += 1;
                    if target + 2 >= cursor.at || pointers > MAX_POINTERS {
                        return Err(Malformed);
                    }
                    cursor.at = target;
                }
                _ => return Err(Malformed),
            }
        }
    }

    fn skip_name(&mut self) -> Result<(), Malformed> {
        loop {
            match self.u8()? {
                0 => return Ok(()),
                size @ 1..=63 => self.bytes(size.into())?,
                0xC0.. => return self.u8().map(drop),
                _ => return Err(Malformed),
            };
        }
    }

    /// Reads a name, a type and a class.
    pub fn question(&mut self) -> Result<Asked, Malformed> {
        Ok(Asked { question: Question::new(self.name()?, Type(self.u16()?)), class: self.u16()? })
    }

    /// Steps over a question, however broken its name's pointer is.
    pub fn skip_question(&mut self) -> Result<(), Malformed> {
        self.skip_name()?;
        self.bytes(4).map(drop)
    }

    /// Steps over a record by its RDLENGTH, however broken its contents are.
    pub fn skip_resource(&mut self) -> Result<(), Malformed> {
        self.skip_question()?;
        self.u32()?;
        self.sized().map(drop)
    }

    /// Reads a record with its class and TTL.
    pub fn resource(&mut self) -> Result<Resource, Malformed> {
        let Asked { question: Question { name, rtype }, class } = self.question()?;
        let ttl = self.u32()?;
        Ok(Resource { record: Record::new(name, rtype, self.sized()?.data(rtype)?), class, ttl })
    }

    /// Reads all that is left as data of type `rtype`, with its names expanded.
    pub fn data(&mut self, rtype: Type) -> Result<Data, Malformed> {
        let data = match rtype {
            Type::A => Data::Address(self.array::<4>()?.into()),
            Type::AAAA => Data::Address(self.array::<16>()?.into()),
            Type::PTR | Type::CNAME | Type::NS | Type::DNAME => Data::Name(self.name()?),
            Type::SRV => {
                Data::Srv(Srv { priority: self.u16()?, weight: self.u16()?, port: self.u16()?, target: self.name()? })
            }
            // RFC 6763 §6.1: no strings mean one empty string. iOS hides a service whose TXT has none.
            Type::TXT if self.is_empty() => Data::from_strings([""]),
            _ => {
                let (head, names) = rtype.names_in_data();
                let mut bytes = self.bytes(head)?.to_vec();
                for _ in 0..names {
                    bytes.extend_from_slice(self.name()?.as_wire());
                }
                bytes.extend_from_slice(checked_tail(rtype, self.rest())?);
                Data::Bytes(bytes.into())
            }
        };
        if self.is_empty() { Ok(data) } else { Err(Malformed) }
    }
}

/// The data after the last name, if it is well-formed. Relaying a bad one would make clients drop a whole answer.
fn checked_tail(rtype: Type, tail: &[u8]) -> Result<&[u8], Malformed> {
    let count_strings = || {
        let mut reader = Reader::new(tail);
        std::iter::from_fn(|| (!reader.is_empty()).then(|| reader.string())).try_fold(0, |n, s| s.map(|_| n + 1))
    };
    let well_formed = match rtype {
        Type::TXT => count_strings().is_ok(),
        Type::HINFO => count_strings() == Ok(2),
        Type::NSEC => read_bitmap(tail).is_ok(),
        Type::SOA => tail.len() == 20,
        _ => rtype.names_in_data().1 == 0 || tail.is_empty(),
    };
    if well_formed { Ok(tail) } else { Err(Malformed) }
}
