//! A report as tables.

use std::collections::BTreeMap;
use std::io;

use super::services::{print_departures, print_offers, print_services};
use super::text::{Length, line, section, span};
use crate::status::{DropReason, ReflectorReport, Report, ShareReport};

/// How many names fit in a cell.
const MAX_NAMED: usize = 4;

pub(super) fn print_all(report: &Report, length: Length) -> io::Result<()> {
    print_heading(report)?;
    print_links(report, length)?;
    print_remotes(report, length)?;
    print_services(&report.services, length)?;
    print_departures(&report.departures, length)?;
    print_shares(report, length)?;
    print_counts(report, length)
}

/// Prints the services that a filter has left in `report`.
pub(super) fn print_found(report: &Report) -> io::Result<()> {
    print_heading(report)?;
    print_services(&report.services, Length::Full)?;
    print_departures(&report.departures, Length::Full)?;
    print_offers(&report.shares, Length::Full)?;
    let has_offers = report.shares.iter().any(|share| !share.services.is_empty());
    if report.services.is_empty() && report.departures.is_empty() && !has_offers {
        line("No service matches.")?;
    }
    Ok(())
}

fn print_heading(report: &Report) -> io::Result<()> {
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
    line(&format!("{hostname}, version {version}, up {up}: {}", totals.join(", ")))?;

    if let Some(why) = &report.reload.problem {
        line(&format!("warning: the last reload was refused: {why}"))?;
    }
    for problem in report.certificate.iter().flat_map(|certificate| &certificate.problems) {
        line(&format!("warning: {problem}"))?;
    }
    if let Some(dnssec) = &report.dnssec {
        let waits: String = dnssec.waiting_for.iter().take(5).map(|what| format!("; waiting for {what}")).collect();
        line(&format!("DNSSEC keys {:?}, stage {}{waits}", dnssec.key_tags, dnssec.stage))?;
    }
    Ok(())
}

fn print_links(report: &Report, length: Length) -> io::Result<()> {
    let mut links: Vec<_> = report.links.iter().collect();
    let is_shortened = length.shortens(links.len());
    if is_shortened {
        links.retain(|link| link.problem.is_some() || link.warning.is_some());
    }
    let rows = links.iter().map(|link| {
        let state = match (&link.problem, &link.warning) {
            (Some(why), _) => format!("unusable: {why}"),
            (None, Some(why)) => format!("up in part: {why}"),
            (None, None) => "up".to_owned(),
        };
        let counts = [link.services as u64, link.cache_records as u64, link.packets_received, link.queries_sent];
        let [services, records, heard, sent] = counts.map(|count| count.to_string());
        let domain = link.domain.clone().unwrap_or_else(|| "(no zone)".to_owned());
        [link.interface.clone(), domain, state, services, records, heard, sent]
    });
    section(["LINK", "DOMAIN", "STATE", "SERVICES", "RECORDS", "HEARD", "ASKED"], rows, length)?;
    if is_shortened {
        let (sound, all) = (report.links.len() - links.len(), report.links.len());
        line("")?;
        line(&format!("{sound} of {all} links are up with no warning, and --all lists them."))?;
    }

    let groups = report.groups.iter().map(|group| {
        let members = [&group.remotes[..], &group.links].concat();
        [group.domain.clone(), some(&members, members.len())]
    });
    section(["GROUP", "MEMBERS"], groups, length)
}

fn print_remotes(report: &Report, length: Length) -> io::Result<()> {
    let mut remotes: Vec<_> = report.remotes.iter().collect();
    remotes.sort_by_key(|remote| remote.problem.is_none());
    let rows = remotes.iter().map(|remote| {
        let mut state = format!("{} for {}", remote.state, span(remote.since_seconds));
        state.extend(remote.server.iter().map(|server| format!(" at {server}")));
        state.extend(remote.problem.iter().map(|why| format!(", {why}")));
        let counts = [remote.subscriptions, remote.failing_subscriptions, remote.cache_records];
        let [subscriptions, failing, records] = counts.map(|count| count.to_string());
        let [outages, reconfirms] = [remote.outages, remote.reconfirms].map(|count| count.to_string());
        [remote.name.clone(), remote.domain.clone(), subscriptions, failing, records, outages, reconfirms, state]
    });
    let headings = ["REMOTE", "DOMAIN", "SUBSCRIPTIONS", "FAILING", "RECORDS", "OUTAGES", "RECONFIRMS", "STATE"];
    section(headings, rows, length)?;

    // When a remote is down, its row has said why.
    let failures = report.remotes.iter().filter(|remote| remote.problem.is_none()).flat_map(|remote| {
        remote.failures.iter().map(|failure| [failure.question.clone(), remote.name.clone(), failure.problem.clone()])
    });
    section(["FAILING SUBSCRIPTION", "REMOTE", "WHY"], failures, length)
}

fn print_shares(report: &Report, length: Length) -> io::Result<()> {
    let links = report.shares.iter().map(|share| {
        let counts = [share.offered as u64, share.renamed as u64, share.withheld.values().sum(), share.responses_sent];
        let [offered, renamed, withheld, responses] = counts.map(|count| count.to_string());
        let asked = if share.questions == 0 { "nothing yet".to_owned() } else { some(&share.asked, share.questions) };
        [share.link.clone(), offered, renamed, withheld, responses, asked]
    });
    section(["SHARED TO", "OFFERED", "RENAMED", "WITHHELD", "RESPONSES", "ASKED FOR"], links, length)?;

    print_offers(&report.shares, length)?;
    let unlisted = |share: &ShareReport| {
        (share.offered + share.withheld.values().sum::<u64>() as usize).saturating_sub(share.services.len())
    };
    if let count @ 1.. = report.shares.iter().map(unlisted).sum::<usize>() {
        line(&format!("The report leaves out {count} more; `linkzone explain LINK --all` has all of one link's."))?;
    }

    let reflectors = report.reflectors.iter().map(|reflector| {
        let ReflectorReport { address, link, from, ignored, last_seen_seconds } = reflector.clone();
        let state = if ignored { "ignored; turn it off" } else { "suspected" };
        [address, link, from, span(last_seen_seconds) + " ago", state.to_owned()]
    });
    section(["REFLECTOR", "ON", "REPEATS", "SEEN", "STATE"], reflectors, length)
}

/// Prints the subscribers, the drops and the limits.
fn print_counts(report: &Report, length: Length) -> io::Result<()> {
    let subscribers = report.subscribers.iter().map(|subscriber| {
        let counts = [subscriber.push_sessions, subscriber.push_subscriptions, subscriber.llqs];
        let [sessions, subscriptions, llqs] = counts.map(|count| count.to_string());
        [subscriber.address.clone(), sessions, subscriptions, llqs]
    });
    section(["SUBSCRIBER", "SESSIONS", "SUBSCRIPTIONS", "LLQS"], subscribers, length)?;

    let per_link = report.links.iter().flat_map(|it| drops(&it.drops, &it.interface, it.last_wrong_port.as_deref()));
    let per_remote = report.remotes.iter().flat_map(|remote| drops(&remote.drops, &remote.name, None));
    let all_drops = drops(&report.drops, "", None).chain(per_link).chain(per_remote);
    section(["DROPS", "LINK", "COUNT", ""], all_drops, length)?;

    let limits = report.limits.iter().map(|it| [it.limit.to_string(), it.count.to_string(), it.advice.clone()]);
    section(["LIMIT REACHED", "COUNT", "ADVICE"], limits, Length::Full)
}

/// The first few of `names`, of which there are `count` in all.
fn some(names: &[String], count: usize) -> String {
    let shown = &names[..names.len().min(MAX_NAMED)];
    match count.saturating_sub(shown.len()) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

fn drops(
    counts: &BTreeMap<DropReason, u64>,
    link: &str,
    wrong_port: Option<&str>,
) -> impl Iterator<Item = [String; 4]> {
    counts.iter().filter(|&(_, &count)| count > 0).map(move |(reason, count)| {
        let note = wrong_port.filter(|_| *reason == DropReason::WrongPort).map(|source| format!("last from {source}"));
        [reason.word().replace('_', " "), link.to_owned(), count.to_string(), note.unwrap_or_default()]
    })
}
