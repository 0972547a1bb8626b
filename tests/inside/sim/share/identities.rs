//! Whatever devices, reflectors and routers do, each living device ends listed once, and no name passes to another.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::net::*;
use super::reflector::{Manner, Reflector};
use crate::share::Names;
use crate::tests::sim::devices::{Device, text};
use crate::tests::sim::world::seeded;
use crate::wire::{Header, Name, Type};

const NAMES: [&str; 6] = ["Office", "Office", "Office", "Lab", "Lab", "Hall"];
const SOURCES: [u32; 3] = [EAST, WEST, GUEST];
const CONFIG: &str = "[[share]]\nservices = 'printing'\nfrom = ['*east', '*west', 'guest']\nto = '*wifi'";

/// A device, and a link that it is on.
type Place = (usize, u32);

#[derive(Clone, Copy, Debug)]
enum Step {
    /// If the device is on another link already, it is then on both.
    Plug(Place),
    Unplug(Place),
    SwitchOff(Place),
    Move(Place, u32),
    SleepProxy(Place),
    Reflector(Option<(Manner, [u32; 2])>),
    Restart(usize),
    Ask,
}

fn steps() -> impl Strategy<Value = Vec<(Step, u64)>> {
    let link = || prop::sample::select(&SOURCES[..]);
    let place = || (0..NAMES.len(), link());
    let manner = prop::sample::select(&[Manner::Repeats, Manner::Strips, Manner::Caches][..]);
    let between = prop::sample::select(&[[EAST, WEST], [EAST, WIFI]][..]);
    let step = prop_oneof![
        6 => place().prop_map(Step::Plug),
        2 => place().prop_map(Step::Unplug),
        2 => place().prop_map(Step::SwitchOff),
        3 => (place(), link()).prop_map(|(place, to)| Step::Move(place, to)),
        1 => place().prop_map(Step::SleepProxy),
        1 => prop::option::of((manner, between)).prop_map(Step::Reflector),
        1 => (0..2usize).prop_map(Step::Restart),
        1 => Just(Step::Ask),
    ];
    prop::collection::vec((step, prop_oneof![0..200u64, 0..3000u64, 0..40_000u64]), 1..40)
}

fn device((number, link): Place) -> Device {
    let name = NAMES[number];
    changed(printer(name, link, 20 + number as u8), text(&format!("{name}.{IPP}"), &format!("UUID=device-{number}")))
}

/// Plays `steps`, and returns where the devices are then.
fn play(net: &mut Net, steps: &[(Step, u64)]) -> BTreeSet<Place> {
    let (mut present, mut joined, mut last_users) = (BTreeSet::new(), [0; 2], BTreeMap::new());
    // Devices that hear each other, if only through a reflector, never keep one name.
    let clash = |(one, link): Place, (other, its_link): Place, joined: [u32; 2]| {
        let ends = [link, its_link, WIFI].into_iter().filter(|link| joined.contains(link));
        let is_repeated = one != other && ends.count() > 1;
        NAMES[one] == NAMES[other] && (link == its_link || is_repeated)
    };
    for &(step, pause) in steps {
        match step {
            Step::SwitchOff(place) if present.remove(&place) => net.switch_off(&device(place)),
            Step::Unplug(place) | Step::Move(place, _) if present.remove(&place) => net.unplug(&device(place)),
            Step::SleepProxy(place) if present.contains(&place) => {
                net.send(place.1, client(place.1, 9), device(place).announcement());
            }
            Step::Reflector(None) => (net.reflector, joined) = (None, [0; 2]),
            Step::Reflector(Some((manner, links)))
                if present.iter().all(|&one| present.iter().all(|&it| it == one || !clash(one, it, links))) =>
            {
                (net.reflector, joined) = (Some(Reflector::new(manner, links)), links);
            }
            Step::Restart(router) if router < net.routers.len() => {
                let files = net.stop(router);
                net.restart(router, CONFIG, &files);
            }
            Step::Ask => net.ask(IPP, Type::PTR),
            _ => {}
        }
        if let Step::Plug((number, link)) | Step::Move((number, _), link) = step
            && !present.iter().any(|&other| clash((number, link), other, joined))
            // A reflector's cache defends the name of a device that has left.
            && (!joined.contains(&link) || last_users.get(&(NAMES[number], link)).is_none_or(|&last| last == number))
        {
            // A cache takes what comes within a second for one device's records (RFC 6762 §10.2).
            if last_users.insert((NAMES[number], link), number).is_some_and(|last| last != number) {
                net.run(ms(300));
            }
            present.insert((number, link));
            net.plug(device((number, link)));
        }
        net.run(ms(pause));
    }
    present
}

/// The devices that the routers have ever given each instance and each host for.
fn bearers(net: &Net) -> BTreeMap<Name, BTreeSet<String>> {
    let mut bearers = BTreeMap::<_, BTreeSet<_>>::new();
    let responses = net.sent.iter().filter(|sent| sent.message.header.has(Header::QR));
    for heard in responses.flat_map(|sent| sent.message.records()) {
        if matches!(heard.record.rtype, Type::TXT | Type::A) && heard.ttl > 0 {
            let data = heard.record.data_text();
            bearers
                .entry(heard.record.name.clone())
                .or_default()
                .insert(data.rsplit(['-', '.']).next().unwrap().into());
        }
    }
    bearers
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn each_living_device_is_listed_once_and_no_name_passes_to_another(
        steps in steps(),
        second in prop_oneof![Just(None), Just(Some(LINKS)), Just(Some(OTHER_LINKS))],
    ) {
        let mut net = Net::with(CONFIG, []);
        second.into_iter().for_each(|links| net.start_router(CONFIG, links, Names::default()));
        net.keep_browsing(WIFI);
        let present = play(&mut net, &steps);
        net.reflector = None;
        net.run(secs(150));

        let lines = net.browse();
        // What a reflector has brought stays listed once it is off, but does not resolve.
        let addresses = lines.iter().filter_map(|line| line.split_once(" 10.")).map(|(_, address)| address);
        let mut listed: Vec<Place> = Vec::new();
        for address in addresses {
            let [link, _, last] = address.split('.').map(|part| part.parse().unwrap()).collect::<Vec<u32>>()[..] else {
                panic!("{lines:?}")
            };
            listed.push((last as usize - 20, link));
        }
        listed.sort();
        let living: BTreeSet<_> = present.iter().map(|&(number, _)| number).collect();
        prop_assert!(listed.iter().all(|place| present.contains(place)), "{:?}", lines);
        prop_assert!(listed.iter().map(|&(number, _)| number).eq(living), "{:?} for {:?}", lines, present);
        for (name, devices) in bearers(&net) {
            prop_assert!(devices.len() == 1, "{} has stood for {:?}", name, devices);
        }
    }
}
