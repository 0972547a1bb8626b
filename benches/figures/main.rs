//! Measures the release binary, and prints the table of docs/performance.md.
//!
//! `cargo bench --bench figures [-- PART...]` with the parts `queries`, `latency`, `fan-out`, `memory`, `campus`,
//! `growth` and `share`. It needs two cores, Knot, dnsperf and Avahi.
//! What is compared is measured in turns, and given as a median.

mod bare_tls;
mod push;
mod queries;
#[path = "../rig/mod.rs"]
mod rig;
mod scale;
mod share;

use std::time::Duration;

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    match &wanted[..] {
        [role, state] if role == bare_tls::SERVER => return bare_tls::serve(state.as_ref()),
        [role, state] if role == bare_tls::CLIENTS => return bare_tls::subscribe(state.as_ref()),
        _ => rig::isolate(),
    }
    println!("| Measure | linkzone | Compared with | Target | Met |\n|---|---|---|---|---|");
    let parts: [(&str, fn()); 7] = [
        ("queries", queries::measure),
        ("latency", push::latency),
        ("fan-out", push::fan_out),
        ("memory", scale::memory),
        ("campus", scale::campus),
        ("growth", scale::growth),
        ("share", share::measure),
    ];
    parts
        .into_iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name))
        .for_each(|(_, run)| run());
}

/// Prints a figure that should be at most `target`.
fn limit(measure: &str, figure: f64, target: f64, unit: &str) {
    let digits = if figure.fract() == 0.0 || figure >= 100.0 { 0 } else { 1 + usize::from(figure < 5.0) };
    println!("| {measure} | {figure:.digits$}{unit} | | {target}{unit} | {} |", verdict(figure <= target));
}

/// Prints a time that should be at most `target` times that of `other`.
fn compare(measure: &str, ours: Duration, (other, theirs): (&str, Duration), target: f64) {
    let ratio = ours.div_duration_f64(theirs);
    println!(
        "| {measure} | {ours:.1?}, {ratio:.2} × | {other}, {theirs:.1?} | {target} × | {} |",
        verdict(ratio <= target)
    );
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "yes" } else { "no" }
}

/// Takes `rounds` samples of each of two things in turns, and returns their medians.
fn in_turns(rounds: usize, mut sample: impl FnMut(usize, usize) -> Duration) -> [Duration; 2] {
    let mut samples = [Vec::new(), Vec::new()];
    for (round, side) in (0..rounds).flat_map(|round| [(round, round % 2), (round, 1 - round % 2)]) {
        samples[side].push(sample(round, side));
    }
    samples.map(|mut side| *side.select_nth_unstable(rounds / 2).1)
}
