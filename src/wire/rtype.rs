//! Record types.

use std::fmt;
use std::str::FromStr;

/// A record type, or in a question a kind of records. Its text form is the mnemonic, or `TYPE65280`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Type(pub u16);

macro_rules! types {
    ($($name:ident = $code:literal,)*) => {
        impl Type {
            $(#[doc = concat!("Type ", $code, ".")] pub const $name: Self = Self($code);)*
        }

        const MNEMONICS: &[(Type, &str)] = &[$((Type::$name, stringify!($name)),)*];
    };
}

types! {
    A = 1, NS = 2, CNAME = 5, SOA = 6, NULL = 10, PTR = 12, HINFO = 13, MX = 15, TXT = 16, RP = 17, AFSDB = 18,
    RT = 21, KEY = 25, PX = 26, AAAA = 28, SRV = 33, KX = 36, DNAME = 39, OPT = 41, DS = 43, RRSIG = 46, NSEC = 47,
    DNSKEY = 48, NSEC3 = 50, NSEC3PARAM = 51, TLSA = 52, CDS = 59, CDNSKEY = 60, CSYNC = 62, SVCB = 64, HTTPS = 65,
    DSYNC = 66, TSIG = 250, IXFR = 251, AXFR = 252, ANY = 255,
}

impl Type {
    /// Whether records of this type are data, not a part of the protocol or a kind of question (RFC 6895 §3.1).
    pub fn is_data(self) -> bool {
        !matches!(self.0, 0 | 41 | 128..=255)
    }

    /// Whether this is A or AAAA.
    pub fn is_address(self) -> bool {
        matches!(self, Self::A | Self::AAAA)
    }

    /// Where names lie in the data: after how many bytes, and how many in a row. These are the types whose names may
    /// come compressed (RFC 6762 §18.14).
    pub(super) fn names_in_data(self) -> (usize, usize) {
        match self {
            Self::NS | Self::CNAME | Self::PTR | Self::DNAME | Self::NSEC => (0, 1),
            Self::SOA | Self::RP => (0, 2),
            Self::MX | Self::AFSDB | Self::RT | Self::KX => (2, 1),
            Self::PX => (2, 2),
            Self::SRV => (6, 1),
            _ => (0, 0),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match MNEMONICS.iter().find(|(rtype, _)| rtype == self) {
            Some((_, mnemonic)) => f.pad(mnemonic),
            None => f.pad(&format!("TYPE{}", self.0)),
        }
    }
}

impl fmt::Debug for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Type {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let upper = text.to_ascii_uppercase();
        let known = MNEMONICS.iter().find(|(_, mnemonic)| *mnemonic == upper).map(|&(rtype, _)| rtype);
        known
            .or_else(|| upper.strip_prefix("TYPE")?.parse().ok().map(Self))
            .ok_or_else(|| format!("{text:?} is no record type; try PTR, SRV, TXT, A, AAAA, ANY or TYPE65"))
    }
}
