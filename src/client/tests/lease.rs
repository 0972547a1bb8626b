use std::time::Instant;

use super::*;
use crate::client::llq::{Lease, LeaseEnd, LeaseNews};
use crate::wire::Notification::{Add, Remove};
use crate::wire::{CLASS_IN, Header, Llq, MAX_DATAGRAM, Message, Rcode, Section, TTL_REMOVE, Writer};

const ID: u64 = 77;
const GRANT: Llq = Llq { version: 1, opcode: Llq::SETUP, error: 0, id: ID, lease: 100 };
const EVENT: Llq = Llq { opcode: Llq::EVENT, lease: 0, ..GRANT };
const REFRESH: Llq = Llq { opcode: Llq::REFRESH, ..GRANT };

fn response(id: u16, option: Llq, answers: &[(&str, u32)]) -> Vec<u8> {
    let mut writer = Writer::new(Header { id, flags: Header::QR }, MAX_DATAGRAM).with_edns(Some(Llq::edns([option])));
    writer.question(&question(PRINTERS, Type::PTR), CLASS_IN);
    assert!(answers.iter().all(|&(instance, ttl)| writer.record(Section::Answer, &listing(instance), ttl)));
    writer.finish()
}

fn read(packet: &[u8]) -> (u16, Llq) {
    let message = Message::parse(packet).unwrap();
    (message.header.id, Llq::all_in(&message.edns.unwrap()).next().unwrap().unwrap())
}

fn sent(lease: &mut Lease, now: Instant) -> Option<(u16, Llq)> {
    lease.poll_transmit(now).unwrap().as_deref().map(read)
}

fn requested(now: Instant) -> Lease {
    let mut lease = Lease::new(now, question(PRINTERS, Type::PTR), 1);
    assert_eq!(sent(&mut lease, now), Some((1, Llq::new(Llq::SETUP, 0, 20))));
    lease
}

fn challenged(now: Instant) -> Lease {
    let mut lease = requested(now);
    assert_eq!(lease.receive(now, &response(1, GRANT, &[])), Ok(None));
    assert_eq!(sent(&mut lease, now), Some((2, GRANT)));
    lease
}

fn established(now: Instant) -> Lease {
    let mut lease = challenged(now);
    let news = lease.receive(now, &response(2, GRANT, &[("A", 9)]));
    assert_eq!(news, Ok(Some(LeaseNews::Changes(vec![Add(listing("A"), 9)]))));
    lease
}

#[test]
fn each_request_is_sent_three_times_on_its_schedule() {
    let start = Instant::now();
    let cases: [(_, &[u64], _); 3] =
        [(requested(start), &[2, 6], 14), (challenged(start), &[2, 6], 14), (established(start), &[80, 90, 95], 100)];
    for (mut lease, times, end) in cases {
        for &time in times {
            assert_eq!(lease.poll_timeout(), start + seconds(time));
            assert!(sent(&mut lease, start + seconds(time)).is_some());
        }
        assert_eq!(lease.poll_timeout(), start + seconds(end));
        assert_eq!(lease.poll_transmit(start + seconds(end)), Err(LeaseEnd::Silent));
    }
}

#[test]
fn every_error_ends_the_setup() {
    let now = Instant::now();
    let failure = |error| response(1, Llq { error, id: 0, ..GRANT }, &[]);
    let bare = |rcode| Writer::new(Header { id: 1, flags: 0 }.reply(rcode), MAX_DATAGRAM).finish();
    for (packet, end) in [
        (failure(Llq::SERV_FULL), LeaseEnd::Full(seconds(100))),
        (failure(Llq::STATIC), LeaseEnd::Static),
        (failure(Llq::FORMAT_ERR), LeaseEnd::Declined("it finds the request malformed")),
        (failure(Llq::NO_SUCH_LLQ), LeaseEnd::Forgotten),
        (failure(Llq::BAD_VERS), LeaseEnd::Declined("it speaks another version of LLQ")),
        (response(1, Llq { version: 2, ..GRANT }, &[]), LeaseEnd::Declined("it speaks another version of LLQ")),
        (failure(Llq::UNKNOWN_ERR), LeaseEnd::Declined("it gives no reason")),
        (response(1, Llq { lease: 0, ..GRANT }, &[]), LeaseEnd::Forgotten),
        (bare(Rcode::NOTIMP), LeaseEnd::Refused(Rcode::NOTIMP)),
    ] {
        assert_eq!(requested(now).receive(now, &packet), Err(end));
    }
}

#[test]
fn repeated_replies_and_events_that_are_early_or_foreign_are_ignored() {
    let now = Instant::now();
    for (mut lease, packet) in [
        (challenged(now), response(1, GRANT, &[])),
        (challenged(now), response(2, EVENT, &[("B", 9)])),
        (established(now), response(2, GRANT, &[("B", 9)])),
        (established(now), response(9, Llq { id: ID + 1, ..EVENT }, &[("B", 9)])),
    ] {
        assert_eq!((lease.receive(now, &packet), sent(&mut lease, now)), (Ok(None), None));
    }
}

#[test]
fn a_late_copy_of_an_add_does_not_undo_a_remove() {
    let now = Instant::now();
    let mut lease = established(now);
    let mut take = |id, change| (lease.receive(now, &response(id, EVENT, &[change])).unwrap(), sent(&mut lease, now));
    let applied = |id, change| (Some(LeaseNews::Changes(vec![change])), Some((id, EVENT)));
    assert_eq!(take(10, ("B", 9)), applied(10, Add(listing("B"), 9)));
    assert_eq!(take(11, ("B", TTL_REMOVE)), applied(11, Remove(listing("B"))));
    assert_eq!(take(10, ("B", 9)), (None, Some((10, EVENT))));

    for id in 12..19 {
        assert_eq!(take(id, ("C", 9)), applied(id, Add(listing("C"), 9)));
    }
    assert_eq!(take(10, ("B", 9)), (None, None), "the server may have used the ID again");
    assert_eq!(take(10, ("D", 9)), applied(10, Add(listing("D"), 9)));
}

#[test]
fn the_set_is_whole_once_a_refresh_succeeds_long_after_the_last_event() {
    let start = Instant::now();
    let mut lease = established(start);
    lease.receive(start + seconds(70), &response(9, EVENT, &[("B", 9)])).unwrap();
    assert_eq!(sent(&mut lease, start + seconds(70)), Some((9, EVENT)));
    for (id, time, news) in [(3, 80, None), (4, 160, Some(LeaseNews::Whole))] {
        assert_eq!(sent(&mut lease, start + seconds(time)), Some((id, REFRESH)));
        assert_eq!(lease.receive(start + seconds(time), &response(id, REFRESH, &[])), Ok(news));
    }
}

#[test]
fn only_what_was_granted_is_cancelled() {
    let now = Instant::now();
    assert_eq!(requested(now).cancellation(), None);
    assert_eq!(read(&established(now).cancellation().unwrap()).1, Llq { lease: 0, ..REFRESH });
}
