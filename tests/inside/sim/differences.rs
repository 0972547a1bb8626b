//! Changes of the interfaces and the configuration, applied as differences.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Instant;

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::config::{Config, ConfigContext};
use crate::exchange::{Path, Route};
use crate::mdns::Families;
use crate::site::{
    Affected, Interface, InterfaceChange, LinkId, Location, Network, Plan, Site, SiteChange, Sources, Unusable,
};
use crate::site::{View, Viewer, Zone};
use crate::tests::sim::devices::name;
use crate::tests::sim::world::{interface, seeded};
use crate::wire::{Name, Question, Type};

/// Several give the same domain, or that of a group or of the proxy.
const NAMES: [&str; 10] = ["lan", "v.1", "v-1", "v_1", "v2", "v3", "all", "proxy", "wifi", "up"];
const ADDRESSES: [&str; 11] = [
    "10.0.0.1/23",
    "10.0.1.1/24",
    "10.0.1.65/26",
    "10.0.1.129/26",
    "10.9.0.1/24",
    "192.0.2.1/25",
    "192.0.2.2/25",
    "192.0.2.129/25",
    "2001:db8:1::1/64",
    "2001:db8::1/47",
    "fe80::1/64",
];
const TOPS: [&str; 5] =
    ["", "", "allow = ['192.0.2.0/25', 'fe80::/10']", "suppress-unusable = false", "limits.cache-records = 99"];
const TABLES: [&str; 11] = [
    "[[link]]\ninterface = 'lan'\ndomain = 'Floor 1.example.net'\nreverse = ['auto', '10.9.0.0/24']",
    "[[link]]\ninterface = 'v3'\ndomain = 'v2.example.net'\nbrowse-domains = 'all.example.net'",
    "[[link]]\ninterface = 'v2'\ndomain = 'two.example.net'\nhost-domain = 'h2.example.net'\nreverse = 'auto'",
    "[[link]]\ninterface = 'v*'\ndomain = '{interface}.example.net'\nreverse = 'auto'",
    "[[link]]\ninterface = '???*'\ndomain = '{interface}.example.net'\nhost-domain = '{interface}.h.example.net'",
    "[[group]]\ndomain = 'all.example.net'",
    "[[group]]\ndomain = 'some.example.net'\nlinks = ['v?', 'l*']",
    "[[rule]]\nclients = '192.0.2.0/26'\nlinks = 'v*'\naction = 'allow'",
    "[[rule]]\nclient-links = 'v*'\nservices = 'printing'\naction = 'deny'",
    "[[rule]]\nclients = 'local'\ninstances = 'A'\naction = 'deny'",
    "[[rule]]\nclients = '192.0.2.0/24'\naction = 'deny'",
];
const CLIENTS: [&str; 7] =
    ["10.0.1.7", "192.0.2.1", "192.0.2.9", "192.0.2.200", "2001:db8:1::7", "fe80::7", "203.0.113.7"];
const PROXY: &str = "proxy.example.net";
const LAST_INDEX: u32 = 7;

/// All that the front ends can read off a site.
#[derive(Debug, PartialEq)]
struct Snapshot {
    network: Network,
    zones: Vec<Zone>,
    problems: Vec<String>,
    links: BTreeMap<LinkId, LinkFacts>,
    carriers: Vec<Option<LinkId>>,
    locations: BTreeMap<Name, Vec<Option<Location>>>,
    own_name: Option<Location>,
    clients: Vec<(Path, bool, Viewer)>,
}

#[derive(Debug, PartialEq)]
struct LinkFacts {
    plan: Plan,
    state: Result<u32, Unusable>,
    interface: Option<Interface>,
}

struct Router {
    site: Site,
    sources: Sources,
}

impl Router {
    fn apply(&mut self, changes: Vec<InterfaceChange>, config: Option<Config>) -> SiteChange {
        let mut shift = self.site.apply(changes, config);
        self.sources.follow(Instant::now(), &self.site, &mut shift);
        shift
    }

    fn update(&mut self, network: Network, config: Option<Config>) -> SiteChange {
        self.apply(self.site.network.changes_to(network), config)
    }

    fn update_interfaces(&mut self, changes: Vec<InterfaceChange>) -> SiteChange {
        self.apply(changes, None)
    }
}

impl Snapshot {
    fn of(Router { site, sources }: &Router) -> Self {
        let anyone = Viewer { view: View::default(), reached: [192, 0, 2, 1].into() };
        let locate = |name: Name| site.locate(&Question::new(name, Type::PTR), &anyone);
        let locations = site.zones.layout.zones().map(|zone| {
            let below = [&["_ipp", "_tcp"][..], &["b", "_dns-sd", "_udp"], &["70"]];
            (zone.apex.clone(), below.map(|labels| locate(zone.apex.prepend(labels).unwrap())).to_vec())
        });
        let links = sources.links().map(|link| {
            let interface = site.network.interface_named(&link.plan.id).cloned();
            (link.plan.id.clone(), LinkFacts { plan: link.plan.clone(), state: link.state.clone(), interface })
        });
        let mut clients = Vec::new();
        for address in CLIENTS {
            for interface in 0..=LAST_INDEX {
                let peer = SocketAddr::new(address.parse().unwrap(), 1);
                let path = Path::symmetric(peer, ([10, 9, 0, 1], 53).into(), interface);
                clients.push((path, site.allows(path), site.viewer(Route { path, stream: None, secure: false })));
            }
        }
        Self {
            network: site.network.clone(),
            zones: site.zones.layout.zones().cloned().collect(),
            problems: site.zones.layout.problems().cloned().collect(),
            links: links.collect(),
            carriers: (0..=LAST_INDEX).map(|index| sources.link_at(index)).collect(),
            locations: locations.collect(),
            own_name: locate(name(PROXY)),
            clients,
        }
    }

    fn assert_is_covered(&self, after: &Self, shift: &SiteChange) {
        for id in self.links.keys().chain(after.links.keys()) {
            assert!(self.links.get(id) == after.links.get(id) || shift.links.contains(id), "link {id}");
        }
        assert_eq!(shift.has_other_links, !self.links.keys().eq(after.links.keys()));
        for Zone { apex, .. } in self.zones.iter().chain(&after.zones) {
            let [old, new] = [self, after].map(|side| side.zones.iter().find(|zone| zone.apex == *apex));
            let is_same = old == new && self.locations.get(apex) == after.locations.get(apex);
            assert!(is_same || shift.zones.contains(apex), "zone {apex}");
        }
        assert!(self.own_name == after.own_name || shift.zones.contains(&name(PROXY)));
        for (old, new) in self.clients.iter().zip(&after.clients) {
            // No packet comes by an interface that is not there.
            let path = old.0;
            let can_ask =
                path.interface == Path::UNKNOWN_INTERFACE || after.network.interface(path.interface).is_some();
            assert!(old == new || !can_ask || shift.clients.includes(path), "client {path:?}");
        }
    }
}

fn parse(top: &str, tables: &str) -> Option<Config> {
    let share = "[[share]]\nservices = 'printing'\nfrom = 'v-*'\nto = 'wifi'";
    Config::parse(
        "test",
        &format!("hostname = 'proxy.example.net'\n{top}\n{tables}\n{share}"),
        &ConfigContext::default(),
    )
    .ok()
}

fn site_of(config: Config, interfaces: Vec<Interface>) -> Router {
    let mut router = Router { site: Site::new(config), sources: Sources::new(SmallRng::seed_from_u64(1)) };
    router.update(Network::new(interfaces), None);
    router
}

fn configs() -> impl Strategy<Value = Config> {
    (select(&TOPS), subsequence(&TABLES, 0..=TABLES.len()))
        .prop_filter_map("valid", |(top, tables)| parse(top, &tables.join("\n")))
}

fn changes() -> impl Strategy<Value = InterfaceChange> {
    let states = vec![Ok(Families::BOTH), Ok(Families::BOTH), Err(Unusable::Down), Err(Unusable::Loopback)];
    let parts = (select(&NAMES), 1..=LAST_INDEX, subsequence(&ADDRESSES, 0..4), select(states));
    let present = parts.prop_map(|(name, index, addresses, multicast)| {
        InterfaceChange::Present(Interface { multicast, ..interface(name, index, &addresses) })
    });
    prop_oneof![5 => present, 1 => (1..=LAST_INDEX).prop_map(InterfaceChange::Gone)]
}

/// Applies `batch` to `interfaces`, and returns it with the loss of each interface whose name another takes.
fn carry_out(interfaces: &mut Vec<Interface>, batch: Vec<InterfaceChange>) -> Vec<InterfaceChange> {
    let mut done = Vec::new();
    for change in batch {
        interfaces.retain(|old| old.index != change.index());
        done.push(change.clone());
        if let InterfaceChange::Present(new) = change {
            let namesakes = interfaces.extract_if(.., |old| old.name == new.name);
            done.extend(namesakes.map(|old| InterfaceChange::Gone(old.index)));
            interfaces.push(new);
        }
    }
    done
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn differences_give_what_a_fresh_build_does_and_the_shift_names_all_that_changed(
        mut config in configs(),
        steps in prop::collection::vec((prop::collection::vec(changes(), 0..4), prop::option::weighted(0.15, configs())), 20),
    ) {
        let (mut site, mut interfaces) = (site_of(config.clone(), Vec::new()), Vec::new());
        let mut before = Snapshot::of(&site);
        for (batch, reload) in steps {
            let changes = carry_out(&mut interfaces, batch);
            let shift = match reload {
                Some(new) => {
                    config = new.clone();
                    site.update(Network::new(interfaces.clone()), Some(new))
                }
                None => site.update_interfaces(changes),
            };
            let after = Snapshot::of(&site);
            prop_assert_eq!(&after, &Snapshot::of(&site_of(config.clone(), interfaces.clone())));
            before.assert_is_covered(&after, &shift);
            before = after;
        }
    }
}

fn campus() -> (Router, Vec<Interface>) {
    let interfaces = vec![
        interface("v2", 2, &["10.0.2.1/24", "2001:db8:2::1/64", "fe80::2/64"]),
        interface("v3", 3, &["10.0.3.1/24", "fe80::3/64"]),
        interface("up", 4, &["203.0.113.1/24"]),
    ];
    (site_of(campus_config("", ""), interfaces.clone()), interfaces)
}

fn campus_config(before: &str, after: &str) -> Config {
    parse("", &[before, TABLES[3], TABLES[5], TABLES[8], after].join("\n")).unwrap()
}

fn affected(interfaces: &[u32], subnets: &[&str]) -> Affected {
    Affected::Some(interfaces.iter().copied().collect(), subnets.iter().map(|it| it.parse().unwrap()).collect())
}

#[test]
fn a_flap_touches_its_link_and_the_reverse_zones_of_the_addresses_that_it_loses() {
    let (mut site, interfaces) = campus();
    let down = Interface { multicast: Err(Unusable::Down), ..interface("v2", 2, &["10.0.2.1/24"]) };
    for state in [down, interfaces[0].clone()] {
        let expected = SiteChange {
            links: ["v2".into()].into(),
            zones: [name("0.0.0.0.2.0.0.0.8.b.d.0.1.0.0.2.ip6.arpa"), name(PROXY)].into(),
            clients: affected(&[2], &["2001:db8:2::/64", "2001:db8:2::1/128", "fe80::2/128"]),
            ..SiteChange::default()
        };
        assert_eq!(site.update_interfaces(vec![InterfaceChange::Present(state)]), expected);
    }
}

#[test]
fn another_address_on_an_unserved_interface_touches_no_link_zone_or_neighbour() {
    let change = InterfaceChange::Present(interface("up", 4, &["203.0.113.1/24", "203.0.113.2/24"]));
    let expected = SiteChange {
        clients: affected(&[], &["203.0.113.2/32"]),
        zones: [name(PROXY)].into(),
        ..SiteChange::default()
    };
    assert_eq!(campus().0.update_interfaces(vec![change]), expected);
}

#[test]
fn a_reload_touches_only_what_it_changes() {
    let (mut site, interfaces) = campus();
    let mut reload = |config| site.update(Network::new(interfaces.clone()), Some(config));
    let nothing = SiteChange { is_reload: true, ..SiteChange::default() };
    assert_eq!(reload(campus_config("# Every line has moved.\n", "")), nothing);

    let clients = affected(&[], &["169.254.0.0/16", "192.0.2.0/24", "fe80::/10"]);
    assert_eq!(reload(campus_config("", TABLES[10])), SiteChange { clients, ..nothing.clone() });

    let named = |domain| format!("[[link]]\ninterface = 'v2'\ndomain = '{domain}'");
    reload(campus_config(&named("lab.example.net"), ""));
    let zones: BTreeSet<_> = [name("lab.example.net"), name("all.example.net")].into();
    assert_eq!(
        reload(campus_config(&named("Lab.example.net"), "")),
        SiteChange { links: ["v2".into()].into(), zones, ..nothing }
    );
}

#[test]
fn of_two_interfaces_that_want_one_domain_the_lower_index_has_it_whichever_came_first() {
    let mut site = site_of(campus_config("", ""), vec![interface("v_1", 9, &[])]);
    let mut served_after = |change| {
        site.update_interfaces(vec![change]);
        site.site.zones.layout.plans().map(|plan| plan.id.to_string()).collect::<Vec<_>>()
    };
    assert_eq!(served_after(InterfaceChange::Present(interface("v.1", 8, &[]))), ["v.1"]);
    assert_eq!(served_after(InterfaceChange::Gone(8)), ["v_1"]);
}
