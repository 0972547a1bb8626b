//! The look-ups that both ends make.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use crate::client::{Error, Resolver};
use crate::wire::{Header, Message, Name, Question, Record, Type};

/// More would only slow a check down.
pub(super) const MAX_SERVERS: usize = 16;
pub(super) const DNS_PORT: u16 = 53;

/// Asks the authority at `server`, with no recursion and with signatures.
pub(super) async fn ask_directly(server: SocketAddr, name: &Name, rtype: Type) -> Result<Message, Error> {
    Resolver::new(vec![server]).with_dnssec(0).ask(&Question::new(name.clone(), rtype)).await
}

/// Like [`ask_directly`], but a reply that is not authoritative is an error.
pub(super) async fn ask_authority(server: SocketAddr, name: &Name, rtype: Type) -> Result<Message, String> {
    let reply = ask_directly(server, name, rtype).await.map_err(|error| error.to_string())?;
    Some(reply).filter(|it| it.header.has(Header::AA)).ok_or_else(|| format!("{server} is no authority for {name}"))
}

/// The records of `rtype` at `name`, from any section.
pub(super) fn records<'a>(reply: &'a Message, name: &Name, rtype: Type) -> Vec<&'a Record> {
    reply.records().map(|it| &it.record).filter(|it| it.rtype == rtype && it.name == *name).collect()
}

/// The name servers of `zone` in an answer or a referral.
pub(super) fn name_servers(reply: &Message, zone: &Name) -> BTreeSet<Name> {
    records(reply, zone, Type::NS).into_iter().filter_map(|it| it.data.target().cloned()).collect()
}

/// The addresses of `host`, IPv4 first.
pub(super) async fn addresses(resolver: &Resolver, host: &Name) -> Vec<IpAddr> {
    let [v4, v6] = [Type::A, Type::AAAA].map(|rtype| Question::new(host.clone(), rtype));
    let (v4, v6) = tokio::join!(resolver.ask(&v4), resolver.ask(&v6));
    let answers = v4.iter().chain(&v6).flat_map(|reply| &reply.answers);
    answers.filter_map(|it| it.record.data.as_address()).take(MAX_SERVERS).collect()
}
