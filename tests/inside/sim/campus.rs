//! Links that change, groups, address realms, reloads and the status.

use crate::tests::sim::devices::*;
use crate::tests::sim::reports::services;
use crate::tests::sim::subscriber::*;
use crate::tests::sim::world::*;
use crate::tests::sim::{llq, reports};
use crate::wire::{Dso, Header, Rcode, TTL_REMOVE, Tlv, Type};

const VLANS: &str = "[[link]]\ninterface = 'eth*'\ndomain = '{interface}.example.net'\nreverse = 'auto'\n";
const GROUP: &str = "[[group]]\ndomain = 'campus.example.net'\nlinks = ['la?', 'eth*']\n";
const CAMPUS: &str = "_ipp._tcp.campus.example.net";

fn on(interface: u32, device: Device) -> Device {
    Device { interface, ..device }
}

#[test]
fn a_pattern_serves_interfaces_as_they_come_and_go() {
    let mut world = World::with(config("", VLANS), [on(10, Device::printer("Office"))]);
    let browse = "_ipp._tcp.eth0-10.example.net";
    assert_eq!(world.ask(browse, Type::PTR).header.rcode(), Rcode::REFUSED);
    world.change_network(|it| it.push(interface("eth0.10", 10, &["10.10.0.1/24"])));
    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
    subscriber.subscribe(&mut world, browse, Type::PTR);
    assert_eq!(subscriber.listen(&mut world, secs(1)), ["Office"]);

    world.change_network(|it| drop(it.pop()));
    assert!(subscriber.listen(&mut world, secs(100)).is_empty());
    world.devices[0].interface = 11;
    world.change_network(|it| it.push(interface("eth0.10", 11, &["10.10.0.1/24"])));
    assert_eq!(subscriber.listen(&mut world, secs(1)), ["Office"]);
}

#[test]
fn an_interface_whose_zone_would_clash_is_left_out() {
    let mut world = World::with(config("", "[[link]]\ninterface = '*'\ndomain = '{interface}.example.net'"), []);
    world.change_network(|it| {
        it.extend(["f1", "proxy", "a.b", "a-b"].into_iter().zip(10..).map(|(n, i)| interface(n, i, &[])))
    });
    let (site, sources) = (world.proxy.site(), world.proxy.sources());
    assert_eq!(sources.links().map(|link| &*link.plan.id).collect::<Vec<_>>(), ["a.b", "lab", "lan", "up"]);
    assert_eq!(site.zones.layout.problems().count(), 3);
}

#[test]
fn automatic_reverse_zones_follow_renumbering() {
    let mut world = World::with(config("", VLANS), []);
    let is_served = |world: &mut World, zone| world.ask(zone, Type::SOA).answers.len() == 1;
    world.change_network(|it| it.push(interface("eth1", 10, &["10.10.0.1/24", "fe80::1/64", "10.1.1.9/24"])));
    assert!(is_served(&mut world, "0.10.10.in-addr.arpa"));
    assert_eq!(world.proxy.sources().link("eth1").unwrap().plan.prefixes, ["10.10.0.0/24".parse().unwrap()]);
    world.change_network(|it| it[3] = interface("eth1", 10, &["10.11.2.1/23"]));
    assert!(!is_served(&mut world, "0.10.10.in-addr.arpa") && is_served(&mut world, "3.11.10.in-addr.arpa"));
}

#[test]
fn a_group_lists_each_instance_under_its_own_link_and_each_type_once() {
    let mut printer = Device::printer("Office");
    printer.records.push(pointer("_services._dns-sd._udp.local", "_ipp._tcp.local"));
    printer.records.push(pointer("_u._sub._ipp._tcp.local", "Office._ipp._tcp.local"));
    let mut world = World::with(config("", &format!("{VLANS}{GROUP}")), [printer.clone(), on(LAB, printer)]);
    world.change_network(|it| it.push(interface("eth-empty", 9, &["10.10.9.1/24"])));
    world.run(secs(1));
    let both = [r"Office._ipp._tcp.Floor\0321.example.net.", "Office._ipp._tcp.lab.example.net."];
    let (reply, took) = world.timed(CLIENT, CAMPUS, Type::PTR);
    assert_eq!((data(&reply), reply.additional.len(), took), (both.map(String::from).to_vec(), 6, ms(250)));
    assert_eq!(data(&world.ask(&format!("_u._sub.{CAMPUS}"), Type::PTR)), both);
    assert_eq!(data(&world.ask("_services._dns-sd._udp.campus.example.net", Type::PTR)), [format!("{CAMPUS}.")]);
    assert_eq!(data(&world.ask("lb._dns-sd._udp.campus.example.net", Type::PTR)), ["campus.example.net."]);
    assert_nodata(&world.ask(&format!("Office.{CAMPUS}"), Type::SRV));

    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
    subscriber.subscribe(&mut world, CAMPUS, Type::PTR);
    subscriber.subscribe(&mut world, "_services._dns-sd._udp.campus.example.net", Type::PTR);
    world.devices.push(on(10, Device::printer("Late")));
    world.change_network(|it| *it = vec![it[0].clone(), interface("eth1", 10, &["10.10.0.1/24"])]);
    assert_eq!(subscriber.listen(&mut world, secs(1)), ["Late", "Office", "_ipp"]);
}

#[test]
fn a_client_at_a_public_address_gets_no_private_ones() {
    let devices = [
        Device::service("Both", "_ipp._tcp", &["10.1.0.20", "fd00::20", "2001:db8:1::20"]),
        Device::printer("Private"),
    ];
    for (setting, client, seen) in
        [("", "203.0.113.9:1", 1), ("", "198.51.100.9:1", 2), ("address-realms = false", "203.0.113.9:1", 2)]
    {
        let mut world = World::with(config(&format!("allow = '0.0.0.0/0'\n{setting}"), ""), devices.clone());
        world.change_network(|interfaces| interfaces[0].addresses.push("fd00::1/64".parse().unwrap()));
        let reply = world.timed(client, IPP, Type::PTR).0;
        let addresses = reply.additional.iter().filter(|it| it.record.rtype.is_address()).count();
        assert_eq!((reply.answers.len(), addresses), (seen, if seen == 1 { 1 } else { 4 }));
    }
}

#[test]
fn a_reload_sends_exactly_the_differences_that_it_makes() {
    let (guest, guest_llq) = ("10.20.0.5:1", "10.20.0.5:2");
    let deny = |instances| {
        config("", &format!("[[rule]]\nclients = '10.20.0.0/16'\ninstances = '{instances}'\naction = 'deny'"))
    };
    let mut world = World::with(deny("A*"), ["Annex", "Both", "Cellar"].map(Device::printer));
    let mut subscribers = [CLIENT, guest].map(|peer| Subscriber::connect(&mut world, peer));
    subscribers.iter_mut().for_each(|it| it.subscribe(&mut world, IPP, Type::PTR));
    world.run(secs(100));
    llq::establish(&mut world, guest_llq, &[asked(IPP, Type::PTR)]);
    let sent = world.sent.len();

    world.reload(deny("C*"));
    let [staff, guest] = &mut subscribers;
    assert_eq!(guest.listen(&mut world, secs(1)), ["Annex", "Both"]);
    assert_eq!((staff.listen(&mut world, secs(1)).len(), staff.ttls.len(), guest.ttls.len()), (3, 3, 4));
    let expected =
        [(pointer(IPP, &format!("Annex.{IPP}")), 4500), (pointer(IPP, &format!("Cellar.{IPP}")), TTL_REMOVE)];
    assert_eq!(llq::events(&mut world, guest_llq), expected);
    assert_eq!(world.sent.len(), sent, "the cache and the back-off carry on");

    world.reload(config("allow = '10.9.0.0/24'", ""));
    guest.read(&mut world);
    assert_eq!(
        (guest.messages[0].header.rcode(), &guest.messages[0].tlvs),
        (Rcode::REFUSED, &vec![Tlv::RetryDelay(secs(300))])
    );
    assert_eq!((world.proxy.llqs().count(), world.proxy.watches().count()), (0, 1));
}

#[test]
fn a_reload_of_suppression_or_of_a_domain_reaches_subscribers() {
    let mut world = World::new([Device::service("Stranded", "_ipp._tcp", &["169.254.0.1"])]);
    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
    subscriber.subscribe(&mut world, IPP, Type::PTR);
    assert!(subscriber.listen(&mut world, secs(5)).is_empty());
    let mut relaxed = config("suppress-unusable = false", "");
    world.reload(relaxed.clone());
    assert_eq!(subscriber.listen(&mut world, secs(0)), ["Stranded"]);
    relaxed.links[1] = "lan=other.example.net".parse().unwrap();
    world.reload(relaxed);
    assert!(subscriber.listen(&mut world, secs(0)).is_empty());
    let (reply, took) = world.timed(CLIENT, "Stranded-host.other.example.net", Type::A);
    assert_eq!((reply.answers.len(), took), (1, secs(0)));
}

#[test]
fn the_response_rate_limits_each_network_over_udp_and_points_it_to_tcp() {
    let mut world = World::with(config("response-rate = 10", ""), []);
    let ask = |world: &mut World, peer| {
        (0..30).for_each(|id| world.send(path(peer, 53), &request(id, "f1.example.net", Type::SOA, None)));
        let replies = world.datagrams(peer);
        let truncated = replies.iter().filter(|(_, reply)| Header::of(reply).unwrap().has(Header::TC)).count();
        (replies.len() - truncated, truncated)
    };
    assert_eq!([CLIENT, "10.9.0.11:1", "127.0.0.1:1"].map(|peer| ask(&mut world, peer)), [(10, 10), (0, 15), (30, 0)]);
    assert_eq!(world.ask("f1.example.net", Type::SOA).answers.len(), 1);
    world.run(ms(500));
    assert_eq!(ask(&mut world, CLIENT).0, 5);
}

#[test]
fn the_status_says_why_a_service_is_suppressed_and_keeps_devices_out_of_the_metrics() {
    let mut world = World::new([Device::printer(r"Bell\007"), Device::service("Stranded", "_ipp._tcp", &["fe80::2"])]);
    let mut subscriber = Subscriber::connect(&mut world, CLIENT);
    subscriber.subscribe(&mut world, IPP, Type::PTR);
    world.send_on(subscriber.stream, &Dso::new(0, Tlv::Reconfirm(vec![pointer(IPP, IPP)])).to_wire());
    world.hear_from(LAN, "10.1.0.77:1234", &Device::printer("Odd").announcement());
    world.run(secs(30));
    let listed: Vec<_> = (services(&world.proxy, world.now, "lan", Default::default()).into_iter())
        .map(|it| (it.instance, it.last_seen_seconds, it.state.to_string(), it.reason.unwrap_or_default()))
        .collect();
    let stranded = ("Stranded".into(), 29, "suppressed".into(), "its host has only link-local addresses".into());
    assert_eq!(listed, [(r"Bell\007".into(), 29, "served".into(), String::new()), stranded]);

    let report = reports::report(&world.proxy, 30);
    assert_eq!(
        (&*report.subscribers[0].address, report.links[1].last_wrong_port.as_deref()),
        ("10.9.0.10", Some("10.1.0.77:1234"))
    );
    let metrics = report.metrics();
    for line in [
        "cache_records{link=\"lan\"} 8",
        "mdns_drops_total{link=\"lan\",reason=\"wrong_port\"} 1",
        "reconfirms_total 1",
    ] {
        assert!(metrics.contains(&format!("\nlinkzone_{line}\n")), "{metrics}");
    }
    assert!(!metrics.contains("Bell") && !metrics.contains("10."));
}

#[test]
fn a_flood_of_new_questions_to_a_group_is_not_multiplied_without_bound() {
    let mut world = World::with(config("", &format!("{VLANS}{GROUP}")), []);
    world.change_network(|it| it.extend((10..208).map(|n| interface(&format!("eth{n}"), n, &[]))));
    for n in 0..600 {
        world.send(path(CLIENT, 53), &request(n, &format!("_t{n}._tcp.campus.example.net"), Type::PTR, None));
    }
    // Three eighths of `watched-questions`, at 200 links each.
    assert_eq!((world.proxy.queries().pending(), world.datagrams(CLIENT).len()), (469, 131));
}
