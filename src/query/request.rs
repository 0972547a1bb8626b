//! What a query asks for, and in which form it wants the reply.

use crate::exchange::Route;
use crate::wire::{
    Asked, CLASS_ANY, CLASS_IN, Edns, Header, MAX_DATAGRAM, MAX_MESSAGE, Message, Opcode, Question, Rcode, Type, Writer,
};

/// RFC 1035 §2.3.4.
const CLASSIC_DATAGRAM: usize = 512;

/// What a reply needs to know of its query.
#[derive(Clone, Debug)]
pub(super) struct Request {
    pub route: Route,
    pub id: u16,
    pub form: ReplyShape,
}

/// Requests of equal form get the same bytes, but for the ID.
#[derive(Clone, Debug)]
pub(super) struct ReplyShape {
    pub asked: Option<Asked>,
    flags: u16,
    /// The OPT record of the reply.
    edns: Option<Edns>,
    limit: usize,
}

impl Request {
    /// The request in `message`, with its question or else the error that it must get.
    pub fn new(route: Route, message: &Message) -> (Self, Result<Question, Rcode>) {
        let asked = if let [asked] = &message.questions[..] { Some(asked.clone()) } else { None };
        let payload = message.edns.as_ref().map_or(0, |edns| edns.payload.into());
        let limit = if route.stream.is_some() { MAX_MESSAGE } else { payload.clamp(CLASSIC_DATAGRAM, MAX_DATAGRAM) };
        let edns = message.edns.as_ref().map(|edns| {
            let padding = (route.secure && edns.has(Edns::PADDING)).then(|| (Edns::PADDING, Vec::new()));
            Edns { dnssec_ok: edns.dnssec_ok, options: padding.into_iter().collect(), ..Edns::default() }
        });
        let Header { id, flags } = message.header.reply(Rcode::NOERROR);
        (Self { route, id, form: ReplyShape { asked, flags, edns, limit } }, question_of(message))
    }

    /// Whether the query has an OPT record.
    pub fn has_edns(&self) -> bool {
        self.form.edns.is_some()
    }

    /// Whether the client wants signatures.
    pub fn is_dnssec_ok(&self) -> bool {
        self.form.edns.as_ref().is_some_and(|edns| edns.dnssec_ok)
    }

    /// The reply that only sends the client to TCP.
    pub fn truncated(&self) -> Vec<u8> {
        self.truncating_writer().finish()
    }

    /// A reply that has the TC bit, and no records yet.
    pub fn truncating_writer(&self) -> Writer {
        let mut writer = self.writer(Rcode::NOERROR);
        writer.set(Header::AA | Header::TC);
        writer
    }

    /// A reply with no records yet.
    pub fn writer(&self, rcode: Rcode) -> Writer {
        let ReplyShape { asked, flags, edns, limit } = &self.form;
        let edns = edns.clone().map(|edns| Edns { extended_rcode: rcode.0 >> 4, ..edns });
        let mut writer = Writer::new(Header { id: self.id, flags: *flags }.reply(rcode), *limit).with_edns(edns);
        if let Some(asked) = asked {
            writer.question(&asked.question, asked.class);
        }
        writer
    }
}

/// The one question of `message`, if it is one that a zone can answer.
fn question_of(message: &Message) -> Result<Question, Rcode> {
    if message.header.opcode() != Opcode::QUERY {
        return Err(Rcode::NOTIMP);
    }
    if message.damaged > 0 {
        return Err(Rcode::FORMERR);
    }
    if message.edns.as_ref().is_some_and(|edns| edns.version > 0) {
        return Err(Rcode::BADVERS);
    }
    let [Asked { question, class }] = &message.questions[..] else { return Err(Rcode::FORMERR) };
    if !matches!(*class, CLASS_IN | CLASS_ANY) {
        return Err(Rcode::REFUSED);
    }
    match question.rtype {
        // RFC 8766 §6.1: there is no zone to transfer.
        Type::AXFR | Type::IXFR => Err(Rcode::REFUSED),
        Type::OPT => Err(Rcode::FORMERR),
        rtype if rtype == Type::ANY || rtype.is_data() => Ok(question.clone()),
        _ => Err(Rcode::NOTIMP),
    }
}

impl ReplyShape {
    /// The name in the letter case asked, which resolvers check in the reply.
    fn spelling(&self) -> Option<&[u8]> {
        self.asked.as_ref().map(|asked| asked.question.name.as_wire())
    }
}

impl PartialEq for ReplyShape {
    fn eq(&self, other: &Self) -> bool {
        (self.spelling(), &self.asked, self.flags, &self.edns, self.limit)
            == (other.spelling(), &other.asked, other.flags, &other.edns, other.limit)
    }
}
