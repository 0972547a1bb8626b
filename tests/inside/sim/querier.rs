//! What goes on the link, and when.

use crate::mdns::{Families, Family};
use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Header, Rcode, Type};

#[test]
fn an_unanswered_question_backs_off_and_ends_after_six_seconds() {
    let mut world = World::new([]);
    let (reply, took) = world.timed(CLIENT, "nobody.f1.example.net", Type::A);
    assert_nodata(&reply);
    assert_eq!(took, ms(1500));
    assert!(world.timed(CLIENT, "nobody.f1.example.net", Type::A).1.is_zero(), "it was just asked");
    world.run(secs(600));
    assert_eq!(world.asked_at("nobody.local", Type::A), [0, 1000, 3000]);
    assert_eq!(world.asked_at("nobody.local", Type::AAAA), [0]);
    assert_eq!(world.sent.len(), 6);
    assert!(world.sent.iter().all(|it| it.interface == LAN && it.message.questions.iter().all(|q| q.class == 1)));
    assert_eq!(world.proxy.poll_timeout(), None);
    assert_eq!(world.timed(CLIENT, "nobody.f1.example.net", Type::A).1, ms(1500));
}

#[test]
fn negative_wait_sets_the_time_of_a_negative_answer() {
    let mut world = World::with(config("negative-wait = 6", ""), []);
    assert_eq!(world.timed(CLIENT, IPP, Type::PTR).1, secs(6));
}

#[test]
fn a_slow_device_is_cached_for_the_next_ask() {
    let mut world = World::new([Device { delay_ms: 2500, ..Device::printer("Slow") }]);
    assert_nodata(&world.ask("Slow-host.f1.example.net", Type::A));
    world.run(secs(2));
    assert_eq!(data(&world.ask("Slow-host.f1.example.net", Type::A)), ["10.1.0.20"]);
}

#[test]
fn a_unique_answer_is_passed_on_at_once_and_ends_the_question() {
    let mut world = World::new([Device::printer("Office")]);
    assert_eq!(world.timed(CLIENT, "Office-host.f1.example.net", Type::A).1, ms(20));
    world.run(secs(600));
    assert_eq!(world.sent.len(), 2);
}

#[test]
fn a_browse_gathers_unless_it_was_put_lately() {
    let mut world = World::new(printers(20));
    world.plug(Device::printer("Overheard"));
    for (pause, wait) in [(0, 250), (30, 0), (60, 250)] {
        world.run(secs(pause));
        let (reply, took) = world.timed(CLIENT, IPP, Type::PTR);
        assert_eq!((reply.answers.len(), took), (21, ms(wait)));
    }
}

#[test]
fn a_browse_is_gathered_again_when_a_pointer_has_lapsed() {
    let mut world = World::new([Device::printer("Office")]);
    let brief = Device::printer("Brief");
    world.hear(&response(&brief.records, 10, false));
    assert_eq!(world.browse(), ["Brief", "Office"]);
    world.run(secs(20));
    world.devices.push(brief);
    assert_eq!(world.browse(), ["Brief", "Office"]);
}

#[test]
fn a_long_known_answer_list_runs_over_packets_with_tc_and_is_waited_for() {
    let mut world = World::new([Device { delay_ms: 120, ..Device::printer("Quiet") }]);
    printers(120).for_each(|printer| world.hear(&printer.announcement()));
    assert_eq!(world.browse().len(), 121);
    let train: Vec<_> = world.sent.iter().filter(|it| it.family == Family::V6).map(|it| &it.message).collect();
    let shape: Vec<_> = train.iter().map(|it| (it.questions.len(), it.header.has(Header::TC))).collect();
    assert_eq!(shape, [(1, true), (0, true), (0, false)]);
    assert_eq!(train.iter().flat_map(|it| &it.answers).filter(|known| known.class == 1).count(), 120);
}

#[test]
fn a_record_past_half_its_ttl_is_no_known_answer() {
    for (age, known) in [(2200, 1), (2300, 0)] {
        let mut world = World::new([]);
        world.hear(&response(&[pointer("_services._dns-sd._udp.local", "_ipp._tcp.local")], 4500, false));
        world.run(secs(age));
        world.ask("_services._dns-sd._udp.f1.example.net", Type::PTR);
        assert_eq!(world.sent[0].message.answers.len(), known);
    }
}

#[test]
fn another_hosts_question_stands_for_ours_on_its_family() {
    let stranger = pointer("_ipp._tcp.local", "Unknown._ipp._tcp.local");
    for (class, known, is_suppressed) in [(1, vec![], true), (0x8001, vec![], false), (1, vec![stranger], false)] {
        let mut world = World::new([]);
        world.send(path(CLIENT, 53), &request(1, IPP, Type::PTR, None));
        world.run(ms(900));
        world.hear(&query("_ipp._tcp.local", Type::PTR, class, &known));
        world.run(ms(600));
        assert_eq!(world.asked_at("_ipp._tcp.local", Type::PTR), &[0, 1000][..2 - usize::from(is_suppressed)]);
        assert_eq!(world.sent.iter().filter(|it| it.family == Family::V6).count(), 2);
    }
}

#[test]
fn a_record_in_use_is_refreshed_at_80_85_90_and_95_percent() {
    let mut world = World::new([]);
    world.hear(&response(&[address("host.local", "10.1.0.20")], 200, true));
    for _ in 0..66 {
        assert_eq!(data(&world.ask("host.f1.example.net", Type::A)), ["10.1.0.20"]);
        world.run(secs(3));
    }
    let times = world.asked_at("host.local", Type::A);
    assert_eq!(times.len(), 4);
    for (time, percent) in times.into_iter().zip([80, 85, 90, 95]) {
        assert!((percent * 2000..=(percent + 2) * 2000).contains(&time), "{time}");
    }
}

#[test]
fn a_client_that_polls_always_finds_the_cache_warm() {
    let mut world = World::new([Device::printer("Office")]);
    world.ask("Office-host.f1.example.net", Type::A);
    for _ in 0..100 {
        world.run(secs(12));
        assert!(world.timed(CLIENT, "Office-host.f1.example.net", Type::A).1.is_zero());
    }
    assert!(world.asked_at("Office-host.local", Type::A).len() <= 14);
}

#[test]
fn a_device_with_no_additionals_is_followed_up_with_shared_packets() {
    let mut world = World::new(printers(20).map(|it| Device { sends_additionals: false, ..it }));
    let (reply, took) = world.timed(CLIENT, IPP, Type::PTR);
    assert_eq!((reply.answers.len(), reply.additional.len()), (20, 60));
    assert!(took < secs(1) && world.sent.len() <= 20, "{took:?}");
}

#[test]
fn a_retry_asks_its_question_alone() {
    let mut world = World::new([Device { takes_several_questions: false, ..Device::printer("Fussy") }]);
    assert_eq!(data(&world.ask("fussy-host.f1.example.net", Type::A)), ["10.1.0.20"]);
    assert_eq!(world.sent.iter().map(|it| it.message.questions.len()).collect::<Vec<_>>(), [2, 2, 1, 1]);
}

#[test]
fn a_host_that_has_spoken_gets_only_a_short_grace() {
    let mut world = World::new([Device::printer("Office")]);
    for (rtype, wait) in [(Type::AAAA, 270), (Type::HTTPS, 250)] {
        let (reply, took) = world.timed(CLIENT, "Office-host.f1.example.net", rtype);
        assert_nodata(&reply);
        assert_eq!(took, ms(wait));
    }
}

#[test]
fn a_clients_random_case_stays_off_the_link() {
    let mut world =
        World::new([Device { matches_exact_case: true, sends_additionals: false, ..Device::printer("Big") }]);
    assert_eq!(world.ask("Big._IpP._tCP.FLOOR 1.example.net", Type::SRV).answers.len(), 1);
    assert_eq!(world.ask("bIG._IpP._tCP.floor 1.example.net", Type::TXT).answers.len(), 1);
    assert_eq!(world.ask("_iPp._TcP.FlOoR 1.example.net", Type::PTR).answers.len(), 1);
    assert_eq!(world.ask("bIg-HOST.f1.example.net", Type::A).answers.len(), 1);
}

#[test]
fn an_ipv6_only_device_is_found() {
    let six = Device::service("Six", "_ipp._tcp", &["2001:db8:1::20"]);
    let mut world = World::new([Device { families: Families::NONE.with(Family::V6), ..six }, Device::printer("Four")]);
    assert_eq!(world.browse(), ["Four", "Six"]);
}

#[test]
fn a_flood_keeps_to_the_rate_and_starves_neither_a_cold_question_nor_a_refresh() {
    for rate in [1, 4, 20] {
        let devices = [Device { host_ttl: 15, ..Device::printer("Warm") }, Device::printer("Cold")];
        let mut world = World::with(config("negative-wait = 3", &format!("query-rate = {rate}")), devices);
        world.ask("Warm-host.f1.example.net", Type::A);
        for n in 0..2000 {
            world.send(path("10.9.0.66:1", 53), &request(n, &format!("n{n}.f1.example.net"), Type::A, None));
            world.run(ms(8));
            if n % 250 == 0 {
                assert!(world.timed(CLIENT, "Warm-host.f1.example.net", Type::A).1.is_zero(), "rate {rate}");
            }
        }
        let (reply, took) = world.timed(CLIENT, "Cold-host.f1.example.net", Type::A);
        assert_eq!(data(&reply), ["10.1.0.20"]);
        assert!(took <= ms(5000 / rate as u64), "{took:?} at rate {rate}");
        assert!(world.sent.len() > 12 * rate);
        assert!(world.sent.windows(rate + 1).all(|run| run[rate].at - run[0].at > secs(1)));
    }
}

#[test]
fn a_client_with_too_many_questions_gets_servfail_and_others_do_not() {
    for limit in ["questions-per-link = 20", "pending-queries = 20"] {
        let mut world = World::with(config(&format!("[limits]\n{limit}"), ""), [Device::printer("Office")]);
        for n in 0..100 {
            world.send(path("10.9.0.66:1", 53), &request(n, &format!("n{n}.f1.example.net"), Type::TXT, None));
        }
        let refusals = world.datagrams("10.9.0.66:1");
        assert!(refusals.iter().all(|(_, reply)| Header::of(reply).unwrap().rcode() == Rcode::SERVFAIL));
        assert_eq!(refusals.len(), 92, "{limit}");
        assert_eq!(world.browse(), ["Office"]);
        world.run(secs(2));
        assert_eq!((world.datagrams("10.9.0.66:1").len(), world.proxy.queries().pending()), (8, 0));
    }
}

#[test]
fn the_other_family_is_asked_again_if_the_device_ignored_the_shared_packet() {
    let both = Device::service("Fussy", "_ipp._tcp", &["10.1.0.20", "2001:db8:1::20"]);
    let mut world = World::new([Device { takes_several_questions: false, sends_additionals: false, ..both }]);
    world.ask("Fussy-host.f1.example.net", Type::A);
    world.run(secs(6));
    assert_eq!(data(&world.ask("Fussy-host.f1.example.net", Type::AAAA)), ["2001:db8:1::20"]);
}
