//! The parts of the status, put together as the server does it.

use std::time::Instant;

use crate::proxy::Proxy;
use crate::status::{self, Extras, Report, ServiceReport, Subscribers};

/// The totals, the links and the subscribers.
pub fn report(proxy: &Proxy, uptime_seconds: u64) -> Report {
    let ids: Vec<_> = proxy.sources().links().map(|link| link.plan.id.clone()).collect();
    let subscribers = Subscribers::of(proxy).busiest();
    Report { links: status::links(proxy, &ids), subscribers, ..Report::totals(proxy, uptime_seconds) }
}

/// The services of the link or the remote `source`.
pub fn services(proxy: &Proxy, now: Instant, source: &str, extras: Extras) -> Vec<ServiceReport> {
    let instances = status::instances(proxy.site(), proxy.sources(), now, source);
    let mut services = status::describe(proxy, now, &source.into(), &instances, extras);
    status::sort_services(&mut services);
    services
}
