//! Two routers on the same links.

use super::names::{FIRST, TWIN, office};
use super::net::*;
use crate::share::Names;
use crate::tests::sim::devices::Device;
use crate::wire::Type;

fn pair(links: [&str; 4], devices: impl IntoIterator<Item = Device>) -> Net {
    let mut net = Net::new(devices);
    net.start_router(SHARE, links, Names::default());
    net
}

/// The instances and hosts that each router offers.
fn offered(net: &Net) -> Vec<Vec<String>> {
    let of_router = |router: &Router| {
        let offers = router.proxy.shares().links().flat_map(|shared| shared.offers().map(|(_, offer)| offer));
        let mut names: Vec<_> =
            offers.map(|offer| format!("{} {}", offer.instance, offer.hosts().next().unwrap())).collect();
        names.sort();
        names
    };
    net.routers.iter().map(of_router).collect()
}

#[track_caller]
fn assert_agreed(net: &Net) {
    let offered = offered(net);
    assert_eq!((offered[0].len(), &offered[0]), (2, &offered[1]));
}

#[test]
fn two_routers_do_not_double_the_answers() {
    let mut net = pair(LINKS, [office(EAST)]);
    let mut packets = 0;
    for _ in 0..50 {
        net.ask(IPP, Type::PTR);
        packets += net.responses(secs(20)).len();
    }
    assert!((50..=55).contains(&packets), "{packets}");
    net.plug(printer("Lab", EAST, 21));
    assert_eq!(net.responses(secs(10)).len(), 2);
    net.switch_off(&office(EAST));
    assert_eq!(net.responses(secs(10)).len(), 2);
}

#[test]
fn two_routers_do_not_keep_a_dead_device_alive() {
    let everywhere = "[[share]]\nservices = ['printing']\nfrom = ['*']\nto = ['*']";
    let mut net = Net::with(everywhere, [office(EAST)]);
    net.start_router(everywhere, LINKS, Names::default());
    assert_eq!(net.browse(), [FIRST]);
    net.unplug(&office(EAST));
    for _ in 0..13 {
        net.browse();
    }
    assert_eq!(net.listed(), NOTHING);
    assert!(net.routers.iter().all(|router| router.proxy.shares().reflectors().count() == 0));
}

#[test]
fn two_routers_give_twins_the_same_names() {
    let mut net = pair(LINKS, [office(EAST), office(WEST)]);
    assert_eq!(net.browse(), [TWIN, FIRST]);
    assert_agreed(&net);
}

#[test]
fn routers_that_call_their_links_differently_agree_on_an_alias() {
    let mut net = pair(OTHER_LINKS, [office(EAST), office(WEST)]);
    assert!(matches!(&net.browse()[..], [_, first] if first == FIRST), "{:?}", net.listed());
    assert_agreed(&net);
}

#[test]
fn a_router_that_starts_later_takes_the_names_that_clients_have_saved() {
    for (links, delay_ms) in [(LINKS, 5), (OTHER_LINKS, 5), (LINKS, 150), (OTHER_LINKS, 150)] {
        let office = |link| Device { delay_ms, ..office(link) };
        // A router that meets both at once would give the plain name to the other.
        let mut net = Net::browsed([office(WEST)]);
        net.plug(office(EAST));
        net.run(secs(600));
        let saved = net.browse();
        net.start_router(SHARE, links, Names::default());
        net.ask(IPP, Type::PTR);
        net.run(secs(30));
        assert_eq!(net.listed(), saved, "{links:?} {delay_ms}");
        assert_agreed(&net);
    }
}

#[test]
fn routers_that_named_twins_apart_from_each_other_come_to_agree() {
    let stored = Names::from_json(include_str!("names-format-1.json")).unwrap();
    let mut net = Net::browsed([office(EAST), office(WEST)]);
    net.run(secs(600));
    net.start_router(SHARE, LINKS, stored);
    for _ in 0..10 {
        net.ask(IPP, Type::PTR);
        net.run(secs(20));
    }
    assert_eq!(net.browse().len(), 2, "{:?}", net.listed());
    assert_agreed(&net);
    net.sent.clear();
    assert_eq!(net.responses(secs(600)).len(), 0);
}

#[test]
fn when_one_router_stops_the_other_rescues_its_services_within_the_second() {
    let mut net = pair(LINKS, [office(EAST)]);
    net.browse();
    net.stop(0);
    for _ in 0..30 {
        net.run(ms(100));
        assert_eq!(net.listed(), [FIRST]);
    }
}

#[test]
fn when_one_router_dies_the_other_says_the_goodbyes() {
    for dead in [0, 1] {
        let mut net = pair(LINKS, [office(EAST)]);
        net.browse();
        net.routers[dead].is_running = false;
        net.switch_off(&office(EAST));
        net.run(secs(4));
        assert_eq!(net.listed(), NOTHING);
    }
}
