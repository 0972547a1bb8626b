//! What the proxy says of itself.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::Rig;

/// The sum of the samples in `/metrics` whose name or labels hold `key`.
pub fn metric(rig: &Rig, key: &str) -> usize {
    let values = samples(rig).into_iter().filter(|(series, _)| series.contains(key)).map(|(_, value)| value);
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no metric {key}"))
}

/// How much the proxy has refused, cut or dropped. The series that say so go to standard error.
pub fn refusals(rig: &Rig) -> usize {
    let mut total = 0;
    for (series, value) in samples(rig) {
        // A link that is going down refuses packets, and that is no limit.
        let is_drop = series.contains("drops_total") && !series.contains("unsent");
        if value > 0 && (is_drop || series.contains("limit_reached_total")) {
            eprintln!("{series} {value}");
            total += value;
        }
    }
    total
}

fn samples(rig: &Rig) -> Vec<(String, usize)> {
    let (mut stream, mut text) = (rig.on_router(|| TcpStream::connect("127.0.0.1:8053")).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut text).unwrap();
    let samples = text.lines().filter(|line| line.starts_with("linkzone_")).filter_map(|line| line.rsplit_once(' '));
    samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}
