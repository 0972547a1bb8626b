//! The client's state machines, on a virtual clock.

mod catalog;
mod chains;
mod discovery;
mod holds;
mod lease;
mod lossy_llq;
mod mirror;
mod schedule;
mod session;

use std::time::Duration;

use super::{Data, Name, Question, Record, Srv, Type};

const PRINTERS: &str = "_ipp._tcp.example.com";

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn question(owner: &str, rtype: Type) -> Question {
    Question::new(name(owner), rtype)
}

fn ptr(owner: &str, target: &str) -> Record {
    Record::new(name(owner), Type::PTR, Data::Name(name(target)))
}

fn alias(owner: &str, target: &str) -> Record {
    Record::new(name(owner), Type::CNAME, Data::Name(name(target)))
}

/// The PTR record that lists a printer.
fn listing(instance: &str) -> Record {
    ptr(PRINTERS, &format!("{instance}.{PRINTERS}"))
}

fn srv(priority: u16, weight: u16, target: &str) -> Srv {
    Srv { priority, weight, port: 631, target: name(target) }
}
