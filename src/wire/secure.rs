//! The data of the records that secure and maintain a delegation.

use std::fmt;
use std::str::FromStr;

use super::nsec::{read_bitmap, write_bitmap};
use super::{Data, Malformed, Name, Reader, Type};

/// A zone's public key: DNSKEY and CDNSKEY (RFC 4034 §2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dnskey {
    /// [`Dnskey::ZONE`] and others.
    pub flags: u16,
    /// The signing algorithm.
    pub algorithm: u8,
    /// The key, in that algorithm's form.
    pub key: Vec<u8>,
}

/// The digest of a key: DS and CDS (RFC 4034 §5).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ds {
    /// The key's tag.
    pub tag: u16,
    /// The key's algorithm.
    pub algorithm: u8,
    /// The kind of digest.
    pub digest_type: u8,
    /// The digest.
    pub digest: Vec<u8>,
}

/// A signature (RFC 4034 §3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rrsig {
    /// The type of the signed set.
    pub covered: Type,
    /// The key's algorithm.
    pub algorithm: u8,
    /// The labels of the owner, less a leading `*`.
    pub labels: u8,
    /// The TTL that was signed.
    pub ttl: u32,
    /// The end of its validity, in Unix time.
    pub expiration: u32,
    /// The start of it.
    pub inception: u32,
    /// The key's tag.
    pub tag: u16,
    /// The zone.
    pub signer: Name,
    /// The signature itself.
    pub signature: Vec<u8>,
}

/// Asks the parent to copy records from the child (RFC 7477).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Csync {
    /// With [`Csync::SOA_MINIMUM`], the least serial to act on.
    pub serial: u32,
    /// [`Csync::IMMEDIATE`] and [`Csync::SOA_MINIMUM`].
    pub flags: u16,
    /// The types to copy.
    pub types: Vec<Type>,
}

/// Where a parent wants to be notified (RFC 9859 §2). The text form is `CDS NOTIFY 5359 ns.example.com.`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dsync {
    /// The kind of notification: CDS or CSYNC.
    pub rtype: Type,
    /// How: [`Dsync::NOTIFY`].
    pub scheme: u8,
    /// The port.
    pub port: u16,
    /// The host.
    pub target: Name,
}

/// Reads all of `data` with `read`.
fn read<T>(data: &Data, read: impl FnOnce(&mut Reader) -> Result<T, Malformed>) -> Option<T> {
    let wire = data.to_wire();
    let mut reader = Reader::new(&wire);
    read(&mut reader).ok().filter(|_| reader.is_empty())
}

fn write(parts: &[&[u8]]) -> Data {
    Data::Bytes(parts.concat().into())
}

impl Dnskey {
    /// The key signs a zone.
    pub const ZONE: u16 = 0x0100;
    /// The key is no longer to be used (RFC 5011).
    pub const REVOKED: u16 = 0x0080;
    /// The key is meant for a DS.
    pub const ENTRY_POINT: u16 = 0x0001;
    const PROTOCOL: u8 = 3;

    /// Reads `data`.
    pub fn read(data: &Data) -> Option<Self> {
        read(data, |it| match (it.u16()?, it.u8()?, it.u8()?) {
            (flags, Self::PROTOCOL, algorithm) => Ok(Self { flags, algorithm, key: it.rest().to_vec() }),
            _ => Err(Malformed),
        })
    }

    /// As a record's data.
    pub fn data(&self) -> Data {
        write(&[&self.flags.to_be_bytes(), &[Self::PROTOCOL, self.algorithm], &self.key])
    }

    /// RFC 4034 appendix B.
    pub fn tag(&self) -> u16 {
        let word = |pair: &[u8]| u64::from(pair[0]) << 8 | pair.get(1).map_or(0, |&low| low.into());
        let sum: u64 = self.data().to_wire().chunks(2).map(word).sum();
        (sum + (sum >> 16)) as u16
    }
}

impl Ds {
    /// Reads `data`.
    pub fn read(data: &Data) -> Option<Self> {
        read(data, |it| {
            Ok(Self { tag: it.u16()?, algorithm: it.u8()?, digest_type: it.u8()?, digest: it.rest().to_vec() })
        })
    }

    /// As a record's data.
    pub fn data(&self) -> Data {
        write(&[&self.tag.to_be_bytes(), &[self.algorithm, self.digest_type], &self.digest])
    }
}

impl Rrsig {
    /// Reads `data`.
    pub fn read(data: &Data) -> Option<Self> {
        read(data, |it| {
            let (covered, algorithm, labels) = (Type(it.u16()?), it.u8()?, it.u8()?);
            let (ttl, expiration, inception, tag, signer) = (it.u32()?, it.u32()?, it.u32()?, it.u16()?, it.name()?);
            Ok(Self {
                covered,
                algorithm,
                labels,
                ttl,
                expiration,
                inception,
                tag,
                signer,
                signature: it.rest().to_vec(),
            })
        })
    }

    /// As a record's data.
    pub fn data(&self) -> Data {
        let times = [self.ttl, self.expiration, self.inception].map(u32::to_be_bytes);
        let (covered, tag) = (self.covered.0.to_be_bytes(), self.tag.to_be_bytes());
        write(&[
            &covered,
            &[self.algorithm, self.labels],
            times.as_flattened(),
            &tag,
            self.signer.as_wire(),
            &self.signature,
        ])
    }
}

impl Csync {
    /// The parent need not wait for anyone's approval.
    pub const IMMEDIATE: u16 = 1;
    /// The serial counts.
    pub const SOA_MINIMUM: u16 = 2;

    /// Reads `data`.
    pub fn read(data: &Data) -> Option<Self> {
        read(data, |it| Ok(Self { serial: it.u32()?, flags: it.u16()?, types: read_bitmap(it.rest())? }))
    }

    /// As a record's data.
    pub fn data(&self) -> Data {
        write(&[&self.serial.to_be_bytes(), &self.flags.to_be_bytes(), &write_bitmap(self.types.iter().copied())])
    }
}

impl Dsync {
    /// The scheme of a NOTIFY message.
    pub const NOTIFY: u8 = 1;

    /// Reads `data`.
    pub fn read(data: &Data) -> Option<Self> {
        read(data, |it| Ok(Self { rtype: Type(it.u16()?), scheme: it.u8()?, port: it.u16()?, target: it.name()? }))
    }

    /// As a record's data.
    pub fn data(&self) -> Data {
        write(&[&self.rtype.0.to_be_bytes(), &[self.scheme], &self.port.to_be_bytes(), self.target.as_wire()])
    }
}

impl fmt::Display for Dsync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.scheme == Self::NOTIFY { "NOTIFY".to_owned() } else { self.scheme.to_string() };
        write!(f, "{} {scheme} {} {}", self.rtype, self.port, self.target)
    }
}

impl FromStr for Dsync {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let [rtype, scheme, port, target] = text.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(Malformed);
        };
        let scheme = if scheme.eq_ignore_ascii_case("NOTIFY") { Some(Self::NOTIFY) } else { scheme.parse().ok() };
        let dsync = || {
            Some(Self {
                rtype: rtype.parse().ok()?,
                scheme: scheme?,
                port: port.parse().ok()?,
                target: target.parse().ok()?,
            })
        };
        dsync().ok_or(Malformed)
    }
}

/// The data as `dig` writes it, for the types that have a text form here.
pub(super) fn text(rtype: Type, data: &Data) -> Option<String> {
    match (rtype, &*data.to_wire()) {
        (Type::DS | Type::CDS, _) => {
            Ds::read(data).map(|it| format!("{} {} {} {}", it.tag, it.algorithm, it.digest_type, hex(&it.digest)))
        }
        (Type::TLSA, [usage, selector, matching, rest @ ..]) => {
            Some(format!("{usage} {selector} {matching} {}", hex(rest)))
        }
        (Type::DSYNC, _) => Dsync::read(data).map(|it| it.to_string()),
        _ => None,
    }
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}
