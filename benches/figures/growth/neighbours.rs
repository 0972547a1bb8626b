//! What one client's, one device's or the log's trouble costs the others.

use std::io::{self, Write};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use linkzone::internals::wire::{Data, Header, MAX_DATAGRAM, Message, Record, Section, Type, Writer};

use super::{GROUP, Site, browse};
use crate::campus::ticks;
use crate::probe::RoundTrips;
use crate::rig::{Devices, Rig, Server, Service, eventually, metric};
use crate::{compare, in_turns, limit};

/// What a pipe holds, unless it is told otherwise.
const PIPE_BYTES: usize = 64 << 10;

pub fn neighbours() {
    misses();
    browses_at_once();
    sensor();
}

/// One resolver asks for 300 absent names a second, and then for printers that are not in the cache.
fn misses() {
    const PRINTERS: usize = 21;
    let [(busy, failed), (idle, _)] = [Duration::from_secs(14), Duration::ZERO].map(|flood| {
        let rig = Rig::new(1);
        let devices = Devices::new(&rig);
        devices.plug_all(0, (0..PRINTERS).map(Service::printer));
        let (_proxy, mut times, mut failed) = (rig.proxy(&[], "", 1), Vec::new(), 0);
        let query = |host: String| Rig::query(&format!("{host}.lan0.example.net"), Type::A, false);
        thread::scope(|scope| {
            scope.spawn(|| {
                let socket = Rig::udp(53);
                for n in ticks(Duration::from_secs(1) / 300, flood) {
                    socket.send(&query(format!("laptop{n}"))).unwrap();
                }
            });
            sleep(flood / 2);
            for n in ticks(Duration::from_millis(230), Duration::from_millis(230) * PRINTERS as u32).take(PRINTERS) {
                let start = Instant::now();
                let reply = Rig::ask(&Rig::udp(53), &query(format!("printer{n}")));
                failed += usize::from(reply.is_none_or(|reply| reply.answers.is_empty()));
                times.push(start.elapsed());
            }
        });
        times.sort_unstable();
        (times[PRINTERS / 2], failed)
    });
    println!("| Time to find a printer beside 300 misses a second | {busy:.1?} | with none, {idle:.1?} | | |");
    limit("Printers not found beside 300 misses a second", failed as f64, 0.0, "");
}

/// One resolver browses 40 types on 1,000 links at once, and each type has one service.
fn browses_at_once() {
    const TYPES: usize = 40;
    let rig = Rig::new(1000);
    let devices = Devices::new(&rig);
    for kind in 0..TYPES {
        devices.plug(25 * kind, Service::new(kind, &format!("_type{kind}"), "local").on_link(25 * kind));
    }
    let (_proxy, socket) = (rig.proxy(&[], GROUP, 1000), Rig::udp(53));
    socket.set_read_timeout(Some(Duration::from_secs(6))).unwrap();
    for kind in 0..TYPES {
        socket.send(&Rig::query(&format!("_type{kind}._tcp.campus.example.net"), Type::PTR, false)).unwrap();
    }
    let (mut packet, mut found) = ([0; MAX_DATAGRAM], 0);
    for _ in 0..TYPES {
        let Ok(length) = socket.recv(&mut packet) else { break };
        found += Message::parse(&packet[..length]).unwrap().answers.len();
    }
    limit("Services not found by 40 cold browses at once on 1,000 links", (TYPES - found) as f64, 0.0, "");
}

/// A device of another type changes its TXT record before each browse of the group.
fn sensor() {
    let site = Site::new(250, 20, "");
    browse();
    sleep(Duration::from_secs(3));
    let [busy, idle] = in_turns(7, |round, side| {
        let browses = (0..20).map(|n| {
            if side == 0 {
                let text = Data::from_strings([format!("reading={round}.{n}")]);
                let record = Record::new("sensor._hap._tcp.local".parse().unwrap(), Type::TXT, text);
                let mut writer = Writer::new(Header { id: 0, flags: Header::QR | Header::AA }, MAX_DATAGRAM);
                writer.records(Section::Answer, [(&record, 4500)]);
                site.devices.send(1, &writer.finish());
            }
            sleep(Duration::from_millis(50));
            site.cost_during(browse)
        });
        browses.sum::<Duration>() / 20
    });
    compare("CPU for a browse of a group beside a sensor that keeps changing", busy, ("with none", idle), 1.5);
}

/// The log is a pipe that nobody reads, and reloads keep adding to it.
pub fn log() {
    let query = Rig::query("lan0.example.net", Type::SOA, false);
    let [stalled, read] = [PIPE_BYTES, 0].map(|filling| {
        let rig = Rig::new(1);
        rig.configure("");
        let (mut reader, mut writer) = io::pipe().unwrap();
        writer.write_all(&vec![b'\n'; filling]).unwrap();
        let proxy = Server(rig.on_router(|| rig.serve_command(&[]).stderr(writer).spawn()).unwrap());
        let _unread = reader.try_clone().unwrap();
        if filling == 0 {
            thread::spawn(move || io::copy(&mut reader, &mut io::sink()));
        }
        eventually(|| Rig::ask(&Rig::udp(53), &query).is_some());
        let time = Duration::from_secs(4);
        let round_trips = thread::scope(|scope| {
            scope.spawn(|| ticks(Duration::from_millis(20), time).for_each(|_| proxy.reload()));
            RoundTrips::measure(53, &query, time)
        });
        assert_eq!((round_trips.unanswered(), metric(&rig, "link_up")), (0, 1));
        round_trips.quantile(0.5)
    });
    compare("A query's round trip while the log is not read", stalled, ("while it is", read), 1.5);
}
