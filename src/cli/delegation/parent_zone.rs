//! The records for the parent zones.

use super::sets::{ALIASES, zone_lines};
use super::{DelegationFacts, Failure, note};
use crate::cli::resolvers::{BIND_MAX_SET, BIND_OPTION};
use crate::delegation::key_file::KeyFile;
use crate::dnssec::Keyring;
use crate::server::TlsIdentity;
use crate::site::{Zone, ZoneKind};
use crate::wire::{Data, Name, Record, Type};

impl DelegationFacts {
    /// With `parent`, only the records within that zone.
    pub(super) fn parent_zone(&self, parent: Option<&Name>) -> Result<Vec<String>, Failure> {
        // At the top of a zone, these NS records would take it over, and a DS record would break it.
        if let Some(parent) = parent
            && let Some(zone) = self.zones_to_delegate().find(|zone| parent.is_within(&zone.apex))
        {
            let zone = zone.apex.readable();
            return Err(Failure::Usage(format!("the proxy serves {zone} itself; give --parent the zone above that")));
        }
        if self.config.listen.dns_port != 53 || self.public.is_empty() {
            note(
                "a delegation leads to port 53 of an address that others can reach, where the proxy does not listen; \
                 correct [listen], or use --format unbound, bind or dnsmasq",
            );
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
            self.zones_to_delegate().partition(|zone| matches!(zone.kind, ZoneKind::Reverse(_)));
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
                if records.iter().any(|record| record.rtype == Type::CNAME) {
                    lines.push(format!("; {ALIASES}"));
                }
                lines.extend(zone_lines(&records));
            }
        }
        match parent {
            Some(parent) if lines.is_empty() => {
                note(format_args!("no record belongs in {}; leave out --parent to see them all", parent.readable()))
            }
            _ => note(format_args!(
                "a resolver that is BIND fails a browse of over {BIND_MAX_SET} services, unless its options have \
                 `{BIND_OPTION}`"
            )),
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
        let pin = TlsIdentity::obtain(config)?.pin;
        let name = config.hostname.prepend(&[&format!("_{tls_port}"), "_tcp"]).ok();
        // RFC 7671 §5.1: the server's own certificate (3), by its public key (1), as a SHA-256 digest (1).
        let data = Data::Bytes([&[3, 1, 1], pin.digest()].concat().into());
        Ok(Some((keyring, name.map(|name| Record::new(name, Type::TLSA, data)))))
    }
}
