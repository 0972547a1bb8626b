//! Measures the release binary, and prints the table of docs/performance.md.
//!
//! `cargo bench -F internals --bench figures [-- PART... NAME=NUMBER...]`. It needs two cores, Knot, dnsperf and Avahi.
//! What is compared is measured in turns, and given as a median.

mod bare_tls;
mod campus;
mod growth;
mod hub;
mod memory;
mod probe;
mod push;
mod queries;
#[expect(dead_code, reason = "the soak uses the rest")]
#[path = "../rig/mod.rs"]
mod rig;
mod share;

use std::time::Duration;

/// A name such as `growth` stands for all the parts that start with it.
const PARTS: [(&str, fn()); 14] = [
    ("queries", queries::measure),
    ("latency", push::latency),
    ("fan-out", push::fan_out),
    ("memory", memory::measure),
    ("campus", campus::measure),
    ("growth/services", growth::services),
    ("growth/links", growth::links),
    ("growth/classes", growth::classes),
    ("growth/file", growth::file),
    ("growth/neighbours", growth::neighbours),
    ("growth/log", growth::log),
    ("hub", hub::measure),
    ("share/lists", share::lists::measure),
    ("share/traffic", share::measure),
];

fn main() {
    let is_part = |argument: &String| !argument.starts_with('-') && !argument.contains('=');
    let wanted: Vec<_> = std::env::args().skip(1).filter(is_part).collect();
    match &wanted[..] {
        [role, state] if role == bare_tls::SERVER => return bare_tls::serve(state.as_ref()),
        [role, state] if role == bare_tls::CLIENTS => return bare_tls::subscribe(state.as_ref()),
        _ => rig::isolate(),
    }
    println!("| Measure | linkzone | Compared with | Target | Met |\n|---|---|---|---|---|");
    for (name, run) in PARTS {
        let is_wanted =
            |part: &String| name.strip_prefix(part).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        if wanted.is_empty() || wanted.iter().any(is_wanted) {
            run();
        }
    }
}

/// The number that the command line gives as `name=NUMBER`, or else `default`.
fn parameter(name: &str, default: usize) -> usize {
    let given = std::env::args().find_map(|argument| Some(argument.strip_prefix(name)?.strip_prefix('=')?.parse()));
    given.map_or(default, |number| number.unwrap_or_else(|_| panic!("give `{name}` a whole number")))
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
