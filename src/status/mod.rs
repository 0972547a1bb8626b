//! What an administrator sees of a running proxy: one [`Report`], as JSON, as metrics, on a page or in a terminal.
//!
//! Every string from a device has been through `wire::readable`, so it holds no control character.

mod daemon;
mod explain;
mod gather;
mod listed;
mod metrics;
mod remotes;
mod services;
mod shares;
mod words;

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub use self::daemon::{CertificateReport, ReloadReport};
pub use self::explain::{ClientReport, Explainer, Sees, Sight, UnknownClient, subject};
pub use self::gather::{Subscribers, groups, links};
pub use self::remotes::RemoteReport;
pub use self::services::{Extras, departures, describe, instances, sort_services};
pub use self::shares::{reflectors, share};
pub use self::words::{DepartureCause, DropReason, OfferState, RemoteState, ServiceState};
use crate::dnssec::KeyStage;
use crate::share::WithheldReason;
use crate::support::Limit;

/// The page at `/`. It is fixed, and draws the report that it fetches.
pub const PAGE: &str = concat!(
    include_str!("page/page.html"),
    "<style>\n",
    include_str!("page/style.css"),
    "</style>\n<script>\n",
    include_str!("page/table.js"),
    include_str!("page/devices.js"),
    include_str!("page/overview.js"),
    include_str!("page/main.js"),
    "</script>\n</html>\n",
);

/// The state of the proxy. The manual describes each field.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub hostname: String,
    pub uptime_seconds: u64,
    pub links: Vec<LinkReport>,
    pub remotes: Vec<RemoteReport>,
    pub groups: Vec<GroupReport>,
    pub services: Vec<ServiceReport>,
    pub departures: Vec<DepartureReport>,
    pub shares: Vec<ShareReport>,
    pub reflectors: Vec<ReflectorReport>,
    pub connections: usize,
    pub pending_queries: usize,
    pub push_sessions: usize,
    pub push_subscriptions: usize,
    pub llqs: usize,
    pub watches: usize,
    pub subscribers: Vec<SubscriberReport>,
    pub replies: BTreeMap<String, u64>,
    pub pushes: u64,
    pub llq_events: u64,
    pub reconfirms: u64,
    pub drops: BTreeMap<DropReason, u64>,
    pub limits: Vec<LimitReport>,
    pub dnssec: Option<DnssecReport>,
    pub reload: ReloadReport,
    pub certificate: Option<CertificateReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<ClientReport>,
}

/// A limit that has been reached.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct LimitReport {
    pub limit: Limit,
    pub count: u64,
    pub advice: String,
}

/// The keys, if the zones are signed.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct DnssecReport {
    pub key_tags: Vec<u16>,
    pub stage: KeyStage,
    pub waiting_for: Vec<String>,
}

/// One link.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct LinkReport {
    pub interface: String,
    pub domain: Option<String>,
    pub up: bool,
    pub problem: Option<String>,
    pub warning: Option<String>,
    pub services: usize,
    pub cache_records: usize,
    pub cache_bytes: usize,
    pub packets_received: u64,
    pub queries_sent: u64,
    pub drops: BTreeMap<DropReason, u64>,
    pub last_wrong_port: Option<String>,
}

/// One service instance, as far as it is cached.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ServiceReport {
    pub instance: String,
    #[serde(rename = "type")]
    pub service_type: String,
    pub link: String,
    pub domain: Option<String>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub addresses: Vec<IpAddr>,
    pub location: Option<String>,
    pub configured: bool,
    pub remote: bool,
    pub last_seen_seconds: u64,
    pub state: ServiceState,
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub txt: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dns: Option<Sight>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mdns: Option<Sight>,
}

/// A service that has left its link lately.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct DepartureReport {
    pub instance: String,
    #[serde(rename = "type")]
    pub service_type: String,
    pub link: String,
    pub domain: Option<String>,
    pub host: Option<String>,
    pub left_seconds: u64,
    pub last_seen_seconds: u64,
    pub cause: DepartureCause,
    pub reason: String,
}

/// One group, with the links and remotes that it has now.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct GroupReport {
    pub domain: String,
    pub links: Vec<String>,
    pub remotes: Vec<String>,
}

/// What is shared to one link.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ShareReport {
    pub link: String,
    pub types: Vec<String>,
    pub questions: usize,
    pub asked: Vec<String>,
    pub offered: usize,
    pub renamed: usize,
    pub withheld: BTreeMap<WithheldReason, u64>,
    pub responses_sent: u64,
    pub services: Vec<OfferReport>,
}

/// What has become of one service on a link that asks for it.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct OfferReport {
    pub instance: String,
    #[serde(rename = "type")]
    pub service_type: String,
    pub from: String,
    pub state: OfferState,
    pub offered_as: Option<String>,
    pub host: Option<String>,
    pub reason: Option<String>,
}

/// A host that repeats the mDNS of another link.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ReflectorReport {
    pub address: String,
    pub link: String,
    pub from: String,
    pub ignored: bool,
    pub last_seen_seconds: u64,
}

/// What one client address has subscribed to.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SubscriberReport {
    pub address: String,
    pub push_sessions: usize,
    pub push_subscriptions: usize,
    pub llqs: usize,
}
