//! The EDNS option of Long-Lived Queries (RFC 8764).

use super::{Edns, Malformed, Reader};

/// What a message says about one of its questions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Llq {
    /// The protocol's version, [`Llq::VERSION`].
    pub version: u16,
    /// [`Llq::SETUP`], [`Llq::REFRESH`] or [`Llq::EVENT`].
    pub opcode: u16,
    /// An error code. In a request over TCP, Apple's client puts its UDP port for events here.
    pub error: u16,
    /// The LLQ's ID; zero in a first request.
    pub id: u64,
    /// The lease in seconds, or with [`Llq::SERV_FULL`] the time to stay away.
    pub lease: u32,
}

impl Llq {
    /// The option code.
    pub const OPTION: u16 = 1;
    /// The only version.
    pub const VERSION: u16 = 1;

    /// Any of the four messages of the handshake.
    pub const SETUP: u16 = 1;
    /// Extends a lease or, with zero, ends it.
    pub const REFRESH: u16 = 2;
    /// A change, or its acknowledgment.
    pub const EVENT: u16 = 3;

    /// Success.
    pub const NO_ERROR: u16 = 0;
    /// The server has no room.
    pub const SERV_FULL: u16 = 1;
    /// The records do not change.
    pub const STATIC: u16 = 2;
    /// The request is malformed.
    pub const FORMAT_ERR: u16 = 3;
    /// The server knows no such LLQ.
    pub const NO_SUCH_LLQ: u16 = 4;
    /// The server does not speak that version.
    pub const BAD_VERS: u16 = 5;
    /// Any other failure.
    pub const UNKNOWN_ERR: u16 = 6;

    /// An option with no error.
    pub fn new(opcode: u16, id: u64, lease: u32) -> Self {
        Self { version: Self::VERSION, opcode, error: Self::NO_ERROR, id, lease }
    }

    /// Each LLQ option of `edns`, in order. Of one in another version, only that is read.
    pub fn all_in(edns: &Edns) -> impl Iterator<Item = Result<Self, Malformed>> {
        edns.options.iter().filter(|(code, _)| *code == Self::OPTION).map(|(_, data)| {
            let mut reader = Reader::new(data);
            let version = reader.u16()?;
            if version != Self::VERSION {
                return Ok(Self { version, ..Self::new(reader.u16().unwrap_or(Self::SETUP), 0, 0) });
            }
            let (opcode, error, id) = (reader.u16()?, reader.u16()?, u64::from_be_bytes(reader.array()?));
            Some(Self { version, opcode, error, id, lease: reader.u32()? })
                .filter(|_| reader.is_empty())
                .ok_or(Malformed)
        })
    }

    /// An OPT record with `options` and nothing else: Apple's client reads only the first option that it knows.
    pub fn edns(options: impl IntoIterator<Item = Self>) -> Edns {
        let write = |it: Self| {
            let words = [it.version, it.opcode, it.error].map(u16::to_be_bytes);
            (Self::OPTION, [words.as_flattened(), &it.id.to_be_bytes(), &it.lease.to_be_bytes()].concat())
        };
        Edns { options: options.into_iter().map(write).collect(), ..Edns::default() }
    }
}
