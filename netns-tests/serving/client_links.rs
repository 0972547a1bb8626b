//! The interface that a client is on, as the kernel tells it for each transport.

use std::io::{Read, Write};
use std::net::{SocketAddr, SocketAddrV6};

use hickory_proto::rr::RecordType::PTR;
use nix::net::if_::if_nametoindex;

use crate::dns;
use crate::lab::{self, Family, HOST_INTERFACE, Host, Lab};
use crate::peers::client::{Client, Transport};
use crate::peers::http::STATUS_PORT;
use crate::peers::responder::Responder;
use crate::sites::site::{DNS_PORT, PRINTERS, Site, listing};

fn plug_in_printers(site: &Site) {
    let responder = Responder::start(&site.lan.host, &Family::BOTH);
    responder.plug_in(&site.printer("Library", 30));
    responder.plug_in(&site.printer("Payroll", 31));
}

#[track_caller]
fn assert_sees(client: &Client, instances: &[&str]) {
    let expected: Vec<_> = instances.iter().map(|instance| listing(instance)).collect();
    client.wait_for(PRINTERS, PTR, &expected);
    let by_tcp = dns::answers(&client.tcp().exchange(&dns::query(PRINTERS, PTR)));
    assert!(by_tcp.len() == expected.len() && expected.iter().all(|data| by_tcp.contains(data)), "{by_tcp:?}");
}

/// Gives the router a link-local address on `interface`, and returns it as `host` must write it.
fn link_local(lab: &Lab, interface: &str, host: &Host, port: u16) -> SocketAddr {
    lab.router.ip(&format!("address replace fe80::1/64 dev {interface} nodad"));
    let scope = host.enter(|| if_nametoindex(HOST_INTERFACE)).unwrap();
    SocketAddrV6::new("fe80::1".parse().unwrap(), port, 0, scope).into()
}

fn status_line(host: &Host, listener: SocketAddr) -> String {
    let mut stream = Client::new(host, listener).tcp().0;
    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response.lines().next().unwrap().to_owned()
}

#[test]
fn a_client_is_on_its_own_link_at_whichever_address_it_asks() {
    lab::run(|lab| {
        let (site, staff) = (Site::new(lab), lab.subnet("staff", 2));
        plug_in_printers(&site);
        site.serve_with("[[rule]]\nclient-links = 'off*'\ninstances = 'Payroll'\naction = 'deny'");
        for subnet in [&site.office, &staff] {
            for server in Family::BOTH.map(|family| (subnet.router_address(family), DNS_PORT)) {
                assert_sees(&Client::new(&staff.host, server), &["Library", "Payroll"]);
                assert_sees(&Client::new(&lab.router, server), &["Library", "Payroll"]);
                assert_sees(&Client::new(&site.office.host, server), &["Library"]);
            }
        }
    });
}

#[test]
fn a_link_local_address_is_no_way_round_a_rule() {
    lab::run(|lab| {
        let (site, staff) = (Site::new(lab), lab.subnet("staff", 2));
        plug_in_printers(&site);
        let prefix = site.office.prefix(Family::V4);
        let rule = format!("[[rule]]\nclients = '{prefix}'\ninstances = 'Payroll'\naction = 'deny'");
        site.serve_with(&format!("listen.status = '[::]:{STATUS_PORT}'\n{rule}"));

        let places = [
            ("staff", &staff.host, &["Library", "Payroll"][..], "200"),
            ("office", &site.office.host, &["Library"][..], "403"),
        ];
        for (interface, host, instances, status) in places {
            assert_sees(&Client::new(host, link_local(lab, interface, host, DNS_PORT)), instances);
            assert!(status_line(host, link_local(lab, interface, host, STATUS_PORT)).contains(status), "{interface}");
        }
    });
}

#[test]
fn check_warns_of_a_denial_that_leaves_a_way_round() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let [v4, v6] = Family::BOTH.map(|family| site.office.prefix(family));
        let deny = |keys: &str| format!("[[rule]]\n{keys}\naction = 'deny'\n");
        let warnings = |rules: &str| {
            lab.write("check.toml", &site.config(rules));
            lab.linkzone(&lab.router, &["check", "--config", "check.toml"]).exits_with(0).log()
        };
        let only_v4 = deny(&format!("clients = '{v4}'"));
        let said = warnings(&only_v4);
        assert!(said.contains("line 3 denies clients of office over IPv4 only") && said.contains(&v6), "{said}");
        let ssh_over_v6 = deny(&format!("clients = '{v6}'\nservices = '_ssh._tcp'"));
        assert!(warnings(&(only_v4.clone() + &ssh_over_v6)).contains("over IPv4 only"));
        assert!(warnings(&deny("client-links = 'ofice'")).contains("matches no interface"));

        assert_eq!(warnings(&(only_v4 + &deny(&format!("clients = '{v6}'")))), "");
        assert_eq!(warnings(&deny("client-links = 'office'")), "");
    });
}
