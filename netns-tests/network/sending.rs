//! Packets that the kernel will not send.

use std::net::UdpSocket;
use std::process::Command;

use hickory_proto::rr::RecordType::{PTR, SOA};

use crate::dns;
use crate::lab::Family::{self, V4};
use crate::lab::{self, HOST_INTERFACE, Lab, Subnet, eventually};
use crate::peers::client::Transport;
use crate::peers::follower::Follower;
use crate::peers::http::{get, report_when};
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, PRINTERS, Site, ZONE, listing};

/// Replaces the router's firewall with one that drops what `matching` describes on its way out.
fn drop_output(lab: &Lab, matching: &str) {
    let chain =
        "add table inet f; add chain inet f out { type filter hook output priority 0; }; flush chain inet f out";
    lab.router.run(Command::new("nft").arg(format!("{chain}; add rule inet f out {matching} drop")));
}

/// A socket at a new address of the subnet's host, which the router cannot find: its neighbour has left.
fn departed(lab: &Lab, subnet: &Subnet, family: Family, node: u8) -> UdpSocket {
    subnet.assign(&subnet.host, HOST_INTERFACE, node);
    let address = subnet.address(family, node);
    let socket = subnet.host.enter(|| UdpSocket::bind((address, 0))).unwrap();
    let ignore_neighbour_discovery = "add table arp f; add chain arp f out { type filter hook output priority 0; };
        add table ip6 f; add chain ip6 f out { type filter hook output priority 0; }";
    let rule = match family {
        Family::V4 => format!("add rule arp f out arp saddr ip {address} drop"),
        Family::V6 => format!("add rule ip6 f out ip6 saddr {address} meta l4proto icmpv6 drop"),
    };
    subnet.host.run(Command::new("nft").arg(format!("{ignore_neighbour_discovery}; {rule}")));
    lab.router.ip(&format!("neighbour flush to {address}"));
    socket
}

#[test]
#[ignore = "needs nftables"]
fn a_link_whose_queries_the_firewall_refuses_is_unusable_until_it_is_opened() {
    lab::run(|lab| {
        let site = Site::new(lab);
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Plotter", 30));
        drop_output(lab, "udp dport 5353");
        let mut proxy = site.serve();
        let mut follower = Follower::start(lab, &site, PRINTERS, PTR);

        proxy.wait_for_log("link lan1 is unusable: this machine's firewall refuses");
        let link = &report_when(&lab.router, |report| report["links"][0]["up"] == false)["links"][0];
        assert!(link["problem"].as_str().unwrap().contains("port 5353") && link["drops"]["unsent"] != 0, "{link}");
        assert!(get(&lab.router, "/metrics").body.contains("linkzone_link_up{link=\"lan1\"} 0"));

        drop_output(lab, "meta nfproto ipv6 udp dport 5353");
        follower.wait_for(&[listing("Plotter")]);
        let link = &report_when(&lab.router, |report| report["links"][0]["up"] == true)["links"][0];
        assert!(link["warning"].as_str().unwrap().contains("over IPv6;"), "{link}");

        drop_output(lab, "udp sport 53");
        site.client(V4).udp().send_message(&dns::query(ZONE, SOA));
        report_when(&lab.router, |report| report["drops"]["unsent"] == 1 && report["links"][0]["warning"].is_null());
        proxy.wait_for_log("let the proxy's UDP replies out");
    });
}

#[test]
#[ignore = "needs nftables"]
fn replies_to_clients_that_left_cost_others_nothing() {
    lab::run(|lab| {
        let site = Site::new(lab);
        site.serve();
        let query = dns::query(ZONE, SOA);
        let packet = query.to_vec().unwrap();
        for family in Family::BOTH {
            let mut living = site.client(family).udp();
            living.exchange(&query);
            let first = if family == V4 { 100 } else { 110 };
            let gone: Vec<_> = (first..first + 6).map(|node| departed(lab, &site.office, family, node)).collect();
            for socket in gone {
                for _ in 0..10 {
                    for _ in 0..30 {
                        socket.send_to(&packet, (site.office.router_address(family), DNS_PORT)).unwrap();
                    }
                    living.exchange(&query);
                }
            }
        }
        assert_eq!(report_when(&lab.router, |_| true)["drops"]["unsent"], 0);
        // Each family has its UDP and TCP listeners, and now a spare.
        assert_eq!(lab.router.listeners(DNS_PORT).len(), 6);
    });
}

#[test]
#[ignore = "needs nftables"]
fn mdns_replies_to_hosts_that_left_do_not_keep_the_link_from_being_asked() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let config = site.config("") + "\nbrowse-domains = ['example.net']";
        lab.proxy().config(&config).start(DNS_PORT, &["lan1"]);
        let packet = dns::query("b._dns-sd._udp.local", PTR).to_vec().unwrap();
        // The proxy limits these replies, so they must wait longer than usual to fill its socket.
        lab.router.ip("ntable change name arp_cache dev lan1 retrans 10000");
        let gone = [100, 101].map(|node| departed(lab, &site.lan, V4, node));
        eventually(|| {
            for socket in gone.iter().cycle().take(20) {
                socket.send_to(&packet, "224.0.0.251:5353").unwrap();
            }
            let sockets = lab.router.run(Command::new("ss").args(["-4Hlun", "sport = :5353"]));
            (sockets.lines().count() == 2).then_some(()).ok_or(format!("there is no spare: {sockets}"))
        });
        Responder::start(&site.lan.host, &[V4]).plug_in(&site.printer("Plotter", 30));
        assert_eq!(site.client(V4).lookup(PRINTERS, PTR), [listing("Plotter")]);
        assert_eq!(report_when(&lab.router, |_| true)["links"][0]["drops"]["unsent"], 0);
    });
}
