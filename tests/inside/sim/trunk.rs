//! Links on which the machine has no address, or several, and clients whose packets come and go by different ways.

use std::collections::BTreeSet;

use crate::exchange::Path;
use crate::site::{Interface, ReversePathFilter};
use crate::status::Sees;
use crate::tests::sim::devices::*;
use crate::tests::sim::explain::explain;
use crate::tests::sim::share::net::{self, EAST, Net, SHARE, WIFI};
use crate::tests::sim::subscriber::Subscriber;
use crate::tests::sim::world::*;
use crate::wire::{CLASS_IN, Header, Rcode, Type};

const GUESTS: &str = "[[interface]]\nname = 'guest'\nsubnets = ['203.0.113.0/24']\n";
const DENY_GUESTS: &str = "[[rule]]\nclient-links = 'guest'\naction = 'deny'\n";

fn unnumbered(net: &mut Net, link: u32) {
    net.routers[0].interfaces[link as usize - 1].addresses.retain(|address| address.to_string().starts_with("fe80"));
    net.update(None);
}

#[test]
fn configured_subnets_are_local_and_have_their_reverse_zones() {
    let link = "[[link]]\ninterface = 'guest'\ndomain = 'guest.example.net'\nreverse = 'auto'\n";
    let mut world = World::with(config("", link), []);
    world.change_network(|interfaces| interfaces.push(interface("guest", 9, &[])));
    let rcodes = |world: &mut World| {
        let from_there = world.timed("203.0.113.7:1", "lab.example.net", Type::SOA).0;
        [from_there, world.ask("113.0.203.in-addr.arpa", Type::SOA)].map(|reply| reply.header.rcode())
    };
    assert_eq!(rcodes(&mut world), [Rcode::REFUSED; 2]);
    world.reload(config("", &format!("{link}{GUESTS}")));
    assert_eq!(rcodes(&mut world), [Rcode::NOERROR; 2]);
}

#[test]
fn an_address_on_a_configured_subnet_is_better_than_a_containers() {
    let device = Device::service("Office", "_ipp._tcp", &["10.1.0.20", "172.17.0.2"]);
    let mut world = World::with(config("", "[[interface]]\nname = 'lan'\nsubnets = '10.1.0.0/23'"), [device]);
    world.change_network(|interfaces| interfaces[0].addresses.clear());
    assert_eq!(data(&world.ask("Office-host.f1.example.net", Type::A)), ["10.1.0.20"]);
}

#[test]
fn a_subscriber_follows_as_its_address_enters_and_leaves_a_denied_links_subnets() {
    let mut world = World::with(config("allow = '0.0.0.0/0'\naddress-realms = false", DENY_GUESTS), printers(1));
    let mut subscriber = Subscriber::connect(&mut world, "203.0.113.7:1");
    subscriber.subscribe(&mut world, IPP, Type::PTR);
    assert_eq!(subscriber.listen(&mut world, secs(2)).len(), 1);

    world.change_network(|interfaces| interfaces.push(interface("guest", 9, &["203.0.113.1/24"])));
    assert_eq!(subscriber.listen(&mut world, secs(2)).len(), 0);
    world.change_network(|interfaces| interfaces[3].name = "staff".into());
    assert_eq!(subscriber.listen(&mut world, secs(2)).len(), 1);
    world.reload(config("allow = '0.0.0.0/0'\naddress-realms = false", &format!("{GUESTS}{DENY_GUESTS}")));
    assert_eq!(subscriber.listen(&mut world, secs(2)).len(), 0);
}

#[test]
fn a_denial_holds_by_the_interface_of_the_reply_alone() {
    let mut world = World::with(config("", "[[rule]]\nclient-links = 'lab'\naction = 'deny'"), printers(1));
    let mut subscriber = Subscriber::connect_by(&mut world, Path { reply_interface: LAB, ..path(CLIENT, 853) });
    subscriber.subscribe(&mut world, IPP, Type::PTR);
    assert_eq!(subscriber.listen(&mut world, secs(2)).len(), 0);
    world.change_network(|interfaces| interfaces[1].name = "other".into());
    assert_eq!(subscriber.listen(&mut world, secs(2)).len(), 1);
}

#[test]
fn each_ipv4_subnet_is_asked_from_an_address_of_its_own_within_the_budget() {
    let mut world = World::new([]);
    let addresses = ["169.254.3.3/16", "10.1.0.254/32", "10.1.0.1/23", "10.1.0.2/23", "198.18.7.1/24"];
    world.change_network(|interfaces| interfaces[0] = interface("lan", LAN, &addresses));
    for n in 0..2000 {
        world.send(path(CLIENT, 53), &request(1, &format!("host-{n}.f1.example.net"), Type::A, None));
    }
    world.run(secs(5));
    let sources: BTreeSet<_> = world.sent.iter().filter_map(|sent| Some(sent.from?.to_string())).collect();
    assert_eq!(Vec::from_iter(sources), ["10.1.0.1", "198.18.7.1"]);
    assert!(world.sent.len() > 40 && world.sent.windows(21).all(|run| run[20].at - run[0].at >= secs(1)));
}

#[test]
fn a_new_subnet_is_asked_at_once_for_what_is_wanted() {
    let mut world = World::new([]);
    Subscriber::connect(&mut world, CLIENT).subscribe(&mut world, IPP, Type::PTR);
    world.run(secs(600));
    world.sent.clear();
    world.change_network(|interfaces| interfaces[0].addresses.push("198.18.7.1/24".parse().unwrap()));
    world.run(ms(500));
    assert!(world.sent.iter().any(|sent| sent.from == Some([198, 18, 7, 1].into())));
}

#[test]
fn a_filter_is_blamed_only_where_it_drops_packets() {
    let deafness = |addresses: &[&str], configured: &[&str], own, all| {
        let configured = configured.iter().map(|subnet| subnet.parse().unwrap()).collect();
        let reverse_path_filter = ReversePathFilter { own, all };
        Interface { configured, reverse_path_filter, ..interface("eth0.20", 2, addresses) }.deafness()
    };
    let said = deafness(&["fe80::1/64"], &[], 2, 0).unwrap();
    assert!(said.contains("`sysctl -w net.ipv4.conf.eth0/20.rp_filter=0`"), "{said}");
    assert!(deafness(&[], &["10.5.0.0/24"], 0, 2).unwrap().contains("-w net.ipv4.conf.all.rp_filter=0`"));
    assert!(deafness(&["10.4.0.1/24"], &["10.5.0.0/24"], 1, 0).is_some());
    assert!(deafness(&[], &["2001:db8::/64"], 1, 1).is_some());
    assert!(deafness(&["169.254.3.3/16"], &[], 1, 0).is_some());

    assert_eq!(deafness(&[], &[], 0, 0), None);
    assert_eq!(deafness(&["10.5.0.1/24"], &["10.5.0.0/24"], 1, 1), None);
    assert_eq!(deafness(&["10.4.0.1/24"], &["10.5.0.0/24"], 1, 2), None);
}

#[test]
fn a_share_takes_from_a_link_with_no_address_once_its_subnets_are_given() {
    let mut net = Net::new([net::printer("Office", EAST, 20)]);
    unnumbered(&mut net, EAST);
    assert_eq!((net.browse(), net.withheld()), (vec![], vec!["off_link"]));
    net.update(Some(&format!("{SHARE}[[interface]]\nname = 'east'\nsubnets = '10.1.0.0/24'")));
    net.run(secs(2));
    assert_eq!(net.listed(), ["Office at Office-host 10.1.0.20"]);
}

#[test]
fn a_link_of_unknown_subnets_may_have_any_denied_address() {
    let rule = "[[rule]]\nclients = '10.4.0.0/24'\naction = 'deny'\n";
    let mut net = Net::with(&format!("{SHARE}{rule}"), [net::printer("Office", EAST, 20)]);
    unnumbered(&mut net, WIFI);
    assert_eq!(net.browse(), net::NOTHING);
    net.update(Some(&format!("{SHARE}{rule}[[interface]]\nname = 'wifi'\nsubnets = '10.3.0.0/24'")));
    assert_eq!(net.browse(), ["Office at Office-host 10.1.0.20"]);
}

#[test]
fn an_asker_with_a_denied_address_from_elsewhere_gets_no_answer_and_is_counted() {
    let rule = "[[rule]]\nclients = '198.18.0.0/24'\nservices = 'printing'\naction = 'deny'\n";
    let devices = [net::printer("Office", EAST, 20), net::service("Hall", "_airplay._tcp", EAST, 21)];
    let mut net = Net::with(&format!("{SHARE}{rule}"), devices);
    net.browse();
    net.responses(secs(5));
    let mut answers = |port: u16, owner, rtype| {
        net.send(WIFI, ([198, 18, 0, 9], port).into(), query(owner, rtype, CLASS_IN, &[]));
        net.responses(secs(3)).len()
    };
    for port in [5353, 40_000] {
        assert_eq!(answers(port, net::IPP, Type::PTR) + answers(port, "Office-host.local", Type::A), 0);
        assert_eq!(answers(port, "_airplay._tcp.local", Type::PTR), 1);
    }
    let counts = net.routers[0].proxy.limit_hits().iter().map(|(overflow, count)| (overflow.limit.word(), count));
    assert_eq!(Vec::from_iter(counts), [("denied-askers", 4)]);
}

#[test]
fn device_info_is_shared_only_where_the_rules_would_show_it_in_a_zone() {
    let info = "Office._device-info._tcp.local";
    let device = net::with(net::printer("Office", EAST, 20), [text(info, "model=Secret")]);
    for (allowed, expected) in [("'printing'", 0), ("['printing', '_device-info._tcp']", 1)] {
        let rules = format!("[[rule]]\nservices = {allowed}\naction = 'allow'\n[[rule]]\naction = 'deny'");
        let mut net = Net::with(&format!("{SHARE}{rules}"), [device.clone()]);
        net.ask(info, Type::TXT);
        net.run(secs(3));
        assert_eq!(net.data(info, Type::TXT).len(), expected);
        assert_eq!(net.sent.iter().any(|sent| sent.message.header.has(Header::QR)), expected > 0);
    }
}

#[test]
fn a_no_break_space_within_quotes_is_kept() {
    let rule = "[[rule]]\ninstances\u{a0}= \"Pay\u{a0}roll\"\naction = 'deny'\n";
    let entry = "[[service]]\nlink = 'lan'\nname = 'A\u{a0}B'\ntype = '_ipp._tcp'\nhost = 'w.example.org'\nport = 1\n\
                 txt = 'note=Room\u{a0}1'";
    let device = Device::service("Pay\u{a0}roll", "_ipp._tcp", &["10.1.0.20"]);
    let mut world = World::with(config("", &format!("{rule}{entry}")), [device]);
    world.ask(IPP, Type::PTR);
    world.run(secs(2));
    assert_eq!(world.ask(IPP, Type::PTR).answers.len(), 1);
    let reply = world.ask(&format!("A\u{a0}B.{IPP}"), Type::TXT);
    assert_eq!(reply.answers[0].record.data, text("any.local", "note=Room\u{a0}1").data);
}

#[test]
fn configured_subnets_stay_local_while_their_interface_is_missing() {
    let rule = "[[rule]]\nclients = 'local'\naction = 'deny'\n";
    let mut world =
        World::with(config("allow = '0.0.0.0/0'\naddress-realms = false", &format!("{GUESTS}{rule}")), printers(1));
    assert_eq!(world.timed("198.18.0.7:1", IPP, Type::PTR).0.answers.len(), 1);
    assert_eq!(world.timed("203.0.113.7:1", IPP, Type::PTR).0.answers.len(), 0);
}

#[test]
fn an_ipv6_subnet_does_not_tell_which_ipv4_addresses_a_link_has() {
    let tables =
        "[[rule]]\nclients = '10.3.0.0/24'\naction = 'deny'\n[[interface]]\nname = 'wifi'\nsubnets = 'fd03::/64'";
    let mut net = Net::with(&format!("{SHARE}{tables}"), [net::printer("Office", EAST, 20)]);
    unnumbered(&mut net, WIFI);
    assert_eq!(net.browse(), net::NOTHING);
}

#[test]
fn explain_says_that_a_routed_client_gets_round_a_rule_for_a_link_of_unknown_subnets() {
    let mut world = World::with(config("", DENY_GUESTS), printers(1));
    world.change_network(|interfaces| interfaces.push(interface("guest", 9, &[])));
    world.ask(IPP, Type::PTR);
    for client in ["guest", "10.5.20.57%guest"] {
        let sight = explain(&world.proxy, world.now, "lan", client, LAB).remove(0).dns.unwrap();
        assert!(sight.sees == Sees::Partly && sight.detail.contains("another router"), "{client}: {sight:?}");
    }
}
