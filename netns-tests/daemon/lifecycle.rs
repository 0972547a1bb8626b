//! Starting, failing to start, and stopping.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, UdpSocket};
use std::process::Command;

use hickory_proto::rr::RecordType::{PTR, SOA};
use nix::sys::signal::Signal;

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, Lab, Process};
use crate::peers::client::{Client, Transport};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, PRINTERS, Site, ZONE, listing};

/// Where the proxy listens when it has no configuration file.
const TRIAL_PORT: u16 = 5300;

#[test]
fn a_signal_to_stop_exits_0_and_frees_the_ports_for_a_restart() {
    lab::run(|lab| {
        let site = Site::new(lab);
        for signal in [Signal::SIGTERM, Signal::SIGINT] {
            let mut proxy = site.serve();
            // An open connection with a question pending must hold up neither the exit nor the next bind.
            let mut tcp = site.client(V4).tcp();
            tcp.send_message(&dns::query(PRINTERS, PTR));
            tcp.exchange(&dns::query(ZONE, SOA));

            proxy.signal(signal);
            assert_eq!(proxy.wait_for_exit().code(), Some(0), "{signal}");
        }
    });
}

#[test]
fn a_port_in_use_is_named_with_the_way_out() {
    lab::run(|lab| {
        let proxy = lab.proxy().config(&Site::new(lab).config(""));
        let address = (Ipv4Addr::UNSPECIFIED, DNS_PORT);

        let udp = lab.router.enter(|| UdpSocket::bind(address)).unwrap();
        assert_cannot_listen(proxy.spawn(), "in use");
        drop(udp);

        let _tcp = lab.router.enter(|| TcpListener::bind(address)).unwrap();
        assert_cannot_listen(proxy.spawn(), "in use");
    });
}

#[test]
fn a_second_proxy_cannot_share_the_port_of_the_first() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        assert_cannot_listen(lab.proxy().config(&site.config("")).spawn(), "in use");
    });
}

#[test]
fn a_missing_privilege_is_named_with_the_way_out() {
    lab::run(|lab| {
        let config = Site::new(lab).config("");
        assert_cannot_listen(lab.proxy().config(&config).unprivileged().spawn(), "CAP_NET_BIND_SERVICE");
    });
}

#[track_caller]
fn assert_cannot_listen(mut proxy: Process, cause: &str) {
    assert_eq!(proxy.wait_for_exit().code(), Some(1));
    for text in [cause, "dns-port"] {
        assert!(proxy.log().contains(text), "the error does not mention {text:?}");
    }
}

#[test]
fn it_listens_only_where_it_is_told_to() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let addresses = Family::BOTH.map(|family| site.office.router_address(family));
        let [v4, v6] = addresses;
        let config = site.config(&format!("[listen]\naddresses = ['{v4}', '{v6}']\ndns-port = 5533"));
        lab.proxy().config(&config).start(5533, &["lan1"]);

        assert_serves_only(lab, &addresses, 5533);
        assert!(lab.router.listeners(DNS_PORT).is_empty());
        for address in addresses {
            assert_eq!(Client::new(&site.office.host, (address, 5533)).lookup(ZONE, SOA).len(), 1);
        }
    });
}

#[test]
fn with_no_configuration_and_no_privilege_it_serves_every_link_on_loopback() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));

        let mut proxy = lab.proxy().unprivileged().start(TRIAL_PORT, &["lan1", "office"]);

        proxy.wait_for_stdout("dig @127.0.0.1 -p 5300 _services._dns-sd._udp.lan1.home.arpa PTR");
        let suggested =
            proxy.output().lines().find(|line| line.contains(" browse _ipp._tcp lan1.")).unwrap().to_owned();
        let listed = lab.router.run(Command::new("sh").args(["-c", &suggested]));
        assert!(listed.contains("Plotter") && listed.contains("10.77.1.30"), "{listed}");
        let loopback: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        assert_serves_only(lab, &loopback, TRIAL_PORT);
        for address in loopback {
            let client = Client::new(&lab.router, (address, TRIAL_PORT));
            assert_eq!(client.lookup("_ipp._tcp.lan1.home.arpa", PTR), [dns::ptr("Plotter._ipp._tcp.lan1.home.arpa")]);
            assert_eq!(client.lookup("office.home.arpa", SOA).len(), 1);
        }
    });
}

#[track_caller]
fn assert_serves_only(lab: &Lab, addresses: &[IpAddr], port: u16) {
    let listeners = lab.router.listeners(port);
    assert!(listeners.iter().all(|listener| addresses.contains(listener)), "{listeners:?}");
}

#[test]
fn a_link_can_be_given_on_the_command_line() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));

        // The file names no link. It is there to keep `state-dir` off the real machine.
        lab.proxy().config("negative-wait = 6").option("--link", &format!("lan1={ZONE}")).start(DNS_PORT, &["lan1"]);

        assert_eq!(site.client(V4).lookup(PRINTERS, PTR), [listing("Plotter")]);
    });
}
