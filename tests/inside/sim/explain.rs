//! What the status says of a service, and of what a client sees of it.

use proptest::prelude::*;

use crate::proxy::Proxy;
use crate::site::{Interface, Unusable};
use crate::status::{self, Explainer, Extras, Sees, ServiceReport, Sight};
use crate::tests::sim::devices::{Device, pointer, response, srv, text};
use crate::tests::sim::reports;
use crate::tests::sim::share::net::{self, EAST, GUEST, Net, SHARE, WIFI};
use crate::tests::sim::world::*;
use crate::wire::Type;

const LAPTOP: &str = "10.9.0.10";

/// The services of `link` as `client` sees them. Packets from any address arrive on the interface `arrival`.
pub fn explain(proxy: &Proxy, now: std::time::Instant, link: &str, client: &str, arrival: u32) -> Vec<ServiceReport> {
    let subject = status::subject(proxy.site(), client, |_| arrival).unwrap();
    reports::services(proxy, now, link, Extras { txt: false, seen_by: Some(subject) })
}

pub fn answer(sight: &Option<Sight>) -> (Sees, &str) {
    sight.as_ref().map(|sight| (sight.sees, &*sight.detail)).unwrap()
}

fn by_dns(world: &World, client: &str) -> Sight {
    explain(&world.proxy, world.now, "lan", client, UP).remove(0).dns.unwrap()
}

fn by_mdns(net: &Net, client: &str, arrival: u32) -> (Sees, String) {
    let service = explain(&net.routers[0].proxy, net.now(), "east", client, arrival).remove(0);
    let (sees, detail) = answer(&service.mdns);
    (sees, detail.to_owned())
}

fn states(world: &World) -> Vec<String> {
    reports::services(&world.proxy, world.now, "lan", Extras::default())
        .into_iter()
        .map(|it| it.state.to_string())
        .collect()
}

fn with_office(top: &str, rules: &str) -> World {
    let mut world = World::with(config(top, rules), []);
    world.plug(Device::printer("Office"));
    world
}

fn departures(world: &World) -> Vec<(String, String)> {
    let reports = status::departures(world.proxy.sources(), world.now, "lan");
    reports.into_iter().map(|departure| (departure.instance, departure.cause.to_string())).collect()
}

#[track_caller]
fn assert_left(world: &World, cause: &str) {
    assert_eq!(departures(world), [("Office".to_owned(), cause.to_owned())]);
    assert_eq!(states(world), [""; 0]);
}

#[test]
fn a_hidden_service_is_explained_by_the_line_of_its_rule_even_after_the_rule_has_moved() {
    let rules =
        "[[rule]]\nservices = ['cast']\naction = 'deny'\n[[rule]]\nclients = ['10.9.0.0/28']\naction = 'deny'\n";
    let mut world = with_office("", rules);
    let line = |world: &World| world.proxy.site().config.rules.last().unwrap().place.line.unwrap();
    assert_eq!(world.browse(), [""; 0]);
    let first = line(&world);

    let sight = by_dns(&world, LAPTOP);
    assert_eq!((sight.sees, sight.rule_line), (Sees::No, Some(first)));
    assert_eq!(sight.detail, format!("the [[rule]] on line {first} hides it"));
    assert_eq!(by_dns(&world, "10.9.0.99").detail, "in Floor 1.example.net");
    assert_eq!((by_dns(&world, "up").sees, by_dns(&world, "up").rule_line), (Sees::Partly, Some(first)));
    assert_eq!((by_dns(&world, "fe80::7%up").sees, by_dns(&world, "fe80::7%up").rule_line), (Sees::No, Some(first)));

    world.reload(config("", &format!("[[rule]]\nclients = ['192.0.2.0/24']\naction = 'deny'\n{rules}")));
    assert_eq!(by_dns(&world, LAPTOP).rule_line, Some(first + 3));
}

#[test]
fn a_client_outside_allow_or_the_address_realm_is_told_so() {
    let world = with_office("allow = ['10.9.0.0/24', '203.0.113.0/24']", "");

    assert!(by_dns(&world, "10.8.0.1").detail.starts_with("`allow` does not have"));
    assert_eq!(by_dns(&world, "up").sees, Sees::Partly);
    assert_eq!(by_dns(&world, "lab").sees, Sees::No);
    let mut world = world;
    world.timed("203.0.113.5:4000", IPP, Type::PTR);
    assert_eq!(by_dns(&world, "203.0.113.5").detail, "its host has only private addresses");
}

#[test]
fn a_text_that_names_no_client_is_an_error_with_a_remedy() {
    let world = World::new([]);
    let error = |text| status::subject(world.proxy.site(), text, |_| UP).unwrap_err().to_string();

    assert!(error("laptop").ends_with("which has lan, lab, up"), "{}", error("laptop"));
    assert!(error("fe80::7").contains("as in fe80::7%"));
    assert!(error("fe80::7%wifi").starts_with("\"wifi\" is neither"));
}

#[test]
fn a_vpn_client_is_not_told_to_add_a_share_or_that_allow_refuses_it() {
    let tunnel = |name: &str, index, address| Interface {
        multicast: Err(Unusable::NoMulticast(name.to_owned())),
        ..interface(name, index, &[address])
    };
    let mut world = with_office("", "");
    world.change_network(|all| all.extend([tunnel("wg0", 8, "10.8.0.1/24"), tunnel("wg1", 9, "10.7.0.1/32")]));

    let service = explain(&world.proxy, world.now, "lan", "10.8.0.5", 8).remove(0);
    assert_eq!(answer(&service.dns).0, Sees::Yes);
    let (sees, why) = answer(&service.mdns);
    assert!(sees == Sees::No && why.contains("no multicast flag; run `ip link set dev wg0 multicast on`"), "{why}");
    let subject = status::subject(world.proxy.site(), "wg1", |_| UP).unwrap();
    let notes = status::Explainer::new(&world.proxy, world.now, subject).client().notes;
    assert!(notes[0].starts_with("The subnets of wg1 are unknown"), "{notes:?}");
}

#[test]
fn the_router_is_not_taken_for_a_client_behind_another_router() {
    let mut world = with_office("", "");
    let loopback = Interface { multicast: Err(Unusable::Loopback), ..interface("lo", 1, &["127.0.0.1/8"]) };
    world.change_network(|all| all.push(loopback));

    for client in ["127.0.0.1", "10.9.0.1", "fe80::1%up"] {
        let subject = status::subject(world.proxy.site(), client, |_| 1).unwrap();
        let description = status::Explainer::new(&world.proxy, world.now, subject).client().description;
        assert!(description.ends_with("is this router itself."), "{description}");
        let service = explain(&world.proxy, world.now, "lan", client, 1).remove(0);
        assert_eq!((answer(&service.dns).0, answer(&service.mdns).0), (Sees::Yes, Sees::Probably));
    }
}

#[test]
fn a_denial_to_all_cites_the_rule_that_is_for_all() {
    let world = with_office("", "[[rule]]\nclient-links = ['lab']\naction = 'deny'\n[[rule]]\naction = 'deny'\n");
    let line = world.proxy.site().config.rules[1].place.line.unwrap();

    let service = reports::services(&world.proxy, world.now, "lan", Extras::default()).remove(0);

    assert_eq!(service.reason.unwrap(), format!("the [[rule]] on line {line} hides it from every client"));
}

#[test]
fn a_service_with_no_address_for_a_share_to_give_is_not_promised() {
    let mut net = Net::with(&format!("suppress-unusable = false\n{SHARE}"), []);
    net.plug(Device { interface: EAST, ..Device::service("Office", "_ipp._tcp", &["169.254.0.9"]) });
    net.run(secs(2));
    assert_eq!(net.browse(), [""; 0]);

    let service = explain(&net.routers[0].proxy, net.now(), "east", "wifi", WIFI).remove(0);
    assert_eq!((service.state.word(), answer(&service.mdns).0), ("suppressed", Sees::No));
}

#[test]
fn a_client_that_cannot_ask_the_proxy_itself_is_told_to_explain_its_resolver() {
    let notes = |listen: &str, client: &str| {
        let world = World::with(config(listen, ""), []);
        let subject = status::subject(world.proxy.site(), client, |_| UP).unwrap();
        Explainer::new(&world.proxy, world.now, subject).client().notes.concat()
    };

    assert_eq!(notes("", LAPTOP), "");
    assert!(notes("listen.dns-port = 5300", LAPTOP).starts_with("The proxy's DNS port is 5300, so queries reach it"));
    assert!(notes("listen.addresses = ['127.0.0.1']", "up").starts_with("The proxy listens on loopback only"));
    assert_eq!(notes("listen.dns-port = 5300", "127.0.0.1"), "");
}

#[test]
fn looking_causes_no_multicast() {
    let mut world = World::new([]);
    world.hear(&response(&[pointer("_ipp._tcp.local", "Office._ipp._tcp.local")], 4500, false));

    assert_eq!(by_dns(&world, LAPTOP).sees, Sees::Probably);
    world.run(secs(10));
    assert!(world.sent.is_empty());
}

#[test]
fn a_service_that_no_client_may_see_is_denied_and_not_served() {
    let deny = |whom: &str| format!("[[rule]]\n{whom}\ninstances = ['off*']\naction = 'deny'\n");
    let allow = "[[rule]]\nclients = ['10.9.0.10/32']\naction = 'allow'\n";
    for (top, rules, state) in [
        ("", deny(""), "denied"),
        ("", deny("clients = ['local']"), "denied"),
        ("", deny("client-links = ['*']"), "denied"),
        ("", deny("clients = ['0.0.0.0/0']") + &deny("clients = ['::/0']"), "denied"),
        ("allow = ['10.9.0.0/24']", deny("clients = ['10.0.0.0/8']"), "denied"),
        ("", deny("") + allow, "denied"),
        ("", allow.to_owned() + &deny(""), "served"),
        ("", deny("clients = ['0.0.0.0/0']"), "served"),
        ("", deny("client-links = ['up']"), "served"),
        ("allow = ['local', '203.0.113.0/24']", deny("clients = ['local']"), "served"),
        ("", deny("links = ['lab']"), "served"),
    ] {
        let mut world = with_office("", "");
        assert_eq!(states(&world), ["served"]);
        world.reload(config(top, &rules));
        assert_eq!(states(&world), [state], "{top} {rules}");
    }
}

#[test]
fn a_service_that_no_share_can_offer_is_not_served() {
    let state = |more: &str| {
        let mut net = Net::with(&format!("{SHARE}{more}"), []);
        net.plug(net::printer("Office", EAST, 20));
        net.run(secs(2));
        reports::services(&net.routers[0].proxy, net.now(), "east", Extras::default()).remove(0).state.word()
    };
    assert_eq!(state(""), "served");
    assert_eq!(state("instances = ['Library*']"), "unshared");
    assert_eq!(state("[[rule]]\nclient-links = ['wifi']\naction = 'deny'"), "denied");
}

#[test]
fn mdns_is_explained_by_the_share_the_missing_share_or_the_rule() {
    let guests = "[[link]]\ninterface = 'guest'\ndomain = 'guest.example.net'\n";
    let mut net = Net::with(&format!("{SHARE}{guests}"), []);
    net.plug(net::printer("Office", EAST, 20));
    net.run(secs(2));

    assert_eq!(by_mdns(&net, "wifi", WIFI), (Sees::Yes, "by a share, once a client on the link asks for it".into()));
    assert_eq!(net.browse(), ["Office at Office-host 10.1.0.20"]);
    assert_eq!(by_mdns(&net, "10.3.0.100", WIFI), (Sees::Yes, "by a share".into()));
    assert_eq!(by_mdns(&net, "guest", GUEST), (Sees::No, "no [[share]] takes _ipp._tcp from east to guest".into()));
    assert!(by_mdns(&net, "10.1.0.100", EAST).1.starts_with("from the device itself"));
    assert!(by_mdns(&net, "10.200.0.1", WIFI).1.contains("on no link of this router"));

    net.update(Some(&format!("{SHARE}[[rule]]\nclients = ['10.3.0.200/32']\naction = 'deny'")));
    net.run(secs(2));
    assert_eq!(net.listed(), [""; 0]);
    let why = "the [[rule]] on line 5 hides it from some addresses on wifi, and a multicast reaches them all";
    assert_eq!(by_mdns(&net, "10.3.0.100", WIFI), (Sees::No, why.into()));
}

#[test]
fn the_location_and_the_txt_are_reported_as_text() {
    let mut world = World::new([]);
    world.plug(net::changed(Device::printer("Office"), text("Office._ipp._tcp.local", "NOTE=Room\x1b 1")));

    let service = reports::services(&world.proxy, world.now, "lan", Extras { txt: true, seen_by: None }).remove(0);

    assert_eq!(service.location.unwrap(), r"Room\027 1");
    assert_eq!(service.txt.unwrap(), [r"NOTE=Room\027 1"]);
}

#[test]
fn a_goodbye_is_remembered_with_its_time_until_the_service_returns() {
    let mut world = with_office("", "");
    world.run(secs(20));
    world.hear(&response(&[pointer("_ipp._tcp.local", "Office._ipp._tcp.local")], 0, false));
    world.run(secs(31));

    assert_left(&world, "goodbye");
    let departure = status::departures(world.proxy.sources(), world.now, "lan").remove(0);
    assert_eq!((departure.left_seconds, departure.last_seen_seconds), (30, 51));
    assert_eq!(departure.host.unwrap(), "Office-host.f1.example.net");
    // The SRV that it left behind runs out.
    world.run(secs(200));
    assert_left(&world, "goodbye");

    world.plug(Device::printer("Office"));
    assert_eq!((departures(&world), states(&world)), (vec![], vec!["served".to_owned()]));
}

#[test]
fn each_way_of_leaving_has_its_own_cause() {
    let mut world = with_office("", "");
    world.run(secs(4000));
    assert_eq!((departures(&world), states(&world)), (vec![], vec!["unchecked".to_owned()]));
    world.run(secs(600));
    assert_left(&world, "expired");
    world.run(secs(8 * 24 * 3600));
    assert_eq!(departures(&world), []);

    let mut world = with_office("", "");
    world.devices.clear();
    world.run(secs(130));
    world.browse();
    world.run(secs(20));
    assert_left(&world, "silent");

    let mut world = with_office("", "");
    world.change_network(|interfaces| interfaces.retain(|interface| interface.index != LAN));
    assert_left(&world, "link_down");
}

#[test]
fn a_link_remembers_its_last_hundred_departures() {
    let mut world = World::with(config("[limits]\ncache-records = 40", ""), []);
    for number in 0..300 {
        world.run(ms(10));
        world.hear(&Device::printer(&format!("P{number}")).announcement());
    }

    let departures = departures(&world);
    assert_eq!(departures.len(), 100);
    assert_eq!(departures.last().unwrap(), &("P289".to_owned(), "evicted".to_owned()));
}

#[test]
fn a_service_that_evicts_its_own_old_record_has_not_left() {
    let mut world = World::with(config("[limits]\ncache-records = 40", ""), []);
    world.hear(&response(&[srv("Office._ipp._tcp.local", "Office-host.local")], 120, true));
    for number in 0..39 {
        world.run(ms(10));
        world.hear(&response(&[text(&format!("P{number}._ipp._tcp.local"), "a=b")], 4500, true));
    }

    world.hear(&Device::printer("Office").announcement());

    assert_eq!((departures(&world), states(&world)), (vec![], vec!["served".to_owned()]));
}

fn rule() -> impl Strategy<Value = String> {
    let pick = |choices: &'static [&'static str]| prop::sample::select(choices);
    let parts = (
        pick(&[
            "",
            "clients = ['10.9.0.0/28']",
            "clients = ['local']",
            "client-links = ['up']",
            "client-links = ['lab']",
        ]),
        pick(&["", "services = ['printing']", "services = ['cast']", "instances = ['A*']", "links = ['lab']"]),
        pick(&["allow", "deny"]),
    );
    parts.prop_map(|(whom, what, action)| format!("[[rule]]\n{whom}\n{what}\naction = '{action}'\n"))
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn the_explanation_agrees_with_a_browse_under_any_rules(rules in prop::collection::vec(rule(), 0..5)) {
        let devices = [Device::printer("Alpha"), Device::printer("Beta"), Device::service("Stray", "_ipp._tcp", &["169.254.0.9"])];
        let mut world = World::with(config("", &rules.concat()), []);
        for device in devices {
            world.plug(device);
        }
        for client in [LAPTOP, "10.9.0.99"] {
            let (reply, _) = world.timed(&format!("{client}:4000"), IPP, Type::PTR);
            let services = explain(&world.proxy, world.now, "lan", client, UP);
            let seen = services.iter().filter(|service| answer(&service.dns).0 == Sees::Yes);
            let seen: Vec<_> = seen.map(|service| service.instance.clone()).collect();
            prop_assert_eq!(seen, instances(reply.answers.iter().map(|answer| &answer.record)));
            for service in services {
                let sight = service.dns.unwrap();
                let rules = &world.proxy.site().config.rules;
                let cited = rules.iter().find(|rule| rule.place.line == sight.rule_line);
                prop_assert_eq!(cited.is_some_and(|rule| !rule.clause.allows), sight.detail.contains("hides"));
                prop_assert!(service.state.word() != "denied" || cited.is_some());
            }
        }
    }
}
