//! What cannot keep up stops nothing else, and what it loses is made known.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};

use hickory_proto::rr::RecordType::{PTR, SOA};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::dns;
use crate::lab::Family::V4;
use crate::lab::{self, Lab, eventually};
use crate::peers::client::Transport;
use crate::peers::follower::Follower;
use crate::peers::http::{STATUS_PORT, get, report_when};
use crate::peers::responder::{GroupSocket, MDNS_PORT, Responder};
use crate::sites::site::{PRINTERS, Site, ZONE, listing};

/// Datagrams of a kilobyte: more than the largest receive buffer that the proxy asks for can hold.
const BURST: usize = 5000;

fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
}

/// A proxy that has lost log lines, as nobody reads its standard error.
fn proxy_with_a_stalled_log(lab: &Lab, site: &Site) -> Child {
    lab.proxy().config(&site.config(""));
    let mut command = Command::new(env!("CARGO_BIN_EXE_linkzone"));
    command.args(["serve", "--verbose", "--config"]).arg(lab.path("linkzone.toml")).stderr(Stdio::piped());
    let proxy = lab.router.enter(|| command.spawn()).unwrap();
    eventually(|| lab.router.listeners(STATUS_PORT).pop().ok_or("no status listener".to_owned()));
    // Each query is logged with its name.
    let name = format!("{0}.{0}.{0}.invalid", "x".repeat(63));
    report_when(&lab.router, |report| {
        let mut client = site.client(V4).udp();
        (0..200).for_each(|_| client.send_packet(&dns::query(&name, SOA).to_vec().unwrap()));
        report["drops"]["log_lines"].as_u64() > Some(0)
            && report["limits"].as_array().unwrap().iter().any(|it| it["limit"] == "log")
    });
    proxy
}

#[test]
fn a_stalled_log_stops_neither_queries_nor_sigterm() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = proxy_with_a_stalled_log(lab, &site);
        assert_eq!(site.client(V4).lookup(ZONE, SOA).len(), 1);
        signal(&proxy, Signal::SIGTERM);
        assert!(eventually(|| proxy.try_wait().unwrap().ok_or("it still runs".to_owned())).success());
    });
}

#[test]
fn a_log_that_is_read_again_tells_what_it_lost_and_gets_the_last_line() {
    lab::run(|lab| {
        let mut proxy = proxy_with_a_stalled_log(lab, &Site::new(lab));
        let log = BufReader::new(proxy.stderr.take().unwrap());
        signal(&proxy, Signal::SIGTERM);
        let lines: Vec<_> = log.lines().map(Result::unwrap).collect();
        assert!(proxy.wait().unwrap().success());
        for text in ["log lines were dropped", "stopping"] {
            assert!(lines.iter().any(|line| line.contains(text)), "no line has {text:?}");
        }
    });
}

#[test]
fn multicast_that_the_kernel_dropped_is_made_known_and_the_link_is_asked_again() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let mut proxy = site.serve();
        responder.plug_in(&site.printer("Laser", 30));
        let mut follower = Follower::start(lab, &site, PRINTERS, PTR);
        follower.wait_for(&[listing("Laser")]);

        let noise = [dns::query("noise.local", PTR).to_vec().unwrap(), vec![0; 1000]].concat();
        let neighbour = GroupSocket::open(&site.lan.host, V4, MDNS_PORT);
        proxy.while_stopped(|| {
            (0..BURST).for_each(|_| neighbour.send(&noise));
            responder.plug_in(&site.printer("Plotter", 31));
        });

        proxy.wait_for_log("net.core.rmem_max");
        let report = report_when(&lab.router, |report| report["links"][0]["drops"]["kernel_dropped"] != 0);
        assert_eq!(report["limits"][0]["count"], report["links"][0]["drops"]["kernel_dropped"]);
        follower.wait_for(&["Laser", "Plotter"].map(listing));
    });
}

#[test]
fn the_last_queries_of_a_burst_that_the_kernel_dropped_show_everywhere() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let mut proxy = site.serve();
        let mut socket = site.client(V4).udp();
        proxy.while_stopped(|| (0..BURST).for_each(|_| socket.send_packet(&[0xFF; 1000])));

        proxy.wait_for_log("the kernel dropped queries");
        let report = report_when(&lab.router, |report| report["drops"]["kernel_dropped"] != 0);
        let (count, metrics) = (&report["drops"]["kernel_dropped"], get(&lab.router, "/metrics").body);
        assert!(metrics.contains(&format!("linkzone_drops_total{{reason=\"kernel_dropped\"}} {count}\n")));
        assert!(metrics.contains(&format!("linkzone_limit_reached_total{{limit=\"kernel-queries\"}} {count}\n")));
        assert!(metrics.contains("linkzone_limit_info{limit=\"kernel-queries\",advice=\"the kernel dropped"));
        assert!(lab.linkzone(&lab.router, &["status"]).exits_with(0).output().contains("net.core.rmem_max"));
    });
}

#[test]
fn a_connection_too_many_to_the_status_listener_is_made_known() {
    lab::run(|lab| {
        let mut proxy = Site::new(lab).serve();
        proxy.wait_for_log("status page at");
        let connect = || lab.router.enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, STATUS_PORT))).unwrap();
        let _idle: Vec<_> = (0..17).map(|_| connect()).collect();
        proxy.wait_for_log("a connection to the status listener was closed");
    });
}

#[test]
fn changes_are_pushed_and_interfaces_followed_while_a_reload_waits_for_its_file() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let responder = Responder::start(&site.lan.host, &[V4]);
        let mut proxy = site.serve();
        let mut follower = Follower::start(lab, &site, PRINTERS, PTR);
        let path = lab.path("linkzone.toml");
        let text = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        lab.router.run(Command::new("mkfifo").arg(&path));
        proxy.signal(Signal::SIGHUP);
        // This returns once the proxy has opened the other end.
        let mut file = File::options().write(true).open(&path).unwrap();

        responder.plug_in(&site.printer("Laser", 30));
        follower.wait_for(&[listing("Laser")]);
        lab.router.ip("link set lan1 down");
        follower.wait_for(&[]);

        file.write_all(&text).unwrap();
        drop(file);
        proxy.wait_for_log("reloaded the configuration");
    });
}
