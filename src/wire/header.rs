//! The first four bytes of a message.

use std::fmt;

/// A message's ID and flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Matches a response to its request.
    pub id: u16,
    /// The flag bits, opcode and response code, as on the wire.
    pub flags: u16,
}

/// The kind of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opcode(pub u8);

impl Opcode {
    /// An ordinary query.
    pub const QUERY: Self = Self(0);
    /// Tells that something has changed (RFC 1996).
    pub const NOTIFY: Self = Self(4);
    /// A stateful operation (RFC 8490).
    pub const DSO: Self = Self(6);
}

/// A response code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rcode(pub u8);

impl Rcode {
    /// Success.
    pub const NOERROR: Self = Self(0);
    /// The request is malformed.
    pub const FORMERR: Self = Self(1);
    /// The server cannot answer now.
    pub const SERVFAIL: Self = Self(2);
    /// The name does not exist.
    pub const NXDOMAIN: Self = Self(3);
    /// The server does not do that.
    pub const NOTIMP: Self = Self(4);
    /// The server will not do that.
    pub const REFUSED: Self = Self(5);
    /// The server is not the authority for the name.
    pub const NOTAUTH: Self = Self(9);
    /// The server does not know the DSO type.
    pub const DSOTYPENI: Self = Self(11);
    /// The server does not know the EDNS version. Its upper bits travel in the OPT record.
    pub const BADVERS: Self = Self(16);
}

impl Header {
    /// The length of a header with its four counts.
    pub const LENGTH: usize = 12;
    /// The message is a response.
    pub const QR: u16 = 0x8000;
    /// The answer is authoritative.
    pub const AA: u16 = 0x0400;
    /// The message is truncated.
    pub const TC: u16 = 0x0200;
    /// Recursion is desired.
    pub const RD: u16 = 0x0100;
    /// Recursion is available.
    pub const RA: u16 = 0x0080;
    /// The resolver validated the data.
    pub const AD: u16 = 0x0020;
    /// The resolver is not to validate.
    pub const CD: u16 = 0x0010;
    const OPCODE: u16 = 0x7800;

    /// The header of a request.
    pub fn new(id: u16, opcode: Opcode) -> Self {
        Self { id, flags: u16::from(opcode.0 & 0xF) << 11 }
    }

    /// The header of `packet`, if it is long enough to be a message.
    pub fn of(packet: &[u8]) -> Option<Self> {
        let &[a, b, c, d, ..] = packet.first_chunk::<{ Self::LENGTH }>()?;
        Some(Self { id: u16::from_be_bytes([a, b]), flags: u16::from_be_bytes([c, d]) })
    }

    /// The header of a response to this request.
    pub fn reply(self, rcode: Rcode) -> Self {
        self.with_only(Self::OPCODE | Self::RD | Self::CD).with(Self::QR | u16::from(rcode.0 & 0xF))
    }

    /// This header with `flags` set too.
    pub fn with(self, flags: u16) -> Self {
        Self { flags: self.flags | flags, ..self }
    }

    /// This header with all but `flags` cleared.
    pub fn with_only(self, flags: u16) -> Self {
        Self { flags: self.flags & flags, ..self }
    }

    /// Whether `flag` is set.
    pub fn has(self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// The kind of message.
    pub fn opcode(self) -> Opcode {
        Opcode(((self.flags & Self::OPCODE) >> 11) as u8)
    }

    /// The response code's four low bits.
    pub fn rcode(self) -> Rcode {
        Rcode((self.flags & 0xF) as u8)
    }
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::NOERROR => "NOERROR",
            Self::FORMERR => "FORMERR",
            Self::SERVFAIL => "SERVFAIL",
            Self::NXDOMAIN => "NXDOMAIN",
            Self::NOTIMP => "NOTIMP",
            Self::REFUSED => "REFUSED",
            Self::NOTAUTH => "NOTAUTH",
            Self::DSOTYPENI => "DSOTYPENI",
            Self::BADVERS => "BADVERS",
            Self(code) => return write!(f, "RCODE{code}"),
        })
    }
}
