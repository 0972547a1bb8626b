//! What the proxy says of itself.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::rig::Rig;

/// The sum of the samples in `/metrics` whose name or labels hold `key`.
pub fn metric(rig: &Rig, key: &str) -> usize {
    let (mut stream, mut text) = (rig.on_router(|| TcpStream::connect("127.0.0.1:8053")).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut text).unwrap();
    let samples = text.lines().filter(|line| line.starts_with("linkzone_") && line.contains(key));
    let values = samples.map(|line| line.rsplit_once(' ').unwrap().1.parse::<usize>().unwrap());
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("there is no metric {key}"))
}
