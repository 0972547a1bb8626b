//! The OPT pseudo-record (RFC 6891).

use super::{MAX_DATAGRAM, Malformed, Reader, Resource, Type};

/// What an OPT record says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edns {
    /// The largest UDP payload that the sender takes.
    pub payload: u16,
    /// The response code's upper bits.
    pub extended_rcode: u8,
    /// The EDNS version; 0 is the only one.
    pub version: u8,
    /// The DO bit: the sender wants signatures.
    pub dnssec_ok: bool,
    /// Code and data of each option, in order.
    pub options: Vec<(u16, Vec<u8>)>,
}

impl Default for Edns {
    fn default() -> Self {
        Self { payload: MAX_DATAGRAM as u16, extended_rcode: 0, version: 0, dnssec_ok: false, options: Vec::new() }
    }
}

impl Edns {
    /// The option code of edns-tcp-keepalive (RFC 7828).
    pub const TCP_KEEPALIVE: u16 = 11;
    /// The option code of padding (RFC 7830).
    pub const PADDING: u16 = 12;

    /// Whether there is an option with `code`.
    pub fn has(&self, code: u16) -> bool {
        self.options.iter().any(|(other, _)| *other == code)
    }

    pub(super) fn from_resource(opt: &Resource) -> Result<Self, Malformed> {
        if opt.record.name.labels().next().is_some() {
            return Err(Malformed);
        }
        let (data, mut options) = (opt.record.data.to_wire(), Vec::new());
        let mut reader = Reader::new(&data);
        while !reader.is_empty() {
            let (code, value) = reader.tlv()?;
            options.push((code, value.to_vec()));
        }
        let [extended_rcode, version, flags, _] = opt.ttl.to_be_bytes();
        Ok(Self { payload: opt.class, extended_rcode, version, dnssec_ok: flags & 0x80 != 0, options })
    }

    /// The length of the whole record on the wire.
    pub(super) fn length(&self) -> usize {
        11 + self.options.iter().map(|(_, value)| 4 + value.len()).sum::<usize>()
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.push(0);
        out.extend([Type::OPT.0, self.payload].map(u16::to_be_bytes).as_flattened());
        out.extend([self.extended_rcode, self.version, u8::from(self.dnssec_ok) << 7, 0]);
        out.extend(((self.length() - 11) as u16).to_be_bytes());
        for (code, value) in &self.options {
            out.extend([*code, value.len() as u16].map(u16::to_be_bytes).as_flattened());
            out.extend(value);
        }
    }
}
