//! Stanzas that send a resolver to the proxy, for a site that delegates nothing.

use std::net::IpAddr;

use super::sets::{ALIASES, cautions, zone_line, zone_lines};
use super::{DelegationFacts, note};
use crate::cli::resolvers::{BIND_MAX_SET, BIND_OPTION};
use crate::wire::{Data, Name, Record, Type};

impl DelegationFacts {
    pub(super) fn unbound(&self) -> Vec<String> {
        let mut lines = vec!["# For unbound.conf, or a file that it includes.".to_owned(), "server:".to_owned()];
        if self.addresses.iter().any(|address| address.is_loopback()) {
            lines.push("    do-not-query-localhost: no".to_owned());
        }
        // These lift Unbound's built-in zones, its validation and its rebind protection.
        for zone in self.apexes() {
            lines.push(format!("    local-zone: \"{zone}\" transparent"));
            lines.push(format!("    domain-insecure: \"{zone}\""));
            lines.push(format!("    private-domain: \"{zone}\""));
        }
        let own = self.own_records();
        lines.extend(cautions(&own));
        lines.extend(
            own.iter().map(|record| format!("    local-data: \"{}\"", zone_line(record).replace("\\\"", "\\034"))),
        );
        for zone in self.apexes() {
            lines.push(format!("stub-zone:\n    name: \"{zone}\""));
            lines
                .extend(self.addresses.iter().map(|it| format!("    stub-addr: {it}@{}", self.config.listen.dns_port)));
        }
        self.note_limits();
        lines
    }

    pub(super) fn bind(&self) -> Vec<String> {
        let forward = |zone: &Name, addresses: &[IpAddr]| {
            let servers: String =
                addresses.iter().map(|it| format!("{it} port {}; ", self.config.listen.dns_port)).collect();
            format!("zone \"{zone}\" {{ type forward; forward only; forwarders {{ {servers}}}; }};")
        };
        let hostname = &self.config.hostname;
        let mut lines = vec!["// For named.conf, or a file that it includes.".to_owned()];
        for zone in self.layout.zones() {
            if zone.is_partly_ours() {
                lines.push("// Leave the next line out if BIND has that zone itself.".to_owned());
            }
            lines.push(forward(&zone.apex, &self.addresses));
        }
        // The proxy answers for its own name with the addresses of the interface that is asked.
        lines.extend((!self.public.is_empty()).then(|| forward(hostname, &self.public)));

        let names: String = self.apexes().chain([hostname]).map(|it| format!("\"{it}\"; ")).collect();
        lines.push("\n// If BIND validates, as it does by default, put this in its options.".to_owned());
        lines.push("// If it has deny-answer-addresses, give that the same list as its except-from.".to_owned());
        lines.push(format!("//   validate-except {{ {names}}};"));

        // It is not allowed in a forward zone, and a file may have only one `options`.
        lines.push(format!(
            "\n// Put this in its options too, or a browse fails once it lists over {BIND_MAX_SET} services."
        ));
        lines.push(
            "// If named-checkconf does not know it, as before 9.18.28, BIND has no such limit: leave it out.".into(),
        );
        lines.push(format!("//   {BIND_OPTION}"));

        lines
            .push("\n// BIND forwards no name of a zone that it has itself, unless that zone delegates it.".to_owned());
        lines.push("// So put each of these in the zone above it, if BIND has that zone.".to_owned());
        let cuts = self.zones_to_delegate().flat_map(|zone| {
            [Record::new(zone.apex.clone(), Type::NS, Data::Name(hostname.clone()))].into_iter().chain(zone.aliases())
        });
        let cuts: Vec<_> = cuts.chain(self.glue()).collect();
        if cuts.iter().any(|record| record.rtype == Type::CNAME) {
            lines.push(format!("// {ALIASES}"));
        }
        lines.extend(zone_lines(&cuts).iter().map(|line| format!("//   {line}")));
        if !self.enumeration.is_empty() {
            lines.push("\n// Put these in the zone of the search domain, or set `browse-domains` for linkzone.".into());
            lines.extend(zone_lines(&self.enumeration).iter().map(|line| format!("//   {line}")));
        }
        self.note_limits();
        lines
    }

    pub(super) fn dnsmasq(&self) -> Vec<String> {
        let mut lines = vec!["# For dnsmasq.conf, or a file in /etc/dnsmasq.d.".to_owned()];
        lines.push("# Remove any filterwin2k, which drops the SRV record of every service.".to_owned());
        lines.extend(cautions(&self.own_records()));
        for zone in self.apexes() {
            let Some(zone) = for_dnsmasq(zone) else {
                note(format!(
                    "dnsmasq cannot match \"{}\"; change it to ASCII letters, digits, hyphens and spaces",
                    zone.readable()
                ));
                continue;
            };
            lines
                .extend(self.addresses.iter().map(|it| format!("server=/{zone}/{it}#{}", self.config.listen.dns_port)));
            lines.push(format!("rebind-domain-ok=/{zone}/"));
        }
        lines.extend(self.public.iter().map(|it| format!("host-record={},{it}", self.config.hostname.readable())));
        lines.extend(self.enumeration.iter().filter_map(|record| {
            Some(format!("ptr-record={},\"{}\"", for_dnsmasq(&record.name)?, for_dnsmasq(record.data.target()?)?))
        }));
        self.note_limits();
        lines
    }

    /// What a resolver holds itself, as it is in no zone of the proxy.
    fn own_records(&self) -> Vec<Record> {
        [self.glue(), self.enumeration.clone()].concat()
    }

    fn apexes(&self) -> impl Iterator<Item = &Name> {
        self.layout.zones().map(|zone| &zone.apex)
    }

    fn note_limits(&self) {
        for zone in self.layout.zones().filter(|zone| zone.is_partly_ours()) {
            note(format!(
                "this sends all of {} to the proxy, which refuses the addresses outside its prefixes; \
                 if another server has names for those, give it what --format zone prints instead",
                zone.apex.readable()
            ));
        }
        if !self.config.peers.is_empty() {
            note("this names one proxy; add the address lines that the same command prints on each of `peers`");
        }
    }
}

/// dnsmasq's file has no escapes for names, and one that is not ASCII is turned into Punycode or is a fatal error.
fn for_dnsmasq(name: &Name) -> Option<String> {
    Some(name.readable()).filter(|text| text.is_ascii() && !text.contains(['\\', '/', ',', '#', '"']))
}
