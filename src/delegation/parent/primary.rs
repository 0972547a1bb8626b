//! Reads and updates the parent zone at its primary. All of it is under TSIG: the DS read there is the root of trust.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use hickory_proto::op::Message as Request;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::request::{query, update};
use super::{Delegation, SignedRequest};
use crate::config::ParentConfig;
use crate::delegation::lookup::records;
use crate::delegation::unix_time;
use crate::net::tcp;
use crate::wire::{Ds, Header, Message, Name, Question, Rcode, Record, Type};

const PATIENCE: Duration = Duration::from_secs(10);
/// The most children that a scan takes from one zone.
const MAX_CHILDREN: usize = 100_000;

pub(super) struct Primary<'a>(pub &'a ParentConfig);

impl Primary<'_> {
    /// The delegation of `child`, and the TTLs for its NS and DS sets. `None` if `zone` has none at that very name.
    pub async fn delegation(&self, zone: &Name, child: &Name) -> Result<Option<(Delegation, [u32; 2])>, String> {
        let referral = self.ask(child, Type::NS).await?;
        let mut servers: BTreeSet<_> = records(&referral, child, Type::NS).into_iter().cloned().collect();
        // An authoritative answer is from the child's own zone, whose side of the cut cannot be told from the parent's.
        if servers.is_empty() || referral.header.has(Header::AA) {
            return Ok(None);
        }
        let glue = referral.additional.iter().map(|it| &it.record);
        servers.extend(glue.filter(|it| it.rtype.is_address() && it.name.is_within(child)).cloned());
        let ds = self.ask(child, Type::DS).await?;
        // The primary may also serve a zone in between, whose child this then is.
        if ds.authority.iter().any(|it| it.record.rtype == Type::SOA && it.record.name != *zone) {
            return Ok(None);
        }
        let ttl = |reply: &Message, rtype| reply.records().find(|it| it.record.rtype == rtype).map(|it| it.ttl);
        let ns_ttl = ttl(&referral, Type::NS).unwrap_or_default();
        let ttls = [ns_ttl, ttl(&ds, Type::DS).unwrap_or(ns_ttl)];
        let ds = records(&ds, child, Type::DS).into_iter().filter_map(|it| Ds::read(&it.data)).collect();
        Ok(Some((Delegation { child: child.clone(), servers, ds }, ttls)))
    }

    /// Replaces the records `old` in `zone` with `new`, provided that the `guard` set is still as it is in `old`.
    pub async fn replace(
        &self,
        zone: &Name,
        guard: &Question,
        old: &BTreeSet<Record>,
        new: &BTreeSet<Record>,
        ttl: u32,
    ) -> Result<(), String> {
        let (_, reply) = self.exchange(update(zone, guard, old, new, ttl)).await?;
        match reply.header.rcode() {
            Rcode::NOERROR => Ok(()),
            rcode => Err(format!("the primary answered the update with {rcode}; may the TSIG key update {zone}?")),
        }
    }

    /// The children of `zone`, by a zone transfer. They are only hints, so just the first message is verified.
    pub async fn children(&self, zone: &Name) -> Result<BTreeSet<Name>, String> {
        let (mut stream, mut message) = self.exchange(query(zone, Type::AXFR)).await?;
        let (mut children, mut soa_count) = (BTreeSet::new(), 0);
        loop {
            if message.header.rcode() != Rcode::NOERROR || message.answers.is_empty() {
                return Err(format!("the primary refuses to transfer {zone} ({})", message.header.rcode()));
            }
            let records = || message.answers.iter().map(|it| &it.record);
            children.extend(records().filter(|it| it.rtype == Type::NS && it.name != *zone).map(|it| it.name.clone()));
            soa_count += records().filter(|it| it.rtype == Type::SOA).count();
            if soa_count >= 2 || children.len() >= MAX_CHILDREN {
                return Ok(children);
            }
            message =
                Message::parse(&self.patiently(tcp::receive(&mut stream)).await?).map_err(|error| error.to_string())?;
        }
    }

    pub async fn ask(&self, name: &Name, rtype: Type) -> Result<Message, String> {
        let (_, reply) = self.exchange(query(name, rtype)).await?;
        match reply.header.rcode() {
            Rcode::NOERROR | Rcode::NXDOMAIN => Ok(reply),
            rcode => Err(format!("the primary {} answered {rcode} for {name} {rtype}", self.0.primary)),
        }
    }

    async fn exchange(&self, request: Request) -> Result<(TcpStream, Message), String> {
        let request = SignedRequest::new(&self.0.tsig, request, unix_time())?;
        let (stream, response) = self
            .patiently(async {
                let mut stream = TcpStream::connect(self.0.primary).await?;
                tcp::send(&mut stream, request.as_wire()).await?;
                tcp::receive(&mut stream).await.map(|response| (stream, response))
            })
            .await?;
        let unfit = |why: &dyn std::fmt::Display| format!("the primary {} is of no use: {why}", self.0.primary);
        request.verify(&response, unix_time()).map_err(|why| unfit(&why))?;
        Ok((stream, Message::parse(&response).map_err(|error| unfit(&error))?))
    }

    async fn patiently<T>(&self, work: impl Future<Output = io::Result<T>>) -> Result<T, String> {
        let result = timeout(PATIENCE, work).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        result.map_err(|error| format!("the primary {} cannot be reached: {error}", self.0.primary))
    }
}
