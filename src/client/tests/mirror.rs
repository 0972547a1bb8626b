use std::time::Instant;

use super::*;
use crate::client::Event::{self, Added, Removed};
use crate::client::watch::mirror::{AnswerSet, TooManyAnswers};
use crate::wire::Notification::{Add, Remove, RemoveAll};

fn events(mirror: &mut AnswerSet) -> Vec<Event> {
    std::iter::from_fn(|| mirror.poll_event()).collect()
}

fn holding(records: &[(&str, u32)]) -> AnswerSet {
    let mut mirror = AnswerSet::default();
    mirror.replace(records.iter().map(|&(instance, ttl)| (listing(instance), ttl)).collect()).unwrap();
    assert_eq!(events(&mut mirror).len(), records.len());
    mirror
}

#[test]
fn a_new_ttl_and_the_removal_of_a_stranger_are_no_news() {
    let mut mirror = holding(&[("A", 10)]);
    for change in [Add(listing("a"), 99), Remove(listing("B")), RemoveAll(question(PRINTERS, Type::TXT))] {
        mirror.apply(change).unwrap();
    }
    assert_eq!((events(&mut mirror), mirror.poll_timeout()), (vec![], None));

    mirror.apply(RemoveAll(question(PRINTERS, Type::ANY))).unwrap();
    assert_eq!(events(&mut mirror), [Removed(listing("A"))]);
}

#[test]
fn a_new_subscription_has_five_seconds_to_repeat_each_record() {
    let (mut mirror, start) = (holding(&[("Stayer", 10), ("Leaver", 4500)]), Instant::now());
    mirror.interrupt(start);
    mirror.resume(start + seconds(29));
    mirror.handle_timeout(start + seconds(33));
    mirror.apply(Add(listing("Stayer"), 10)).unwrap();
    mirror.apply(Add(listing("Newcomer"), 10)).unwrap();
    assert_eq!(events(&mut mirror), [Added(listing("Newcomer"))]);

    mirror.handle_timeout(start + seconds(34));
    assert_eq!((events(&mut mirror), mirror.poll_timeout()), (vec![Removed(listing("Leaver"))], None));
}

#[test]
fn without_a_server_a_record_lasts_its_ttl_but_at_least_30_seconds() {
    let (mut mirror, start) = (holding(&[("Short", 10), ("Long", 120)]), Instant::now());
    // A subscription that is lost at once has proved nothing.
    mirror.resume(start);
    mirror.interrupt(start);

    for (instance, lifetime) in [("Short", 30), ("Long", 120)] {
        assert_eq!(mirror.poll_timeout(), Some(start + seconds(lifetime)));
        mirror.handle_timeout(start + seconds(lifetime));
        assert_eq!(events(&mut mirror), [Removed(listing(instance))]);
    }
}

#[test]
fn a_record_with_a_ttl_of_zero_lasts_just_as_long_as_its_subscription() {
    let mut mirror = holding(&[("Fleeting", 0), ("Short", 1)]);
    assert_eq!(mirror.poll_timeout(), None);
    mirror.end_subscription();
    assert_eq!(events(&mut mirror), [Removed(listing("Fleeting"))]);
}

#[test]
fn a_poll_gives_only_differences() {
    let mut mirror = holding(&[("A", 10), ("B", 10)]);
    mirror.replace(vec![(listing("B"), 3), (listing("C"), 3)]).unwrap();
    assert_eq!(events(&mut mirror), [Removed(listing("A")), Added(listing("C"))]);
}

#[test]
fn a_server_cannot_grow_it_without_end() {
    let mut mirror = AnswerSet::default();
    let large = |number: u16| Record::new(name("a"), Type::NULL, Data::Bytes(number.to_be_bytes().repeat(8000).into()));
    assert_eq!((0..2000).try_for_each(|number| mirror.apply(Add(large(number), 10))), Err(TooManyAnswers));
}
