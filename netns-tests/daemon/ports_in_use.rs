//! Ports that another program has, and addresses that are still to come.

use std::net::{Ipv4Addr, Ipv6Addr, TcpListener, UdpSocket};
use std::{fs, process};

use crate::lab::{self, Lab};
use crate::sites::site::{DNS_PORT, Site, TLS_PORT};

const CHECK: [&str; 3] = ["check", "--config", "linkzone.toml"];
const LATE: &str = "[listen]\naddresses = ['10.77.9.1']";

fn warnings(lab: &Lab) -> String {
    lab.linkzone(&lab.router, &CHECK).exits_with(0).log()
}

/// The test's own process, as a message names it.
fn this_program() -> String {
    format!("{} (pid {})", fs::read_to_string("/proc/self/comm").unwrap().trim_end(), process::id())
}

#[test]
fn check_and_serve_name_the_program_that_has_a_port() {
    lab::run(|lab| {
        let proxy = lab.proxy().config(&Site::new(lab).config(""));
        assert_eq!(warnings(lab), "");
        let _udp = lab.router.enter(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, DNS_PORT))).unwrap();
        let _tcp = lab.router.enter(|| TcpListener::bind((Ipv6Addr::LOCALHOST, TLS_PORT))).unwrap();

        let (log, program) = (warnings(lab), this_program());
        assert!(log.contains(&format!("warning: UDP 0.0.0.0:53 is in use by {program}")), "{log}");
        assert!(log.contains(&format!("warning: TCP [::1]:853 is in use by {program}")), "{log}");
        assert_eq!(log.lines().count(), 2);
        assert!(proxy.spawn().exits_with(1).log().contains(&format!("in use by {program}")));

        let log = lab.linkzone_unprivileged(&lab.router, &CHECK).exits_with(0).log();
        assert!(log.contains("UDP 0.0.0.0:53 is in use by a program of the user root (run this with sudo"), "{log}");
    });
}

#[test]
fn the_remedy_for_a_stub_resolver_on_loopback_works_and_the_proxys_own_ports_are_no_clash() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let _stub = lab.router.enter(|| UdpSocket::bind(("127.0.0.53", DNS_PORT))).unwrap();
        lab.proxy().config(&site.config(""));
        assert!(warnings(lab).contains("list this machine's other addresses in `addresses`"));

        lab.proxy()
            .config(&site.config("[listen]\naddresses = ['10.77.200.1']"))
            .spawn()
            .wait_for_log("status page at");

        assert_eq!(warnings(lab), "");
        assert_eq!(lab.linkzone_unprivileged(&lab.router, &CHECK).exits_with(0).log(), "");
    });
}

#[test]
fn a_missing_address_is_worth_another_start_unless_its_port_is_taken() {
    lab::run(|lab| {
        let proxy = lab.proxy().config(&Site::new(lab).config(LATE));
        assert!(warnings(lab).contains("warning: this machine has no address 10.77.9.1 now"));
        assert!(proxy.spawn().exits_with(75).log().contains("no such address"));

        // Neither is the first that the proxy binds.
        for port in [DNS_PORT, TLS_PORT] {
            let _other = lab.router.enter(|| TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))).unwrap();
            assert!(proxy.spawn().exits_with(1).log().contains(&format!("10.77.9.1:{port}: the port is in use")));
        }
    });
}
