//! However routers include each other, and whatever befalls them, each ends up listing what is within its reach.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::routers::*;
use super::shares::share;
use crate::tests::sim::world::seeded;

const ROUTERS: usize = 4;

#[derive(Clone, Copy, Debug)]
enum Step {
    /// Switches a router's printer on or off.
    Toggle(usize, u8),
    Cut(usize, usize),
    Heal,
    Restart(usize),
    /// Kills a router, or revives it.
    Power(usize),
}

/// For each router, the others that it draws on, and whether by their groups or their links.
type Wiring = Vec<Vec<(usize, bool)>>;

fn wiring() -> impl Strategy<Value = Wiring> {
    let choices = prop::collection::vec(prop::option::weighted(0.6, prop::bool::weighted(0.7)), ROUTERS);
    prop::collection::vec(choices, ROUTERS).prop_map(|routers| {
        let of_router = |(n, choices): (usize, Vec<Option<bool>>)| {
            let others = choices.into_iter().enumerate().filter(|&(other, _)| other != n);
            others.filter_map(|(other, is_group)| Some((other, is_group?))).collect()
        };
        routers.into_iter().enumerate().map(of_router).collect()
    })
}

/// Steps, each with the milliseconds until the next.
fn steps() -> impl Strategy<Value = Vec<(Step, u64)>> {
    let step = prop_oneof![
        6 => (0..ROUTERS, 0..2u8).prop_map(|(router, number)| Step::Toggle(router, number)),
        2 => (0..ROUTERS, 0..ROUTERS).prop_map(|(one, other)| Step::Cut(one, other)),
        1 => Just(Step::Heal),
        2 => (1..ROUTERS).prop_map(Step::Restart),
        1 => (1..ROUTERS).prop_map(Step::Power),
    ];
    prop::collection::vec((step, prop_oneof![0..50u64, 0..9000u64, 50_000..70_000u64]), 4..14)
}

/// The routers whose links the group of `router` lists, if `hops` more may be consulted.
fn reach(wiring: &Wiring, router: usize, hops: usize) -> BTreeSet<usize> {
    let mut routers = BTreeSet::from([router]);
    for &(other, is_group) in wiring[router].iter().filter(|_| hops > 0) {
        routers.extend(if is_group { reach(wiring, other, hops - 1) } else { [other].into() });
    }
    routers
}

fn configuration(wiring: &Wiring, router: usize) -> String {
    let zone = |&(other, is_group): &(usize, bool)| format!("{}{other}", if is_group { 'g' } else { 'r' });
    let zones: Vec<_> = wiring[router].iter().map(zone).collect();
    building(router, &zones.iter().map(String::as_str).collect::<Vec<_>>()) + &share("'lan', 'r*', 'g*'")
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn every_router_ends_up_with_what_it_can_reach_and_then_lets_go(wiring in wiring(), steps in steps()) {
        let mut campus = Campus::new((0..ROUTERS).map(|router| configuration(&wiring, router)));
        let (mut listener, mut present) = (campus.listen(0), BTreeSet::new());
        for (step, pause) in steps {
            match step {
                Step::Toggle(router, number) => {
                    let device = printer(&format!("P{router}{number}"), router, 20 + number);
                    if present.insert((router, number)) {
                        campus.plug(router, device);
                    } else {
                        present.remove(&(router, number));
                        campus.switch_off(router, &device);
                    }
                }
                Step::Cut(one, other) => campus.cut(one, other),
                Step::Heal => campus.heal(),
                Step::Restart(router) => {
                    campus.kill(router);
                    campus.revive(router);
                }
                Step::Power(router) if campus.routers[router].is_running => campus.kill(router),
                Step::Power(router) => campus.revive(router),
            }
            campus.phone(0, ms(pause));
        }
        campus.heal();
        for router in 0..ROUTERS {
            if !campus.routers[router].is_running {
                campus.revive(router);
            }
        }
        let within_reach = |router| {
            let reach = reach(&wiring, router, 3);
            present.iter().filter(move |(place, _)| reach.contains(place))
        };
        let expected = |router| within_reach(router).map(|(at, number)| format!("P{at}{number}@r{at}")).collect::<Vec<_>>();
        prop_assert_eq!(campus.list(&mut listener, secs(40)), expected(0));
        let on_phone = within_reach(0).map(|(at, n)| format!("P{at}{n} at P{at}{n}-host 10.{at}.0.{}", 20 + n));
        prop_assert_eq!(campus.phone(0, secs(3)), on_phone.collect::<Vec<_>>());
        for router in 0..ROUTERS {
            prop_assert_eq!(campus.browse(router), expected(router));
        }
        campus.leave(listener);
        campus.reload(0, building(0, &[]));
        campus.run(secs(50));
        prop_assert_eq!((0..ROUTERS).flat_map(|router| campus.subscribed(router)).collect::<Vec<_>>(), NOTHING);
    }
}
