//! A client of the status listener, on the proxy's own machine.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use serde_json::Value;

use crate::lab::{Host, PATIENCE, eventually};

pub const STATUS_PORT: u16 = 8053;

#[derive(Debug)]
pub struct Response {
    pub code: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

/// Sends one request, with `authority` as its Host header.
pub fn request(host: &Host, method: &str, path: &str, authority: &str) -> Response {
    let mut stream = host.enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, STATUS_PORT))).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = format!("{method} {path} HTTP/1.1\r\nHost: {authority}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    Response { code: head.split(' ').nth(1).unwrap().parse().unwrap(), head: head.to_lowercase(), body: body.into() }
}

pub fn get(host: &Host, path: &str) -> Response {
    request(host, "GET", path, &format!("127.0.0.1:{STATUS_PORT}"))
}

/// Fetches the report until `is_ready` says so of it.
#[track_caller]
pub fn report_when(host: &Host, is_ready: impl Fn(&Value) -> bool) -> Value {
    eventually(|| {
        let report = serde_json::from_str(&get(host, "/status.json").body).unwrap();
        if is_ready(&report) { Ok(report) } else { Err(format!("the report is {report}")) }
    })
}
