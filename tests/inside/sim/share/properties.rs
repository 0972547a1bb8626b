//! Whatever happens, a client ends up listing what it may see, and the links fall quiet.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::lasting::TWO_WAY;
use super::net::*;
use crate::share::Names;
use crate::tests::sim::devices::{Device, text};
use crate::tests::sim::world::seeded;
use crate::wire::Type;

/// The last is hidden by a rule.
const INSTANCES: [&str; 4] = ["Hall", "Lab", "Office", "Payroll"];
const RULE: &str = "[[rule]]\nclient-links = ['*wifi']\ninstances = ['Payroll']\naction = 'deny'";

/// An instance and a link. Two places with one instance make twins.
type Place = (usize, u32);

#[derive(Clone, Copy, Debug)]
enum Step {
    Plug(Place),
    Unplug(Place),
    SwitchOff(Place),
    Move(Place, u32),
    Retext(Place, u8),
    Ask,
    Restart,
}

/// Steps, each with the milliseconds until the next.
fn steps(last_link: u32) -> impl Strategy<Value = Vec<(Step, u64)>> {
    let place = || (0..INSTANCES.len(), EAST..=last_link);
    let step = prop_oneof![
        4 => place().prop_map(Step::Plug),
        1 => place().prop_map(Step::Unplug),
        1 => place().prop_map(Step::SwitchOff),
        2 => (place(), EAST..=last_link).prop_map(|(place, to)| Step::Move(place, to)),
        2 => (place(), any::<u8>()).prop_map(|(place, text)| Step::Retext(place, text)),
        2 => Just(Step::Ask),
        1 => Just(Step::Restart),
    ];
    prop::collection::vec((step, prop_oneof![0..200u64, 0..3000u64, 0..40_000u64]), 1..30)
}

fn device((instance, link): Place) -> Device {
    printer(INSTANCES[instance], link, 20 + instance as u8)
}

/// Plays `steps`, and returns the devices that are left.
fn play(net: &mut Net, config: &str, steps: &[(Step, u64)]) -> BTreeMap<Place, Device> {
    let mut present = BTreeMap::new();
    net.ask(IPP, Type::PTR);
    for &(step, pause) in steps {
        if let Step::Unplug(place) | Step::SwitchOff(place) | Step::Move(place, _) = step
            && let Some(old) = present.remove(&place)
        {
            if matches!(step, Step::SwitchOff(_)) { net.switch_off(&old) } else { net.unplug(&old) }
        }
        match step {
            Step::Plug((instance, link)) | Step::Move((instance, _), link)
                if !present.contains_key(&(instance, link)) =>
            {
                present.insert((instance, link), device((instance, link)));
                net.plug(device((instance, link)));
            }
            Step::Retext(place, value) if present.contains_key(&place) && place.1 != WIFI => {
                let new = changed(device(place), text(&format!("{}.{IPP}", INSTANCES[place.0]), &format!("n={value}")));
                net.change(&present.insert(place, new.clone()).unwrap(), new);
            }
            Step::Ask => net.ask(IPP, Type::PTR),
            Step::Restart => {
                let files = net.stop(0);
                net.restart(0, config, &files);
            }
            _ => {}
        }
        net.run(ms(pause));
    }
    present
}

/// Each device that the client may see is listed once, with its own address and text.
fn assert_lists(net: &mut Net, present: &BTreeMap<Place, Device>) {
    let mut listed = Vec::new();
    let lines = net.browse();
    // One that has left the client's own link with no goodbye stays listed, but does not resolve.
    for (instance, rest) in lines.iter().filter_map(|line| line.split_once(" at ")) {
        let addresses = rest.split_once(' ').map_or("", |(_, addresses)| addresses);
        listed.push((addresses.to_owned(), net.data(&format!("{instance}.{IPP}"), Type::TXT)));
    }
    let visible = present.iter().filter(|((instance, link), _)| INSTANCES[*instance] != "Payroll" || *link == WIFI);
    let data = |device: &Device, rtype| device.records.iter().find(|it| it.rtype == rtype).unwrap().data_text();
    let mut expected: Vec<_> = visible.map(|(_, it)| (data(it, Type::A), vec![data(it, Type::TXT)])).collect();
    listed.sort();
    expected.sort();
    assert_eq!(listed, expected, "{lines:?}");
}

fn assert_falls_quiet(net: &mut Net) {
    net.responses(secs(10));
    assert_eq!(net.responses(secs(300)).len(), 0);
}

fn config() -> String {
    format!("{SHARE}{RULE}")
}

fn net(config: &str, second_router: Option<[&str; 4]>) -> Net {
    let mut net = Net::with(config, []);
    if let Some(links) = second_router {
        net.start_router(config, links, Names::default());
    }
    net
}

fn second_router() -> impl Strategy<Value = Option<[&'static str; 4]>> {
    prop_oneof![Just(None), Just(Some(LINKS)), Just(Some(OTHER_LINKS))]
}

#[test]
fn a_name_that_two_routers_have_agreed_on_stays_with_its_device_when_a_twin_returns() {
    use Step::*;
    let steps = [(Plug((0, EAST)), 750), (Unplug((0, EAST)), 0), (Plug((0, WIFI)), 0), (Plug((0, WEST)), 18_000)];
    let mut net = net(&config(), Some(OTHER_LINKS));
    play(&mut net, &config(), &[&steps[..], &[(Move((0, WIFI), EAST), 150_000)]].concat());
    assert_eq!(net.browse(), ["Hall (ywest) at Hall-host-ywest 10.2.0.20", "Hall at Hall-host 10.1.0.20"]);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_client_that_asked_once_follows_churn_moves_and_twins(steps in steps(WEST), second in second_router()) {
        let mut net = net(&config(), second);
        let present = play(&mut net, &config(), &steps);
        net.run(secs(150));
        let visible = present.keys().filter(|(instance, _)| INSTANCES[*instance] != "Payroll");
        assert_eq!(net.listed().len(), visible.count(), "{:?}", net.listed());
        assert_lists(&mut net, &present);
        assert_falls_quiet(&mut net);
    }

    #[test]
    fn a_running_browse_on_a_two_way_share_loses_no_living_device(steps in steps(WEST), second in second_router()) {
        let config = format!("{TWO_WAY}{RULE}");
        let mut net = net(&config, second);
        [EAST, WEST, WIFI].into_iter().for_each(|link| net.keep_browsing(link));
        let present = play(&mut net, &config, &steps);
        for wait in [150, 5000] {
            net.run(secs(wait));
            let visible = present.keys().filter(|(instance, _)| INSTANCES[*instance] != "Payroll");
            assert_eq!(net.listed().len(), visible.count(), "{:?}", net.listed());
        }
        assert_lists(&mut net, &present);
    }

    #[test]
    fn no_device_on_the_clients_link_ever_meets_a_conflict(steps in steps(WIFI), second in second_router()) {
        let mut net = net(&config(), second);
        let present = play(&mut net, &config(), &steps);
        net.run(secs(150));
        assert_lists(&mut net, &present);
        assert_eq!(net.conflicts, []);
        assert_falls_quiet(&mut net);
    }

    #[test]
    fn a_client_that_keeps_asking_recovers_from_loss(steps in steps(WEST), second in second_router()) {
        let mut net = net(&config(), second);
        net.loss = 0.2;
        let present = play(&mut net, &config(), &steps);
        net.loss = 0.0;
        for _ in 0..8 {
            net.ask(IPP, Type::PTR);
            net.browse();
            net.run(secs(20));
        }
        assert_lists(&mut net, &present);
        assert_eq!(net.listed().iter().filter(|line| !line.contains(" at ")).count(), 0, "{:?}", net.listed());
        assert_falls_quiet(&mut net);
    }
}
