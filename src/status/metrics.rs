//! A [`Report`] in Prometheus's text format. Its labels are interfaces and words of our own, never a peer's.

use std::collections::BTreeMap;

use super::{LinkReport, Report};

type Samples = Vec<(String, u64)>;

impl Report {
    /// The metrics.
    pub fn metrics(&self) -> String {
        let one = |value: u64| vec![(String::new(), value)];
        let per_link = |value: fn(&LinkReport) -> u64| -> Samples {
            self.links.iter().map(|link| (label("link", &link.interface), value(link))).collect()
        };
        let link_drops = self.links.iter().flat_map(|link| {
            let drops = by("reason", &link.drops).into_iter();
            drops.map(|(reason, count)| (format!("{},{reason}", label("link", &link.interface)), count))
        });
        let families = [
            ("build_info", "The running version.", vec![(label("version", &self.version), 1)]),
            ("uptime_seconds", "Time since the start.", one(self.uptime_seconds)),
            ("link_up", "Whether the link carries multicast.", per_link(|it| it.up.into())),
            ("cache_records", "Records in the link's cache.", per_link(|it| it.cache_records as u64)),
            ("cache_bytes", "Memory of the link's cache.", per_link(|it| it.cache_bytes as u64)),
            ("mdns_received_total", "Packets heard on the link.", per_link(|it| it.packets_received)),
            ("mdns_queries_total", "Query packets sent on the link.", per_link(|it| it.queries_sent)),
            ("mdns_drops_total", "What was ignored or given up on the link.", link_drops.collect()),
            ("replies_total", "Replies to plain queries.", by("rcode", &self.replies)),
            ("pending_queries", "Queries that wait for a link.", one(self.pending_queries as u64)),
            ("connections", "Open TCP and TLS connections.", one(self.connections as u64)),
            ("watches", "Distinct live answer sets.", one(self.watches as u64)),
            ("push_sessions", "DNS Push sessions.", one(self.push_sessions as u64)),
            ("push_subscriptions", "DNS Push subscriptions.", one(self.push_subscriptions as u64)),
            ("pushes_total", "PUSH messages sent.", one(self.pushes)),
            ("reconfirms_total", "RECONFIRM messages received.", one(self.reconfirms)),
            ("llqs", "Established Long-Lived Queries.", one(self.llqs as u64)),
            ("llq_events_total", "LLQ events sent, repeats included.", one(self.llq_events)),
            (
                "dnssec_stage",
                "The stage of the key rollover.",
                self.dnssec.iter().map(|it| (label("stage", &it.stage), 1)).collect(),
            ),
            ("drops_total", "What clients were refused or cut off for.", by("reason", &self.drops)),
        ];
        families.into_iter().map(|(name, help, samples)| family(name, help, &samples)).collect()
    }
}

fn family(name: &str, help: &str, samples: &Samples) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let lines = samples.iter().map(|(labels, value)| match labels.is_empty() {
        true => format!("linkzone_{name} {value}\n"),
        false => format!("linkzone_{name}{{{labels}}} {value}\n"),
    });
    format!("# HELP linkzone_{name} {help}\n# TYPE linkzone_{name} {kind}\n{}", lines.collect::<String>())
}

fn by(key: &str, counts: &BTreeMap<String, u64>) -> Samples {
    counts.iter().map(|(value, &count)| (label(key, value), count)).collect()
}

fn label(key: &str, value: &str) -> String {
    format!("{key}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}
