//! What peers send does not reach the log, and the journal learns the priority of what does.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::process::Command;

use hickory_proto::rr::RecordType::{PTR, SOA};
use rustls::version::TLS13;

use crate::dns;
use crate::lab;
use crate::lab::Family::V4;
use crate::peers::client::{Client, Framed, Transport, frame};
use crate::peers::http::{STATUS_PORT, report_when};
use crate::peers::responder::{GroupSocket, MDNS_PORT};
use crate::peers::subscriber::{Subscriber, subscription, tls_config};
use crate::sites::site::{DNS_PORT, PRINTERS, Site, TLS_PORT, ZONE};

const LLQ_PORT: u16 = 5352;

/// `packet` cut at each length, and with each byte inverted.
fn damaged(packet: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..packet.len())
        .flat_map(|at| [packet[..at].to_vec(), [&packet[..at], &[!packet[at]], &packet[at + 1..]].concat()])
}

/// Sends `bytes` on a new connection, and waits for the proxy to end it in whichever way.
fn deliver(client: &Client, bytes: &[u8]) {
    let Framed(mut stream) = client.tcp();
    stream.write_all(bytes).unwrap();
    stream.shutdown(Shutdown::Write).ok();
    io::copy(&mut stream, &mut io::sink()).ok();
}

#[test]
fn a_flood_of_junk_on_every_port_logs_nothing_but_the_limits_that_it_reaches() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        proxy.wait_for_log("status page at");
        let before = proxy.log();
        let at = |port| Client::new(&site.office.host, (site.office.router_address(V4), port));

        let devices = [MDNS_PORT, 5354].map(|port| GroupSocket::open(&site.lan.host, V4, port));
        for junk in damaged(&site.printer("Plotter", 30).announcement()) {
            devices.iter().for_each(|device| device.send(&junk));
        }
        for junk in damaged(&dns::query(ZONE, SOA).to_vec().unwrap()) {
            [DNS_PORT, LLQ_PORT].into_iter().for_each(|port| at(port).udp().send_packet(&junk));
            [DNS_PORT, LLQ_PORT, TLS_PORT].into_iter().for_each(|port| deliver(&at(port), &frame(&junk)));
        }
        for junk in damaged(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n") {
            deliver(&Client::new(&lab.router, (Ipv4Addr::LOCALHOST, STATUS_PORT)), &junk);
        }
        let tls = tls_config(lab, &TLS13);
        for _ in 0..20 {
            let mut session = Subscriber::connect(&site, &tls);
            session.subscribe(1, PRINTERS, PTR);
            session.send_packet(&subscription(2, PRINTERS, PTR));
            while session.receive_packet().is_ok() {}
        }

        assert_eq!(site.client(V4).lookup(ZONE, SOA).len(), 1);
        report_when(&lab.router, |report| {
            let link = &report["links"][0]["drops"];
            [&link["malformed"], &link["wrong_port"], &report["drops"]["sessions_aborted"]]
                .iter()
                .all(|it| it.as_u64() > Some(0))
        });
        // A limit that the junk has reached is told once.
        let after = proxy.log();
        let mut news: Vec<_> = after.strip_prefix(&before).unwrap().lines().collect();
        assert!(news.len() <= 3, "{news:?}");
        news.retain(|line| !line.ends_with(" since the start)"));
        assert_eq!(news, [""; 0]);
    });
}

#[test]
fn every_line_has_its_priority_if_standard_error_is_the_journal_and_only_then() {
    lab::run(|lab| {
        let site = Site::new(lab);
        // systemd names the journal by the device and the inode of the stream.
        let serve = |journal: &str| {
            let script =
                format!(r#"JOURNAL_STREAM=$(stat -Lc %d:%i {journal}) exec "$0" serve --config linkzone.toml"#);
            lab.spawn(&lab.router, "linkzone", Command::new("sh").args(["-c", &script, env!("CARGO_BIN_EXE_linkzone")]))
        };
        lab.proxy().config(&site.config(""));
        let mut proxy = serve("/dev/stderr");
        proxy.wait_for_log("<6> INFO status page at");
        lab.proxy().config(&site.config("[listen]\ndns-port = 5533"));
        lab.linkzone(&lab.router, &["reload"]).exits_with(0);
        proxy.wait_for_log("<4> WARN the new `listen.dns-port` needs a restart");
        lab.proxy().config(&site.config(
            r#"[tls]
            certificate = "two\nlines"
            key = "key""#,
        ));
        lab.linkzone(&lab.router, &["reload"]).exits_with(1);
        proxy.wait_for_log("<3>ERROR not reloaded, the old configuration stays in force: two\n<3>lines");

        assert!(serve("/dev/stderr").exits_with(1).log().starts_with("<3>linkzone: cannot listen"));
        assert!(serve("/dev/null").exits_with(1).log().starts_with("linkzone: cannot listen"));
        lab.write("linkzone.toml", "colour = 'red'");
        assert!(serve("/dev/stderr").exits_with(2).log().starts_with("<3>linkzone: linkzone.toml"));
    });
}
