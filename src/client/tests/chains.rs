use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::client::Event::{self, Added, Removed};
use crate::client::error::MAX_ALIASES;
use crate::client::watch::chains::Need::{Ask, Forget};
use crate::client::watch::chains::{Chains, Need};
use crate::client::{Error, Status, Via};

fn host(owner: &str) -> Question {
    question(owner, Type::A)
}

fn address(owner: &str) -> Record {
    Record::address(name(owner), [192, 0, 2, 1].into())
}

fn live() -> Event {
    Event::Status(Status::Live { via: Via::Push, server: "proxy".to_owned() })
}

fn needs(chains: &mut Chains) -> Vec<Need> {
    std::iter::from_fn(|| chains.poll_need()).collect()
}

/// What the caller is told once the follower of `owner` has given `events`.
fn feed(chains: &mut Chains, owner: &str, events: impl IntoIterator<Item = Event>) -> Vec<Event> {
    for event in events {
        chains.take(&host(owner), event);
    }
    std::iter::from_fn(|| chains.poll_event()).map(|(_, event)| event).collect()
}

/// A watch of `www`, which is an alias of `old`.
fn aliased() -> Chains {
    let mut chains = Chains::default();
    chains.add(host("www"));
    for (owner, record) in [("www", alias("www", "old")), ("old", address("old"))] {
        assert_eq!(needs(&mut chains), [Ask(host(owner))]);
        assert_eq!(feed(&mut chains, owner, [live(), Added(record.clone())]).last(), Some(&Added(record)));
    }
    chains
}

#[test]
fn the_answers_at_a_target_come_and_go_with_its_alias() {
    let (mut chains, old, new) = (aliased(), alias("www", "old"), alias("www", "new"));
    assert_eq!(feed(&mut chains, "www", [Added(new.clone())]), [Added(new.clone()), Removed(address("old"))]);
    assert_eq!(needs(&mut chains), [Forget(host("old")), Ask(host("new"))]);
    assert_eq!(feed(&mut chains, "new", [live(), Added(address("new"))]), [Added(address("new"))]);
    assert_eq!(feed(&mut chains, "www", [Removed(old.clone())]), [Removed(old)]);

    assert_eq!(feed(&mut chains, "www", [Removed(new.clone())]), [Removed(new), Removed(address("new"))]);
    assert_eq!(needs(&mut chains), [Forget(host("new"))]);
}

#[test]
fn questions_that_lead_to_one_name_share_its_follower() {
    let mut chains = aliased();
    chains.add(host("old"));
    assert_eq!(feed(&mut chains, "old", []), [live(), Added(address("old"))]);
    chains.remove(&host("www"));
    assert_eq!(needs(&mut chains), [Forget(host("www"))]);
    chains.remove(&host("old"));
    assert_eq!(needs(&mut chains), [Forget(host("old"))]);
}

#[test]
fn a_question_for_the_alias_itself_or_for_every_type_goes_no_further() {
    for asked in [Type::CNAME, Type::ANY].map(|rtype| question("www", rtype)) {
        let mut chains = Chains::default();
        chains.add(asked.clone());
        chains.take(&asked, Added(alias("www", "old")));
        assert_eq!(needs(&mut chains), [Ask(asked)]);
    }
}

#[test]
fn a_loop_and_a_chain_that_is_too_long_are_cut_and_told_of() {
    let endless = Event::Status(Status::Interrupted(Error::EndlessAlias(name("h0"))));
    for (names, followed) in [(1, 1), (3, 3), (20, MAX_ALIASES + 1)] {
        let (mut chains, mut told) = (Chains::default(), Vec::new());
        chains.add(host("h0"));
        let link = |index: usize| alias(&format!("h{index}"), &format!("h{}", (index + 1) % names));
        for index in 0..names {
            told.extend(feed(&mut chains, &format!("h{index}"), [live(), Added(link(index))]));
        }
        assert_eq!((needs(&mut chains).len(), told.last()), (followed, Some(&endless)));
        assert!(feed(&mut chains, "h0", [Removed(link(0))]).contains(&live()));
    }
}

#[test]
fn trouble_at_a_target_is_told_and_only_the_questions_own_ends_it() {
    let (mut chains, error) = (aliased(), Error::NoTlsa(name("proxy")));
    let [polling, failed] = [Status::Polling(None), Status::Failed(error.clone())].map(Event::Status);
    assert_eq!(feed(&mut chains, "old", [polling.clone()]), [polling]);
    let interrupted = Event::Status(Status::Interrupted(error));
    assert_eq!(feed(&mut chains, "old", [failed.clone()]), [interrupted, Removed(address("old"))]);
    assert_eq!(feed(&mut chains, "old", [live()]), [live()]);

    assert_eq!(feed(&mut chains, "www", [failed.clone()]), [failed]);
    assert_eq!(needs(&mut chains), [Forget(host("old")), Forget(host("www"))]);
}

/// What a plain query for `owner` finds in `zone`, where each name has one record at most.
fn look_up(zone: &BTreeMap<Name, Record>, owner: &Name) -> BTreeSet<Record> {
    let path = std::iter::successors(zone.get(owner), |record| zone.get(record.data.target()?));
    path.take(MAX_ALIASES + 1).cloned().collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8765), failure_persistence: None, ..Default::default() })]

    #[test]
    fn however_aliases_change_the_events_add_up_to_a_plain_answer(
        edits in prop::collection::vec((0..5u8, 0..7u8), 1..30),
    ) {
        let (mut chains, mut zone) = (Chains::default(), BTreeMap::new());
        let mut sets = BTreeMap::from([host("h0"), host("h1")].map(|asked| (asked, BTreeSet::new())));
        for asked in sets.keys() { chains.add(asked.clone()); }
        let mut followed = BTreeSet::new();
        for (owner, target) in edits {
            let owner = format!("h{owner}");
            let old = match target {
                5 => zone.insert(name(&owner), address(&owner)),
                6 => zone.remove(&name(&owner)),
                _ => zone.insert(name(&owner), alias(&owner, &format!("h{target}"))),
            };
            if followed.contains(&host(&owner)) {
                for event in old.map(Removed).into_iter().chain(zone.get(&name(&owner)).cloned().map(Added)) {
                    chains.take(&host(&owner), event);
                }
            }
            let mut started = BTreeSet::new();
            loop {
                for need in needs(&mut chains) {
                    match need {
                        Ask(asked) => prop_assert!(followed.insert(asked.clone()) && started.insert(asked)),
                        Forget(asked) => {
                            started.remove(&asked);
                            prop_assert!(followed.remove(&asked));
                        }
                    }
                }
                let Some(asked) = started.pop_first() else { break };
                if let Some(record) = zone.get(&asked.name) {
                    chains.take(&asked, Added(record.clone()));
                }
            }
            while let Some((asked, event)) = chains.poll_event() {
                match event {
                    Added(record) => prop_assert!(sets.get_mut(&asked).unwrap().insert(record)),
                    Removed(record) => prop_assert!(sets.get_mut(&asked).unwrap().remove(&record)),
                    Event::Status(_) => {}
                }
            }
            for (asked, set) in &sets {
                prop_assert_eq!(set, &look_up(&zone, &asked.name));
            }
        }
        for asked in sets.keys() { chains.remove(asked); }
        prop_assert_eq!(needs(&mut chains).len(), followed.len());
    }
}
