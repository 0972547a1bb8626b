//! Reads the status off the proxy in slices, so that queries are answered in between.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::sleep;
use wildmatch::WildMatch;

use super::daemon::Daemon;
use super::health;
use super::log::{self, Log};
use crate::proxy::Proxy;
use crate::share::SharedLink;
use crate::site::{LinkId, Subject};
use crate::status::{
    self, DropReason, Explainer, Extras, LimitReport, RemoteReport, Report, ServiceReport, Subscribers,
};
use crate::wire::readable;

/// After holding the proxy for this long, all who read the status leave it alone for as long. The lock is not fair, so
/// only to let go of it would give no other thread a turn.
const TURN: Duration = Duration::from_millis(1);
/// How many links or services are read at a time.
const SLICE: usize = 64;
/// How many shared services are listed in all, and at least for each link.
const MAX_OFFERS: usize = 20_000;
const MIN_OFFERS_PER_LINK: usize = 100;

pub(super) struct StatusReader {
    daemon: Arc<Daemon>,
    started: Instant,
    /// How long the proxy has been held since the last rest.
    held: Mutex<Duration>,
}

impl StatusReader {
    pub fn new(daemon: Arc<Daemon>) -> Self {
        Self { daemon, started: Instant::now(), held: Mutex::default() }
    }

    /// What the metrics need.
    pub async fn counts(&self) -> Report {
        let mut report = self.report(0).await;
        let mut counts = HashMap::new();
        for link in self.links().await {
            let count =
                self.read(|proxy, now| status::instances(proxy.site(), proxy.sources(), now, &link).len()).await;
            counts.insert(readable(link.as_bytes(), b""), count);
        }
        count_services(&mut report, &counts);
        report
    }

    /// The whole report, with the TXT strings of the services on the links that `txt` matches, and with what `seen_by`
    /// sees of each service.
    pub async fn everything(&self, txt: &[WildMatch], seen_by: Option<Subject>) -> Report {
        let shared_links = self.read(|proxy, _| proxy.shares().links().count()).await;
        let mut report = self.report((MAX_OFFERS / shared_links.max(1)).max(MIN_OFFERS_PER_LINK)).await;
        report.subscribers = self.read(|proxy, _| Subscribers::of(proxy)).await.busiest();
        report.groups = self.read(|proxy, _| status::groups(proxy.site())).await;
        if let Some(subject) = seen_by {
            report.client = Some(self.read(|proxy, now| Explainer::new(proxy, now, subject).client()).await);
        }
        let mut counts = HashMap::new();
        for source in [self.links().await, self.remotes().await].concat() {
            let name = readable(source.as_bytes(), b"");
            let extras = Extras { txt: txt.iter().any(|pattern| pattern.matches(&name)), seen_by };
            let services = self.services(&source, extras).await;
            counts.insert(name, services.len());
            report.services.extend(services);
            report.departures.extend(self.read(|proxy, now| status::departures(proxy.sources(), now, &source)).await);
        }
        report.departures.sort_by_key(|departure| departure.left_seconds);
        count_services(&mut report, &counts);
        report
    }

    /// Runs `read` on the proxy, and then rests if it is time to.
    pub async fn read<T>(&self, read: impl FnOnce(&Proxy, Instant) -> T) -> T {
        let mut held = self.held.lock().await;
        let (result, took) = self.daemon.with(|state, now| (read(&state.proxy, now), now.elapsed()));
        *held += took;
        if *held >= TURN {
            *held = Duration::ZERO;
            sleep(TURN).await;
        }
        result
    }

    /// All but the services and the subscribers, with at most `max_listed` offers for each link.
    async fn report(&self, max_listed: usize) -> Report {
        let mut report = self.read(|proxy, now| Report::totals(proxy, (now - self.started).as_secs())).await;
        report.reload = health::reloads(&self.daemon);
        report.certificate = health::certificate(&self.daemon);
        let dropped = Log::dropped();
        report.drops.insert(DropReason::LogLines, dropped);
        if dropped > 0 {
            report.limits.push(LimitReport::new(log::LINES_DROPPED, dropped));
        }
        for slice in self.links().await.chunks(SLICE) {
            report.links.extend(self.read(|proxy, _| status::links(proxy, slice)).await);
        }
        for name in self.remotes().await {
            let remote = |proxy: &Proxy, now| Some(RemoteReport::of(proxy.sources().remote(&name)?, now));
            report.remotes.extend(self.read(remote).await);
        }
        report.reflectors = self.read(|proxy, now| status::reflectors(proxy.shares(), now)).await;
        let shared_links: Vec<_> =
            self.read(|proxy, _| proxy.shares().links().map(SharedLink::id).cloned().collect()).await;
        for link in shared_links {
            report.shares.extend(self.read(|proxy, _| status::share(proxy.shares(), &link, max_listed)).await);
        }
        report
    }

    async fn links(&self) -> Vec<LinkId> {
        self.read(|proxy, _| proxy.sources().links().map(|link| link.plan.id.clone()).collect()).await
    }

    async fn remotes(&self) -> Vec<LinkId> {
        self.read(|proxy, _| proxy.sources().remotes().map(|remote| remote.config().name.value.clone()).collect()).await
    }

    async fn services(&self, source: &LinkId, extras: Extras) -> Vec<ServiceReport> {
        let instances = self.read(|proxy, now| status::instances(proxy.site(), proxy.sources(), now, source)).await;
        let mut services = Vec::new();
        for slice in instances.chunks(SLICE) {
            services.extend(self.read(|proxy, now| status::describe(proxy, now, source, slice, extras)).await);
        }
        status::sort_services(&mut services);
        services
    }
}

fn count_services(report: &mut Report, counts: &HashMap<String, usize>) {
    for link in &mut report.links {
        link.services = counts.get(&link.interface).copied().unwrap_or(0);
    }
}
