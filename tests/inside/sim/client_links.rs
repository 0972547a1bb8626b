//! Clients that are known by the interface that they are on, link-local clients, and address realms.

use std::net::SocketAddr;

use crate::exchange::{Path, Route};
use crate::site::{Subject, View};
use crate::tests::sim::devices::*;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::wire::{Message, Rcode, Type};

const LINK_LOCAL: [&str; 2] = ["[fe80::99]:1", "169.254.0.99:1"];
const EVERYONE: &str = "allow = ['0.0.0.0/0', '::/0']\naddress-realms = false";
const NOTHING: [&str; 0] = [];

fn rule(keys: &str, action: &str) -> String {
    format!("[[rule]]\n{keys}\naction = '{action}'\n")
}

fn world(top: &str, rules: &[String]) -> World {
    let printers = [("A", "10.1.0.20"), ("B", "10.1.0.21"), ("C", "10.1.0.22")];
    let devices = printers.map(|(instance, address)| Device::service(instance, "_ipp._tcp", &[address]));
    World::with(config(top, &rules.concat()), devices)
}

fn on(interface: u32, peer: &str) -> Path {
    Path { interface, reply_interface: interface, ..path(peer, 53) }
}

fn ask(world: &mut World, path: Path, owner: &str, rtype: Type) -> Message {
    world.send(path, &request(1, owner, rtype, None));
    world.run(secs(2));
    let (_, reply) = world.datagrams(&path.peer.to_string()).pop().unwrap();
    Message::parse(&reply).unwrap()
}

fn browse(world: &mut World, path: Path) -> Vec<String> {
    instances(ask(world, path, IPP, Type::PTR).answers.iter().map(|answer| &answer.record))
}

#[test]
fn a_link_local_client_sees_only_what_every_part_of_its_subnets_sees() {
    let rules = [
        rule("clients = '10.9.0.0/25'", "allow"),
        rule("clients = '10.9.0.0/24'\ninstances = 'A'", "deny"),
        rule("clients = '2001:db8:9::77'\ninstances = 'B'", "deny"),
    ];
    let mut world = world(EVERYONE, &rules);
    assert_eq!(browse(&mut world, on(UP, CLIENT)), ["A", "B", "C"]);
    for peer in LINK_LOCAL {
        assert_eq!(browse(&mut world, on(UP, peer)), ["C"], "{peer}");
        assert_eq!(browse(&mut world, on(LAB, peer)), ["A", "B", "C"], "{peer}");
        assert_eq!(browse(&mut world, on(Path::UNKNOWN_INTERFACE, peer)), ["C"], "{peer}");
    }
}

#[test]
fn a_denial_that_no_address_of_the_link_gets_to_costs_its_view_nothing() {
    let exceptions = rule("clients = ['10.9.0.0/25', '10.9.0.128/25', '2001:db8::/32']", "allow");
    let mut world = world("", &[exceptions, rule("clients = ['10.0.0.0/8']", "deny")]);
    assert_eq!(browse(&mut world, on(UP, LINK_LOCAL[0])), ["A", "B", "C"]);
    assert_eq!(browse(&mut world, on(LAN, LINK_LOCAL[0])), NOTHING);
}

#[test]
fn a_link_whose_clients_are_all_alike_has_their_view() {
    let world = world("", &[rule("client-links = 'up'\ninstances = 'A'", "deny")]);
    let site = world.proxy.site();
    let client = site.viewer(Route { path: on(UP, CLIENT), stream: None, secure: false });
    assert_eq!(site.view_of(Subject::Link(UP)), client.view);
    assert_eq!(site.view_of(Subject::Link(LAB)), View::default());
    assert!(site.view_of(Subject::Link(99)).is_restricted());
}

#[test]
fn a_subnet_stays_denied_when_our_own_address_there_is_lost_to_another_host() {
    let mut world = world("", &[rule("clients = '2001:db8:9::/64'", "deny")]);
    world.change_network(|interfaces| {
        let lost = interfaces[2].addresses.remove(1);
        interfaces[2].unconfirmed.push(lost);
    });
    assert_eq!(browse(&mut world, on(UP, LINK_LOCAL[0])), NOTHING);
}

#[test]
fn link_local_subscribers_follow_the_rules_of_their_subnets() {
    let mut world = world("", &[rule("clients = '10.9.0.0/24'\ninstances = 'A'", "deny")]);
    let mut subscriber = Subscriber::connect(&mut world, LINK_LOCAL[0]);
    subscriber.subscribe(&mut world, IPP, Type::PTR);
    assert_eq!(subscriber.listen(&mut world, secs(2)), ["B", "C"]);
    let (_, ack) = crate::tests::sim::llq::establish(&mut world, LINK_LOCAL[0], &[asked(IPP, Type::PTR)]);
    assert_eq!(instances(ack.answers.iter().map(|answer| &answer.record)), ["B", "C"]);

    world.reload(config("", &rule("client-links = 'up'\ninstances = 'B'", "deny")));
    assert_eq!(subscriber.listen(&mut world, secs(2)), ["A", "C"]);
}

#[test]
fn a_link_local_client_is_allowed_only_if_all_of_its_subnets_are() {
    let mut world = world("allow = ['fe80::/10', '198.51.100.0/24', '10.9.0.0/25', '2001:db8::/32']", &[]);
    assert_eq!(ask(&mut world, on(UP, LINK_LOCAL[0]), IPP, Type::PTR).header.rcode(), Rcode::REFUSED);
    let allowed_on = |interface| world.proxy.site().allows(on(interface, LINK_LOCAL[0]));
    assert_eq!([LAB, UP, Path::UNKNOWN_INTERFACE].map(allowed_on), [true, false, false]);
}

#[test]
fn client_links_go_by_the_interface_and_must_hold_together_with_clients() {
    let rules = [
        rule("client-links = 'u*'\nclients = '10.9.0.10'\ninstances = 'A'", "allow"),
        rule("client-links = 'u*'", "deny"),
    ];
    let mut world = world("", &rules);
    assert_eq!(browse(&mut world, on(UP, CLIENT)), ["A"]);
    assert_eq!(browse(&mut world, on(UP, "198.51.100.7:1")), NOTHING);
    assert_eq!(browse(&mut world, on(LAB, CLIENT)), ["A"]);
    assert_eq!(browse(&mut world, on(LAB, "198.51.100.7:1")), ["A", "B", "C"]);
}

#[test]
fn a_client_on_an_unknown_interface_gets_every_denial_and_no_exception() {
    let rules = [rule("client-links = 'lab'", "allow"), rule("client-links = 'up'\ninstances = 'A'", "deny")];
    let mut world = world("", &rules);
    for interface in [Path::UNKNOWN_INTERFACE, 99] {
        assert_eq!(browse(&mut world, on(interface, CLIENT)), ["B", "C"]);
    }
}

#[test]
fn the_shared_address_space_is_private_but_not_local() {
    let vpn_client = on(UP, "100.64.0.2:1");
    assert_eq!(ask(&mut world("", &[]), vpn_client, IPP, Type::PTR).header.rcode(), Rcode::REFUSED);

    let mut world = world("allow = '0.0.0.0/0'", &[]);
    world.plug(Device::service("D", "_ipp._tcp", &["100.127.0.9"]));
    assert_eq!(browse(&mut world, vpn_client), ["A", "B", "C", "D"]);
    assert_eq!(browse(&mut world, on(UP, "100.128.0.2:1")), NOTHING);
}

#[test]
fn a_transient_address_is_ours_but_is_not_given_out() {
    let mut world = world("", &[]);
    world.change_network(|interfaces| interfaces[2].transient.push("2001:db8:7::1/64".parse().unwrap()));
    let local: SocketAddr = "[2001:db8:7::1]:53".parse().unwrap();
    let reply = ask(&mut world, Path { local, ..on(UP, "[2001:db8:7::2]:1") }, "proxy.example.net", Type::AAAA);
    assert_eq!(data(&reply), ["2001:db8:9::1"]);
    assert!(world.proxy.site().network.is_own(UP, local.ip()));
}
