//! A server's TLSA records (RFC 7671, RFC 7673). Validating them is left to the resolver.

use ring::digest::{SHA256, SHA512, digest};
use rustls::pki_types::CertificateDer;
use rustls::server::ParsedCertificate;

use crate::client::{Data, Error, Name, Question, Resolver, Type};
use crate::wire::{Header, Message};

/// Each one may cost a check of the chain.
const MAX_RECORDS: usize = 16;

/// A TLSA record that we can use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tlsa {
    /// Whether it names an authority (usage 2), and not the server's own certificate (usage 3).
    pub is_authority: bool,
    /// Whether it covers the public key (selector 1), and not the whole certificate.
    is_key: bool,
    matching: u8,
    data: Vec<u8>,
}

impl Tlsa {
    /// `None` for usages 0 and 1, which rest on the system's authorities, and for whatever is unknown.
    pub fn read(data: &Data) -> Option<Self> {
        let [usage @ (2 | 3), selector @ (0 | 1), matching @ 0..=2, data @ ..] = &*data.to_wire() else { return None };
        Some(Self { is_authority: *usage == 2, is_key: *selector == 1, matching: *matching, data: data.to_vec() })
    }

    pub fn matches(&self, certificate: &CertificateDer) -> bool {
        let Ok(key) = ParsedCertificate::try_from(certificate).map(|it| it.subject_public_key_info()) else {
            return false;
        };
        let selected: &[u8] = if self.is_key { &key } else { certificate };
        match self.matching {
            0 => self.data == selected,
            1 => self.data == digest(&SHA256, selected).as_ref(),
            _ => self.data == digest(&SHA512, selected).as_ref(),
        }
    }

    /// The certificate that it holds whole, which a server need not send then (RFC 7671 §5.2.2).
    pub fn certificate(&self) -> Option<CertificateDer<'_>> {
        (!self.is_key && self.matching == 0).then(|| self.data[..].into())
    }
}

/// The usable records of the server at `host` and `port`, of which there is one at least.
pub(super) async fn look_up(resolver: &Resolver, host: &Name, port: u16) -> Result<Vec<Tlsa>, Error> {
    let name = host.prepend(&[&format!("_{port}"), "_tcp"]).map_err(|_| Error::NoTlsa(host.clone()))?;
    let reply = ask_validated(resolver, Question::new(name.clone(), Type::TLSA)).await?;
    let records = reply.answers.iter().filter(|it| it.record.rtype == Type::TLSA);
    let usable: Vec<_> = records.filter_map(|it| Tlsa::read(&it.record.data)).take(MAX_RECORDS).collect();
    if usable.is_empty() { Err(Error::NoTlsa(name)) } else { Ok(usable) }
}

/// A reply that the resolver says it has validated.
pub(super) async fn ask_validated(resolver: &Resolver, question: Question) -> Result<Message, Error> {
    let reply = resolver.clone().with_dnssec(Header::RD | Header::AD).ask(&question).await?;
    if reply.header.has(Header::AD) { Ok(reply) } else { Err(Error::NotValidated(question)) }
}
