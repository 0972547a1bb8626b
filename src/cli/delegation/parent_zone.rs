//! The records for the parent zones.

use super::{Facts, Failure, note, zone_line};
use crate::delegation::key_file::KeyFile;
use crate::dnssec::Keyring;
use crate::server::Identity;
use crate::wire::{Data, Name, Record, Type};
use crate::zone::{Kind, Zone};

impl Facts {
    /// With `parent`, only the records within that zone.
    pub(super) fn parent_zone(&self, parent: Option<&Name>) -> Result<Vec<String>, Failure> {
        if self.config.listen.dns_port != 53 || self.public.is_empty() {
            note("a delegation leads to port 53 of an address that others can reach, where the proxy does not listen");
        }
        if !self.config.peers.is_empty() {
            note("each of `peers` needs address records too; run this there for them");
        }
        let (keyring, tlsa) = self.secrets()?.unzip();
        let delegate = |zone: &Zone| -> Vec<Record> {
            let servers = [&self.config.hostname].into_iter().chain(&self.config.peers);
            let ns = servers.map(|server| Record::new(zone.apex.clone(), Type::NS, Data::Name(server.clone())));
            let anchor = keyring.as_ref().map(Keyring::anchor);
            let ds = anchor.map(|key| Record::new(zone.apex.clone(), Type::DS, key.ds(&zone.apex).data()));
            ns.chain(ds).chain(zone.aliases()).collect()
        };
        let (reverse, forward): (Vec<_>, Vec<_>) =
            self.zones_to_delegate().partition(|zone| matches!(zone.kind, Kind::Reverse(_)));
        let sections = [
            (
                "The zones that linkzone serves, for their parent zone.",
                forward.into_iter().flat_map(delegate).collect(),
            ),
            ("The proxy's addresses, unless its zone has them.", self.glue()),
            ("The key of its DNS Push port, for the same zone.", tlsa.into_iter().flatten().collect()),
            ("What to browse, for the zone of the search domain that DHCP gives clients.", self.enumeration.clone()),
            (
                "The reverse zones, each for the reverse zone above it.",
                reverse.into_iter().flat_map(delegate).collect(),
            ),
        ];
        let mut lines = Vec::new();
        for (title, mut records) in sections {
            records.retain(|record| parent.is_none_or(|parent| record.name.is_within(parent)));
            if !records.is_empty() {
                lines.push(format!("{}; {title}", if lines.is_empty() { "" } else { "\n" }));
                lines.extend(records.iter().map(zone_line));
            }
        }
        Ok(lines)
    }

    /// With DNSSEC, the keys and the TLSA record. Before the proxy's first start they are made here, as it would.
    fn secrets(&self) -> Result<Option<(Keyring, Option<Record>)>, Failure> {
        let config = &self.config;
        if !config.dnssec.enabled {
            return Ok(None);
        }
        let (keyring, _) = KeyFile::new(&config.state_dir).read_or_create()?;
        let Some(tls_port) = config.listen.tls_port else { return Ok(Some((keyring, None))) };
        let pin = Identity::obtain(config)?.pin;
        let name = config.hostname.prepend(&[&format!("_{tls_port}"), "_tcp"]).ok();
        // RFC 7671 §5.1: the server's own certificate (3), by its public key (1), as a SHA-256 digest (1).
        let data = Data::Bytes([&[3, 1, 1], pin.digest()].concat().into());
        Ok(Some((keyring, name.map(|name| Record::new(name, Type::TLSA, data)))))
    }
}
