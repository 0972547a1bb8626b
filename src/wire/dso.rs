//! DNS Stateful Operations (RFC 8490), with the TLVs of DNS Push (RFC 8765).

use std::time::Duration;

use super::{
    Asked, CLASS_ANY, CLASS_IN, Header, Malformed, Name, Opcode, Question, Reader, Record, Section, Type, Writer,
};

/// RFC 8765 §6.3.1: the TTL that removes one record. LLQ uses the same.
pub const TTL_REMOVE: u32 = 0xFFFF_FFFF;
const TTL_REMOVE_ALL: u32 = 0xFFFF_FFFE;
/// RFC 8467 §4.1.
pub(super) const PADDING_BLOCK: usize = 468;

/// A DSO message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dso {
    /// The ID is zero in a unidirectional message.
    pub header: Header,
    /// The first of a request is its primary TLV.
    pub tlvs: Vec<Tlv>,
}

/// One operation or parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tlv {
    /// The session's timers (RFC 8490 §7.1).
    Keepalive {
        /// How long a session may last with no operation.
        inactivity: Duration,
        /// How long it may go with no message.
        interval: Duration,
    },
    /// How long to stay away (RFC 8490 §7.2).
    RetryDelay(Duration),
    /// Filler (RFC 8490 §7.3). When written, it must be last, and fills the message's block.
    Padding,
    /// Starts a subscription.
    Subscribe(Asked),
    /// Changes to subscribed records. They are written by [`push_messages`].
    Push(Vec<Notification>),
    /// Ends the subscription that was made with this message ID.
    Unsubscribe(u16),
    /// Ends a subscription as Apple's client does.
    UnsubscribeQuestion(Asked),
    /// Disputes a record. Apple puts a length before the data and the RFC does not, so the bytes may have two readings.
    /// With none, the record is not of the Internet class. The first is written, as the RFC has it.
    Reconfirm(Vec<Record>),
    /// A type that we do not know.
    Unknown(u16),
    /// A type that we know, with data that do not fit it.
    Broken(u16),
}

/// One change in a PUSH.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notification {
    /// A record is there, with this TTL.
    Add(Record, u32),
    /// A record is gone.
    Remove(Record),
    /// Every record that matches is gone.
    RemoveAll(Question),
}

impl Tlv {
    /// The type code of [`Tlv::Keepalive`].
    pub const KEEPALIVE: u16 = 1;
    const RETRY_DELAY: u16 = 2;
    const PADDING: u16 = 3;
    /// The type code of [`Tlv::Subscribe`].
    pub const SUBSCRIBE: u16 = 0x40;
    const PUSH: u16 = 0x41;
    const UNSUBSCRIBE: u16 = 0x42;
    const RECONFIRM: u16 = 0x43;

    fn read(code: u16, mut data: Reader) -> Result<Self, Malformed> {
        let millis = |data: &mut Reader| data.u32().map(|ms| Duration::from_millis(ms.into()));
        let tlv = match code {
            Self::KEEPALIVE => Self::Keepalive { inactivity: millis(&mut data)?, interval: millis(&mut data)? },
            Self::RETRY_DELAY => Self::RetryDelay(millis(&mut data)?),
            Self::PADDING => return Ok(Self::Padding),
            Self::SUBSCRIBE => Self::Subscribe(data.question()?),
            Self::PUSH => Self::Push(read_notifications(&mut data)?),
            Self::UNSUBSCRIBE if data.clone().rest().len() == 2 => Self::Unsubscribe(data.u16()?),
            Self::UNSUBSCRIBE => Self::UnsubscribeQuestion(data.question()?),
            Self::RECONFIRM => return read_dispute(data).map(Self::Reconfirm),
            _ => return Ok(Self::Unknown(code)),
        };
        if data.is_empty() { Ok(tlv) } else { Err(Malformed) }
    }

    /// The type code and the data, for a TLV that starts at `offset`.
    fn write(&self, offset: usize) -> (u16, Vec<u8>) {
        let millis = |time: &Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX).to_be_bytes();
        let question = |name: &Name, rtype: Type, class: u16| {
            [name.as_wire(), &rtype.0.to_be_bytes(), &class.to_be_bytes()].concat()
        };
        match self {
            Self::Keepalive { inactivity, interval } => (Self::KEEPALIVE, [inactivity, interval].map(millis).concat()),
            Self::RetryDelay(delay) => (Self::RETRY_DELAY, millis(delay).into()),
            Self::Padding => (Self::PADDING, vec![0; (offset + 4).next_multiple_of(PADDING_BLOCK) - (offset + 4)]),
            Self::Subscribe(it) => (Self::SUBSCRIBE, question(&it.question.name, it.question.rtype, it.class)),
            Self::Push(_) => (Self::PUSH, Vec::new()),
            Self::Unsubscribe(id) => (Self::UNSUBSCRIBE, id.to_be_bytes().into()),
            Self::UnsubscribeQuestion(it) => {
                (Self::UNSUBSCRIBE, question(&it.question.name, it.question.rtype, it.class))
            }
            Self::Reconfirm(readings) => {
                let data = readings.first().map(|record| write_dispute(record, offset + 4));
                (Self::RECONFIRM, data.unwrap_or_default())
            }
            Self::Unknown(code) | Self::Broken(code) => (*code, Vec::new()),
        }
    }
}

impl Dso {
    /// A request, or with `id` zero a unidirectional message.
    pub fn new(id: u16, primary: Tlv) -> Self {
        Self { header: Header::new(id, Opcode::DSO), tlvs: vec![primary] }
    }

    /// Reads a message whose opcode is DSO. It fails if a count is set or a TLV runs past the end.
    pub fn parse(message: &[u8]) -> Result<Self, Malformed> {
        let (header, mut reader) = (Header::of(message).ok_or(Malformed)?, Reader::new(message));
        if reader.bytes(Header::LENGTH)?[4..] != [0; 8] {
            return Err(Malformed);
        }
        let mut tlvs = Vec::new();
        while !reader.is_empty() {
            let code = reader.u16()?;
            tlvs.push(Tlv::read(code, reader.sized()?).unwrap_or(Tlv::Broken(code)));
        }
        Ok(Self { header, tlvs })
    }

    /// The wire form.
    pub fn to_wire(&self) -> Vec<u8> {
        let mut bytes = Writer::new(self.header, Header::LENGTH).finish();
        for tlv in &self.tlvs {
            let (code, data) = tlv.write(bytes.len());
            bytes.extend([code, data.len() as u16].map(u16::to_be_bytes).as_flattened());
            bytes.extend(data);
        }
        bytes
    }
}

/// PUSH messages of at most `limit` bytes for `changes`: records, each with its TTL or [`TTL_REMOVE`]. A record that
/// fits in no message is left out.
pub fn push_messages<'a>(changes: impl IntoIterator<Item = (&'a Record, u32)>, limit: usize) -> Vec<Vec<u8>> {
    const START: usize = Header::LENGTH + 4;
    let new_message = || Writer::new(Header::new(0, Opcode::DSO), limit).compressing_all().skipping(4);
    let mut writers: Vec<Writer> = Vec::new();
    for (record, ttl) in changes {
        if !writers.last_mut().is_some_and(|writer| writer.record(Section::Answer, record, ttl)) {
            let mut writer = new_message();
            writers.extend(writer.record(Section::Answer, record, ttl).then_some(writer));
        }
    }
    let finish = |writer: Writer| {
        let mut bytes = writer.finish();
        let counts_and_tlv = [0, 0, 0, 0, Tlv::PUSH, (bytes.len() - START) as u16].map(u16::to_be_bytes);
        bytes[4..START].copy_from_slice(counts_and_tlv.as_flattened());
        bytes
    };
    writers.into_iter().map(finish).collect()
}

/// RFC 8765 §6.3.1. What it calls fatal is an error here; other classes and meaningless TTLs are passed over.
fn read_notifications(reader: &mut Reader) -> Result<Vec<Notification>, Malformed> {
    let mut notifications = Vec::new();
    loop {
        let (Asked { mut question, class }, ttl, mut data) = (reader.question()?, reader.u32()?, reader.sized()?);
        let is_single = ttl == TTL_REMOVE || ttl <= i32::MAX as u32;
        match (ttl, class) {
            (TTL_REMOVE_ALL, _) if !data.is_empty() => return Err(Malformed),
            _ if is_single && (question.rtype == Type::ANY || class == CLASS_ANY) => return Err(Malformed),
            (TTL_REMOVE_ALL, CLASS_IN | CLASS_ANY) => {
                question.rtype = if class == CLASS_ANY { Type::ANY } else { question.rtype };
                notifications.push(Notification::RemoveAll(question));
            }
            (_, CLASS_IN) if is_single => {
                let record = Record::new(question.name, question.rtype, data.data(question.rtype)?);
                let add = ttl != TTL_REMOVE;
                notifications.push(if add { Notification::Add(record, ttl) } else { Notification::Remove(record) });
            }
            _ => {}
        }
        if reader.is_empty() {
            return Ok(notifications);
        }
    }
}

/// RFC 8765 §6.5.1: the record with no TTL and no length, compressed for a place at `offset` in its message.
fn write_dispute(record: &Record, offset: usize) -> Vec<u8> {
    let mut writer = Writer::new(Header::default(), usize::MAX).compressing_all().skipping(offset - Header::LENGTH);
    writer.question(&record.question(), CLASS_IN);
    writer.data(record.rtype, &record.data);
    writer.finish().split_off(offset)
}

fn read_dispute(mut reader: Reader) -> Result<Vec<Record>, Malformed> {
    let Asked { question, class } = reader.question()?;
    if class != CLASS_IN {
        return Ok(Vec::new());
    }
    let mut after = reader.clone();
    let sized = after.sized().ok().filter(|_| after.is_empty());
    let readings = [Some(reader), sized].into_iter().flatten().filter_map(|mut it| it.data(question.rtype).ok());
    let records: Vec<_> = readings.map(|data| Record::new(question.name.clone(), question.rtype, data)).collect();
    if records.is_empty() { Err(Malformed) } else { Ok(records) }
}
