//! `linkzone status`.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use super::{Failure, Source, print_table};
use crate::status::{OfferReport, ReflectorReport, Report, ShareReport};
use crate::wire::readable;

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REPORT_BYTES: u64 = 1 << 30;
/// How many of the names that a link has asked for fit in its row.
const MAX_ASKED: usize = 4;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: Source,
    /// The status listener, in place of the one that the configuration names
    #[arg(long, value_name = "ADDR:PORT")]
    address: Option<SocketAddr>,
    /// Print the whole report as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let listener = match args.address {
        Some(address) => Some(address),
        None => args.source.status_listener()?,
    };
    let mut address =
        listener.ok_or_else(|| Failure::Usage("`status` under [listen] is off; give it an address".into()))?;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let report = fetch(address).map_err(|error| {
        Failure::Other(format!(
            "no status from {address}: {error}; is the proxy running? --config or --address names another"
        ))
    })?;
    Ok(if args.json { writeln!(io::stdout(), "{}", serde_json::json!(report)) } else { print(&report) }?)
}

fn fetch(address: SocketAddr) -> io::Result<Report> {
    let (mut stream, mut response) = (TcpStream::connect_timeout(&address, PATIENCE)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET /status.json HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    stream.take(MAX_REPORT_BYTES).read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    match head.split(' ').nth(1) {
        Some("200") => serde_json::from_str(body).map_err(|_| io::Error::other("what answers there is not linkzone")),
        _ => Err(io::Error::other(format!("it says {:?}", body.lines().next().unwrap_or_default()))),
    }
}

fn print(report: &Report) -> io::Result<()> {
    let Report { hostname, version, push_sessions, llqs, .. } = report;
    let (up, answered) = (span(report.uptime_seconds), report.replies.get("NOERROR").unwrap_or(&0));
    let mut totals = Vec::new();
    if !report.shares.is_empty() {
        let offers: usize = report.shares.iter().map(|share| share.offered).sum();
        totals.push(format!("{offers} offers on {} links", report.shares.len()));
    }
    if report.shares.is_empty() || *answered > 0 || report.links.iter().any(|link| link.domain.is_some()) {
        totals.push(format!("{answered} queries answered, {push_sessions} Push sessions, {llqs} LLQs"));
    }
    let summary = format!("{hostname}, version {version}, up {up}: {}", totals.join(", "));
    writeln!(io::stdout(), "{}", readable(summary.as_bytes(), b""))?;

    let refused = report.reload.problem.iter().map(|why| format!("the last reload was refused: {why}"));
    let certificate = report.certificate.iter().flat_map(|certificate| certificate.problems.clone());
    for warning in refused.chain(certificate) {
        writeln!(io::stdout(), "warning: {}", readable(warning.as_bytes(), b""))?;
    }

    if let Some(dnssec) = &report.dnssec {
        let waits: String = dnssec.waiting_for.iter().take(5).map(|what| format!("; waiting for {what}")).collect();
        let line = format!("DNSSEC keys {:?}, stage {}{waits}", dnssec.key_tags, dnssec.stage);
        writeln!(io::stdout(), "{}", readable(line.as_bytes(), b""))?;
    }

    let links = report.links.iter().map(|it| {
        let state = match (&it.problem, &it.warning) {
            (Some(why), _) => format!("unusable: {why}"),
            (None, Some(why)) => format!("up in part: {why}"),
            (None, None) => "up".to_owned(),
        };
        let [records, heard, sent] =
            [it.cache_records as u64, it.packets_received, it.queries_sent].map(|n| n.to_string());
        [it.interface.clone(), it.domain.clone().unwrap_or_else(|| "(no zone)".to_owned()), state, records, heard, sent]
    });
    section(["LINK", "DOMAIN", "STATE", "RECORDS", "HEARD", "ASKED"], links)?;

    print_remotes(report)?;

    let services = report.services.iter().map(|it| {
        let host = it.host.as_ref().zip(it.port).map(|(host, port)| format!("{host}:{port}")).unwrap_or_default();
        let why = it.reason.as_ref().filter(|_| it.state == "suppressed");
        let state = why.map_or(it.state.clone(), |why| format!("{}: {why}", it.state));
        [
            it.instance.clone(),
            it.service_type.clone(),
            it.link.clone(),
            host,
            if it.configured { "configured".to_owned() } else { span(it.last_seen_seconds) + " ago" },
            state,
        ]
    });
    section(["SERVICE", "TYPE", "LINK", "HOST", "SEEN", "STATE"], services)?;

    print_shares(report)?;

    let subscribers = report.subscribers.iter().map(|it| {
        let [sessions, subscriptions, llqs] = [it.push_sessions, it.push_subscriptions, it.llqs].map(|n| n.to_string());
        [it.address.clone(), sessions, subscriptions, llqs]
    });
    section(["SUBSCRIBER", "SESSIONS", "SUBSCRIPTIONS", "LLQS"], subscribers)?;

    let per_link = report.links.iter().flat_map(|it| drops(&it.drops, &it.interface, it.last_wrong_port.as_deref()));
    let per_remote = report.remotes.iter().flat_map(|remote| drops(&remote.drops, &remote.name, None));
    section(["DROPS", "LINK", "COUNT", ""], drops(&report.drops, "", None).chain(per_link).chain(per_remote))?;

    let limits = report.limits.iter().map(|it| [it.limit.clone(), it.count.to_string(), it.advice.clone()]);
    section(["LIMIT REACHED", "COUNT", "ADVICE"], limits)
}

fn print_remotes(report: &Report) -> io::Result<()> {
    let remotes = report.remotes.iter().map(|remote| {
        let mut state = format!("{} for {}", remote.state, span(remote.since_seconds));
        state.extend(remote.server.iter().map(|server| format!(" at {server}")));
        state.extend(remote.problem.iter().map(|why| format!(", {why}")));
        let counts = [remote.subscriptions, remote.failing_subscriptions, remote.cache_records];
        let [subscriptions, failing, records] = counts.map(|count| count.to_string());
        let [outages, reconfirms] = [remote.outages, remote.reconfirms].map(|count| count.to_string());
        [remote.name.clone(), remote.domain.clone(), subscriptions, failing, records, outages, reconfirms, state]
    });
    section(["REMOTE", "DOMAIN", "SUBSCRIPTIONS", "FAILING", "RECORDS", "OUTAGES", "RECONFIRMS", "STATE"], remotes)?;

    // When a remote is down, its row has said why.
    let failures = report.remotes.iter().filter(|remote| remote.problem.is_none()).flat_map(|remote| {
        remote.failures.iter().map(|failure| [failure.question.clone(), remote.name.clone(), failure.problem.clone()])
    });
    section(["FAILING SUBSCRIPTION", "REMOTE", "WHY"], failures)
}

fn print_shares(report: &Report) -> io::Result<()> {
    let links = report.shares.iter().map(|share| {
        let counts = [share.offered as u64, share.renamed as u64, share.withheld.values().sum(), share.responses_sent];
        let [offered, renamed, withheld, responses] = counts.map(|count| count.to_string());
        [share.link.clone(), offered, renamed, withheld, responses, asked(share)]
    });
    section(["SHARED TO", "OFFERED", "RENAMED", "WITHHELD", "RESPONSES", "ASKED FOR"], links)?;

    let mut offers = Vec::new();
    for share in &report.shares {
        for offer in &share.services {
            let OfferReport { instance, service_type, from, .. } = offer.clone();
            offers.push([instance, service_type, from, share.link.clone(), standing(offer)]);
        }
        let all = share.offered + share.withheld.values().sum::<u64>() as usize;
        if let unlisted @ 1.. = all.saturating_sub(share.services.len()) {
            offers.push([
                format!("({unlisted} more)"),
                String::new(),
                String::new(),
                share.link.clone(),
                String::new(),
            ]);
        }
    }
    section(["SHARED SERVICE", "TYPE", "FROM", "TO", "STATE"], offers.into_iter())?;

    let reflectors = report.reflectors.iter().map(|reflector| {
        let ReflectorReport { address, link, from, ignored, last_seen_seconds } = reflector.clone();
        let state = if ignored { "ignored; turn it off" } else { "suspected" };
        [address, link, from, span(last_seen_seconds) + " ago", state.to_owned()]
    });
    section(["REFLECTOR", "ON", "REPEATS", "SEEN", "STATE"], reflectors)
}

fn asked(share: &ShareReport) -> String {
    let shown = &share.asked[..share.asked.len().min(MAX_ASKED)];
    match share.questions.saturating_sub(shown.len()) {
        0 if shown.is_empty() => "nothing yet".to_owned(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

fn standing(offer: &OfferReport) -> String {
    match (&offer.reason, offer.offered_as.as_ref().zip(offer.host.as_ref())) {
        (Some(why), Some((name, host))) => format!("{} to \"{name}\" at {host}: {why}", offer.state),
        (Some(why), None) => format!("{}: {why}", offer.state),
        (None, _) => offer.state.clone(),
    }
}

fn drops(counts: &BTreeMap<String, u64>, link: &str, wrong_port: Option<&str>) -> impl Iterator<Item = [String; 4]> {
    counts.iter().filter(|&(_, &count)| count > 0).map(move |(reason, count)| {
        let note = wrong_port.filter(|_| reason == "wrong_port").map(|source| format!("last from {source}"));
        [reason.replace('_', " "), link.to_owned(), count.to_string(), note.unwrap_or_default()]
    })
}

/// Prints a table, unless it has no rows.
fn section<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> io::Result<()> {
    let rows = rows.map(|row| row.map(|cell| readable(cell.as_bytes(), b"")));
    let table: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    if table.len() > 1 {
        writeln!(io::stdout())?;
        print_table(&table)?;
    }
    Ok(())
}

fn span(seconds: u64) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "min")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "s"));
    format!("{} {unit}", seconds / size)
}
