//! What people mean by numbers and switches that TOML does not take. These are only ever offered as remedies.

const SECONDS_PER_UNIT: [(&[&str], f64); 5] = [
    (&["ms"], 0.001),
    (&["", "s", "sec", "secs", "second", "seconds"], 1.0),
    (&["m", "min", "minute", "minutes"], 60.0),
    (&["h", "hour", "hours"], 3600.0),
    (&["d", "day", "days"], 86_400.0),
];

/// `53`, `053`, or thousands such as `10,000` and `10 000`.
pub(super) fn whole_number(text: &str) -> Option<i64> {
    let groups: Vec<_> = text.split([',', '.', ' ', '\'']).collect();
    let are_thousands = groups.iter().skip(1).all(|group| group.len() == 3);
    groups.concat().parse().ok().filter(|_| are_thousands)
}

/// `1,5`, `1.5s` or `1500 ms`. `1,500` could be read two ways, and so is not read.
pub(super) fn seconds(text: &str) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim();
    if number.split_once(',').is_some_and(|(_, decimals)| decimals.len() == 3) {
        return None;
    }
    let (_, factor) = SECONDS_PER_UNIT.iter().find(|(names, _)| names.contains(&&*unit.to_ascii_lowercase()))?;
    let milliseconds = number.replace(',', ".").parse::<f64>().ok()? * factor * 1000.0;
    Some(milliseconds.round() / 1000.0)
}

pub(super) fn switch(text: &str) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}
