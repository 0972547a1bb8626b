//! Plain DNS as a client sees it.

use crate::exchange::Output;
use crate::tests::sim::devices::*;
use crate::tests::sim::world::*;
use crate::wire::{Edns, Header, Message, Rcode, Type};

fn exchange(world: &mut World, packet: &[u8]) -> Option<(Message, usize)> {
    world.send(path(CLIENT, 53), packet);
    world.datagrams(CLIENT).pop().map(|(_, reply)| (Message::parse(&reply).unwrap(), reply.len()))
}

fn with_payload(payload: u16) -> Option<Edns> {
    Some(Edns { payload, ..Edns::default() })
}

#[test]
fn answers_that_do_not_fit_set_tc_and_additionals_that_do_not_fit_do_not() {
    let mut world = World::new(printers(30));
    world.browse();
    for (edns, limit, answers) in
        [(None, 512, 17), (with_payload(0), 512, 0), (with_payload(1000), 1000, 30), (with_payload(4096), 1232, 30)]
    {
        let (reply, length) = exchange(&mut world, &request(1, IPP, Type::PTR, edns.clone())).unwrap();
        assert!(length <= limit && reply.damaged == 0);
        assert_eq!((reply.answers.len(), reply.header.has(Header::TC)), (answers, answers < 30));
        assert_eq!((reply.edns.is_some(), reply.additional.is_empty()), (edns.is_some(), answers < 30));
    }
}

#[test]
fn a_client_without_edns_gets_the_alias_before_the_answers_that_fit() {
    let mut world = World::new([]);
    let mut records: Vec<_> = (1..=40).map(|node| address("many.local", &format!("10.1.0.{node}"))).collect();
    records.push(alias("www.local", "many.local"));
    world.plug(Device::new(records));
    let (reply, length) = exchange(&mut world, &request(1, "www.f1.example.net", Type::A, None)).unwrap();
    assert!(reply.header.has(Header::TC) && reply.answers[0].record.rtype == Type::CNAME);
    assert!((497..=512).contains(&length), "another address of 16 bytes would fit in {length}");
}

#[test]
fn a_set_beyond_64_kib_is_cut_over_tcp() {
    let mut world = World::new([]);
    for n in 0..3000 {
        let kind = format!("_service-type-{n:04}._tcp.local");
        world.hear(&response(&[pointer("_services._dns-sd._udp.local", &kind)], 4500, false));
    }
    let reply = world.ask("_services._dns-sd._udp.f1.example.net", Type::PTR);
    assert!((1900..3000).contains(&reply.answers.len()) && !reply.header.has(Header::TC));
}

#[test]
fn retries_join_the_pending_question_and_get_their_own_case() {
    let mut world = World::new([Device { delay_ms: 400, ..Device::printer("Office") }]);
    let spellings = ["office-HOST.f1.example.net", "OFFice-host.F1.example.NET"];
    for (id, owner) in (0..).zip(spellings) {
        world.send(path(CLIENT, 53), &request(id, owner, Type::A, None));
        world.run(ms(300));
    }
    let replies = world.datagrams(CLIENT);
    assert_eq!((replies.len(), world.sent.len()), (2, 2));
    for (at, reply) in replies {
        let reply = Message::parse(&reply).unwrap();
        let asked = name(spellings[usize::from(reply.header.id)]);
        assert_eq!(at, ms(400));
        assert_eq!(reply.questions[0].question.name.as_wire(), asked.as_wire());
        assert_eq!(reply.answers[0].record.name.as_wire(), asked.as_wire());
    }
}

#[test]
fn bad_requests_get_their_error_or_silence() {
    let mut world = World::new([]);
    let good = request(9, "f1.example.net", Type::SOA, Some(Edns::default()));
    let patched = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let opt = &good[good.len() - 11..];
    for (why, packet, expected) in [
        ("too short", good[..11].to_vec(), None),
        ("a response", patched(2, 0x80), None),
        ("an update", patched(2, 5 << 3), Some(Rcode::NOTIMP)),
        ("DSO", patched(2, 6 << 3), Some(Rcode::NOTIMP)),
        ("no question", [&good[..4], &[0; 8]].concat(), Some(Rcode::FORMERR)),
        ("two questions", patched(5, 2), Some(Rcode::FORMERR)),
        ("cut short", good[..20].to_vec(), Some(Rcode::FORMERR)),
        ("bytes after the end", [&good[..], &[0]].concat(), Some(Rcode::FORMERR)),
        ("a pointer loop", [&good[..11], b"\0\x01a\xC0\x0C\0\x01\0\x01"].concat(), Some(Rcode::FORMERR)),
        ("two OPT records", [&patched(11, 2), opt].concat(), Some(Rcode::FORMERR)),
        ("a broken option", [&patched(good.len() - 1, 3)[..], &[0, 1, 0]].concat(), Some(Rcode::FORMERR)),
        ("class CH", patched(good.len() - 12, 3), Some(Rcode::REFUSED)),
        ("a transfer", request(9, "f1.example.net", Type::AXFR, None), Some(Rcode::REFUSED)),
    ] {
        let reply = exchange(&mut world, &packet).map(|(reply, _)| (reply.header.id, reply.header.rcode()));
        assert_eq!(reply, expected.map(|rcode| (9, rcode)), "{why}");
    }
    let (reply, _) = exchange(&mut world, &patched(good.len() - 5, 1)).unwrap();
    assert_eq!(reply.edns.map(|edns| (edns.extended_rcode, edns.version)), Some((1, 0)), "BADVERS");
}

#[test]
fn only_allowed_clients_are_served() {
    for (allow, served, refused) in [
        ("", &["127.0.0.1:1", "172.20.0.1:1", "[fd00::1]:1", "198.51.100.7:1"][..], "198.51.101.7:1"),
        ("allow = ['203.0.113.9/24']", &["203.0.113.200:1"], CLIENT),
        ("allow = ['LOCAL', '2001:db8:77::1']", &[CLIENT, "[2001:db8:77::1]:1"], "[2001:db8:77::2]:1"),
    ] {
        let mut world = World::with(config(allow, ""), [Device::service("Office", "_ipp._tcp", &["192.0.2.20"])]);
        assert_eq!(world.timed(refused, IPP, Type::PTR).0.header.rcode(), Rcode::REFUSED);
        assert!(world.sent.is_empty());
        assert!(served.iter().all(|client| world.timed(client, IPP, Type::PTR).0.answers.len() == 1));
    }
}

#[test]
fn a_connection_is_answered_out_of_order_and_closed_when_idle_or_done() {
    for (hangs_up, closed_at) in [(false, 11_500), (true, 1500)] {
        let mut world = World::new([]);
        let stream = world.connect(CLIENT).unwrap();
        world.send_on(stream, &request(1, "nobody.f1.example.net", Type::A, None));
        world.send_on(stream, &request(2, "f1.example.net", Type::SOA, None));
        if hangs_up {
            world.proxy.end_stream(stream);
        }
        world.run(secs(60));
        let id =
            |output: &Output| if let Output::Stream(_, it) = output { Header::of(it).map(|it| it.id) } else { None };
        let events: Vec<_> = world.outputs.iter().map(|(at, output)| (at.as_millis(), id(output))).collect();
        assert_eq!(events, [(0, Some(2)), (1500, Some(1)), (closed_at, None)]);
    }
}

#[test]
fn no_client_can_take_every_connection() {
    let mut world = World::with(config("[limits]\ntcp-connections = 8", ""), []);
    let held: Vec<_> = (0..20).filter_map(|_| world.connect(CLIENT)).collect();
    let strangers = (0..20).filter_map(|n| world.connect(&format!("203.0.113.{n}:1"))).count();
    assert_eq!((held.len(), strangers), (3, 2));
    assert_eq!((20..40).filter_map(|n| world.connect(&format!("10.9.0.{n}:1"))).count(), 3);
    world.proxy.remove_stream(world.now, held[0]);
    assert!(world.connect("10.9.0.99:1").is_some());
}

#[test]
fn a_repeated_question_gets_its_own_id_and_case_and_sees_every_change() {
    let mut world = World::new([Device::printer("Office")]);
    world.browse();
    for (id, owner, count) in [(1, IPP, 1), (2, IPP, 1), (3, &IPP.to_uppercase(), 1), (4, IPP, 2)] {
        if count == 2 {
            world.plug(Device::printer("New"));
        }
        let (reply, _) = exchange(&mut world, &request(id, owner, Type::PTR, None)).unwrap();
        assert_eq!((reply.header.id, reply.answers.len()), (id, count));
        assert_eq!(reply.answers[0].record.name.as_wire(), name(owner).as_wire());
        assert!(data(&reply).contains(&r"Office._ipp._tcp.Floor\0321.example.net.".to_owned()));
    }
}
