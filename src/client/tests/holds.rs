use std::time::Instant;

use super::*;
use crate::client::Error;
use crate::client::push::holds::Backoffs;

fn error() -> Error {
    Error::unavailable("server", "it is down")
}

#[test]
fn a_delay_bars_its_zone_alone_for_just_so_long_and_is_never_shortened() {
    let (mut holds, start, zone) = (Backoffs::default(), Instant::now(), name("a.example"));
    holds.set(start, Some(zone.clone()), seconds(300), error());
    holds.set(start, Some(zone.clone()), seconds(1), error());
    assert_eq!(holds.get(start, &name("b.example")), None);
    assert!(holds.get(start + seconds(299), &zone).is_some());
    assert_eq!(holds.get(start + seconds(300), &zone), None);

    holds.set(start, None, Duration::ZERO, error());
    assert!(holds.get(start, &name("b.example")).is_some());
}

#[test]
fn the_wait_doubles_with_each_failure_until_a_session_lasts() {
    let (mut holds, mut now) = (Backoffs::default(), Instant::now());
    let waits = [0, 0, 0, 0, 0, 0, 0, 60].map(|lasted| {
        let until = holds.back_off(now, seconds(lasted), 0.0, error()).until;
        (until - std::mem::replace(&mut now, until)).as_secs()
    });
    assert_eq!(waits, [1, 2, 4, 8, 16, 30, 30, 1]);
}
