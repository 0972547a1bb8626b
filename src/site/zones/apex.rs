//! The records that a zone has of its own (RFC 8766 §6).

use super::Zones;
use crate::config::Config;
use crate::wire::{Data, Name, Record, Soa, Srv, Type};

/// RFC 8766 §6.1: serial, refresh, retry, expire and the negative TTL.
const SOA_NUMBERS: [u32; 5] = [0, 7200, 3600, 86400, 10];

/// The proxies that serve the zones, and where.
#[derive(Debug)]
pub(super) struct ZoneServers {
    hostname: Name,
    peers: Vec<Name>,
    contact: Name,
    tls_port: Option<u16>,
    llq_port: Option<u16>,
}

impl ZoneServers {
    pub fn of(config: &Config) -> Self {
        let (hostname, peers, contact) = (config.hostname.clone(), config.peers.clone(), config.contact.clone());
        Self { hostname, peers, contact, tls_port: config.listen.tls_port, llq_port: config.listen.llq_port }
    }
}

impl Zones {
    /// The SOA record of the zone at `apex`.
    pub fn soa(&self, apex: &Name) -> Record {
        let (primary, contact) = (self.servers.hostname.clone(), self.servers.contact.clone());
        Record::new(apex.clone(), Type::SOA, Soa { primary, contact, numbers: SOA_NUMBERS }.into())
    }

    pub(super) fn apex_records(&self, apex: &Name) -> Vec<Record> {
        let servers = [&self.servers.hostname].into_iter().chain(&self.servers.peers);
        let servers = servers.map(|server| Record::new(apex.clone(), Type::NS, Data::Name(server.clone())));
        [self.soa(apex)]
            .into_iter()
            .chain(servers)
            .chain(self.keyring.iter().flat_map(|keys| keys.records(apex)))
            .collect()
    }

    /// The SRV records at `name`, a service of the zone itself. Ours has the best priority and comes first, as Apple's
    /// client uses only the first.
    pub(super) fn zone_service(&self, name: &Name, labels: &[&[u8]]) -> Vec<Record> {
        let port = match &labels.join(&b'.').to_ascii_lowercase()[..] {
            b"_dns-push-tls._tcp" => self.servers.tls_port,
            b"_dns-llq._udp" | b"_dns-llq._tcp" => self.servers.llq_port,
            _ => None,
        };
        let Some(port) = port else { return Vec::new() };
        let servers = [(0, &self.servers.hostname)].into_iter().chain(self.servers.peers.iter().map(|peer| (10, peer)));
        let srv = |(priority, target): (u16, &Name)| Srv { priority, weight: 0, port, target: target.clone() };
        servers.map(|server| Record::new(name.clone(), Type::SRV, Data::Srv(srv(server)))).collect()
    }
}
