//! On any network and under any rules, `explain` says what each front end sends, and none sends more than is allowed.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use crate::config::Clients;
use crate::exchange::{Output, Path, Protocol};
use crate::site::Interface;
use crate::status::{Sees, ServiceReport, Sight};
use crate::tests::sim::devices::*;
use crate::tests::sim::explain::explain;
use crate::tests::sim::subscriber::{Subscriber, asked};
use crate::tests::sim::world::*;
use crate::wire::{CLASS_IN, Header, Message, Type};

const PRINTERS: [&str; 3] = ["A", "B", "C"];
const VLANS: [(u32, &str); 3] = [(10, "staff"), (11, "guest1"), (12, "guest2")];
/// The first two lie in the third.
const SUBNETS: [&str; 5] = ["10.2.1.0/24", "10.2.2.0/24", "10.2.0.0/16", "10.3.0.0/24", "192.168.7.0/24"];
const PREFIXES: [&str; 6] = ["local", "10.2.0.0/16", "10.2.1.0/25", "10.2.2.200", "10.3.0.0/24", "192.168.0.0/16"];
const PATTERNS: [&str; 4] = ["staff", "guest*", "guest2", "up"];
const SHARE: &str = "[[share]]\nservices = 'printing'\nfrom = 'lan'\nto = ['staff', 'guest*']\n";

/// How the router knows a VLAN's subnet.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Numbering {
    Address,
    Peer,
    Configured,
    /// By the configuration, while the interface is missing.
    Absent,
    /// It has only the IPv6 address that a router advertisement gave it.
    Advertised,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
struct Vlan {
    index: u32,
    name: &'static str,
    subnet: IpNet,
    numbering: Numbering,
}

#[derive(Clone, Copy, Debug)]
struct Client {
    home: Vlan,
    address: IpAddr,
    reply_interface: u32,
}

type Names = BTreeSet<String>;

impl Vlan {
    fn host(&self, number: usize) -> IpAddr {
        self.subnet.hosts().nth(number - 1).unwrap()
    }

    fn interface(&self) -> Option<Interface> {
        let mut interface = interface(self.name, self.index, &["fe80::1/64"]);
        match self.numbering {
            Numbering::Address => {
                interface.addresses.push(IpNet::new(self.host(self.index as usize), self.subnet.prefix_len()).unwrap());
            }
            Numbering::Peer => {
                interface.addresses.push(format!("198.18.0.{}/32", self.index).parse().unwrap());
                interface.peers.push(self.subnet);
            }
            Numbering::Advertised => interface.addresses.push(format!("fd00:{}::1/64", self.index).parse().unwrap()),
            Numbering::Absent => return None,
            Numbering::Configured | Numbering::Unknown => {}
        }
        Some(interface)
    }

    fn table(&self) -> String {
        match self.numbering {
            Numbering::Configured | Numbering::Absent => {
                format!("[[interface]]\nname = '{}'\nsubnets = '{}'\n", self.name, self.subnet)
            }
            _ => String::new(),
        }
    }

    fn is_known_to_hold(&self, address: IpAddr) -> bool {
        !matches!(self.numbering, Numbering::Advertised | Numbering::Unknown) && self.subnet.contains(&address)
    }
}

fn vlans() -> impl Strategy<Value = Vec<Vlan>> {
    use Numbering::*;
    let vlan = |(index, name)| {
        let ways = select(&[Address, Peer, Configured, Absent, Advertised, Unknown]);
        (select(&SUBNETS), ways).prop_map(move |(subnet, numbering)| Vlan {
            index,
            name,
            subnet: subnet.parse().unwrap(),
            numbering,
        })
    };
    VLANS.map(vlan).to_vec()
}

fn rules() -> impl Strategy<Value = String> {
    let line = |key: &'static str, values: &'static [&'static str]| {
        let text = move |chosen: Vec<&str>| format!("{key} = {chosen:?}\n");
        prop_oneof![Just(String::new()), subsequence(values, 1..3).prop_map(text)]
    };
    let instances = subsequence(&PRINTERS, 1..3);
    let rule = (line("clients", &PREFIXES), line("client-links", &PATTERNS), instances, select(&["allow", "deny"]));
    let text = |(clients, links, instances, action)| {
        format!("[[rule]]\n{clients}{links}instances = {instances:?}\naction = '{action}'\n")
    };
    prop::collection::vec(rule.prop_map(text), 1..5).prop_map(|rules| rules.concat())
}

fn world(vlans: &[Vlan], rules: &str) -> World {
    let tables: String = vlans.iter().map(Vlan::table).collect();
    let devices = (20..).zip(PRINTERS).map(|(n, it)| Device::service(it, "_ipp._tcp", &[&format!("10.1.0.{n}")]));
    let mut world = World::with(config("", &format!("{tables}{SHARE}{rules}")), devices);
    world.change_network(|interfaces| interfaces.extend(vlans.iter().filter_map(Vlan::interface)));
    // This fills the cache, so that `explain` knows every printer.
    world.ask("_ipp._tcp.Floor 1.example.net", Type::PTR);
    world.run(secs(2));
    world
}

/// The printers that a plain pass over the rules allows to `address` on each of `links`, and on each link that is
/// known to hold it.
fn allowed(world: &World, vlans: &[Vlan], address: IpAddr, links: &[u32]) -> Names {
    let name_of = |&index: &u32| &*world.interfaces.iter().find(|it| it.index == index).unwrap().name;
    let holders = vlans.iter().filter(|vlan| vlan.is_known_to_hold(address)).map(|vlan| vlan.name);
    let links: Vec<_> = links.iter().map(name_of).chain(holders).collect();
    // Every address here is private, and so local.
    let has_address = |clients: &Clients| clients.prefix().is_none_or(|prefix| prefix.contains(&address));
    let is_allowed_on = |printer: &str, link: &str| {
        let mut rules = world.proxy.site().config.rules.iter().filter(|rule| rule.covers_client_link(link));
        let first = rules.find(|rule| {
            (rule.clients.is_empty() || rule.clients.iter().any(has_address))
                && rule.clause.instances.covers(Some(printer.as_bytes()))
        });
        first.is_none_or(|rule| rule.clause.allows)
    };
    PRINTERS.into_iter().filter(|it| links.iter().all(|link| is_allowed_on(it, link))).map(String::from).collect()
}

fn explained(world: &World, client: &str, route: u32, sight: fn(&ServiceReport) -> &Option<Sight>) -> Names {
    let services = explain(&world.proxy, world.now, "lan", client, route);
    assert_eq!(services.len(), PRINTERS.len());
    let is_seen = |service: &ServiceReport| match sight(service).as_ref().unwrap().sees {
        // Of one client, this says that it gets the service only in another way than the one asked about.
        Sees::Partly => client.starts_with(char::is_alphabetic) && !client.contains(':'),
        sees => sees != Sees::No,
    };
    services.into_iter().filter(is_seen).map(|service| service.instance).collect()
}

fn listed(message: &Message) -> Names {
    let pointers = message.records().filter(|heard| heard.record.rtype == Type::PTR && heard.ttl > 0);
    instances(pointers.map(|heard| &heard.record)).into_iter().collect()
}

/// What the client of `path` gets over UDP and TCP, by DNS Push and by LLQ, which must be the same.
fn by_dns(world: &mut World, path: Path) -> Names {
    world.outputs.clear();
    world.send(path, &request(1, IPP, Type::PTR, None));
    let stream = world.proxy.open_stream(world.now, path, Protocol::Tcp).unwrap();
    world.send_on(stream, &request(2, IPP, Type::PTR, None));
    world.run(secs(2));
    let mut lists = Vec::new();
    for (_, output) in world.outputs.drain(..) {
        match output {
            Output::Datagram(_, reply) => lists.push(listed(&Message::parse(&reply).unwrap())),
            Output::Stream(_, reply) => lists.push(listed(&Message::parse(&reply).unwrap())),
            _ => {}
        }
    }
    world.proxy.remove_stream(world.now, stream);
    let mut subscriber = Subscriber::connect_by(world, path);
    subscriber.subscribe(world, IPP, Type::PTR);
    lists.push(subscriber.listen(world, secs(2)).into_iter().collect());
    world.proxy.remove_stream(world.now, subscriber.stream);
    lists.push(listed(&crate::tests::sim::llq::establish_by(world, path, &[asked(IPP, Type::PTR)]).1));
    assert!(lists.len() == 4 && lists.iter().all(|list| *list == lists[0]), "{path:?} gets {lists:?}");
    lists.remove(0)
}

/// What is sent on the link with index `interface` when `source` browses there.
fn by_mdns(world: &mut World, interface: u32, source: SocketAddr) -> Names {
    (world.sent, world.outputs) = Default::default();
    world.hear_from(interface, &source.to_string(), &query("_ipp._tcp.local", Type::PTR, CLASS_IN, &[]));
    world.run(secs(4));
    let multicasts = world.sent.iter().filter(|sent| sent.interface == interface).map(|sent| sent.message.clone());
    let unicasts = world.outputs.iter().filter_map(|(_, output)| match output {
        Output::Mdns { packet, .. } => Some(Message::parse(packet).unwrap()),
        _ => None,
    });
    multicasts.chain(unicasts).filter(|message| message.header.has(Header::QR)).flat_map(|it| listed(&it)).collect()
}

fn check_dns(world: &mut World, vlans: &[Vlan], Client { home, address, reply_interface }: Client) {
    let at_most = explained(world, &address.to_string(), reply_interface, |service| &service.dns);
    let present = world.interfaces.iter().filter(|it| it.index == UP || it.index == home.index);
    for Interface { index: interface, name, .. } in present.cloned().collect::<Vec<_>>() {
        let peer = SocketAddr::new(address, 40_000 + interface as u16);
        let seen = by_dns(world, Path { peer, interface, reply_interface, ..path(CLIENT, 53) });
        assert_eq!(seen, allowed(world, vlans, address, &[interface, reply_interface]), "{address} by {name}");
        assert_eq!(seen, explained(world, &format!("{address}%{name}"), reply_interface, |service| &service.dns));
        assert!(seen.is_subset(&at_most) && (interface != reply_interface || seen == at_most));
    }
}

/// Everyone on a link hears a multicast, and anyone there can take a link-local address.
fn check_link(world: &mut World, vlans: &[Vlan], home: Vlan, clients: &[IpAddr]) {
    let mut sent = Vec::new();
    for &address in clients {
        let said = explained(world, &format!("{address}%{}", home.name), UP, |service| &service.mdns);
        for port in [5353, 40_000] {
            assert_eq!(by_mdns(world, home.index, (address, port).into()), said, "{address}, port {port}");
        }
        sent.push(said);
    }
    let link_local = format!("fe80::99%{}", home.name);
    sent.push(by_mdns(world, home.index, "[fe80::99]:5353".parse().unwrap()));
    assert_eq!(sent.last(), Some(&explained(world, &link_local, home.index, |service| &service.mdns)));
    assert_eq!(sent.last(), Some(&explained(world, home.name, UP, |service| &service.mdns)));
    let peer = SocketAddr::new("fe80::99".parse().unwrap(), home.index as u16);
    sent.push(by_dns(world, Path::symmetric(peer, "[fe80::1]:53".parse().unwrap(), home.index)));
    assert_eq!(sent.last(), Some(&explained(world, &link_local, home.index, |service| &service.dns)));
    // Nothing tells that a link of unknown subnets has addresses that another link is known to have.
    let known = if home.is_known_to_hold(clients[0]) { vlans } else { &[] };
    for &address in clients {
        let allowed = allowed(world, known, address, &[home.index]);
        assert!(sent.iter().all(|seen| seen.is_subset(&allowed)), "{address} may see {allowed:?}: {sent:?}");
    }
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn every_way_of_asking_keeps_the_rules_and_agrees_with_explain(
        vlans in vlans(),
        rules in rules(),
        is_routed_back in any::<bool>(),
    ) {
        let mut world = world(&vlans, &rules);
        for &home in &vlans {
            let (clients, is_there) = ([50, 200].map(|number| home.host(number)), home.interface().is_some());
            let reply_interface = if is_there && is_routed_back { home.index } else { UP };
            for address in clients {
                check_dns(&mut world, &vlans, Client { home, address, reply_interface });
            }
            if is_there {
                check_link(&mut world, &vlans, home, &clients);
            }
        }
    }
}
