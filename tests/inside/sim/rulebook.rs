//! The indexed rules, against a plain pass over all of them.

use std::net::{IpAddr, SocketAddr};

use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use crate::config::{Clause, Clients, Config, ConfigContext, Rule};
use crate::exchange::{Path, Route};
use crate::site::{Network, Site, View};
use crate::tests::sim::devices::name;
use crate::tests::sim::world::{interface, seeded};
use crate::wire::Name;

/// The clients are behind other routers, so that each is on one link alone.
const LINKS: [(u32, &str, &str); 3] =
    [(2, "v1", "10.9.1.1/24"), (3, "v12", "10.9.2.1/24"), (4, "guest", "198.51.100.1/24")];
const PREFIXES: [&str; 6] = ["local", "0.0.0.0/0", "10.0.0.0/8", "10.0.1.0/25", "10.0.1.7", "192.0.2.128/25"];
const PATTERNS: [&str; 5] = ["v1", "v1*", "v?", "*t", "*"];
const SERVICES: [&str; 3] = ["_ipp._tcp", "printing", "_http._tcp"];
const INSTANCES: [&str; 5] = ["Annex", "a*", "*x", "É?", "Ann*"];
const CLIENTS: [&str; 5] = ["10.0.1.7", "10.0.1.9", "10.0.1.200", "192.0.2.200", "203.0.113.7"];

fn rules() -> impl Strategy<Value = String> {
    let line = |key: &'static str, values: &'static [&'static str]| {
        let text = move |chosen: Vec<&str>| format!("{key} = {chosen:?}\n");
        prop_oneof![Just(String::new()), subsequence(values, 1..3).prop_map(text)]
    };
    let whom = (line("clients", &PREFIXES), line("client-links", &PATTERNS));
    let what = (line("links", &PATTERNS), line("services", &SERVICES), line("instances", &INSTANCES));
    let rule = (whom, what, select(&["allow", "deny"])).prop_map(|(whom, what, action)| {
        format!("[[rule]]\n{}action = '{action}'\n", [whom.0, whom.1, what.0, what.1, what.2].concat())
    });
    prop::collection::vec(rule, 0..40).prop_map(|rules| rules.concat())
}

fn config_of(rules: &str) -> Config {
    let link = "hostname = 'proxy.example.net'\n[[link]]\ninterface = '*'\ndomain = '{interface}.example.net'";
    Config::parse("test", &format!("{link}\n{rules}"), &ConfigContext::default()).unwrap()
}

fn site_of(rules: &str) -> Site {
    let mut site = Site::new(config_of(rules));
    let interfaces = LINKS.map(|(index, name, address)| interface(name, index, &[address]));
    site.apply(site.network.changes_to(Network::new(interfaces.to_vec())), None);
    site
}

fn view_of(site: &Site, address: IpAddr, interface: u32) -> View {
    let path = Path::symmetric(SocketAddr::new(address, 1), ([10, 9, 1, 1], 53).into(), interface);
    site.viewer(Route { path, stream: None, secure: false }).view
}

fn rules_for(site: &Site, address: IpAddr, index: u32) -> Vec<&Rule> {
    let has_address = |clients: &Clients| match clients {
        Clients::Local => site.network.is_local(address),
        Clients::Prefix(prefix) => prefix.contains(&address),
    };
    let has_link = |rule: &Rule| match site.network.interface(index) {
        Some(interface) => rule.covers_client_link(&interface.name),
        None => rule.client_links.is_empty() || !rule.clause.allows,
    };
    let rules = site.config.rules.iter().filter(|rule| has_link(rule));
    rules.filter(|rule| rule.clients.is_empty() || rule.clients.iter().any(has_address)).collect()
}

fn assert_decides_as(view: &View, rules: &[&Rule], link: &str, service: &Name) {
    let clauses = rules.iter().map(|rule| &rule.clause);
    let about: Vec<_> = clauses.filter(|it| it.covers_link(link) && it.covers_service(Some(service))).collect();
    for instance in ["Annex", "ANNA", "Box", "éa", "Cellar"] {
        let first = about.iter().find(|clause| clause.instances.covers(Some(instance.as_bytes())));
        let is_seen = view.sees_instance(link, &service.prepend(&[instance]).unwrap(), Some(service));
        assert_eq!(is_seen, first.is_none_or(|clause| clause.allows), "{instance}.{service} on {link}");
    }
    let general = about.iter().find(|clause| clause.instances.is_empty()).is_none_or(|clause| clause.allows);
    let mut exceptions = about.iter().take_while(|clause| !clause.instances.is_empty());
    assert_eq!(view.sees_service(link, service), exceptions.all(|it| it.allows == general).then_some(general));
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn the_first_rule_that_matches_decides(rules in rules()) {
        let site = site_of(&rules);
        for address in CLIENTS.map(|client| client.parse().unwrap()) {
            for index in [Path::UNKNOWN_INTERFACE, 2, 3, 4] {
                let (view, rules) = (view_of(&site, address, index), rules_for(&site, address, index));
                for (_, link, _) in LINKS {
                    for service in ["_ipp._tcp.local", "_ipps._tcp.local", "_ssh._tcp.local"] {
                        assert_decides_as(&view, &rules, link, &name(service));
                    }
                }
            }
        }
    }

    #[test]
    fn a_view_stays_equal_over_a_reload_exactly_if_its_clauses_do(old in rules(), added in rules()) {
        let mut site = site_of(&old);
        let facts = |site: &Site| {
            CLIENTS.map(|client| {
                let address = client.parse().unwrap();
                let mut clauses: Vec<_> = rules_for(site, address, 2).iter().map(|it| it.clause.clone()).collect();
                if clauses.iter().all(|clause| clause.allows) {
                    clauses.clear();
                }
                (view_of(site, address, 2), clauses)
            })
        };
        let before = facts(&site);
        let first_added: String = added.split_inclusive("'\n").take(1).collect();
        site.apply(Vec::new(), Some(config_of(&format!("{first_added}{old}"))));
        for (old, new) in before.iter().zip(facts(&site)) {
            prop_assert_eq!(old.0 == new.0, old.1 == new.1);
        }
    }
}

impl Clause {
    /// Whether it is about the link on `interface`.
    fn covers_link(&self, interface: &str) -> bool {
        self.links.is_empty() || self.links.iter().any(|pattern| pattern.matches(interface))
    }

    /// Whether it is about the service type `service`, or with `None` about records of no service.
    fn covers_service(&self, service: Option<&Name>) -> bool {
        self.services.is_empty() || service.is_some_and(|service| self.services.contains(service))
    }
}
