//! The read-only status listener.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use wildmatch::WildMatch;

use super::daemon::Daemon;
use super::netlink::Routes;
use super::stream::Listener;
use super::survey::StatusReader;
use crate::config::{Config, GroupConfig, ShareConfig};
use crate::exchange::Path;
use crate::remote::State;
use crate::site::{Plan, Site, Sources, Subject};
use crate::status::{self, PAGE, Report, UnknownClient};
use crate::support::{Limit, LimitHit, Quota, unspecified_like};
use crate::wire::Name;

/// Connections in all, and from one address.
const MAX_CONNECTIONS: (usize, usize) = (64, 16);
/// How long a connection may take over its one request.
const DEADLINE: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 16 << 10;
const CROWDED: LimitHit = LimitHit::fixed(
    Limit::StatusConnections,
    "a connection to the status listener was closed, as it has 64, or 16 from that address",
    "ask less often, or over fewer connections",
);
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; \
                      img-src data:; frame-ancestors 'none'";
const TEXT: &str = "text/plain; charset=utf-8";

pub(super) async fn accept(daemon: Arc<Daemon>, mut listener: Listener) {
    let (quota, survey) = (Arc::new(Mutex::new(Quota::default())), Arc::new(StatusReader::new(daemon.clone())));
    loop {
        let ((socket, path), survey, quota) = (listener.next().await, survey.clone(), quota.clone());
        // All who are refused share one client's connections.
        let payer = if daemon.with(|state, _| may_look(state.proxy.site(), path)) {
            path.peer.ip()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        if !quota.lock().await.take(payer, MAX_CONNECTIONS.0, MAX_CONNECTIONS.1) {
            daemon.with(|state, now| state.proxy.note_limit_hit(now, CROWDED, path.peer.ip()));
            continue;
        }
        tokio::spawn(async move {
            let service = service_fn(|request| respond(&survey, path, request));
            let mut http = http1::Builder::new();
            http.keep_alive(false).half_close(true).max_buf_size(MAX_HEADER_BYTES);
            timeout(DEADLINE, http.serve_connection(TokioIo::new(socket), service)).await.ok();
            quota.lock().await.release(payer);
        });
    }
}

async fn respond(
    survey: &StatusReader,
    path: Path,
    request: Request<Incoming>,
) -> Result<Response<String>, Infallible> {
    let (is_allowed, hostname) =
        survey.read(|proxy, _| (may_look(proxy.site(), path), proxy.site().config.hostname.clone())).await;
    let mut hosts = request.headers().get_all(header::HOST).iter().map(|host| host.to_str().unwrap_or_default());
    let is_for_us = hosts.all(|host| names_us(host, path.local.ip(), &hostname));
    let (status, kind, body) = match request.uri().path() {
        _ if !is_allowed => {
            (StatusCode::FORBIDDEN, TEXT, "This address is not in `allow`, or a `deny` rule is for it.\n".into())
        }
        _ if !is_for_us => {
            (StatusCode::FORBIDDEN, TEXT, "Use the proxy's address, its `hostname` or localhost.\n".into())
        }
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "This listener is read-only.\n".into())
        }
        "/" => (StatusCode::OK, "text/html; charset=utf-8", PAGE.into()),
        "/healthz" => match survey.read(|proxy, _| ailment(proxy.site(), proxy.sources())).await {
            None => (StatusCode::OK, TEXT, "ok\n".into()),
            Some(ailment) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{ailment}\n")),
        },
        "/metrics" => (
            StatusCode::OK,
            "text/plain; version=0.0.4; charset=utf-8",
            render(survey.counts().await, Report::metrics).await,
        ),
        "/status.json" => match report(survey, request.uri().query().unwrap_or_default()).await {
            Ok(report) => {
                let json = |report: &Report| serde_json::to_string(report).unwrap_or_default();
                (StatusCode::OK, "application/json", render(report, json).await)
            }
            Err(error) => (StatusCode::BAD_REQUEST, TEXT, format!("{error}\n")),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, "There are /, /status.json, /metrics and /healthz.\n".into()),
    };
    let response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, kind)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::CONTENT_SECURITY_POLICY, POLICY)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    Ok(response.body(body).unwrap_or_default())
}

/// The report for a query string, in which `as` names a client and each `txt` some links.
async fn report(survey: &StatusReader, query: &str) -> Result<Report, UnknownClient> {
    let (mut txt, mut client) = (Vec::new(), None);
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*key {
            "txt" => txt.push(WildMatch::new(&value)),
            "as" => client = Some(value),
            _ => {}
        }
    }
    let seen_by = match client {
        Some(client) => Some(survey.read(|proxy, _| subject(proxy.site(), &client)).await?),
        None => None,
    };
    Ok(survey.everything(&txt, seen_by).await)
}

/// The client that `text` names, with the interface by which a DNS reply would leave for it.
fn subject(site: &Site, text: &str) -> Result<Subject, UnknownClient> {
    status::subject(site, text, |client| {
        let (peer, local) = ((client, 0).into(), (unspecified_like(client), site.config.listen.dns_port).into());
        Routes::open().map_or(Path::UNKNOWN_INTERFACE, |mut routes| routes.interface_to(peer, local))
    })
}

/// The status shows every service, so it is for nobody from whom anything is hidden.
fn may_look(site: &Site, path: Path) -> bool {
    let is_restricted = || site.view_of(Subject::Client(path)).is_restricted();
    path.peer.ip().is_loopback() || (site.allows(path) && !is_restricted())
}

/// Why nothing can be served, if so. A zone needs a source, which is a link or a remote, and a share a link too.
fn ailment(site: &Site, sources: &Sources) -> Option<&'static str> {
    let usable = || sources.links().filter(|link| link.state.is_ok()).map(|link| &link.plan);
    let remotes = sources.remotes().filter(|remote| !matches!(remote.state().0, State::Down(_)));
    let remotes: Vec<_> = remotes.map(|remote| &remote.config().name.value).collect();
    let has_remote = |group: &GroupConfig| {
        site.zones.remotes_of(group.domain.value.as_name()).iter().any(|name| remotes.contains(&name))
    };
    let has_both_ends = |share: &ShareConfig| {
        let sources = usable().map(|plan| &plan.id).chain(remotes.iter().copied());
        let sources: Vec<_> = sources.filter(|from| share.is_from(from)).take(2).collect();
        usable().any(|to| share.is_to(&to.id) && sources.iter().any(|from| **from != to.id))
    };
    let Config { groups, shares, .. } = &site.config;
    if usable().any(Plan::has_zone) || groups.iter().any(has_remote) || shares.iter().any(has_both_ends) {
        None
    } else if remotes.is_empty() && sources.remotes().next().is_some() {
        Some("every remote is down, and nothing else can be served")
    } else if usable().next().is_none() {
        Some("no link is usable")
    } else {
        Some("no zone has a usable link, and no share has one at each end")
    }
}

/// Writing out a large report would keep a worker from its connections.
async fn render(report: Report, write: fn(&Report) -> String) -> String {
    spawn_blocking(move || write(&report)).await.unwrap_or_default()
}

/// A web page elsewhere can point a name of its own at this address, and would then be allowed to read us.
fn names_us(host: &str, local: IpAddr, hostname: &Name) -> bool {
    let host = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(host, _)| host);
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address == local || address.is_loopback(),
        Err(_) => host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|name: Name| name == *hostname),
    }
}
