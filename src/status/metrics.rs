//! A [`Report`] in Prometheus's text format. Its labels are interfaces and words of our own, never a peer's.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::{LinkReport, RemoteReport, RemoteState, Report, ShareReport};

type Samples = Vec<(String, u64)>;

impl Report {
    pub fn metrics(&self) -> String {
        let one = |value: u64| vec![(String::new(), value)];
        let per_link = |value: fn(&LinkReport) -> u64| -> Samples {
            self.links.iter().map(|link| (label("link", &link.interface), value(link))).collect()
        };
        let per_share = |value: fn(&ShareReport) -> u64| -> Samples {
            self.shares.iter().map(|share| (label("link", &share.link), value(share))).collect()
        };
        let per_remote = |value: fn(&RemoteReport) -> u64| -> Samples {
            self.remotes.iter().map(|remote| (label("remote", &remote.name), value(remote))).collect()
        };
        let remote_states = self.remotes.iter().flat_map(|remote| {
            let states = RemoteState::ALL.map(|state| (label("state", state), u64::from(remote.state == state)));
            of_remote(remote, states)
        });
        let remote_causes = self
            .remotes
            .iter()
            .flat_map(|remote| of_remote(remote, remote.cause.iter().map(|cause| (label("cause", cause), 1))));
        let remote_drops = self.remotes.iter().flat_map(|remote| of_remote(remote, by("reason", &remote.drops)));
        let link_drops = self.links.iter().flat_map(|link| by_reason_on(&link.interface, &link.drops));
        let withheld = self.shares.iter().flat_map(|share| by_reason_on(&share.link, &share.withheld));
        let reflectors = self.links.iter().map(|link| {
            let there = self.reflectors.iter().filter(|reflector| reflector.link == link.interface);
            (label("link", &link.interface), there.count() as u64)
        });
        let reached = self.limits.iter().map(|it| (label("limit", it.limit), it.count));
        let advice =
            self.limits.iter().map(|it| ([label("limit", it.limit), label("advice", &it.advice)].join(","), 1));
        let expiry = self.certificate.iter().flat_map(|it| one(it.expires_at)).collect();
        let certificate_problems = self.certificate.iter().flat_map(|it| one(it.problems.len() as u64)).collect();
        let families = [
            ("build_info", "The running version.", vec![(label("version", &self.version), 1)]),
            ("uptime_seconds", "Time since the start.", one(self.uptime_seconds)),
            ("reload_failed", "Whether the last reload was refused.", one(self.reload.problem.is_some().into())),
            ("reload_failures_total", "Reloads that were refused.", one(self.reload.failures)),
            ("certificate_expiry_timestamp_seconds", "When the TLS certificate expires.", expiry),
            ("certificate_problems", "Reasons why clients refuse it, or soon will.", certificate_problems),
            ("link_up", "Whether the link carries multicast.", per_link(|it| it.up.into())),
            ("services", "Services that are known on the link.", per_link(|it| it.services as u64)),
            ("cache_records", "Records in the link's cache.", per_link(|it| it.cache_records as u64)),
            ("cache_bytes", "Memory of the link's cache.", per_link(|it| it.cache_bytes as u64)),
            ("mdns_received_total", "Packets heard on the link.", per_link(|it| it.packets_received)),
            ("mdns_queries_total", "Query packets sent on the link.", per_link(|it| it.queries_sent)),
            ("mdns_drops_total", "What was ignored or given up on the link.", link_drops.collect()),
            (
                "remote_up",
                "Whether the remote is not known to be down.",
                per_remote(|it| (it.state != RemoteState::Down).into()),
            ),
            ("remote_state", "How the remote is followed.", remote_states.collect()),
            ("remote_state_seconds", "Time since the remote came into that state.", per_remote(|it| it.since_seconds)),
            ("remote_down_info", "Why the remote is down.", remote_causes.collect()),
            ("remote_subscriptions", "Subscriptions that are wanted there.", per_remote(|it| it.subscriptions as u64)),
            ("remote_failing_subscriptions", "Those that fail.", per_remote(|it| it.failing_subscriptions as u64)),
            ("remote_records", "Records held from the remote.", per_remote(|it| it.cache_records as u64)),
            ("remote_bytes", "Memory of those records.", per_remote(|it| it.cache_bytes as u64)),
            ("remote_outages_total", "How often the remote has gone down.", per_remote(|it| it.outages)),
            ("remote_reconfirms_total", "RECONFIRM messages passed on to it.", per_remote(|it| it.reconfirms)),
            ("remote_drops_total", "Records of the remote that were left out.", remote_drops.collect()),
            ("share_questions", "Names that the link's mDNS clients ask for.", per_share(|it| it.questions as u64)),
            ("share_offered", "Services that the link is offered.", per_share(|it| it.offered as u64)),
            ("share_renamed", "Those of them under another name.", per_share(|it| it.renamed as u64)),
            ("share_withheld", "Services that are kept from the link.", withheld.collect()),
            ("share_responses_total", "Response packets sent on the link.", per_share(|it| it.responses_sent)),
            ("reflectors", "Addresses of foreign mDNS reflectors on the link.", reflectors.collect()),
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
                self.dnssec.iter().map(|it| (label("stage", it.stage), 1)).collect(),
            ),
            ("drops_total", "What clients were refused or cut off for.", by("reason", &self.drops)),
            ("limit_reached_total", "What a limit has refused, cut or dropped.", reached.collect()),
            ("limit_info", "What to do about a limit that has been reached.", advice.collect()),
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

fn by(key: &str, counts: &BTreeMap<impl Display, u64>) -> Samples {
    counts.iter().map(|(value, &count)| (label(key, value), count)).collect()
}

fn by_reason_on(link: &str, counts: &BTreeMap<impl Display, u64>) -> Samples {
    let samples = by("reason", counts).into_iter();
    samples.map(|(reason, count)| (format!("{},{reason}", label("link", link)), count)).collect()
}

fn of_remote(remote: &RemoteReport, samples: impl IntoIterator<Item = (String, u64)>) -> Samples {
    samples.into_iter().map(|(labels, value)| (format!("{},{labels}", label("remote", &remote.name)), value)).collect()
}

fn label(key: &str, value: impl Display) -> String {
    format!("{key}=\"{}\"", value.to_string().replace('\\', "\\\\").replace('"', "\\\""))
}
